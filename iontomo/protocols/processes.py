"""The process under test, as the pulses that carry it out."""

import math
from collections.abc import Iterable

from analysis.channels.language import ProcessStep, parse_process, process_chi, process_qubits
from analysis.channels.pauli import chi_from_kraus
from analysis.errors import InputError
from iontomo.gates import MS, Circuit, Operation, Pump, Repump, Transfer, U, Wait, Z, unitary


class Process:
    """A circuit on one or two system ions, and what it is meant to do.

    U and MS are refocused so that they spare the ancillas. Pulses of light are played as they
    are, so a global one reaches the ancillas too.

    :param circuit: operations from `iontomo.gates`, in time order.
    :param target: the intended process in the process language. A circuit of gates needs none.
    :param name: what results and reports call the process.
    :param qubits: 1 or 2. By default, as few as the circuit and the target need.
    """

    def __init__(
        self,
        circuit: Iterable[Operation],
        target: str | None = None,
        name: str | None = None,
        qubits: int | None = None,
    ) -> None:
        self.circuit: Circuit = tuple(circuit)
        needed = process_qubits(parse_process(target)) if target else 1
        for gate in self.circuit:
            if not isinstance(gate, Operation):
                raise InputError(f"{gate!r} is not an operation from iontomo.gates.")
            needed = max(needed, (getattr(gate, "ion", None) or 0) + 1, 1 + isinstance(gate, MS))
        self.qubits = qubits or needed
        if not needed <= self.qubits <= 2:
            raise InputError(
                f"The circuit acts on {needed} ions, but a process has at most "
                f"{min(self.qubits, 2)} here. Its ions count from 0."
            )
        self.name = name or target or "custom circuit"
        if target:
            self.target = process_chi(target, self.qubits)
        else:
            self.target = chi_from_kraus([unitary(self.circuit, self.qubits)])


def as_process(process: str | Process) -> Process:
    """`process` itself, or the one that its text describes."""
    if isinstance(process, Process):
        return process
    circuit = [gate for step in parse_process(process) for gate in _pulses(step)]
    return Process(circuit, target=process)


def _pulses(step: ProcessStep) -> Circuit:
    ion = step.qubit
    match step.name, step.values:
        case "u", (theta, phi):
            return (U(theta, phi, ion),)
        case "rz", (theta,):
            return (Z(theta, ion),)
        case "ms", (theta, phi):
            return (MS(theta, phi),)
        case "wait", (seconds,):
            return (Wait(seconds),)
        case "amplitude_damping", (p,):
            return (Transfer("hide", _area(p), ion=ion), Pump())
        case "phase_damping", (p,):
            # The appendix ends by repeating its second step, but means the first. The opposite
            # phase matters: two equal π pulses would leave a sign on |0> in every ion.
            hide, unhide = Transfer("hide", math.pi), Transfer("hide", math.pi, math.pi)
            return (hide, Transfer("aux", _area(p), ion=ion), Repump(), unhide)
    return ()


def _area(probability: float) -> float:
    return 2 * math.asin(math.sqrt(probability))
