from artiq.experiment import EnvExperiment

from iontomo import arguments, protocols, waits
from iontomo.experiment import Sequencer


class Ramsey(Sequencer, EnvExperiment):
    """Ramsey: T2 of one ion"""

    def build(self) -> None:
        arguments.ask_waits(self, waits.RAMSEY_POINTS, "t2")
        self.build_acquisition(shots=250)

    def protocol(self) -> protocols.Protocol:
        times = arguments.waits(self, waits.ramsey_waits, self.t2_guess)
        return protocols.ramsey(waits.fittable(times))
