"""pyGSTi's text data sets: the circuits that are one gate, or a train of it, between fiducials."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import groupby

import numpy as np

from analysis.channels.forms import to_kraus
from analysis.channels.language import parse_process, process_chi, process_qubits
from analysis.data.counts import MAX_CELLS, MAX_REPEATS, Counts, listing
from analysis.data.design import Design
from analysis.data.schemes import SQPT, SQPT_TWO_QUBITS
from analysis.errors import InputError
from analysis.tables.labels import Labels
from analysis.tables.sheet import Sheet, about
from analysis.tables.spellings import GST_GATES, GST_OUTCOMES, quoted
from analysis.tables.tally import tally

#: Gates that are played at once, and layers with how often each is played in a row.
Layer = tuple[str, ...]
Runs = tuple[tuple[Layer, int], ...]
#: For each qubit, a one-qubit process and how often it is played.
Fiducial = tuple[tuple[str, int], ...]
Split = tuple[Fiducial, int, Fiducial]

_GATE = r"G[a-z0-9_]+(?:;[^:;G()\[\]^@\s]+)*(?::(?:[QT]?[a-z0-9_]+))*"
_TOKEN = re.compile(
    rf"({_GATE}|\[(?:{_GATE})*\]|\))(?:\^(\d{{1,9}}))?|\(|\{{\}}|\*|rho\w*?(?=[G(\[M]|$)|M\w*$"
)
_HEADER = re.compile(r"^\W*##\s*Columns\s*=(.*)", re.MULTILINE | re.IGNORECASE)
_LINE = re.compile(r"(\{\}|[(\[]*G[a-z]|\[\])\S*(\s+[01:]+:[\d.]+)+\s*")
MAX_CIRCUITS = 100_000
_LONGEST_FIDUCIAL = 3
#: Two fiducials on two qubits, and the train between them.
_MOST_RUNS = 4 * _LONGEST_FIDUCIAL + 1


def is_data_set(text: str) -> bool:
    start = text[:20_000]
    lines = [code for line in start.split("\n") if (code := line.partition("#")[0].strip())]
    return bool(_HEADER.search(start)) or (len(lines) > 1 and all(map(_LINE.fullmatch, lines[:2])))


def read_data_set(text: str, gate: str | None) -> Counts:
    sheet, labels = _sheet(text), Labels()
    circuits = sheet.cells("setting")
    if sheet.has("outcome"):
        qubits = len(sheet.rows[0][1])
    else:
        qubits = len(sheet.headings[sheet.wide()[0]].outcome) if sheet.wide() else 0
    if qubits not in (1, 2):
        raise InputError("a pyGSTi data set needs outcomes of one or two qubits, such as 0 or 01.")
    names = (SQPT if qubits == 1 else SQPT_TWO_QUBITS).outcomes
    if len(set(circuits)) > MAX_CIRCUITS:
        raise InputError(f"it has more than the limit of {MAX_CIRCUITS} circuits.")
    runs = {}
    for circuit, place in zip(circuits, sheet.places, strict=True):
        if circuit not in runs:
            with about(place):
                runs[circuit] = _runs(circuit.partition("@")[0])
    layer, lines = _chosen(gate, runs), _lines(circuits, qubits)
    splits = {
        circuit: list(_splits(found, layer, lines))
        for circuit, found in runs.items()
        if found is not None
    }
    if not any(n for ways in splits.values() for _, n, _ in ways):
        raise InputError(
            f"no circuit plays {gate} between fiducials of pyGSTi's standard gates, such as Gxpi2."
        )
    splits = _with_usual_fiducials(splits)
    sheet.keep([bool(splits.get(circuit)) for circuit in circuits])
    table = tally(sheet, sheet.cells("setting"), names, labels)
    counts, repeated = _assigned({c: splits[c] for c in table}, table)
    if len(counts) * len(names) > MAX_CELLS:
        raise InputError(f"it has more than the limit of {MAX_CELLS} outcomes for this gate.")
    used = sum(repeated or any(n == 1 for _, n, _ in splits[circuit]) for circuit in table)
    notice = (
        f"{used} of the {len(runs)} circuits play {gate} between fiducials, and are used. Gates "
        "have pyGSTi's standard meaning, such as rx(pi/2) for Gx and Gxpi2."
    )
    if not repeated:
        notice += " The errors of the fiducials count as the gate's."
    kets = np.array([_unitary(before)[:, 0] for before, _, _ in counts])
    bras = np.array([_unitary(after) for _, _, after in counts])
    return Counts(
        Design(
            np.einsum("ci,cj->cij", kets, kets.conj()),
            np.einsum("cki,ckj->ckij", bras.conj(), bras),
            qubits,
        ),
        np.array(list(counts.values())),
        tuple(f"{_name(a)} → {_name(b)}" + f" n={n}" * repeated for a, n, b in counts),
        names,
        "pyGSTi",
        (notice, *sheet.notices, *labels.notices),
        repeats=np.array([n for _, n, _ in counts]) if repeated else None,
        target=_process(layer, lines),
    )


def _sheet(text: str) -> Sheet:
    """With no line of columns, each circuit lists its counts as outcome:count."""
    header, notices = _HEADER.search(text), []
    columns = [name.split() for name in header[1].strip(',;"\t ').split(",")] if header else []
    for name in filter(None, columns):
        if name[0] in GST_OUTCOMES:
            notices.append(
                f"As in pyGSTi, the outcome {name[0]} is read as {GST_OUTCOMES[name[0]]}."
            )
        name[0] = GST_OUTCOMES.get(name[0], name[0]).replace(":", "")
    sheet = Sheet(["circuit", *(map(" ".join, columns) if header else ("outcome", "count"))], " ")
    sheet.notices += notices[:1]
    for number, line in enumerate(text.split("\n"), start=1):
        circuit, *cells = line.partition("#")[0].split() or [""]
        if not circuit:
            continue
        if header and len(cells) >= len(columns):
            sheet.add(
                f"line {number}",
                [circuit, *("0" if c == "--" else c for c in cells[: len(columns)])],
            )
        elif not header and cells and all(":" in cell for cell in cells):
            for outcome, _, count in (cell.rpartition(":") for cell in cells):
                sheet.add(f"line {number}", [circuit, outcome.replace(":", ""), count])
        else:
            raise InputError(
                f"line {number} is not a circuit with a count for each outcome. If the file was "
                "cut off, copy it again."
            )
    if not sheet.rows:
        raise InputError("the data set has a header but no circuits.")
    return sheet


def _runs(circuit: str) -> Runs | None:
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


@cache
def _layer(text: str) -> Layer:
    return tuple(sorted(re.findall(_GATE, text)))


def _chosen(gate: str | None, runs: dict[str, Runs | None]) -> Layer:
    """The layer that the user means. A name that only one gate has needs no qubits."""
    layers = {layer for found in runs.values() for layer, _ in found or ()}
    names = {
        "".join(layer) if len(layer) == 1 else f"[{''.join(layer)}]": layer for layer in layers
    }
    wanted = (gate or "").lower()
    found = [name for name in names if name.lower() == wanted] or [
        name for name in names if name.lower().partition(":")[0] == wanted
    ]
    if len(found) != 1:
        start = f"{quoted(gate)} names no single gate of it" if gate else "it holds several gates"
        raise InputError(
            f"this is a data set of pyGSTi, and {start}. Say which to analyse with --gate (in "
            f"Python, gate=): {listing(sorted(found or names))}."
        )
    return names[found[0]]


def _lines(circuits: list[str], qubits: int) -> tuple[str, ...]:
    """The names of the qubits, in the order of an outcome's bits."""
    given = {tuple(re.findall(r"\w+", circuit.partition("@")[2])) for circuit in circuits} - {()}
    named = {q for c in circuits for q in re.findall(r":([QT]?[a-z0-9_]+)", c)} if not given else ()
    lines = given or {tuple(sorted(named, key=lambda name: (len(name), name)))}
    if len(lines) > 1 or len(min(lines)) not in (0, qubits):
        raise InputError(
            f"its circuits do not all act on the same {qubits} of the qubits. Keep those that do."
        )
    return min(lines) or tuple("01"[:qubits])


