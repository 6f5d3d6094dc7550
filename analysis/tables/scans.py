"""Tables of one qubit against a wait: a decay or a Ramsey scan."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc

from analysis.data.counts import Counts
from analysis.data.design import Design
from analysis.data.schemes import SQPT
from analysis.errors import InputError, quoted
from analysis.tables.labels import Labels
from analysis.tables.reading import option
from analysis.tables.sheet import Sheet
from analysis.tables.spellings import UNITS, plain, unit_size
from analysis.tables.tally import require_few, tally

#: The phase of the second pulse that reads each axis of the equator; see `_ramsey_design`.
_PHASES = {"x": -math.pi / 2, "y": 0.0}


class _Point(NamedTuple):
    wait: float
    phase: float | None

    def __str__(self) -> str:
        angle = "" if self.phase is None else f" {math.degrees(self.phase):.4g}°"
        return f"{self.wait:.6g} s{angle}"


def is_scan(sheet: Sheet) -> bool:
    """Whether it has waits, and at most one state of one qubit."""
    if not sheet.has("wait"):
        return False
    first = {h.role: cell for h, cell in zip(sheet.headings, sheet.rows[0], strict=True)}
    labels = Labels(sheet.reading)
    with suppress(InputError):
        if "prepare" in first and "measure" in first:
            labels.setting(first["prepare"], first["measure"])
        elif "setting" in first:
            return bool(not labels.joined_setting(first["setting"]))
    states = {tuple(row[k] for k, _ in sheet.of("prepare")) for row in sheet.rows}
    return labels.scheme in (None, SQPT) and (len(states) == 1 or not sheet.has("measure"))


def read_scan(sheet: Sheet, labels: Labels) -> Counts:
    kind = sheet.reading.scan if sheet.reading.main else "ramsey"  # no reference is a decay
    waits = quantities(sheet, "wait")
    phases = None if kind == "decay" else _phases(sheet)
    points = [_Point(wait, phases[k] if phases else None) for k, wait in enumerate(waits)]
    labels.either_way = True
    table = tally(sheet, points, ("0", "1"), labels)
    points = sorted(table)
    times, counts = np.array([p.wait for p in points]), np.array([table[p] for p in points])
    if phases or kind == "ramsey":
        kind, design = "ramsey", _ramsey_design(np.array([p.phase or 0.0 for p in points]))
    else:
        early, late = (part.sum(axis=0) for part in np.array_split(counts, 2))
        if early[0] / max(early.sum(), 1) < late[0] / max(late.sum(), 1):
            counts = counts[:, ::-1]  # the state that decays comes first
        if kind is None and not _only_decays(times, counts):
            raise InputError(
                "these counts could be a decay, for T1, or a Ramsey scan, for T2. Say which with "
                "--scan decay or --scan ramsey (in Python, scan=)."
            )
        kind, design = "decay", SQPT.design([("z+", "z")] * len(points))
    names, notices = tuple(map(str, points)), tuple(sheet.notices)
    return Counts(design, counts, names, ("0", "1"), kind.title(), notices, waits=times, kind=kind)


def _phases(sheet: Sheet) -> list[float] | None:
    """Those of the second pulse, from a column of them or from the bases x and y."""
    if sheet.has("phase"):
        return quantities(sheet, "phase")
    used, cells = set(sheet.used), sheet.cells("measure", empty=True)
    sheet.reading.seen.update(map(plain, cells))
    axes = [sheet.reading.axes.get(plain(cell), "") for cell in cells]
    if set(axes) <= set(_PHASES):
        return [_PHASES[axis] for axis in axes]
    sheet.used = used
    return None


def _ramsey_design(phases: np.ndarray) -> Design:
    """From |1>, a π/2 pulse about x, and after the wait one about each phase."""
    design = SQPT.design([("y+", "y")] * len(phases))
    turn = np.exp(1j * phases[:, None] * np.arange(2))[:, None]
    return Design(design.states, turn[..., None] * design.effects * turn[..., None, :].conj(), 1)


def quantities(sheet: Sheet, role: str) -> list[float]:
    """A column in seconds or radians. Its unit stands in the header, in each cell or beside it."""
    require_few(len(set(sheet.cells(role))))
    column = sheet.columns(role)[0]
    name, size = sheet.header[column], unit_size(role, sheet.headings[column].unit)
    if role == "wait" and not size and sheet.has("unit"):
        for row, unit in zip(sheet.rows, sheet.cells("unit"), strict=True):
            row[column] += f" {unit}"
    values = sheet.reals(column, role, UNITS[role], size or math.nan)
    if np.isnan(values).any():
        raise InputError(
            f"the column {quoted(name)} has no known unit. Give "
            f"{option('column', name, role + '_UNIT')}, where UNIT is {', '.join(UNITS[role])} or "
            f"a multiple such as {'8ns' if role == 'wait' else '2pi'}."
        )
    for row in np.flatnonzero(values < 0)[: role == "wait"]:
        raise InputError(f"{sheet.places[row]}: the wait {sheet.rows[row][column]} is negative.")
    return values.tolist()


def _only_decays(waits: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the counts follow one exponential to far beyond one half, where a fringe ends."""
    shots = counts.sum(axis=1)
    if len(waits) < 5 or shots.min() < 100:
        return False
    share = (counts[:, 0] + 1) / (shots + 2)
    weights, times = np.sqrt(shots / share / (1 - share)), (waits - waits[0]) / np.ptp(waits)

    def fit(log_folds: float) -> tuple[float, np.ndarray]:
        decay = np.exp(-math.exp(log_folds) * times)
        curve = np.polyval(np.polyfit(decay, share, 1, w=weights), decay)
        return (((curve - share) * weights) ** 2).sum(), curve

    log_folds = minimize_scalar(lambda x: fit(x)[0], bounds=(-2, 7)).x
    misfit, (start, *_, end) = fit(log_folds)
    return chdtrc(len(waits) - 3, misfit) > 1e-4 and log_folds > 0.4 and start > 0.9 and end < 0.25
