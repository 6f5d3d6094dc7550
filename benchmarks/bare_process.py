"""An experiment for benchmarks.correction: the process as it is played among ancillas, probed with
single global pulses instead of entangling gates."""

from dataclasses import replace

from artiq.experiment import EnvExperiment

from iontomo import arguments, protocols
from iontomo.experiment import Sequencer
from iontomo.gates import Circuit, U


class BareProcess(Sequencer, EnvExperiment):
    def build(self) -> None:
        arguments.ask_process(self)
        self.build_acquisition()

    def protocol(self) -> protocols.Protocol:
        method, _, process = self.process.partition(":")
        host = getattr(protocols, method)(process)
        played = host.configurations[0].process
        configurations = tuple(
            replace(c, prepare=_on_all(c.prepare), process=played, measure=_on_all(c.measure))
            for c in protocols.sqpt(process).configurations
        )
        return replace(host, configurations=configurations)


def _on_all(circuit: Circuit) -> Circuit:
    return tuple(U(gate.theta, gate.phi) for gate in circuit)
