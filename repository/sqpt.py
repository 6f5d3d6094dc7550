from artiq.experiment import EnvExperiment, NumberValue

from iontomo import arguments, protocols
from iontomo.experiment import Sequencer


class SQPT(Sequencer, EnvExperiment):
    """SQPT: χ by standard tomography

    The baseline. It needs no ancilla: one ion, or two for a two-qubit process.
    """

    def build(self) -> None:
        arguments.ask_process(self)
        self.setattr_argument(
            "settings",
            NumberValue(12, min=12, max=18, step=6, precision=0),
            "Protocol",
            "12 settings a qubit (4 inputs in 3 bases), or 18 (6 inputs)",
        )
        arguments.ask_reference(self)
        self.build_acquisition(shots=1050)

    def protocol(self) -> protocols.Protocol:
        return protocols.sqpt(self.process, self.settings, self.reference)
