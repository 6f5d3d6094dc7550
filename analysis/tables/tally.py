"""Adding up the rows of a sheet, whichever way it holds its counts."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from analysis.data.counts import listing
from analysis.errors import InputError
from analysis.tables.labels import Labels
from analysis.tables.numbers import reals, whole
from analysis.tables.sheet import AMOUNTS, Sheet, about
from analysis.tables.spellings import quoted

Setting = TypeVar("Setting", bound=Hashable)

_FRACTION = re.compile(r"0?[.,]\d*[1-9]\d*|\d([.,]\d*)?e-0*[1-9]\d*|.*%", re.IGNORECASE)
#: How far from 1 rounded probabilities may add up.
_SUM_TOLERANCE = 0.021


@dataclass(frozen=True)
class _Entries:
    """The cells that hold counts: one for each row of a long table, several for a wide one."""

    rows: list[int]
    outcomes: list[int]
    cells: list[str] | None  #: None if each row is one shot
    role: str = "count"


def holds_counts(sheet: Sheet) -> bool:
    return bool(sheet.has("outcome", *AMOUNTS) or sheet.wide())


def tally(
    sheet: Sheet,
    settings: Sequence[Setting],
    names: tuple[str, ...],
    labels: Labels,
    scan: bool = False,
) -> dict[Setting, np.ndarray]:
    """How often each outcome came up in each setting. `settings` has one for each row.

    :param scan: it does not matter which of two outcomes a column counts.
    """
    entries = _entries(sheet, settings, names, labels, scan)
    shots = _shots(sheet)
    amounts, are_shares = _amounts(sheet, entries, shots)
    _check_added_rows(sheet, settings, entries)
    found: dict[Setting, list[int]] = defaultdict(list)
    for index, row in enumerate(entries.rows):
        found[settings[row]].append(index)
    unlisted = sorted(set(range(len(names))) - set(entries.outcomes))
    if unlisted and entries.cells and len(found) > 1:
        _check_unlisted(sheet, entries, shots, [names[k] for k in unlisted], len(names))
    table, short, rest = {}, [], False
    for setting, indices in found.items():
        outcomes = [entries.outcomes[index] for index in indices]
        counts = np.bincount(outcomes, amounts[indices], len(names))
        rows = [entries.rows[index] for index in indices]
        place = sheet.places[rows[0]]
        with about(place):
            total = shots and _total([shots[row] for row in rows], outcomes, bool(entries.cells))
            lacking = total - counts.sum() if total else 0
            slack = _SUM_TOLERANCE * total if total and are_shares else 0
            if lacking > 0 and len(unlisted) == 1:
                counts[unlisted], rest = lacking, True
            elif lacking > slack and not are_shares and len(set(outcomes)) == len(names):
                short.append(place)
            elif abs(lacking) > slack:
                what = f"probabilities add up to {counts.sum() / (total or 1):.3g}"
                if not are_shares:
                    what = f"counts add up to {counts.sum():.0f}, but the column shots has {total}"
                raise InputError(f"this setting's {what}. List every outcome, or mend the numbers.")
        table[setting] = np.diff(np.round(counts.cumsum()), prepend=0).astype(np.int64)
    if rest and not scan:
        sheet.notices.append(
            f"The rest of each setting's shots count as outcome {names[unlisted[0]]}."
        )
    if short:
        sheet.notices.append(
            f"The counts add up to less than the column shots says ({listing(short)}). The "
            "counts are used, which is right only if the other shots were set aside."
        )
    *others, last = (int(counts.sum()) for counts in table.values())
    if shots is None and len(others) > 1 and len(set(others)) == 1 and 0 < last < others[0]:
        sheet.notices.append(
            f"The last setting has {last} shots and all others have {others[0]}. "
            "Check that the file is not cut off."
        )
    return table


def _check_unlisted(
    sheet: Sheet, entries: _Entries, shots: list[int | None] | None, unlisted: list[str], size: int
) -> None:
    """An outcome that no setting lists has seldom really never come up."""
    if shots and None not in shots:
        return
    problem = f"no counts of the outcome {listing(unlisted)} are listed"
    if shots and any(shots):
        raise InputError(
            f"{problem}, and {sheet.places[shots.index(None)]} has no shots. Add them."
        )
    if len(unlisted) == size - 1 or len(entries.rows) > len(sheet.rows):
        raise InputError(f"{problem}. Add them, or give each setting's total in a column shots.")
    sheet.notices.append(f"In the whole table, {problem}. They are taken as 0.")


def _entries(
    sheet: Sheet, settings: Sequence[Hashable], names: tuple[str, ...], labels: Labels, scan: bool
) -> _Entries:
    rows = list(range(len(sheet.rows)))
    role = next((role for role in AMOUNTS if sheet.has(role)), None)
    wide = sheet.wide()
    if wide and not (
        sheet.has("outcome") and (role or sheet.headings[sheet.columns("outcome")[0]].exact)
    ):
        cells = [sheet.headings[column].outcome for column in wide]
        places = {
            cell: f"column {quoted(sheet.header[k])}" for cell, k in zip(cells, wide, strict=True)
        }
        index = labels.outcomes(places, names)
        if len(set(index.values())) < len(wide):
            columns = listing(quoted(sheet.header[column]) for column in wide)
            raise InputError(f"of the columns {columns}, two hold one outcome. Remove one.")
        for column in wide:
            sheet.require(column, "count")
        sheet.used.update(wide)
        return _Entries(
            [row for row in rows for _ in wide],
            [index[cell] for cell in cells] * len(rows),
            [row[column] for row in sheet.rows for column in wide],
            sheet.headings[wide[0]].role,
        )
    if not sheet.has("outcome"):
        assert role
        if not scan:
            raise InputError(
                f"the column {quoted(sheet.header[sheet.columns(role)[0]])} does not say which "
                "outcome it holds. Name it as n1, p0 or bright, or add a column outcome."
            )
        return _Entries(rows, [0] * len(rows), sheet.cells(role), role)
    cells = sheet.cells("outcome")
    places = dict(zip(reversed(cells), reversed(sheet.places), strict=True))
    index = labels.outcomes({cell: places[cell] for cell in dict.fromkeys(cells)}, names)
    outcomes = [index[cell] for cell in cells]
    if role:
        return _Entries(rows, outcomes, _count_cells(sheet, role), role)
    repeats = Counter(zip(settings, outcomes, strict=True))
    if sheet.has("n") or (sheet.has("shots") and max(repeats.values()) == 1):
        return _Entries(rows, outcomes, sheet.cells("n" if sheet.has("n") else "shots"))
    if len(set(repeats.values())) == 1 and len(rows) <= 10 * len(repeats):
        raise InputError(
            "the header has no column of counts, and these rows are not single shots. Name that "
            "column count."
        )
    sheet.notices.append(f"With no column of counts, each of the {len(rows)} rows is one shot.")
    return _Entries(rows, outcomes, None)


def _count_cells(sheet: Sheet, role: str) -> list[str]:
    """In the table of an export, an outcome that never came up may be left empty."""
    column = sheet.columns(role)[0]
    empty = [row for row in sheet.rows if not row[column]]
    if len(empty) == len(sheet.rows):
        raise InputError(f"the column {quoted(sheet.header[column])} is empty. Fill it in.")
    if empty and sheet.has("setting") and sheet.has("target"):
        sheet.notices.append(f"{len(empty)} empty counts are read as 0.")
        return [row[column] or "0" for row in sheet.rows]
    return sheet.cells(role)


def _shots(sheet: Sheet) -> list[int | None] | None:
    """The shots of each row's setting, where the sheet gives them."""
    # Beside counts of every outcome, n may be anything.
    listed = sheet.has("outcome") and sheet.has("count")
    for role in ("shots",) if listed else ("shots", "n"):
        taken = set(sheet.used)
        if (columns := sheet.columns(role)) and columns[0] not in taken:
            return [
                _whole(row[columns[0]], place, sheet, "number of shots")
                if row[columns[0]]
                else None
                for place, row in zip(sheet.places, sheet.rows, strict=True)
            ]
    return None


