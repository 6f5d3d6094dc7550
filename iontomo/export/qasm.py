"""Gates as lines of OpenQASM 2."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np

from analysis.channels.language import ProcessStep
from analysis.errors import InputError
from iontomo.export.simplify import Gate, Ising

#: A comment in every file, by which a later export knows it.
MARK = "// Written by iontomo export"

#: The gates that the standard's qelib1.inc lacks.
_DEFINITIONS = {
    "sx": "gate sx a { rx(pi/2) a; }",
    "sxdg": "gate sxdg a { rx(-pi/2) a; }",
    "wait": "gate wait(seconds) a { id a; }",
    "swap": "gate swap a, b { cx a, b; cx b, a; cx a, b; }",
    "iswap": "gate iswap a, b { s a; s b; h a; cx a, b; cx b, a; h b; }",
    "rxx": "gate rxx(theta) a, b { cx a, b; rx(theta) a; cx a, b; }",
    "ryy": "gate ryy(theta) a, b { sdg a; sdg b; cx a, b; rx(theta) a; cx a, b; s a; s b; }",
    "rzz": "gate rzz(theta) a, b { cx a, b; rz(theta) b; cx a, b; }",
}
_BARRIER = "barrier q;"
_EXACT = 1e-9


def program(
    name: str,
    qubits: int,
    prepare: list[str],
    process: list[str],
    parts: list[int],
    measure: list[str],
    joint: list[str],
) -> str:
    """One circuit. Barriers keep a compiler from merging the process with its neighbours."""
    train = [
        line for n in parts for line in ("// joint", *joint, _BARRIER, *[*process, _BARRIER] * n)
    ]
    used = {line.partition(" ")[0].partition("(")[0] for line in (*prepare, *process, *measure)}
    lines = [
        "OPENQASM 2.0;",
        f"{MARK}: {name}",
        'include "qelib1.inc";',
        *(text for gate, text in _DEFINITIONS.items() if gate in used),
        f"qreg q[{qubits}];",
        f"creg c[{qubits}];",
        "// prepare",
        *prepare,
        _BARRIER,
        "// process",
        *train[len(joint) + 2 :],
        "// measure",
        *measure,
        # A register is printed with its last bit first, so q[0] comes out leftmost.
        *(f"measure q[{qubit}] -> c[{qubits - 1 - qubit}];" for qubit in range(qubits)),
    ]
    return "\n".join(lines) + "\n"


def of_joint(shift: float, pulse: Iterable[Gate], qubits: int) -> list[str]:
    return [_line("rz", [shift], [qubit]) for qubit in range(qubits) if shift] + of_gates(pulse)


def _wait(seconds: float, qubits: int) -> list[str]:
    """OpenQASM 2 has no delay, so each file defines this gate as an identity."""
    time = np.format_float_positional(seconds, trim="0")
    return [f"wait({time}) q[{qubit}];" for qubit in range(qubits)]


def of_gates(gates: Iterable[Gate]) -> list[str]:
    return [
        _line("rxx", [gate.theta], gate.qubits)
        if isinstance(gate, Ising)
        else _rotation(gate.qubit, gate.theta, gate.phi, gate.lam)
        for gate in gates
    ]


def of_steps(steps: Iterable[ProcessStep], qubits: int) -> list[str]:
    """Each gate under its own name, so that the other lab plays its own version of it."""
    return [line for step in steps for line in _step(step, qubits)]


def _step(step: ProcessStep, qubits: int) -> Iterator[str]:
    one = [step.qubit]
    match step.gate, step.values:
        case "identity", _:
            yield _line("id", [], one)
        case "wait", (seconds, *_):
            yield from _wait(seconds, qubits)
        case "x" | "y" | "z" | "h" | "s" | "sdg" | "t" | "tdg" | "sx" | "sxdg", _:
            yield _line(step.gate, [], one)
        case "rx" | "ry" | "rz", (angle, *_):
            yield _line(step.gate, [angle], one)
        case "u", (theta, phi):
            yield _line("u3", [theta, phi - math.pi / 2, math.pi / 2 - phi], one)
        case "cnot", _:
            yield _line("cx", [], [step.qubit, 1 - step.qubit])
        case "cz" | "swap" | "iswap" | "rxx" | "ryy" | "rzz", values:
            yield _line(step.gate, values, [0, 1])
        case "ms", (theta, phi):
            turned = [0, 1] if phi else []
            yield from (_line("rz", [-phi], [qubit]) for qubit in turned)
            yield _line("rxx", [theta], [0, 1])
            yield from (_line("rz", [phi], [qubit]) for qubit in turned)
        case _:
            raise InputError(f"OpenQASM 2 cannot hold {step.gate}, which is not a gate.")


def _rotation(qubit: int, theta: float, phi: float, lam: float) -> str:
    def is_zero(angle: float) -> bool:
        return abs(math.remainder(angle, math.tau)) < _EXACT

    if is_zero(theta):
        return _line("rz", [math.remainder(phi + lam, math.tau)], [qubit])
    for quarters, (name, sign) in enumerate((("ry", 1), ("rx", -1), ("ry", -1), ("rx", 1))):
        if is_zero(phi + lam) and is_zero(phi - quarters * math.pi / 2):
            return _line(name, [sign * theta], [qubit])
    return _line("u3", [theta, phi, lam], [qubit])


def _line(name: str, angles: Iterable[float], qubits: Iterable[int]) -> str:
    arguments = ", ".join(map(_angle, angles))
    return f"{name}{f'({arguments})' * bool(arguments)} {', '.join(f'q[{q}]' for q in qubits)};"


def _angle(radians: float) -> str:
    share = Fraction(radians / math.pi).limit_denominator(16)
    if abs(share * math.pi - radians) > 1e-12:
        return f"{radians:.15f}".rstrip("0").removesuffix(".")
    times = {0: "0", 1: "pi", -1: "-pi"}.get(share.numerator, f"{share.numerator}*pi")
    return times + f"/{share.denominator}" * (share.denominator > 1)
