from artiq.experiment import EnvExperiment

from iontomo import arguments, protocols
from iontomo.experiment import Sequencer


class GM(Sequencer, EnvExperiment):
    """GM: χ from one configuration

    A generalised measurement with sixteen outcomes, on four ions.
    """

    def build(self) -> None:
        arguments.ask_process(self)
        arguments.ask_reference(self)
        self.build_acquisition(shots=14000)

    def protocol(self) -> protocols.Protocol:
        return protocols.gm(self.process, self.reference)