def _whole(cell: str, place: str, sheet: Sheet, what: str = "count") -> int:
    try:
        return whole(cell, sheet.delimiter, what)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _amounts(
    sheet: Sheet, entries: _Entries, shots: list[int | None] | None
) -> tuple[np.ndarray, bool]:
    """The counts that the entries stand for, and whether they were given as probabilities."""
    cells, role = entries.cells, entries.role
    if cells is None:
        return np.ones(len(entries.rows)), False
    places = [sheet.places[row] for row in entries.rows]
    if role == "count" or (role == "amount" and not any(map(_FRACTION.fullmatch, cells))):
        counts = [_whole(cell, place, sheet) for cell, place in zip(cells, places, strict=True)]
        spaced = next((cell for cell in cells if " " in cell), None)
        if spaced:
            sheet.notices.append(f"The space in a count such as {quoted(spaced)} marks thousands.")
        return np.array(counts, float), False
    totals = [shots and shots[row] for row in entries.rows]
    if None in totals:
        raise InputError(
            f"{places[totals.index(None)]} has a probability but no number of shots, without which "
            "there are no error bars. Give it in a column shots."
        )
    numbers = reals(cells, places, "probability", {"%": 0.01})
    scale = 0.01 if role == "percent" else 1.0
    if role == "probability" and max(value for value, _ in numbers) > 2:
        scale = 0.01
        if not all(unit for _, unit in numbers):
            sheet.notices.append("The probabilities exceed 1, so they are read as percentages.")
    shares = np.array([value * (unit or scale) for value, unit in numbers])
    for wrong in np.flatnonzero((shares < 0) | (shares > 1 + 1e-9))[:1]:
        raise InputError(
            f"{places[wrong]}: the probability {quoted(cells[wrong])} is not between 0 and "
            f"{1 / scale:g}. Give what was measured, with no correction for readout."
        )
    sheet.notices.append("The counts are the probabilities times the shots, rounded.")
    return shares * np.array(totals), True


