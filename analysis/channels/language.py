"""The process language, such as ``rx(pi/2); phase_damping(0.3)``, and its textbook χ.

The text is parsed, never evaluated. ``a; b`` means a, then b. A one-qubit step acts on the
first qubit, or on the second if it ends in ``@1``. The control of ``cnot`` is chosen likewise.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from analysis.channels.pauli import PAULI, chi_from_kraus, pauli_basis
from analysis.errors import InputError

MAX_CHARACTERS = 2000
MAX_ANGLE = 100 * math.pi
MAX_WAIT = 600.0

_PARAMETERS = {
    **dict.fromkeys(("identity", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "sxdg"), ()),
    **dict.fromkeys(("rx", "ry", "rz"), ("angle",)),
    "u": ("theta", "phi"),
    **dict.fromkeys(("cnot", "cz", "swap", "iswap"), ()),
    **dict.fromkeys(("rxx", "ryy", "rzz"), ("angle",)),
    "ms": ("theta", "phi"),
    "amplitude_damping": ("p",),
    "phase_damping": ("p",),
    "wait": ("seconds",),
}
_SYNONYMS = {"i": "identity", "id": "identity", "cx": "cnot"}
_TWO_QUBITS = ("cnot", "cz", "swap", "iswap", "rxx", "ryy", "rzz", "ms")
#: The gates that are a rotation by a fixed angle.
_FIXED = {
    "x": ("rx", math.pi),
    "y": ("ry", math.pi),
    "z": ("rz", math.pi),
    "s": ("rz", math.pi / 2),
    "sdg": ("rz", -math.pi / 2),
    "t": ("rz", math.pi / 4),
    "tdg": ("rz", -math.pi / 4),
    "sx": ("rx", math.pi / 2),
    "sxdg": ("rx", -math.pi / 2),
}
#: As X90 or -Y180. x1 could as well mean x on qubit 1, so the angle is a multiple of 15°.
_SHORT_ROTATION = re.compile(r"(-?)([xyz])(-?[1-9]\d{1,2})", re.ASCII)
_DEGREES = re.compile(r"(.*?)\s*(?:deg|degrees?|°|º)", re.DOTALL)
_RANGES = {"p": (0.0, 1.0), "seconds": (0.0, MAX_WAIT)}
_STEP = re.compile(r"([\w-]+)\s*(?:\((.*)\))?\s*(?:@\s*(\d))?", re.DOTALL)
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
    """One step of a process. Every rotation of one qubit but h is parsed to ``u`` or ``rz``."""

    name: str
    values: tuple[float, ...] = ()
    qubit: int = 0
    #: The gate that was asked for, such as "sx" or "ry", where `name` is "u".
    gate: str = field(default="", compare=False)
    #: The angles that were written as plain numbers, with neither pi nor a unit.
    bare: tuple[float, ...] = field(default=(), compare=False)


def parse_process(text: str, bare_unit: float = 1.0) -> tuple[ProcessStep, ...]:
    """The steps of a process in time order. Raises `InputError` on anything else.

    :param bare_unit: in radians, the unit of an angle that has neither pi nor a unit.
    """
    if not isinstance(text, str):
        raise InputError(f"A process is text such as 'rx(pi/2)', not {text!r}.")
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"The process is longer than the limit of {MAX_CHARACTERS} characters.")
    steps = tuple(_parse_step(part.strip(), bare_unit) for part in text.split(";") if part.strip())
    if not steps:
        raise InputError(f"The process is empty. Choose from {_menu()}.")
    return steps


def process_qubits(steps: tuple[ProcessStep, ...]) -> int:
    """The number of qubits that the steps need."""
    return 2 if any(step.name in _TWO_QUBITS or step.qubit for step in steps) else 1


def looks_like_degrees(angle: float) -> bool:
    """Whether it is a round number beyond a turn, as radians hardly ever are."""
    return abs(angle) > 6.3 and round(angle, 2) == angle


def process_chi(text: str, qubits: int | None = None) -> np.ndarray:
    """The textbook χ of a process, on `qubits` qubits or on as few as it needs."""
    steps = parse_process(text)
    needed = process_qubits(steps)
    qubits = qubits or needed
    if needed > qubits:
        raise InputError(f"'{text}' acts on two qubits, but these data are of one.")
    return steps_chi(steps, qubits)


def steps_chi(steps: Iterable[ProcessStep], qubits: int) -> np.ndarray:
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


def _parse_step(text: str, bare_unit: float) -> ProcessStep:
    match = _STEP.fullmatch(text.lower().replace("π", "pi").replace("−", "-").replace("†", "dg"))
    name, arguments, place = match.groups("") if match else ("", "", "")
    name = _SYNONYMS.get(name, name)
    short = _SHORT_ROTATION.fullmatch(name)
    if short and int(short[3]) % 15 == 0 and not arguments:
        name, arguments = f"r{short[2]}", f"{short[1]}{short[3]}deg"
    if name not in _PARAMETERS:
        raise InputError(
            f"Unknown process {text!r}. Choose from {_menu()}, or a rotation such as X90; join "
            "steps with ';'."
        )
    words = arguments.split(",") if arguments.strip() else []
    if len(words) != len(_PARAMETERS[name]):
        raise InputError(f"{text!r} has the wrong number of values. Write {_signature(name)}.")
    if int(place or 0) > 1 or (place and name != "cnot" and name in (*_TWO_QUBITS, "wait")):
        raise InputError(
            f"{text!r} names a qubit that it cannot. One-qubit steps take @0 or @1, and so does "
            "cnot, for its control."
        )
    values, bare = [], []
    for parameter, word in zip(_PARAMETERS[name], map(str.strip, words), strict=True):
        is_angle = parameter not in _RANGES
        if is_angle and (degrees := _DEGREES.fullmatch(word)):
            value = math.radians(_number(degrees[1], text))
        elif is_angle and ("pi" in word or word.endswith("rad")):
            value = _number(word.removesuffix("rad"), text)
        else:
            value = _number(word, text) * (bare_unit if is_angle else 1)
            bare += [value] * is_angle
            if is_angle and math.isfinite(value) and _needs_unit(value):
                raise InputError(
                    f"In {text!r}, {word} would be read as radians, and is more than a turn. "
                    f"Write {word}deg for degrees, or {word}rad if you do mean radians."
                )
        low, high = _RANGES.get(parameter, (-MAX_ANGLE, MAX_ANGLE))
        if not low <= value <= high:
            unit = " radians" * is_angle
            raise InputError(
                f"In {text!r}, {parameter} must lie between {low:g} and {high:g}{unit}."
            )
        values.append(value)
    return _as_rotation(ProcessStep(name, tuple(values), int(place or 0), name, tuple(bare)))


def _needs_unit(angle: float) -> bool:
    return looks_like_degrees(angle) or abs(angle) > 2 * math.tau


def _as_rotation(step: ProcessStep) -> ProcessStep:
    if step.name in _FIXED:
        name, angle = _FIXED[step.name]
        step = replace(step, name=name, values=(angle,))
    if step.name in ("rx", "ry"):
        phi = 0.0 if step.name == "rx" else math.pi / 2
        step = replace(step, name="u", values=(*step.values, phi))
    return step


def _number(word: str, step: str) -> float:
    source = re.sub(r"(?<=[\d.])\s*pi", "*pi", word.strip())
    try:
        return _arithmetic(ast.parse(source, mode="eval").body)
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
        raise InputError(
            f"{word.strip()!r} in {step!r} is not a number. Use digits, pi, + - * / and brackets; "
            "an angle may end in deg."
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


def _two_qubit_gate(step: ProcessStep) -> np.ndarray:
    match step.name, step.values:
        case "ms", (theta, phi):
            return _rotation(theta, np.kron(_equator(phi), _equator(phi)))
        case "rxx" | "ryy" | "rzz", (angle,):
            pauli = PAULI["ixyz".index(step.name[1])]
            return _rotation(angle, np.kron(pauli, pauli))
        case "cnot", ():
            return np.eye(4)[[0, 3, 2, 1] if step.qubit else [0, 1, 3, 2]]
        case "cz", ():
            return np.diag([1, 1, 1, -1])
    phase = 1j if step.name == "iswap" else 1
    return np.diag([1, phase, phase, 1])[[0, 2, 1, 3]]


def _kraus(step: ProcessStep, qubits: int) -> np.ndarray:
    if step.name in _TWO_QUBITS:
        return np.array([_two_qubit_gate(step)])
    match step.name, step.values:
        case "h", ():
            operators = [(PAULI[1] + PAULI[3]) / math.sqrt(2)]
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
