"""Numbers as people type them, with decimal commas, thousands separators and units."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from decimal import Decimal

from analysis.data.counts import MAX_COUNT
from analysis.errors import InputError
from analysis.tables.sheet import about
from analysis.tables.spellings import quoted, words

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", re.ASCII)
_WITH_UNIT = re.compile(r"([+-]?[\d.,]*(?:e[+-]?\d+)?)\s*(.*)", re.DOTALL)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*", re.ASCII)
_SPACED = re.compile(r"[1-9]\d{0,2}(?:[ '’_]\d{3})+(?!\d)", re.ASCII)
#: A count that was computed from a probability is off by this much of itself at most.
_FLOAT_ERROR = Decimal("1e-6")


def _plain(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell[:60]).lower().replace("−", "-").strip("'\" \u200b")
    spaced = _SPACED.match(text)
    return re.sub(r"\D", "", spaced[0]) + text[spaced.end() :] if spaced else text


def whole(cell: str, delimiter: str, what: str = "count") -> int:
    """A whole number from 0 up."""
    if cell.isascii() and cell.isdecimal() and len(cell) < 12:
        return int(cell)
    text, name = _plain(cell), f"the {what} {quoted(cell)}"
    grouped = _GROUPED.fullmatch(text)
    if grouped and (grouped[2] or grouped[1] == delimiter):
        text = text.replace(grouped[1], "")
    elif grouped:
        raise InputError(
            f"{name} could have a decimal mark or a thousands separator. Write it with digits only."
        )
    if re.fullmatch(r"[\d,]+\.\d*", text) and _GROUPED.fullmatch(text.partition(".")[0]):
        text = text.replace(",", "")
    text = text.replace(",", ".")
    if len(cell) > 40 or not _NUMBER.fullmatch(text):
        raise InputError(f"{name} is not a number. Write one whole number.")
    value = Decimal(text)
    if value < 0:
        raise InputError(f"the {what} {cell} is negative. Write a whole number from 0 up.")
    if value > MAX_COUNT:
        raise InputError(f"the {what} {cell} is above the limit of {MAX_COUNT:.0e}.")
    if abs(value - round(value)) > _FLOAT_ERROR * min(max(value, Decimal(1)), Decimal(10_000)):
        remedy = " For probabilities, name the column probability and add a column shots."
        raise InputError(f"the {what} {cell} is fractional.{remedy * (what == 'count')}")
    return round(value)


def reals(
    cells: Sequence[str], places: Sequence[str], what: str, units: Mapping[str, float]
) -> list[tuple[float, float | None]]:
    """The number in each cell of a column, and the size of the unit that follows it, if one does.

    The column as a whole settles whether a comma or a point is the decimal mark.
    """
    parts: dict[str, tuple[str, str]] = {
        cell: _WITH_UNIT.findall(_plain(cell))[0] for cell in dict.fromkeys(cells)
    }
    numbers = [number for number, _ in parts.values()]
    doubtful = {number for number in numbers if _GROUPED.fullmatch(number)}
    marks = {max(".,", key=n.rfind) for n in numbers if n not in doubtful and set(n) & set(".,")}
    if not marks and doubtful:
        marks = {mark for number in doubtful for mark in ".," if mark in number}
        if "%" not in units and (
            "," in marks or any(len(n) > 1 and n.isdecimal() for n in numbers)
        ):
            cell = next(cell for cell in cells if parts[cell][0] in doubtful)
            raise InputError(
                f"{places[cells.index(cell)]}: the {what} {quoted(cell)} could have a decimal "
                "mark or a thousands separator. Write it without the separator, or with one "
                "more decimal."
            )
    values: dict[str, tuple[float, float | None]] = {}
    for cell, place in zip(cells, places, strict=True):
        if cell not in values:
            with about(place):
                values[cell] = _real(
                    cell, *parts[cell], "," if marks == {","} else ".", what, units
                )
    return [values[cell] for cell in cells]


def _real(
    cell: str, number: str, unit: str, mark: str, what: str, units: Mapping[str, float]
) -> tuple[float, float | None]:
    integer, separator = number.partition(mark)[0], ".,".replace(mark, "")
    if _GROUPED.fullmatch(integer):
        number = number.replace(separator, "")
    name, divisor = "".join(words(unit)), 1
    if fraction := re.fullmatch(r"\*?(?:pi|π)(?:/([1-9]\d*))?", unit):
        name, divisor = "pi", int(fraction[1] or 1)
        number += "1" * (not number.strip("+-"))
    number = number.replace(mark, ".")
    finite = len(cell) <= 40 and _NUMBER.fullmatch(number) and abs(float(number)) < 1e30
    if not finite or (unit and name not in units):
        raise InputError(f"the {what} {quoted(cell)} is not a number. Write one number.")
    return float(number) / divisor, units.get(name)
