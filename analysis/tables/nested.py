"""JSON of counts by setting, Qiskit's dictionaries among them, as a sheet."""

import json
import re
from collections.abc import Iterator
from typing import Any

from analysis.errors import InputError
from analysis.tables.sheet import AMOUNTS, MAX_COLUMNS, Sheet
from analysis.tables.spellings import heading, quoted

#: The label of a dictionary of counts that has none, followed by its place in the list.
UNNAMED = "entry "
_DEEPEST = 6
_LABELS = ("prepare", "measure", "setting", "wait")

Row = dict[str, str]


class _Object(list[tuple[str, Any]]):
    """The pairs of a JSON object. A dictionary would lose one of two with the same key."""


def is_json(text: str) -> bool:
    return bool(re.match(r"\s*(\{\s*[\"']|\[\s*[{\[\]])", text))


def json_sheet(text: str) -> Sheet:
    rows = list(_rows(_parse(text), {}, (), 0))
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


def _rows(node: Any, known: Row, path: tuple[str, ...], depth: int) -> Iterator[Row]:
    """The rows below a node. `known` has the fields around it, and `path` the keys above it."""
    if _is_scalar(node) or not node or depth > _DEEPEST:
        return
    if not isinstance(node, _Object):
        if all(isinstance(item, _Number) for item in node):  # counts in the order of the outcomes
            bits = max(len(node) - 1, 1).bit_length()
            node = _Object((f"{k:0{bits}b}", item) for k, item in enumerate(node))
        else:
            for number, item in enumerate(node, start=1):
                bare = not path and _is_counts(item) and not _is_labelled(known)
                yield from _rows(item, known, (f"{UNNAMED}{number}",) if bare else path, depth + 1)
            return
    if _is_counts(node):
        labels = _labels(path or (() if _is_labelled(known) else (f"{UNNAMED}1",)))
        for outcome, count in node:
            # A frequency may be a count or a share.
            yield known | labels | {"outcome": outcome, "frequency": str(count)}
        return
    fields = {key: "" if value is None else str(value) for key, value in node if _is_scalar(value)}
    if len(known) + len(fields) > MAX_COLUMNS:
        raise InputError(f"it has more than the limit of {MAX_COLUMNS} columns.")
    inner = [(key, value) for key, value in node if not _is_scalar(value)]
    roles = {key: heading(key) for key, _ in node}
    if any(roles[key].role in ("outcome", *AMOUNTS) for key in fields):  # one row of a table
        yield known | _labels(path) | fields
        return
    holders = [
        (k, v)
        for k, v in inner
        if (roles[k].role in ("outcome", *AMOUNTS) and not roles[k].outcome) or k == "data"
    ]
    for key, value in holders or inner:
        yield from _rows(value, known | fields, path if holders else (*path, key), depth + 1)


def _is_counts(node: Any) -> bool:
    """Whether it maps outcomes to numbers, and holds nothing else."""
    return isinstance(node, _Object) and all(
        _is_scalar(value) and (re.fullmatch(r"[\d ]+|0[xb][\da-f]+", key) or _is_outcome(key))
        for key, value in node
    )


def _is_outcome(key: str) -> bool:
    found = heading(key)
    return bool(found.outcome) and found.role == "amount"


def _is_labelled(row: Row) -> bool:
    return any(
        heading(key).role in ("prepare", "wait")
        or (heading(key).exact and heading(key).role == "setting")
        or key == "circuit"
        for key in row
    )


def _labels(path: tuple[str, ...]) -> Row:
    return {"setting": " ".join(path)} if path else {}
