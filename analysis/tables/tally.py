"""Adding up the rows of a sheet, whichever way it holds its counts."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import TypeVar

import numpy as np

from analysis.data.counts import MAX_CELLS, listing
from analysis.errors import InputError, quoted
from analysis.tables.labels import Labels
from analysis.tables.reading import option
from analysis.tables.sheet import AMOUNTS, Sheet

Setting = TypeVar("Setting", bound=Hashable)

_FRACTION = re.compile(r"0?[.,]\d*[1-9]\d*|\d([.,]\d*)?e-0*[1-9]\d*|.*%", re.IGNORECASE)
#: How far from 1 rounded probabilities may add up.
_SUM_TOLERANCE = 0.021
#: A setting is short if it lies below the others by this many times their own range.
_SHORT = 3


def tally(
    sheet: Sheet, settings: Sequence[Setting], names: tuple[str, ...], labels: Labels
) -> dict[Setting, np.ndarray]:
    """How often each outcome came up in each setting. `settings` has one for each row."""
    require_few(len(set(settings)) * len(names))
    columns, outcomes = _layout(sheet, names, labels)
    # Beside counts of every outcome, n may be anything.
    by_n = not sheet.has("shots") and not (sheet.has("outcome") and sheet.has("count"))
    total = [k for k in columns and sheet.columns("n" if by_n else "shots") if k not in columns]
    shots = sheet.wholes(total[0], "number of shots") if total else np.full(len(settings), np.nan)
    for column in () if sheet.has("outcome") else total:
        sheet.require(column, "number of shots")
    amounts, are_shares = _amounts(sheet, columns, shots)
    _check_added_rows(sheet, list(zip(settings, outcomes[:, 0], strict=True)), bool(columns))
    found: dict[Setting, list[int]] = defaultdict(list)
    for row in np.flatnonzero(np.isfinite(amounts[:, 0])).tolist():
        found[settings[row]].append(row)
    unlisted = sorted(set(range(len(names))) - set(outcomes[np.isfinite(amounts)]))
    table, doubts = dict.fromkeys(settings, np.zeros(len(names), np.int64)), {}
    for setting, rows in found.items():
        listed, place = outcomes[rows], sheet.places[rows[0]]
        counts = np.bincount(listed.ravel(), amounts[rows].ravel(), len(names))
        # Each repeat of an outcome brings its own shots.
        given = np.bincount(listed[:, 0], np.nan_to_num(shots[rows])).max()
        if given > counts.sum() and len(unlisted) == 1:
            counts[unlisted] = given - counts.sum()
        elif given and abs(given - counts.sum()) > _SUM_TOLERANCE * given * are_shares:
            raise InputError(
                f"{place}: this setting's probabilities add up to {counts.sum() / given:.3g}."
                if are_shares
                else f"{place}: this setting's counts add up to {counts.sum():.0f}, but it has "
                f"{given:.0f} shots. Mend the numbers. If any other shots were set aside, give "
                f"{option('column', sheet.header[total[0]], 'ignore')}."
            )
        table[setting] = np.diff(np.round(counts.cumsum()), prepend=0).astype(np.int64)
        if not given and (absent := listing(np.delete(names, listed.ravel()))):
            doubts[setting] = f"{place} has no count of {absent} beside it. Add it, even if it is 0"
        elif sheet.places[rows[-1]] == sheet.open_end:
            doubts[setting] = f"{sheet.open_end} has no line break. If it is whole, add one"
    totals = {setting: int(counts.sum()) for setting, counts in table.items() if counts.any()}
    # An outcome that no setting lists has seldom really never come up.
    uneven = len(unlisted) == len(names) - 1 or len(set(totals.values())) > 1
    if columns and unlisted and len(totals) > 1 and uneven and np.isnan(shots).any():
        what = f"the counts of the outcome {names[unlisted[0]]}, or the shots of every setting"
        raise sheet.lacks(what, "shots", f"n{names[unlisted[0]]}")
    if columns and sheet.open_end and len(totals) > 3:
        # A row that was lost reads as zero counts, and a number that was cut as a smaller one.
        (setting, least), (_, low), *_, (_, high) = sorted(totals.items(), key=lambda item: item[1])
        if setting in doubts and low - least > _SHORT * (high - low):
            raise InputError(
                f"the setting {setting} has {least} shots and no other fewer than {low}, and "
                f"{doubts[setting]}. If the file was cut off, copy it again."
            )
    return table


def require_few(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"it has more than the limit of {MAX_CELLS} outcomes over all settings.")


def _layout(sheet: Sheet, names: tuple[str, ...], labels: Labels) -> tuple[list[int], np.ndarray]:
    """The columns that hold counts, none if each row is a shot, and each cell's outcome."""
    wide, role = sheet.wide(), next((role for role in AMOUNTS if sheet.has(role)), "")
    if wide and not (
        sheet.has("outcome") and (role or any(h.rank for _, h in sheet.of("outcome")))
    ):
        places = {sheet.headings[k].outcome: f"column {quoted(sheet.header[k])}" for k in wide}
        outcomes = list(labels.outcomes(places, names).values())
        if len(set(outcomes)) < len(wide):
            raise InputError(
                f"of the columns {listing(quoted(sheet.header[k]) for k in wide)}, two hold one "
                "outcome. Leave one out with --column NAME=ignore."
            )
        return wide, np.tile(outcomes, (len(sheet.rows), 1))
    if sheet.has("outcome"):
        places = dict(
            zip(reversed(cells := sheet.cells("outcome")), sheet.places[::-1], strict=True)
        )
        index = labels.outcomes({cell: places[cell] for cell in dict.fromkeys(cells)}, names)
        return sheet.columns(role or "n"), np.array([[index[cell]] for cell in cells])
    if role and labels.either_way:
        return sheet.columns(role), np.zeros((len(sheet.rows), 1), int)
    raise sheet.lacks("the counts of a named outcome", f"n{names[0]}", f"n{names[-1]}", "outcome")