def _placed(gate: str, lines: tuple[str, ...]) -> tuple[str, list[int]] | None:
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


def _process(layer: Layer, lines: tuple[str, ...]) -> str | None:
    steps = []
    for placed in (_placed(gate, lines) for gate in layer):
        if placed is None:
            return None
        text, qubits = placed
        steps.append(text + "@1" * (qubits[0] == 1 and (len(qubits) == 1 or text == "cnot")))
    return "; ".join(steps) or "identity"


@cache
def _fiducial(runs: Runs, lines: tuple[str, ...]) -> Fiducial | None:
    """A fiducial plays one standard gate on each qubit, up to three times."""
    played: list[Counter[str]] = [Counter() for _ in lines]
    for layer, times in runs:
        if not layer and times:
            return None
        for placed in (_placed(gate, lines) for gate in layer if times):
            if placed is None or len(placed[1]) > 1 or placed[0] == "identity":
                return None
            played[placed[1][0]][placed[0]] += times
    if any(len(gates) > 1 or gates.total() > _LONGEST_FIDUCIAL for gates in played):
        return None
    return tuple(next(iter(gates.items()), ("identity", 0)) for gates in played)


def _splits(runs: Runs, layer: Layer, lines: tuple[str, ...]) -> Iterator[Split]:
    """Each way to read a circuit as a fiducial, n times the layer, and a fiducial."""
    found = set()
    for k, (played, times) in enumerate(runs or (((), 0),)):
        few = range(min(times, _LONGEST_FIDUCIAL) + 1)
        for before, after in ((a, b) for a in few for b in few if a + b <= times):
            n = times - before - after
            if n == 0 or (played == layer and n <= MAX_REPEATS):
                first = _fiducial((*runs[:k], (played, before)), lines)
                last = _fiducial(((played, after), *runs[k + 1 :]), lines)
                if first and last:
                    found.add((first, n, last))
    yield from sorted(found)


