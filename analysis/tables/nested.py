"""JSON of counts by setting, Qiskit's dictionaries among them, as a sheet."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import count, islice
from typing import Any

from analysis.data.counts import listing
from analysis.errors import InputError, quoted
from analysis.tables.labels import Labels
from analysis.tables.reading import Reading
from analysis.tables.sheet import AMOUNTS, MAX_COLUMNS, Sheet
from analysis.tables.spellings import is_outcome, plain

#: The label of a dictionary of counts that has none, followed by its number in the file.
UNNAMED = "entry "
_DEEPEST = 6
#: The most outcomes that a setting has. A longer list of numbers holds single shots.
_MOST_OUTCOMES = 16
_MOST_ROWS = 100_000
_LABELS = ("prepare", "measure", "setting", "wait")

Row = dict[str, str]


class _Object(list[tuple[str, Any]]):
    """The pairs of a JSON object. A dictionary would lose one of two with the same key."""


def is_json(text: str) -> bool:
    return bool(re.match(r"(?:\s*(?:```|//|#).*\n)*\s*(\{\s*[\"']|\[\s*[{\[\]])", text))


def json_sheet(text: str, reading: Reading) -> Sheet:
    rows = list(islice(_rows(_parse(text), {}, "", count(1), reading), _MOST_ROWS + 1))
    if len(rows) > _MOST_ROWS:
        raise InputError(f"this JSON has more than the limit of {_MOST_ROWS} counts.")
    if not rows:
        raise InputError('this JSON holds no counts, such as {"z+,x": {"0": 490, "1": 510}}.')
    sheet = Sheet(list(dict.fromkeys(name for row in rows for name in row)), ",", reading)
    sheet.rows = [[row.get(name, "") for name in sheet.header] for row in rows]
    labels = [k for k, _ in sheet.of(*_LABELS)]
    names = (" ".join(row[k] for k in labels).strip() for row in sheet.rows)
    sheet.places = [
        f"at {quoted(name)}" if name else f"record {k}" for k, name in enumerate(names, 1)
    ]
    return sheet


def _parse(text: str) -> Any:
    """One value, or one on each line. Numbers stay as they were written."""
    decoder = json.JSONDecoder(
        object_pairs_hook=_Object, parse_int=_Number, parse_float=_decimal, parse_constant=_Number
    )
    values, end, space = [], 0, re.compile(r"\s*")
    try:
        while (gap := space.match(text, end)) and gap.end() < len(text):
            value, end = decoder.raw_decode(text, gap.end())
            values.append(value)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}: this is not valid JSON ({error.msg}). JSON has no comments, "
            "single quotes or trailing commas. If the file was cut off, copy it again."
        ) from None
    except RecursionError:
        raise InputError("this JSON is nested too deeply to be counts.") from None
    return values[0] if len(values) == 1 else values


class _Number(str):
    """A number of JSON, as its text."""


def _decimal(text: str) -> _Number:
    """In JSON 1.000 is one, so it must not look like a thousand."""
    return _Number(text + "0" if re.fullmatch(r"\d+\.\d{3}", text) else text)


def _rows(
    node: Any, known: Row, path: str, numbers: Iterator[int], reading: Reading, depth: int = 0
) -> Iterator[Row]:
    """The rows below a node. `known` has the fields around it, and `path` the keys above it."""
    if not isinstance(node, list) or not node or depth > _DEEPEST:
        return
    label = {"setting": path.strip()} if path else {}
    if counts := _as_counts(node, reading):
        if not path and not _is_named(known, reading):
            label = {"setting": f"{UNNAMED}{next(numbers)}"}
        # A frequency may be a count or a share.
        for outcome, value in counts:
            yield known | label | {"outcome": outcome, "frequency": _text(value) or "null"}
        return
    if not isinstance(node, _Object):
        for item in node:
            yield from _rows(item, known, path, numbers, reading, depth + 1)
        return
    fields = {key: _text(value) for key, value in node if not isinstance(value, list)}
    inner = [(key, value) for key, value in node if isinstance(value, list)]
    roles = {key: reading.heading(key) for key, _ in node[:MAX_COLUMNS]}
    amounts = {key for key, found in roles.items() if found.role in ("outcome", *AMOUNTS)}
    holders = [
        (key, value)
        for key, value in inner
        if key in ("data", "results") or (key in amounts and not roles[key].outcome)
    ]
    lists = {key: value for key, value in inner if type(value) is list and _is_flat(value)}
    if any(key in roles and roles[key].role in _LABELS for key in lists):  # the columns of a table
        if len({len(value) for value in lists.values()}) > 1:
            raise InputError(f"the lists {listing(map(quoted, lists))} differ in length.")
        for cells in zip(*lists.values(), strict=True):
            yield known | fields | dict(zip(lists, map(_text, cells), strict=True))
        return
    if not holders and amounts & set(fields):  # one row of a table
        yield known | label | fields
        return
    children = holders or inner
    if named := _is_named(known | label | fields, reading):
        children = holders or [p for p in inner if _as_counts(p[1], reading) is p[1]] or inner
    # Whatever is noted beside the counts may tell them from others, so none of it is dropped.
    keys = dict(children)
    noted = [pair for pair in inner if pair[0] not in keys]
    noted += [pair for _, value in noted if isinstance(value, _Object) for pair in value]
    for key, value in noted:
        if not isinstance(value, list) or (type(value) is list and len(value) <= _MOST_OUTCOMES):
            fields.setdefault(key, _text(value))
    known = {f"outer {key}" if key in fields else key: cell for key, cell in known.items()}
    for key, cell in fields.items():
        known[f"field {key}" if reading.heading(key).role in ("outcome", *AMOUNTS) else key] = cell
    if len(known) > MAX_COLUMNS:
        raise InputError(f"it has more than the limit of {MAX_COLUMNS} columns.")
    dataset = known.get("dataset", "")
    for key, value in children:
        if named and len(children) > 1:  # such as raw and corrected counts
            known = known | {"dataset": f"{dataset} {key}".strip()}
        below = path if holders or named else f"{path} {key}"
        yield from _rows(value, known, below, numbers, reading, depth + 1)


def _as_counts(node: list[Any], reading: Reading) -> list[tuple[str, Any]]:
    """The outcomes with their counts, if that is what the node holds. It may list the shots."""
    if isinstance(node, _Object):
        outcomes = (plain(key) in reading.settled or is_outcome(plain(key)) for key, _ in node)
        return node if all(outcomes) and _is_flat([value for _, value in node]) else []
    if all(type(item) is list and _is_flat(item) and set(item) <= {"0", "1"} for item in node):
        return list(Counter(map("".join, node)).items())
    if len(node) <= _MOST_OUTCOMES and all(isinstance(item, _Number) for item in node):
        bits = max(len(node) - 1, 1).bit_length()  # counts in the order of the outcomes
        return [(f"{k:0{bits}b}", item) for k, item in enumerate(node)]
    shots = Counter(node) if all(isinstance(item, str) for item in node) else Counter()
    return list(shots.items()) if all(is_outcome(plain(shot)) for shot in shots) else []


def _is_flat(values: list[Any]) -> bool:
    return not any(isinstance(value, list) for value in values)


def _text(value: Any) -> str:
    return "" if value is None else str(value)


def _is_named(fields: Row, reading: Reading) -> bool:
    """Whether they say which setting it is. A name or a label may also be that of the whole run."""
    roles = [(reading.heading(key).role, cell) for key, cell in fields.items()]
    return any(
        role in ("prepare", "wait") or (role == "setting" and _is_setting(cell, reading))
        for role, cell in roles
    )


@lru_cache(4096)
def _is_setting(cell: str, reading: Reading) -> bool:
    with suppress(InputError):
        return bool(Labels(reading).joined_setting(cell))
    return False
