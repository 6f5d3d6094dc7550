"""Tables of states and measurements: χ, trains of a gate, and either against time."""

from collections.abc import Iterator
from itertools import product, zip_longest
from typing import NamedTuple

import numpy as np

from analysis.data.counts import MAX_REPEATS, Counts, listing, require_complete
from analysis.data.record import echo_axes, joint_rows
from analysis.data.schemes import Scheme
from analysis.errors import InputError, about
from analysis.tables.labels import TRAIN_COLUMNS, Labels, echo_phase, shift_degrees, train_label
from analysis.tables.numbers import whole
from analysis.tables.reading import option
from analysis.tables.scans import quantities
from analysis.tables.sheet import Sheet
from analysis.tables.tally import require_few, tally


class _Setting(NamedTuple):
    state: str
    basis: str
    repeats: int | None = None
    parts: int = 1
    shift: int = 0  #: degrees
    echo: float | None = None
    wait: float | None = None

    def __str__(self) -> str:
        label = f"{self.state}/{self.basis}"
        if self.repeats is not None:
            label += f" {train_label(self.repeats, self.parts, self.shift, self.echo)}"
        return label if self.wait is None else f"{label} {self.wait:.6g} s"


def read_settings(sheet: Sheet, labels: Labels, target: str | None) -> Counts:
    settings = list(settings_of(sheet, labels))
    scheme, pairs = labels.scheme, {setting[:2] for setting in settings}
    assert scheme
    bell_pairs = len(pairs) == 1 and settings[0].state == "psi1" * scheme.qubits
    kind = "pauli" if bell_pairs and settings[0].basis in ("bell", "bell_ms") else "tomography"
    if scanned := settings[0].repeats is None and _is_scanned(sheet, settings):
        kind, waits = "dcrt" if bell_pairs else "scan", _waits(sheet, settings)
        settings = [s._replace(wait=wait) for s, wait in zip(settings, waits, strict=True)]
    table = tally(sheet, settings, scheme.outcomes, labels)
    order = {pair: k for k, pair in enumerate(product(scheme.states, scheme.measurements))}
    keys = sorted(table, key=lambda key: (key.repeats or key.wait or 0, order[key[:2]]))
    repeats = [key.repeats for key in keys if key.repeats is not None]
    if 0 < len(repeats) < len(keys):
        raise InputError("some settings give their repeats and others do not. Give them for all.")
    joints = joint_rows((key.parts, np.radians(key.shift)) for key in keys)
    counts = Counts(
        scheme.design([key[:2] for key in keys]),
        np.array([table[key] for key in keys]),
        tuple(map(str, keys)),
        scheme.outcomes,
        scheme.name,
        (*sheet.notices, *labels.notices),
        repeats=np.array(repeats) if repeats else None,
        waits=np.array([key.wait for key in keys]) if scanned else None,
        kind=kind,
        target=None if scanned else target,
        echoes=axes if (axes := echo_axes([key.echo for key in keys])).size else None,
        joints=joints if joints.size else None,
    )
    design = counts.measured().design
    if counts.kind == "tomography" and not design.complete:
        missing = listing(_completion(scheme, design.blind_directions))
        require_complete(design, f"Add counts for the settings (prepare/measure) {missing}.")
    return counts


def _is_scanned(sheet: Sheet, settings: list[_Setting]) -> bool:
    """Whether a setting comes with several waits."""
    times = [tuple(row[k] for k, _ in sheet.of("wait")) for row in sheet.rows]
    return len(set(zip(settings, times, strict=True))) > len(set(settings))


def _waits(sheet: Sheet, settings: list[_Setting]) -> list[float]:
    ignore = option("column", sheet.name("wait"), "ignore")
    try:
        waits = quantities(sheet, "wait")
        points = set(zip(settings, waits, strict=True))
        if len(set(settings)) > 1 and 2 * len(set(waits)) > len(points):
            raise InputError("each wait needs all the settings, but most have only one.")
    except InputError as error:
        raise InputError(f"{error} If it is when the counts were taken, give {ignore}.") from None
    return waits


def settings_of(sheet: Sheet, labels: Labels) -> Iterator[_Setting]:
    apart = sheet.has("prepare") and sheet.has("measure")
    if not apart and not sheet.has("setting"):
        if sheet.has("prepare", "measure"):
            role, what = ("measure", "basis") if sheet.has("prepare") else ("prepare", "state")
            raise sheet.lacks(f"the {what} of each setting", role)
        raise sheet.lacks("settings or waits", "prepare", "measure", "setting", "wait_us")
    names = zip(*map(sheet.cells, ("prepare", "measure") if apart else ("setting",)), strict=True)
    trains = [sheet.cells(role, role != "repeats" or not sheet.has(role)) for role in TRAIN_COLUMNS]
    known: dict[object, _Setting] = {}
    for place, cells in zip(sheet.places, zip(names, *trains, strict=True), strict=True):
        if cells not in known:
            with about(place):
                name = cells[0]
                found = labels.setting(*name) if apart else labels.joined_setting(*name)
                train = [
                    cell or named for cell, named in zip_longest(cells[1:], found[2:], fillvalue="")
                ]
                known[cells] = _Setting(found[0], found[1], *_train(sheet, *train))
            require_few(len(known))
        yield known[cells]


def _train(
    sheet: Sheet, repeats: str, parts: str, shift: str, echo: str
) -> tuple[int | None, int, int, float | None]:
    """An echo with no parts stands in the middle."""
    length = whole(repeats, sheet.delimiter, "number of repeats") if repeats else None
    if (length or 0) > MAX_REPEATS:
        raise InputError(f"{repeats} repeats are above the limit of {MAX_REPEATS}.")
    phase = echo_phase(echo)
    cut = whole(parts, sheet.delimiter, "number of parts") if parts else 1 + (phase is not None)
    return length, min(cut, MAX_REPEATS + 1), shift_degrees(shift), phase


def _completion(scheme: Scheme, blind: np.ndarray) -> Iterator[str]:
    """Settings that together see every blind direction."""
    settings = list(product(scheme.states, scheme.measurements))
    slopes = scheme.design(settings).slopes.reshape(len(settings), len(scheme.outcomes), -1)
    for setting, slope in zip(settings, slopes, strict=True):
        seen = slope @ blind.T
        if np.abs(seen).max(initial=0) > 1e-8:
            _, values, directions = np.linalg.svd(seen)
            blind = directions[(values > 1e-8).sum() :] @ blind
            yield "/".join(setting)
