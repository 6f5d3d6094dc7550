"""The text of a pyGSTi data set, in each form that pyGSTi writes, as counts by circuit."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from analysis.data.counts import MAX_COUNT, listing
from analysis.errors import InputError, about, quoted

MAX_CIRCUITS = 100_000
#: The outcomes of pyGSTi's early data sets, in which "plus" is the projection on |1>.
_OLD_OUTCOMES = {"plus": "1", "minus": "0", "upup": "00", "updn": "01", "dnup": "10", "dndn": "11"}
_HEADER = re.compile(r"^\W*##\s*(Columns|Outcomes)\s*=(.*)", re.MULTILINE | re.IGNORECASE)
_COLUMN = re.compile(r"(?:(.+) )??(?:count total|(\S+) (count|frequency))", re.IGNORECASE)
_LINE = re.compile(r"\(*(\{\}|\[\]|\[?G[a-z]|rho)[^\s,@]*(@\S*)?(\s+((\w+:)*[\d.e+]+|--|BAD))+")
_NUMBER = re.compile(r"((0|[1-9]\d*)(\.\d*)?|\.\d+)(e[+-]?\d{1,3})?", re.IGNORECASE)
#: The lines that follow a circuit whose shots have time stamps.
_SERIES = ("times:", "outcomes:", "repetitions:", "aux:")
_TOTAL = "total"


@dataclass(frozen=True, eq=False)
class DataSet:
    outcomes: tuple[str, ...]
    counts: dict[str, np.ndarray]  #: of each circuit that has any, as it was written
    places: dict[str, str]
    notices: list[str]


def is_data_set(text: str) -> bool:
    start = text[:20_000]
    lines = [code for line in start.split("\n") if (code := line.partition("#")[0].strip())]
    return bool(_HEADER.search(start)) or (len(lines) > 1 and all(map(_LINE.fullmatch, lines[:2])))


def parse_data_set(text: str, dataset: str | None) -> DataSet:
    """`dataset` chooses one, in a file that holds several side by side."""
    headers = {key.lower(): value.strip(',;"\t ') for key, value in _HEADER.findall(text)}
    columns = _columns(headers.get("columns", ""), dataset)
    rows: list[tuple[str, str, dict[str, float]]] = []
    widths = set()
    for place, circuit, cells, series in _records(text):
        with about(place):
            if series:
                cells = _pairs(series)
            elif columns and cells and "BAD" not in cells:
                widths.add(len(cells))
                if len(cells) < len(columns) or len(widths) > 1:
                    raise InputError(
                        "this is not a circuit with a count for each column. Write counts without "
                        "separators. If the file was cut off, copy it again."
                    )
            rows.append((place, circuit, _amounts(cells, [] if series else columns)))
    if len(rows) > MAX_CIRCUITS:
        raise InputError(f"it has more than the limit of {MAX_CIRCUITS} circuits.")
    return _tallied(rows, is_whole=text.endswith("\n"))


def _columns(header: str, dataset: str | None) -> list[tuple[str, str] | None]:
    """The outcome and the kind of each column, or None for one of another data set."""
    found = []
    for name in (" ".join(name.split()) for name in header.split(",") if header):
        if not (column := _COLUMN.fullmatch(name)):
            raise InputError(
                f"the column {quoted(name)} is unknown. Name it as '0 count', '1 frequency' or "
                "'count total'."
            )
        found.append((column[1], column[2] or _TOTAL, (column[3] or "count").lower()))
    sets = list(dict.fromkeys(name for name, _, _ in found if name))
    if dataset and not sets:
        raise InputError("it holds only one data set. Leave --dataset out.")
    if dataset not in sets and (dataset or len(sets) > 1):
        raise InputError(
            f"it holds {len(sets)} data sets. Say which to analyse with --dataset (in Python, "
            f"dataset=): {listing(sets)}."
        )
    return [(outcome, kind) if dataset in (None, name) else None for name, outcome, kind in found]


def _records(text: str) -> list[tuple[str, str, list[str], dict[str, list[str]]]]:
    """The place, the circuit, its other cells, and its lines of `_SERIES`."""
    records: list[tuple[str, str, list[str], dict[str, list[str]]]] = []
    for number, line in enumerate(text.split("\n"), start=1):
        first, *cells = line.partition("#")[0].split() or [""]
        if first in _SERIES and records:
            records[-1][3][first] = cells
        elif first:
            records.append((f"line {number}", first, cells, {}))
    return records


def _pairs(series: dict[str, list[str]]) -> list[str]:
    """Time-stamped shots as outcome:count."""
    outcomes = series.get("outcomes:", [])
    repetitions = series.get("repetitions:", ["1"] * len(outcomes))
    if not len(series.get("times:", [])) == len(outcomes) == len(repetitions):
        raise InputError(
            "this circuit does not have as many times as outcomes and repetitions. If the file "
            "was cut off, copy it again."
        )
    return [f"{outcome}:{count}" for outcome, count in zip(outcomes, repetitions, strict=True)]


def _amounts(cells: list[str], columns: list[tuple[str, str] | None]) -> dict[str, float]:
    """The counts by the outcome's name, and their `_TOTAL` if it is given."""
    found: dict[str, float] = defaultdict(float)
    if "BAD" in cells:
        return found
    if not columns:
        for outcome, _, count in (cell.rpartition(":") for cell in cells):
            if not outcome:
                raise InputError(
                    "nothing says which outcome these counts are of. Begin the file with a line "
                    "such as '## Columns = 0 count, 1 count', or write each as outcome:count."
                )
            found[outcome] += _number(count)
        return found
    given = [(*name, _number(cell)) for name, cell in zip(columns, cells, strict=False) if name]
    total = next((amount for outcome, _, amount in given if outcome == _TOTAL), None)
    for outcome, kind, amount in given:
        if kind == "frequency" and total is None:
            raise InputError("a frequency needs the number of shots. Add a column 'count total'.")
        if outcome in found:
            raise InputError(f"two columns hold the outcome {quoted(outcome)}. Remove one.")
        found[outcome] = amount * (total or 0) if kind == "frequency" else amount
    return found