def _amounts(sheet: Sheet, columns: list[int], shots: np.ndarray) -> tuple[np.ndarray, bool]:
    """The counts that the cells stand for, and whether they were given as probabilities."""
    if not columns:
        sheet.notices.append(
            f"With no column of counts, each of the {len(shots)} rows is one shot."
        )
        return np.ones((len(shots), 1)), False
    name, heading = sheet.header[columns[0]], sheet.headings[columns[0]]
    if not any(row[columns[0]] for row in sheet.rows):
        raise InputError(f"the column {quoted(name)} is empty. Fill it in.")
    # In the table of an export, an outcome that never came up may be left empty.
    for column in () if sheet.has("target") and sheet.has("outcome") else columns:
        sheet.require(column, "count")
    fractions = (_FRACTION.fullmatch(row[k]) for row in sheet.rows for k in columns)
    if heading.role in ("count", "n") or (heading.role == "amount" and not any(fractions)):
        return np.column_stack([sheet.wholes(column, "count") for column in columns]), False
    if np.isnan(shots).any():
        raise sheet.lacks("the shots of every row, without which there are no error bars", "shots")
    scale = 0.01 if heading.role == "percent" else 1.0
    shares = np.column_stack([sheet.reals(k, "probability", {"%": 0.01}, scale) for k in columns])
    for row, k in np.argwhere((shares < 0) | (shares > 1 + 1e-9))[:1]:
        name, outcome = sheet.header[columns[k]], sheet.headings[columns[k]].outcome
        raise InputError(
            f"{sheet.places[row]}: the probability {quoted(sheet.rows[row][columns[k]])} is not "
            f"between 0 and {1 / scale:g}. Give what was measured, with no correction for readout. "
            f"For percentages give {option('column', name, 'percent' + outcome)}, and for counts "
            f"{option('column', name, 'count' + outcome)}; likewise for each outcome's column."
        )
    sheet.notices.append("The counts are the probabilities times the shots, rounded.")
    return shares * shots[:, None], True


def _check_added_rows(sheet: Sheet, keys: list[tuple[Setting, int]], counted: bool) -> None:
    """Refuse to add rows that another column tells apart. A key is a setting and an outcome."""
    if not counted and len(set(Counter(keys).values())) == 1 and len(keys) <= 10 * len(set(keys)):
        raise sheet.lacks("counts, and these rows are too few to be single shots", "count")
    first: dict[Hashable, int] = {}
    pairs = ((first.setdefault(key if counted else key[0], k), k) for k, key in enumerate(keys))
    added = [pair for pair in pairs if pair[0] != pair[1]]
    held = {"0", "1", *(sheet.headings[column].outcome for column in sheet.used)} - {""}
    for column, (name, heading) in enumerate(zip(sheet.header, sheet.headings, strict=True)):
        cells = [row[column] for row in sheet.rows]
        numbering = name in ("", "Unnamed: 0") and len(set(cells)) == len(cells)
        derived = counted and (
            heading.outcome in held or (heading.role in AMOUNTS and heading.rank)
        )
        if column in sheet.used or numbering or derived or heading.role == "ignore":
            continue
        for pair in (pair for pair in added if cells[pair[0]] != cells[pair[1]]):
            values = " and ".join(f"{quoted(cells[k])} in {sheet.places[k]}" for k in pair)
            raise InputError(
                f"the column {quoted(name)} differs between rows that would be added: {values}. "
                f"Say what it is: {option('column', name, 'repeats')} for how often the gate was "
                f"played, {option('column', name, 'dataset')} to choose one of its values, "
                f"{option('column', name, 'ignore')} to add the rows, or another meaning."
            )
    if added and counted:
        places = listing(sheet.places[row] for _, row in added)
        sheet.notices.append(f"Rows that repeat an earlier outcome were added to it ({places}).")
