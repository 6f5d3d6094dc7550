"""The process under test, as the pulses that carry it out."""

import math
from collections.abc import Iterable

from analysis.channels.forms import qubits_of
from analysis.channels.language import ProcessStep, looks_like_degrees, parse_process
from analysis.channels.pauli import chi_from_kraus
from analysis.channels.targets import TargetLike, as_target
from analysis.errors import InputError
from iontomo.gates import MS, Circuit, Operation, Pump, Repump, Transfer, U, Wait, Z, unitary

_QUARTER = math.pi / 2
#: The phases of the two axes.
_X, _Y = 0.0, math.pi / 2
#: A sign on the state |--> alone. Turned to z on one ion it is CNOT, and on both CZ.
_CONTROLLED_PHASE = (MS(_QUARTER, _X), U(-_QUARTER, _X))


class Process:
    """A circuit on one or two system ions, and what it is meant to do.

    U and MS are refocused so that they spare the ancillas. Pulses of light are played as they
    are, so a global one reaches the ancillas too.

    :param circuit: operations from `iontomo.gates`, in time order.
    :param target: the intended process, in any form that `analysis.analyze` takes. A circuit of
        gates needs none.
    :param name: what results and reports call the process.
    :param qubits: 1 or 2. By default, as few as the circuit and the target need.
    """

    def __init__(
        self,
        circuit: Iterable[Operation],
        target: TargetLike | None = None,
        name: str | None = None,
        qubits: int | None = None,
    ) -> None:
        self.circuit: Circuit = tuple(circuit)
        needed = 1
        for gate in self.circuit:
            if not isinstance(gate, Operation):
                raise InputError(f"{gate!r} is not an operation from iontomo.gates.")
            needed = max(needed, (getattr(gate, "ion", None) or 0) + 1, 1 + isinstance(gate, MS))
        intended = None
        if target is not None and not (isinstance(target, str) and not target):
            intended = as_target(target, range(max(min(qubits or needed, 2), 1), 3))
            needed = max(needed, qubits_of(intended.chi))
        _refuse_degrees(self.circuit, intended.text if intended else None)
        self.qubits = qubits or needed
        if not needed <= self.qubits <= 2:
            raise InputError(
                f"The circuit acts on {needed} ions, but a process has at most "
                f"{min(self.qubits, 2)} here. Its ions count from 0."
            )
        self.name = name or (target if isinstance(target, str) else "") or "custom circuit"
        self.notices = intended.notices if intended else ()
        if intended:
            self.target = intended.chi
        else:
            self.target = chi_from_kraus([unitary(self.circuit, self.qubits)])


def as_process(process: str | Process) -> Process:
    """`process` itself, or the one that its text describes."""
    if isinstance(process, Process):
        return process
    circuit = [gate for step in parse_process(process) for gate in _pulses(step)]
    return Process(circuit, target=process)


def _refuse_degrees(circuit: Circuit, target: str | None) -> None:
    """An angle that the target names too has its unit there."""
    named = {value for step in (parse_process(target) if target else ()) for value in step.values}
    for gate in circuit:
        for angle in (getattr(gate, "theta", 0.0), getattr(gate, "phi", 0.0)):
            if looks_like_degrees(angle) and angle not in named:
                raise InputError(
                    f"In {gate}, {angle:g} looks like degrees, but angles are radians. Write "
                    f"math.radians({angle:g}). If you do mean radians, say so in the target, as "
                    f"in target='rx({angle:g}rad)'."
                )


def _pulses(step: ProcessStep) -> Circuit:
    ion = step.qubit
    match step.name, step.values:
        case "u", (theta, phi):
            return (U(theta, phi, ion),)
        case "rz", (theta,):
            return (Z(theta, ion),)
        case "ms", (theta, phi):
            return (MS(theta, phi),)
        case "h", ():
            return (Z(math.pi, ion), U(_QUARTER, _Y, ion))
        case "rxx" | "ryy", (theta,):
            return _ising(theta, _X if step.name == "rxx" else _Y)
        case "rzz", (theta,):
            return _along_z(_ising(theta, _X))
        case "cnot", ():
            return _along_z(_CONTROLLED_PHASE, ion)
        case "cz", ():
            return _along_z(_CONTROLLED_PHASE)
        case "iswap", ():
            return (MS(-_QUARTER, _X), MS(-_QUARTER, _Y))
        case "swap", ():
            return (MS(_QUARTER, _X), MS(_QUARTER, _Y), *_along_z((MS(_QUARTER, _X),)))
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


def _ising(theta: float, phi: float) -> Circuit:
    """exp(-i θ/2 σ_φ σ_φ). Each π of the angle is a flip of both ions, which needs no MS gate."""
    flips = round(theta / math.pi * (1 - 1e-12))
    rest = theta - flips * math.pi
    return (MS(rest, phi),) * (abs(rest) > 1e-9) + (U(math.pi, phi),) * (flips % 2)


def _along_z(circuit: Circuit, ion: int | None = None) -> Circuit:
    """A circuit about x, turned so that it acts about z on one ion or on both."""
    return circuit and (U(_QUARTER, _Y, ion), *circuit, U(-_QUARTER, _Y, ion))


def _area(probability: float) -> float:
    return 2 * math.asin(math.sqrt(probability))