def _number(cell: str) -> float:
    if cell != "--" and not (_NUMBER.fullmatch(cell) and float(cell) <= MAX_COUNT):
        raise InputError(
            f"{quoted(cell)} is not a count from 0 to {MAX_COUNT:.0e}. Write it with a decimal "
            "point if any, and without separators."
        )
    return 0.0 if cell == "--" else float(cell)


def _tallied(rows: list[tuple[str, str, dict[str, float]]], is_whole: bool) -> DataSet:
    """`is_whole` is false if the last line may have lost its end."""
    labels = {label: None for _, _, amounts in rows for label in amounts if label != _TOTAL}
    bits = {label: _OLD_OUTCOMES.get(label, label).replace(":", "") for label in labels}
    if not any(any(amounts.values()) for _, _, amounts in rows):
        raise InputError("the data set has no circuit with counts. Fill them in.")
    qubits = max(map(len, bits.values()), default=0)
    names = tuple(f"{k:0{qubits}b}" for k in range(2 ** min(qubits, 2)))
    if qubits not in (1, 2) or not set(bits.values()) <= set(names):
        raise InputError(
            f"its outcomes are {listing(map(quoted, labels))}. A data set needs those of one or "
            "two qubits, such as 0 or 01."
        )
    unlisted = [k for k, name in enumerate(names) if name not in bits.values()]
    table = np.zeros((len(rows), len(names)))
    for row, (place, _, amounts) in zip(table, rows, strict=True):
        for label in amounts.keys() - {_TOTAL}:
            row[names.index(bits[label])] += amounts[label]
        rest = amounts.get(_TOTAL, row.sum()) - row.sum()
        if len(unlisted) == 1 and rest > 0:
            row[unlisted] = rest
        elif abs(rest) > 0.5 + 1e-5 * row.sum():  # pyGSTi writes six digits
            raise InputError(f"{place}: the counts do not add up to their total. Mend them.")
    if unlisted and not table[:, unlisted].any():
        missing = listing(names[k] for k in unlisted)
        raise InputError(f"it lists no counts of the outcome {missing}. Add them, or the totals.")
    shots = table.sum(axis=1).round()
    if not is_whole and 0 < shots[-1] < shots[:-1][shots[:-1] > 0].min(initial=np.inf) < np.inf:
        raise InputError(
            f"{rows[-1][0]} has fewer shots than every other circuit, and no line break ends it. "
            "If the file was cut off, copy it again. Otherwise add the line break."
        )
    counts: dict[str, np.ndarray] = {}
    for row, taken, (_, circuit, _) in zip(table, shots, rows, strict=True):
        if taken:
            counts[circuit] = counts.get(circuit, 0) + np.diff(row.cumsum().round(), prepend=0)
    notices = [
        f"As in pyGSTi, the outcome {label} is read as {bits[label]}."
        for label in labels
        if label in _OLD_OUTCOMES
    ][:1]
    if empty := [row[0].removeprefix("line ") for row, n in zip(rows, shots, strict=True) if not n]:
        notices.append(f"Circuits with no counts are left out (lines {listing(empty)}).")
    return DataSet(names, counts, {circuit: place for place, circuit, _ in rows}, notices)