def _assigned(
    splits: dict[str, list[Split]], table: dict[str, np.ndarray]
) -> tuple[dict[Split, np.ndarray], bool]:
    """The counts of each setting, and whether the gate is repeated. Each shot counts once.

    Where the gate also serves in fiducials, a circuit can be read in several ways. The lengths
    that the data set was made with are those at which the most settings can be found.
    """
    settings = Counter(n for _, n, _ in {way for ways in splits.values() for way in ways})
    repeated = any(min(n for _, n, _ in ways) > 1 for ways in splits.values())
    counts: dict[Split, np.ndarray] = defaultdict(lambda: 0 * next(iter(table.values())))
    for circuit, ways in splits.items():
        if repeated:
            counts[min(ways, key=lambda way: (-settings[way[1]], way[1]))] += table[circuit]
        elif once := [way for way in ways if way[1] == 1]:
            dealt = (
                np.arange(len(once)) - table[circuit].cumsum()[:, None] + table[circuit][:, None]
            )
            shares = (table[circuit][:, None] + len(once) - 1 - dealt % len(once)) // len(once)
            for way, share in zip(once, shares.T, strict=True):
                counts[way] += share
    return dict(sorted(counts.items(), key=lambda item: item[0][1])), repeated


def _with_usual_fiducials(splits: dict[str, list[Split]]) -> dict[str, list[Split]]:
    """Without readings whose fiducial is a germ that only looks like one, and so is rare."""
    ways = {way for ways in splits.values() for way in ways if way[1]}
    before, after = Counter(way[0] for way in ways), Counter(way[2] for way in ways)
    least = [max(found.values()) / 3 for found in (before, after)]
    return {
        circuit: [way for way in ways if before[way[0]] >= least[0] and after[way[2]] >= least[1]]
        for circuit, ways in splits.items()
    }


@cache
def _unitary(fiducial: Fiducial) -> np.ndarray:
    steps = [
        f"{gate}@{qubit}" for qubit, (gate, times) in enumerate(fiducial) for _ in range(times)
    ]
    return to_kraus(process_chi("; ".join(steps) or "identity", len(fiducial)))[0]


def _name(fiducial: Fiducial) -> str:
    return ",".join(gate + f"^{times}" * (times > 1) for gate, times in fiducial)
