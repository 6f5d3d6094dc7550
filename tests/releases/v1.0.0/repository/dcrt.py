from functools import partial

from artiq.experiment import BooleanValue, EnumerationValue, EnvExperiment, NumberValue

from iontomo import arguments, protocols, waits
from iontomo.experiment import Sequencer


class DCRT(Sequencer, EnvExperiment):
    """DCRT: T1 and T2 from one Bell state

    Two ions, one configuration, and a scan of the wait.
    """

    def build(self) -> None:
        arguments.ask_waits(self, waits.DCRT_POINTS, "t1", "t2")
        arguments.ask_placement(self)
        arguments.ask_bell_measurement(self)
        self.setattr_argument(
            "dephasing",
            EnumerationValue(["collective", "independent"], "collective"),
            "Model",
            "Whether both ions see the same noise. A Ramsey run tells which",
        )
        self.setattr_argument(
            "equilibrium",
            NumberValue(0.0, min=0, max=1, step=0.1, precision=3),
            "Model",
            "The population of |0> after a long wait",
        )
        self.setattr_argument(
            "fit_equilibrium", BooleanValue(False), "Model", "Fit that population too"
        )
        self.build_acquisition(shots=250)

    def protocol(self) -> protocols.Protocol:
        paper = partial(waits.dcrt_waits, equilibrium=self.equilibrium)
        place = waits.quick_dcrt if self.placement == "quick" else paper
        times = arguments.waits(self, place, self.t1_guess, self.t2_guess)
        return protocols.dcrt(
            waits.fittable(times), self.measurement, waits.population_checks(times)
        )
