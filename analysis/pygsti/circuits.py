"""pyGSTi's circuits, read as one gate or a train of it between two fiducials.

A fiducial is the short circuit that prepares a state or chooses a basis. Brackets are only a way
to write a circuit, so no reading depends on them.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, reduce
from itertools import groupby, product

import numpy as np

from analysis.channels.forms import to_kraus
from analysis.channels.language import parse_process, process_chi, process_qubits
from analysis.data.counts import MAX_REPEATS
from analysis.errors import InputError, quoted

#: Gates that are played at once, and layers with how often each is played in a row.
Layer = tuple[str, ...]
Runs = tuple[tuple[Layer, int], ...]
#: A fiducial, how often the gate is played, and a fiducial.
Reading = tuple[Runs, int, Runs]
#: The names of the qubits, in the order of an outcome's bits.
Lines = tuple[str, ...]

#: pyGSTi's standard gates, in the process language.
GST_GATES = {
    **dict.fromkeys(("Gi", "Gidle", "Gii", "[]"), "identity"),
    **{f"G{axis}{end}": f"r{axis}(pi/2)" for axis in "xyz" for end in ("", "pi2")},
    **{f"G{axis}mpi2": f"r{axis}(-pi/2)" for axis in "xyz"},
    **{f"G{axis}pi4": f"r{axis}(pi/4)" for axis in "xyz"},
    **{f"G{axis}pi": axis for axis in "xyz"},
    "Gn": "ry(-pi/6); rx(pi/2); ry(pi/6)",
    "Gh": "h",
    "Gp": "s",
    "Gpdag": "sdg",
    "Gt": "t",
    "Gtdag": "tdg",
    "Gcnot": "cnot",
    "Gcphase": "cz",
    "Gswap": "swap",
    "Giswap": "iswap",
}
QUBIT = r"\w(?:(?![GM][a-z])\w)*"
_GATE = rf"G[a-z0-9_]+(?:;[^:;G()\[\]^@\s]+)*(?::{QUBIT})*"
_TOKEN = re.compile(
    rf"({_GATE}|\[(?:{_GATE})*\]|\))(?:\^(\d{{1,9}}))?|\(|\{{\}}|\*|rho\w*?(?=[G(\[M]|$)|M\w*$"
)
#: In layers. Three quarter turns take six Gxpi4.
_LONGEST_FIDUCIAL = 6
_MOST_RUNS = 2 * _LONGEST_FIDUCIAL + 1
#: A part of a germ may look like a fiducial. It is this many times rarer than the most common one.
_RARE = 5


def runs_of(circuit: str) -> Runs | None:
    """None if the circuit is too varied to be one gate between fiducials."""
    stack: list[list[tuple[Layer, int]]] = [[]]
    end = 0
    while end < len(circuit):
        token = _TOKEN.match(circuit, end)
        if not token or (token[1] == ")" and len(stack) == 1):
            break
        end, power = token.end(), int(token[2] or 1)
        if token[0] == "(":
            stack.append([])
        elif token[1]:
            inner = stack.pop() if token[1] == ")" else [(_layer(token[1]), 1)]
            if len(inner) == 1:
                inner, power = [(inner[0][0], min(inner[0][1] * power, MAX_REPEATS + 1))], 1
            merged = groupby(stack[-1] + inner * min(power, _MOST_RUNS), lambda run: run[0])
            runs = [(layer, n) for layer, group in merged if (n := sum(k for _, k in group))]
            if len(runs) > _MOST_RUNS:
                return None
            stack[-1] = runs
    if end < len(circuit) or len(stack) > 1:
        raise InputError(f"{quoted(circuit)} is not a circuit of pyGSTi, such as Gx(Gy)^4Gx.")
    return tuple(stack[0])


def name_of(layer: Layer) -> str:
    return layer[0] if len(layer) == 1 else f"[{''.join(layer)}]"


def process_of(layer: Layer, lines: Lines) -> str | None:
    """In the process language, if all its gates are standard ones."""
    steps = []
    for placed in (_placed(gate, lines) for gate in layer):
        if placed is None:
            return None
        text, qubits = placed
        second = qubits[0] == 1 and (len(qubits) == 1 or text == "cnot")
        steps += [step + "@1" * second for step in text.split("; ")]
    return "; ".join(steps) or "identity"


def most_in_a_fiducial(layer: Layer, lines: Lines) -> int:
    """How often in a row one could usefully play the layer: less than a whole turn."""
    for times in range(_LONGEST_FIDUCIAL):
        unitary = unitary_of(((layer, times + 1),), lines)
        if unitary is None or np.isclose(abs(np.trace(unitary)), len(unitary)):
            return times
    return _LONGEST_FIDUCIAL


def unitary_of(fiducial: Runs, lines: Lines) -> np.ndarray | None:
    """None unless it is short, and made of standard one-qubit gates."""
    if sum(times for _, times in fiducial) > _LONGEST_FIDUCIAL:
        return None
    total = np.eye(2 ** len(lines))
    for layer, times in fiducial:
        if (unitary := _one_qubit_gates(layer, lines)) is None:
            return None
        total = reduce(np.matmul, [unitary] * times + [total])
    return total


def readings(
    circuits: Mapping[str, Runs], layer: Layer, lines: Lines, trains: bool
) -> dict[str, list[Reading]]:
    """The ways to read each circuit with the data set's own fiducials, if it has any.

    With `trains`, a train takes in every neighbouring gate of its kind, also those that were meant
    as a fiducial. They have the gate's error, and the train's length then follows from its circuit
    alone. Otherwise the gate is played once.
    """
    is_fiducial = cache(lambda runs: unitary_of(runs, lines) is not None)
    ways = {
        circuit: [
            (before, n, after)
            for before, n, after in dict.fromkeys(_cuts(runs, layer, trains))
            if is_fiducial(before) and is_fiducial(after)
        ]
        for circuit, runs in circuits.items()
    }
    around = [way for own in ways.values() for way in own if way[1]]
    first = _usual((way[0] for way in around), lambda runs: state_of(runs, lines)[None])
    last = _usual((way[2] for way in around), lambda runs: effects_of(runs, lines))
    return {
        circuit: usual
        for circuit, own in ways.items()
        if (usual := [way for way in own if way[0] in first and way[2] in last])
    }


def state_of(fiducial: Runs, lines: Lines) -> np.ndarray:
    ket = np.asarray(unitary_of(fiducial, lines))[:, 0]
    return np.outer(ket, ket.conj())


def effects_of(fiducial: Runs, lines: Lines) -> np.ndarray:
    bras = np.asarray(unitary_of(fiducial, lines))
    return bras.conj()[:, :, None] * bras[:, None]


def _cuts(runs: Runs, layer: Layer, trains: bool) -> Iterator[Reading]:
    if not runs and trains:
        yield (), 0, ()
    for k, (played, times) in enumerate(runs):
        few = range(min(times, _LONGEST_FIDUCIAL) + 1)
        for first, last in product(few, few):
            n = times - first - last
            before = (*runs[:k], *[(played, first)] * bool(first))
            after = (*[(played, last)] * bool(last), *runs[k + 1 :])
            whole = all(beside != layer for beside, _ in (*before[-1:], *after[:1]))
            fits = n == 0 or (played == layer and 0 < n <= MAX_REPEATS)
            if fits and (whole if trains else n == 1):
                yield before, n, after


def _usual(fiducials: Iterable[Runs], operators: Callable[[Runs], np.ndarray]) -> set[Runs]:
    """The common fiducials, and as many rare ones as it takes to see every direction.

    The fit gives one error to each ideal state or measurement, so each keeps one fiducial.
    """
    uses = Counter(fiducials)
    kept: dict[Runs, np.ndarray] = {}
    rank, most = 0, max(uses.values(), default=0)
    for runs in sorted(uses, key=lambda runs: (-uses[runs], sum(n for _, n in runs), runs)):
        own = operators(runs)
        if uses[runs] * _RARE < most and rank == own[0].size:
            break
        spanned = np.linalg.matrix_rank(np.reshape([*kept.values(), own], (-1, own[0].size)), 1e-6)
        is_new = not any(np.allclose(own, other) for other in kept.values())
        if spanned > rank or (is_new and uses[runs] * _RARE >= most):
            kept[runs], rank = own, spanned
    return set(kept)


@cache
def _layer(text: str) -> Layer:
    return tuple(sorted(re.findall(_GATE, text)))


def _placed(gate: str, lines: Lines) -> tuple[str, list[int]] | None:
    """A standard gate in the process language, and the qubits that it acts on."""
    name, *on = gate.split(":")
    old = re.fullmatch(r"G(?:([xyz])i|i([xyz]))", name)
    if old and len(lines) == 2:  # as Gxi and Gix
        return GST_GATES[f"G{old[1] or old[2]}"], [0 if old[1] else 1]
    if name not in GST_GATES or not set(on) <= set(lines):
        return None
    qubits = [lines.index(line) for line in on] or list(range(len(lines)))
    needed = process_qubits(parse_process(GST_GATES[name]))
    fits = needed == len(qubits) or GST_GATES[name] == "identity"
    return (GST_GATES[name], qubits) if fits else None


@cache
def _one_qubit_gates(layer: Layer, lines: Lines) -> np.ndarray | None:
    text = process_of(layer, lines)
    if text is None or any(step.name not in ("u", "rz", "h") for step in parse_process(text)):
        return None
    return to_kraus(process_chi(text, len(lines)))[0]
