"""Numbers as people type them, with decimal commas, thousands separators and units."""

import re
import unicodedata
from collections.abc import Mapping

from analysis.data.counts import MAX_COUNT
from analysis.errors import InputError, quoted
from analysis.tables.spellings import plain

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", re.ASCII)
_WITH_UNIT = re.compile(r"([+-]?[\d.,]*(?:e[+-]?\d+)?)[\s*]*(.*?)(?:/([1-9]\d*))?$", re.DOTALL)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([ '’.,])\d{3}(\1\d{3})*(?!\d|\1|e)", re.ASCII)


def real(cell: str, mark: str, what: str, units: Mapping[str, float]) -> tuple[float, float | None]:
    """The number in a cell, and the size of the unit that follows it, if one does.

    :param mark: the decimal mark, if it is known.
    """
    text = unicodedata.normalize("NFKC", cell[:60]).lower().replace("−", "-").strip("'\" \u200b")
    if grouped := _THOUSANDS.match(text):
        rest = text[grouped.end() :]
        if grouped[2] or rest.startswith((".", ",")) or grouped[1] not in (mark or ".,"):
            text = grouped[0].replace(grouped[1], "") + rest
        elif not mark:
            raise InputError(
                f"the {what} {quoted(cell)} could have a decimal mark or a thousands separator. "
                "Write it without the separator, or with one more decimal."
            )
    number, unit, divisor = _WITH_UNIT.findall(text)[0]
    unit = plain(unit)
    number = number.replace(",", ".") + "1" * (unit == "pi" and not number.strip("+-"))
    known = (not unit or unit in units) and (unit == "pi" or not divisor)
    if len(cell) > 40 or not known or not _NUMBER.fullmatch(number):
        allowed = f", whose unit may be {', '.join(units)}" * bool(units)
        raise InputError(f"the {what} {quoted(cell)} is not a number. Write one number{allowed}.")
    if abs(float(number)) > (1e30 if units else MAX_COUNT):
        raise InputError(f"the {what} {cell} is above the limit.")
    return float(number) / int(divisor or 1), units.get(unit)


def decimal_mark(cells: list[str], delimiter: str) -> str:
    """The one that a column uses, or none if a number such as 1.000 leaves that open."""
    numbers = {_WITH_UNIT.findall(cell[:60].lower())[0][0] for cell in cells}
    certain = [n for n in numbers if not _THOUSANDS.fullmatch(n) and set(n) & set(".,")]
    marks = {max(".,", key=number.rfind) for number in certain}
    if not marks and delimiter != ";" and not any(re.search(r",|^\d\d+$", n) for n in numbers):
        return "."
    return marks.pop() if len(marks) == 1 else ""


def whole(cell: str, delimiter: str, what: str = "count") -> int:
    """A whole number from 0 up."""
    if cell.isascii() and cell.isdecimal() and len(cell) < 12:
        return int(cell)
    value, _ = real(cell, "." if delimiter == "," and "," in cell else "", what, {})
    if value < 0:
        raise InputError(f"the {what} {cell} is negative. Write a whole number from 0 up.")
    # A count that was computed from a probability is off by its rounding.
    if abs(value - round(value)) > 1e-6 * min(max(value, 1), 10_000):
        remedy = " For probabilities, give --column NAME=probability, or p1 for the outcome 1."
        raise InputError(f"the {what} {cell} is fractional.{remedy * (what == 'count')}")
    return round(value)
