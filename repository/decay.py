from artiq.experiment import BooleanValue, EnvExperiment

from iontomo import arguments, protocols, waits
from iontomo.experiment import Sequencer


class Decay(Sequencer, EnvExperiment):
    """Decay: T1 of one ion"""

    def build(self) -> None:
        arguments.ask_waits(self, waits.DECAY_POINTS, "t1")
        arguments.ask_placement(self)
        self.setattr_argument(
            "reference",
            BooleanValue(True),
            "Protocol",
            "Interleave shots that wait in |1>, which measure the equilibrium",
        )
        self.build_acquisition(shots=250)

    def protocol(self) -> protocols.Protocol:
        place = waits.quick_decay if self.placement == "quick" else waits.decay_waits
        times = arguments.waits(self, place, self.t1_guess)
        return protocols.decay(waits.fittable(times), self.reference)
