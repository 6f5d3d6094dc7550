from functools import partial

from artiq.experiment import BooleanValue, EnumerationValue, EnvExperiment, NumberValue

from iontomo import arguments, protocols, waits
from iontomo.experiment import Sequencer


class DCRT(Sequencer, EnvExperiment):
    """DCRT: T1 and T2 from one Bell state

    Two ions and a scan of the wait. Ramsey and decay shots measure what the Bell state assumes.
    """

    def build(self) -> None:
        arguments.ask_waits(self, waits.DCRT_POINTS, "t1", "t2")
        arguments.ask_placement(self)
        arguments.ask_bell_measurement(self)
        self.setattr_argument(
            "reference",
            BooleanValue(True),
            "Protocol",
            "Interleave Ramsey and decay shots. Without them, it is the paper's one configuration",
        )
        self.setattr_argument(
            "dephasing",
            EnumerationValue(["unknown", "collective", "independent"], "unknown"),
            "Model",
            "Whether both ions see the same noise. Only a run with no reference needs to be told",
        )
        self.setattr_argument(
            "equilibrium",
            NumberValue(0.0, min=0, max=1, step=0.1, precision=3),
            "Model",
            "Roughly the population of |0> after a long wait",
        )
        self.setattr_argument(
            "fit_equilibrium", BooleanValue(True), "Model", "If not, that population is exact"
        )
        self.build_acquisition(shots=250)

    def protocol(self) -> protocols.Protocol:
        paper = partial(waits.dcrt_waits, equilibrium=self.equilibrium)
        place = waits.quick_dcrt if self.placement == "quick" and self.reference else paper
        times = waits.fittable(arguments.waits(self, place, self.t1_guess, self.t2_guess))
        checks = (waits.population_checks(times) or times) if self.reference else ()
        return protocols.dcrt(times, self.measurement, checks)
