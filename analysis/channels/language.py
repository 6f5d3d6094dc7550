"""The process language, such as ``rx(pi/2); phase_damping(0.3)``, and its textbook χ.

The text is parsed, never evaluated. ``a; b`` means a, then b. A one-qubit step acts on the
first qubit, or on the second if it ends in ``@1``.
"""

import ast
import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from analysis.channels.pauli import PAULI, chi_from_kraus, pauli_basis
from analysis.errors import InputError

MAX_CHARACTERS = 2000
MAX_ANGLE = 100 * math.pi
MAX_WAIT = 600.0

_PARAMETERS = {
    "identity": (),
    "x": (),
    "y": (),
    "z": (),
    "rx": ("angle",),
    "ry": ("angle",),
    "rz": ("angle",),
    "u": ("theta", "phi"),
    "amplitude_damping": ("p",),
    "phase_damping": ("p",),
    "wait": ("seconds",),
    "ms": ("theta", "phi"),
}
_RANGES = {"p": (0.0, 1.0), "seconds": (0.0, MAX_WAIT)}
_STEP = re.compile(r"(\w+)\s*(?:\((.*)\))?\s*(?:@\s*(\d))?", re.DOTALL)
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


@dataclass(frozen=True)
class ProcessStep:
    """One step of a process. x, y, rx and ry are parsed to ``u``, and z to ``rz``."""

    name: str
    values: tuple[float, ...] = ()
    qubit: int = 0


def parse_process(text: str) -> tuple[ProcessStep, ...]:
    """The steps of a process in time order. Raises `InputError` on anything else."""
    if not isinstance(text, str):
        raise InputError(f"A process is text such as 'rx(pi/2)', not {text!r}.")
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"The process is longer than the limit of {MAX_CHARACTERS} characters.")
    text = text.lower().replace("π", "pi").replace("−", "-")
    steps = tuple(_parse_step(part.strip()) for part in text.split(";") if part.strip())
    if not steps:
        raise InputError(f"The process is empty. Choose from {_menu()}.")
    return steps


def process_qubits(steps: tuple[ProcessStep, ...]) -> int:
    """The number of qubits that the steps need."""
    return 2 if any(step.name == "ms" or step.qubit for step in steps) else 1


def process_chi(text: str, qubits: int | None = None) -> np.ndarray:
    """The textbook χ of a process, on `qubits` qubits or on as few as it needs."""
    steps = parse_process(text)
    needed = process_qubits(steps)
    qubits = qubits or needed
    if needed > qubits:
        raise InputError(f"'{text}' acts on two qubits, but these data are of one.")
    basis = pauli_basis(qubits)
    chi = chi_from_kraus(basis[:1])
    for step in steps:
        # Column m holds K σ_m in the Pauli basis, so that χ → Σ_K L χ L†.
        left = np.einsum("nij,kjl,mli->knm", basis, _kraus(step, qubits), basis) / 2**qubits
        chi = np.einsum("knm,mp,kqp->nq", left, chi, left.conj())
    return chi


def _menu() -> str:
    return ", ".join(_signature(name) for name in _PARAMETERS)


def _signature(name: str) -> str:
    return f"{name}({', '.join(_PARAMETERS[name])})" if _PARAMETERS[name] else name


def _parse_step(text: str) -> ProcessStep:
    match = _STEP.fullmatch(text)
    if not match or match[1] not in _PARAMETERS:
        raise InputError(f"Unknown process {text!r}. Choose from {_menu()}; join steps with ';'.")
    name, qubit = match[1], int(match[3] or 0)
    words = match[2].split(",") if match[2] and match[2].strip() else []
    if len(words) != len(_PARAMETERS[name]):
        raise InputError(f"{text!r} has the wrong number of values. Write {_signature(name)}.")
    if qubit > 1 or (match[3] and name in ("ms", "wait")):
        raise InputError(f"{text!r} names a qubit that it cannot. One-qubit steps take @0 or @1.")
    values = tuple(_number(word, text) for word in words)
    for parameter, value in zip(_PARAMETERS[name], values, strict=True):
        low, high = _RANGES.get(parameter, (-MAX_ANGLE, MAX_ANGLE))
        if not low <= value <= high:
            raise InputError(f"In {text!r}, {parameter} must lie between {low:g} and {high:g}.")
    if name in ("x", "y", "z"):
        name, values = "r" + name, (math.pi,)
    if name in ("rx", "ry"):
        name, values = "u", (values[0], 0.0 if name == "rx" else math.pi / 2)
    return ProcessStep(name, values, qubit)


def _number(word: str, step: str) -> float:
    source = re.sub(r"(?<=[\d.])\s*pi", "*pi", word.strip())
    try:
        return _arithmetic(ast.parse(source, mode="eval").body)
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
        raise InputError(
            f"{word.strip()!r} in {step!r} is not a number. Use digits, pi, + - * / and brackets."
        ) from None


def _arithmetic(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.Name(id="pi"):
            return math.pi
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_arithmetic(operand))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_arithmetic(left), _arithmetic(right))
    raise ValueError("not arithmetic")


def _rotation(angle: float, axis: np.ndarray) -> np.ndarray:
    return math.cos(angle / 2) * np.eye(len(axis)) - 1j * math.sin(angle / 2) * axis


def _equator(phi: float) -> np.ndarray:
    return math.cos(phi) * PAULI[1] + math.sin(phi) * PAULI[2]


def _kraus(step: ProcessStep, qubits: int) -> np.ndarray:
    match step.name, step.values:
        case "ms", (theta, phi):
            return np.array([_rotation(theta, np.kron(_equator(phi), _equator(phi)))])
        case "u", (theta, phi):
            operators = [_rotation(theta, _equator(phi))]
        case "rz", (angle,):
            operators = [_rotation(angle, PAULI[3])]
        case "amplitude_damping", (p,):  # |0> is the excited state
            operators = [np.diag([math.sqrt(1 - p), 1]), np.array([[0, 0], [math.sqrt(p), 0]])]
        case "phase_damping", (p,):
            operators = [np.diag([1, math.sqrt(1 - p)]), np.diag([0, math.sqrt(p)])]
        case _:
            operators = [PAULI[0]]
    before, after = np.eye(2**step.qubit), np.eye(2 ** (qubits - step.qubit - 1))
    return np.array([np.kron(np.kron(before, k), after) for k in operators])
