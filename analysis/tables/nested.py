"""JSON of counts by setting, Qiskit's dictionaries among them, as a sheet."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, islice
from typing import Any

from analysis.errors import InputError
from analysis.tables.labels import Labels
from analysis.tables.sheet import AMOUNTS, MAX_COLUMNS, Sheet
from analysis.tables.spellings import heading, quoted

#: The label of a dictionary of counts that has none, followed by its number in the file.
UNNAMED = "entry "
_DEEPEST = 6
_MOST_ROWS = 100_000
_TOO_MANY = f"this JSON has more than the limit of {_MOST_ROWS} counts."
_LABELS = ("prepare", "measure", "setting", "wait")

Row = dict[str, str]


class _Object(list[tuple[str, Any]]):
    """The pairs of a JSON object. A dictionary would lose one of two with the same key."""


def is_json(text: str) -> bool:
    return bool(re.match(r"\s*(\{\s*[\"']|\[\s*[{\[\]])", text))


def json_sheet(text: str) -> Sheet:
    rows = list(islice(_rows(_parse(text), {}, "", count(1), 0), _MOST_ROWS + 1))
    if len(rows) > _MOST_ROWS:
        raise InputError(_TOO_MANY)
    if not rows:
        raise InputError(
            'this JSON holds no counts. Write them by setting, as {"z+,x": {"0": 490, "1": 510}}.'
        )
    header = list(dict.fromkeys(name for row in rows for name in row))
    sheet = Sheet(header)
    for number, row in enumerate(rows, start=1):
        labels = [
            row[k]
            for k, h in zip(header, sheet.headings, strict=True)
            if h.role in _LABELS and k in row
        ]
        place = f"at {quoted(' '.join(labels))}" if labels else f"record {number}"
        sheet.add(place, [row.get(name, "") for name in header])
    return sheet


def _parse(text: str) -> Any:
    """One value, or one on each line. Numbers stay as they were written."""
    if '"' not in text:  # as Python prints a dictionary
        text = text.replace("'", '"')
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
            f"line {error.lineno}: this is not valid JSON ({error.msg}). If the file was cut off, "
            "copy it again."
        ) from None
    except RecursionError:
        raise InputError("this JSON is nested too deeply to be counts.") from None
    return values[0] if len(values) == 1 else values


class _Number(str):
    """A number of JSON, as its text."""


def _decimal(text: str) -> _Number:
    """In JSON 1.000 is one, so it must not look like a thousand."""
    return _Number(text + "0" if re.fullmatch(r"\d+\.\d{3}", text) else text)


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, list)


def _rows(node: Any, known: Row, path: str, numbers: Iterator[int], depth: int) -> Iterator[Row]:
    """The rows below a node. `known` has the fields around it, and `path` the keys above it."""
    if _is_scalar(node) or not node or depth > _DEEPEST:
        return
    if len(node) > _MOST_ROWS:
        raise InputError(_TOO_MANY)
    if not isinstance(node, _Object):
        if not all(isinstance(item, _Number) for item in node):
            for item in node:
                yield from _rows(item, known, path, numbers, depth + 1)
            return
        bits = max(len(node) - 1, 1).bit_length()  # counts in the order of the outcomes
        node = _Object((f"{k:0{bits}b}", item) for k, item in enumerate(node))
    label = {"setting": path.strip()} if path else {}
    if _is_counts(node):
        if not path and not any(map(_names_setting, known.items())):
            label = {"setting": f"{UNNAMED}{next(numbers)}"}
        # A frequency may be a count or a share.
        for outcome, value in node:
            yield known | label | {"outcome": outcome, "frequency": _text(value) or "null"}
        return
    fields = {key: _text(value) for key, value in node if _is_scalar(value)}
    if len(known) + len(fields) > MAX_COLUMNS:
        raise InputError(f"it has more than the limit of {MAX_COLUMNS} columns.")
    inner = [(key, value) for key, value in node if not _is_scalar(value)]
    holders = [
        (key, value)
        for key, value in inner
        if (_holds_counts(key) and not heading(key).outcome) or key == "data"
    ]
    if any(heading(key).role in _LABELS for key, _ in inner) and _are_columns(inner):
        for cells in zip(*(value for _, value in inner), strict=True):
            yield (
                known
                | fields
                | {key: _text(cell) for (key, _), cell in zip(inner, cells, strict=True)}
            )
    elif not holders and any(map(_holds_counts, fields)):  # one row of a table
        yield known | label | fields
    else:
        known = known | {key: cell for key, cell in fields.items() if not _holds_counts(key)}
        for key, value in holders or inner:
            yield from _rows(value, known, path if holders else f"{path} {key}", numbers, depth + 1)


def _text(value: Any) -> str:
    return "" if value is None else str(value)


def _holds_counts(key: str) -> bool:
    return heading(key).role in ("outcome", *AMOUNTS)


def _are_columns(inner: list[tuple[str, Any]]) -> bool:
    plain = all(type(value) is list and all(map(_is_scalar, value)) for _, value in inner)
    return plain and len({len(value) for _, value in inner}) == 1


def _is_counts(node: Any) -> bool:
    """Whether it maps outcomes to numbers, and holds nothing else."""
    return isinstance(node, _Object) and all(
        _is_scalar(value) and (re.fullmatch(r"[\d ]+|0[xb][\da-f]+", key) or _is_outcome(key))
        for key, value in node
    )


def _is_outcome(key: str) -> bool:
    found = heading(key)
    return bool(found.outcome) and found.role == "amount"


def _names_setting(field: tuple[str, str]) -> bool:
    """A name or a label may also be that of the whole run."""
    role = heading(field[0]).role
    with suppress(InputError):
        return role in ("prepare", "wait") or (
            role == "setting" and bool(Labels().joined_setting(field[1]))
        )
    return False