def _total(shots: list[int | None], outcomes: list[int], counted: bool) -> int | None:
    """The shots of a setting, from those of its rows. Each repeat of an outcome adds its own."""
    given = [(outcome, n) for outcome, n in zip(outcomes, shots, strict=True) if n is not None]
    if not counted or not given:
        return None
    totals: Counter[int] = Counter()
    for outcome, n in given:
        totals[outcome] += n
    if len(totals) == len(given) and len(set(totals.values())) > 1:
        raise InputError(
            f"the rows of this setting disagree on its shots ({listing(map(str, totals.values()))}"
            "). Give the setting's total in each, or remove the column shots."
        )
    return max(totals.values())


def _check_added_rows(sheet: Sheet, settings: Sequence[Hashable], entries: _Entries) -> None:
    """Refuse to add rows that another column tells apart, and say which rows are added."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for row, outcome in zip(entries.rows, entries.outcomes, strict=True):
        groups[settings[row], outcome if entries.cells else None].append(row)
    added = [rows for rows in groups.values() if len(rows) > 1]
    most = max(map(len, added), default=0)
    ignored = []
    for column, heading in enumerate(sheet.headings):
        if column in sheet.used or heading.role in AMOUNTS:
            continue
        if heading.role == "gate":
            _check_gates(sheet, settings, column)
        differing = _first_difference(sheet, added, column)
        if not differing:
            continue
        # A column that sorts the rows into a few sets may name experiments. One that has a new
        # value in most rows numbers them, or holds something measured.
        values = len({row[column] for row in sheet.rows})
        few = values <= (2 * most if entries.cells else most / 5)
        if few and not entries.cells:
            pairs = {(row[column], key) for row, key in zip(sheet.rows, settings, strict=True)}
            few = len(pairs) > 0.9 * values * len(groups)
        if few and heading.role != "remark":
            raise InputError(_differs(sheet, column, *differing))
        ignored.append(quoted(sheet.header[column]))
    remark = f" They differ in {listing(ignored)}, which is ignored." * bool(ignored)
    if added and entries.cells:
        later = sorted({row for rows in added for row in rows[1:]})
        places = listing(sheet.places[row].removeprefix("line ") for row in later)
        lines = "lines " * sheet.places[0].startswith("line ")
        sheet.notices.append(
            f"Rows that repeat an earlier outcome were added to it ({lines}{places}).{remark}"
        )
    elif remark:
        sheet.notices.append(f"The shots of each setting were added up.{remark}")


def _check_gates(sheet: Sheet, settings: Sequence[Hashable], column: int) -> None:
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for row, setting in enumerate(settings):
        groups[setting].append(row)
    if differing := _first_difference(sheet, groups.values(), column):
        raise InputError(_differs(sheet, column, *differing))
    gates = dict.fromkeys(row[column] for row in sheet.rows)
    if len(gates) > 1:
        sheet.notices.append(
            f"The column {quoted(sheet.header[column])} holds {listing(map(quoted, gates))}, but "
            "all rows are analysed as one process. Choose one with --gate."
        )


def _first_difference(
    sheet: Sheet, groups: Iterable[list[int]], column: int
) -> tuple[int, int] | None:
    for first, *others in groups:
        for row in others:
            if sheet.rows[row][column] != sheet.rows[first][column]:
                return first, row
    return None


def _differs(sheet: Sheet, column: int, first: int, second: int) -> str:
    one, other = (f"{quoted(sheet.rows[k][column])} in {sheet.places[k]}" for k in (first, second))
    choice = "Keep the rows of one value"
    if sheet.headings[column].role == "gate":
        choice = "Choose one with --gate"
    return (
        f"the column {quoted(sheet.header[column])} differs between rows that would be added: "
        f"{one} and {other}. {choice}, or remove the column to add them."
    )
