from artiq.experiment import EnvExperiment, NumberValue

from iontomo import arguments, protocols
from iontomo.experiment import Sequencer
from iontomo.protocols.amplified import LONGEST


class GateError(Sequencer, EnvExperiment):
    """Gate error: a gate's own infidelity, amplified by repetition

    For a unitary process on one or two ions. It needs no ancilla and no reference run.
    """

    def build(self) -> None:
        arguments.ask_process(self, "rx(pi/2)")
        self.setattr_argument(
            "longest",
            NumberValue(0, min=0, max=LONGEST, step=100, precision=0),
            "Protocol",
            "The most repetitions of the gate. 0 takes as many as coherence and the crate allow",
        )
        self.build_acquisition()

    def protocol(self) -> protocols.Protocol:
        return protocols.gate_error(self.process, self.longest)
