from artiq.experiment import BooleanValue, EnvExperiment

from iontomo import arguments, protocols
from iontomo.experiment import Sequencer


class DCQD(Sequencer, EnvExperiment):
    """DCQD: χ from Bell measurements

    Four configurations on two ions, or sixteen on four ions for a two-qubit process.
    """

    def build(self) -> None:
        arguments.ask_process(self)
        arguments.ask_bell_measurement(self)
        self.setattr_argument(
            "diagonal",
            BooleanValue(False),
            "Protocol",
            "Play one configuration only, for the diagonal of χ: the Pauli error rates",
        )
        arguments.ask_reference(self)
        self.build_acquisition(shots=2400)

    def protocol(self) -> protocols.Protocol:
        return protocols.dcqd(self.process, self.measurement, self.diagonal, self.reference)
