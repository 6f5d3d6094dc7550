"""The one reader of counts that come from outside: tomography, scans and readout tables."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analysis.channels.language import parse_process
from analysis.data.counts import MAX_CELLS, MAX_REPEATS, Counts, listing, require_complete
from analysis.data.design import Design
from analysis.data.record import echo_axes
from analysis.data.schemes import SQPT, Scheme
from analysis.errors import InputError
from analysis.tables.gst import is_data_set, read_data_set
from analysis.tables.labels import Labels, echo_label, echo_phase
from analysis.tables.nested import UNNAMED, is_json, json_sheet
from analysis.tables.numbers import reals, whole
from analysis.tables.sheet import Sheet, about, delimited, read_text
from analysis.tables.spellings import GST_GATES, UNITS, quoted
from analysis.tables.tally import holds_counts, tally

SCANS = ("decay", "ramsey")
#: The table that `iontomo export` writes.
EXPORTED_TABLE = "counts.csv"

_WHAT = "an iontomo result, a journal or a counts table"
_NO_HEADER = (
    f"this is not {_WHAT}. A table needs a header with columns such as prepare, measure, outcome "
    "and count, or wait, dark and shots,"
)
#: A rise of this many σ in what should decay is a fringe.
_RISE = 6.0


def read_counts(path: Path, gate: str | None = None, scan: str | None = None) -> Counts:
    """The counts in a table, in JSON or in a data set of pyGSTi.

    :param gate: the one to analyse, if the file holds several.
    :param scan: "decay" or "ramsey", for a table of waits.
    """
    with about(path):
        text = read_text(path, _WHAT)
        data = read_data_set(text, gate) if is_data_set(text) else _table(text, path, gate, scan)
        if scan and data.kind != scan:
            raise InputError("this is not a table of a decay or a Ramsey scan. Leave --scan out.")
        return data


def read_confusion(path: Path, outcomes: tuple[str, ...]) -> tuple[np.ndarray, list[str]]:
    """P(read row | true column), from a table of how often each outcome was read as each.

    It comes with the notices of what was assumed.
    """
    names, labels = tuple(name.removesuffix(" bright") for name in outcomes), Labels("prepared")
    read = Labels("read")
    with about(path):
        sheet = delimited(
            read_text(path, "a readout table"),
            lambda sheet: sheet.has("prepare") and holds_counts(sheet),
            "this is not a readout table. A table needs a header with the columns prepared, "
            "read, count",
        )
        _require_rows(sheet)
        cells = sheet.cells("prepare")
        index = labels.outcomes(dict(zip(cells, sheet.places, strict=True)), names)
        table = tally(sheet, [index[cell] for cell in cells], names, read)
        missing = listing(name for k, name in enumerate(names) if not np.any(table.get(k)))
        if missing:
            raise InputError(f"there are no shots with {missing} prepared. Measure them.")
    matrix = np.array([table[k] / table[k].sum() for k in range(len(names))]).T
    return matrix, [*sheet.notices, *labels.notices, *read.notices]


def _table(text: str, path: Path, gate: str | None, scan: str | None) -> Counts:
    sheet = json_sheet(text) if is_json(text) else delimited(text, _is_header, _NO_HEADER)
    if not _is_header(sheet):
        raise InputError('its counts have no settings. Name them, as in {"z+,x": {"0": 490}}.')
    _require_rows(sheet)
    named = _select(sheet, gate) if gate else None
    if is_json(text) and sheet.has("setting"):
        named = _from_export(sheet, path.with_name(EXPORTED_TABLE)) or named
    if sheet.has("wait") and not _has_settings(sheet):
        return _scan(sheet, scan)
    return _tomography(sheet, _target(sheet) or named)


def _is_header(sheet: Sheet) -> bool:
    labelled = sheet.has("setting", "wait") or (sheet.has("prepare") and sheet.has("measure"))
    return labelled and holds_counts(sheet)


def _has_settings(sheet: Sheet) -> bool:
    """Whether a table of waits holds more than one state or basis, or Bell pairs."""
    first = {h.role: cell for h, cell in zip(sheet.headings, sheet.rows[0], strict=True)}
    with suppress(InputError):
        if "prepare" in first and "measure" in first:
            labels = Labels()
            labels.setting(first["prepare"], first["measure"])
            if labels.scheme is not SQPT:
                return True
        elif "setting" in first:
            return bool(Labels().joined_setting(first["setting"]))
    columns = [k for k, h in enumerate(sheet.headings) if h.role in ("prepare", "measure")]
    return len({tuple(row[k] for k in columns) for row in sheet.rows}) > 1


def _require_rows(sheet: Sheet) -> None:
    if not sheet.rows:
        raise InputError("the table has a header but no rows of counts.")


def _select(sheet: Sheet, gate: str) -> str | None:
    """Keep the rows of one gate. Returns the process that its name stands for, if any."""
    if not sheet.has("gate"):
        raise InputError("the table has no column gate to choose from. Give --target, not --gate.")
    cells = sheet.cells("gate")
    gates = list(dict.fromkeys(cells))
    found = [gate] if gate in gates else [name for name in gates if name.lower() == gate.lower()]
    if len(found) != 1:
        raise InputError(f"no row is of the gate {quoted(gate)}. Choose from {listing(gates)}.")
    sheet.keep([cell == found[0] for cell in cells])
    return _if_process(GST_GATES.get(found[0], found[0]))


def _target(sheet: Sheet) -> str | None:
    """The process that all rows name in a column target."""
    columns = [k for k, heading in enumerate(sheet.headings) if heading.role == "target"]
    targets = {row[column] for row in sheet.rows for column in columns} - {""}
    return _if_process(targets.pop()) if len(targets) == 1 else None


def _if_process(text: str) -> str | None:
    with suppress(InputError):
        return text if parse_process(text) else None
    return None


def _from_export(sheet: Sheet, table: Path) -> str | None:
    """Name the counts that have no name after the circuits of an export, and give its target."""
    cells = sheet.cells("setting")
    circuits, target = [], None
    with suppress(InputError):
        exported = delimited(read_text(table, "a table"), _is_header, "")
        if exported.has("setting") and exported.has("target"):
            circuits, target = list(dict.fromkeys(exported.cells("setting"))), _target(exported)
    given = list(dict.fromkeys(cells))
    if not all(cell.startswith(UNNAMED) for cell in given):
        files = {re.split(r"[/\\]", cell)[-1].removesuffix(".qasm") + ".qasm" for cell in given}
        return target if files <= set(circuits) else None
    if len(given) != len(circuits):
        beside = f"lists {len(circuits)} circuits" if circuits else "is not there"
        raise InputError(
            f"its {len(given)} sets of counts have no names, and the export's {table} {beside}. "
            'Give each under the name of its circuit, as {"zp_x": {"0": 490, "1": 510}}.'
        )
    column, names = sheet.columns("setting")[0], dict(zip(given, circuits, strict=True))
    for row in sheet.rows:
        row[column] = names[row[column]]
    sheet.notices.append(f"The counts are taken to be in the order of the circuits in {table}.")
    return target


class _Setting(NamedTuple):
    state: str
    basis: str
    repeats: int | None = None
    wait: float | None = None
    echo: float | None = None

    @property
    def label(self) -> str:
        repeats = "" if self.repeats is None else f" n={self.repeats}"
        repeats += "" if self.echo is None else f" echo {echo_label(self.echo)}"
        return f"{self.state}/{self.basis}{repeats}" + (
            "" if self.wait is None else f" {self.wait:.6g} s"
        )


def _tomography(sheet: Sheet, target: str | None) -> Counts:
    labels = Labels()
    settings = list(_settings(sheet, labels))
    scheme = labels.scheme
    assert scheme
    if scanned := _is_scanned(sheet) and settings[0].repeats is None:
        settings = [s._replace(wait=t) for s, t in zip(settings, _waits(sheet), strict=True)]
    table = tally(sheet, settings, scheme.outcomes, labels)
    _require_few(len(table) * len(scheme.outcomes))
    order = {pair: k for k, pair in enumerate(product(scheme.states, scheme.measurements))}
    keys = sorted(table, key=lambda key: (key.repeats or key.wait or 0, order[key[:2]]))
    repeats = [key.repeats for key in keys if key.repeats is not None]
    if 0 < len(repeats) < len(keys):
        raise InputError("some settings give their repeats and others do not. Give them for all.")
    pairs = {key[:2] for key in keys}
    bell_pairs = len(pairs) == 1 and keys[0].state == "psi1" * scheme.qubits
    if scanned:
        kind = "dcrt" if bell_pairs else "scan"
    else:
        kind = "pauli" if bell_pairs and keys[0].basis in ("bell", "bell_ms") else "tomography"
    counts = Counts(
        scheme.design([key[:2] for key in keys]),
        np.array([table[key] for key in keys]),
        tuple(key.label for key in keys),
        scheme.outcomes,
        scheme.name,
        (*sheet.notices, *labels.notices),
        repeats=np.array(repeats) if repeats else None,
        waits=np.array([key.wait for key in keys]) if scanned else None,
        kind=kind,
        target=None if scanned else target,
        echoes=axes if (axes := echo_axes([key.echo for key in keys])).size else None,
    )
    design = counts.measured().design
    if counts.kind == "tomography" and not design.complete:
        missing = listing(_completion(scheme, design.blind_directions))
        require_complete(design, f"Add counts for the settings (prepare/measure) {missing}.")
    return counts


def _is_scanned(sheet: Sheet) -> bool:
    """Beside settings, a bare `time` may be when the counts were taken."""
    return any(
        heading.role == "wait"
        and (heading.exact or heading.unit)
        and 2 < len({row[column] for row in sheet.rows}) <= len(sheet.rows) / 2
        for column, heading in enumerate(sheet.headings)
    )


def _require_few(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"it has more than the limit of {MAX_CELLS} outcomes over all settings.")


def _settings(sheet: Sheet, labels: Labels) -> Iterator[_Setting]:
    apart = sheet.has("prepare") and sheet.has("measure")
    if not apart and not sheet.has("setting"):
        raise InputError("the table needs the columns prepare and measure.")
    roles = (["prepare", "measure"] if apart else ["setting"]) + ["repeats"] * sheet.has("repeats")
    columns = sheet.columns("echo")  # whose cells may be empty
    echoes = [" ".join(row[k] for k in columns) for row in sheet.rows]
    known: dict[tuple[str, ...], _Setting] = {}
    rows = zip(*map(sheet.cells, roles), echoes, strict=True)
    for place, cells in zip(sheet.places, rows, strict=True):
        if cells not in known:
            with about(place):
                state, basis, written, echo = (
                    (*labels.setting(*cells[:2]), None, "")
                    if apart
                    else labels.joined_setting(cells[0])
                )
                written = cells[-2] if "repeats" in roles else written
                repeats = (
                    None
                    if written is None
                    else whole(written, sheet.delimiter, "number of repeats")
                )
                if (repeats or 0) > MAX_REPEATS:
                    raise InputError(f"{written} repeats are above the limit of {MAX_REPEATS}.")
                known[cells] = _Setting(state, basis, repeats, echo=echo_phase(cells[-1] or echo))
            _require_few(len(known))
        yield known[cells]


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


def _scan(sheet: Sheet, kind: str | None) -> Counts:
    waits = _waits(sheet)
    phased = sheet.has("phase") and kind != "decay"
    phases = _quantities(sheet, "phase") if phased else [0.0] * len(waits)
    # Neither T1 nor T2 depends on which outcome is which, so their names need no notice.
    table = tally(sheet, list(zip(waits, phases, strict=True)), ("0", "1"), Labels(), scan=True)
    _require_few(2 * len(table))
    points, counts = np.array(sorted(table)), np.array([table[key] for key in sorted(table)])
    if kind is None and not phased:
        if _rings(counts):
            raise InputError(
                "these counts rise and fall, so they may be a Ramsey fringe and not a decay. Say "
                "which with --scan ramsey or --scan decay (in Python, scan=)."
            )
        sheet.notices.append(
            "The table is read as a decay, for T1. If it is a Ramsey scan, pass --scan ramsey."
        )
    if phased or kind == "ramsey":
        kind, design = "ramsey", _ramsey_design(points[:, 1])
    else:
        kind, design = "decay", SQPT.design([("z+", "z")] * len(points))
        early, late = (part.sum(axis=0) for part in np.array_split(counts, 2))
        if early[0] / max(early.sum(), 1) < late[0] / max(late.sum(), 1):
            counts = counts[:, ::-1]  # the state that decays comes first
    names = [f"{t:.6g} s" + f" {math.degrees(phi):.4g}°" * phased for t, phi in points]
    method, notices = kind.capitalize(), tuple(sheet.notices)
    return Counts(
        design, counts, tuple(names), ("0", "1"), method, notices, waits=points[:, 0], kind=kind
    )


def _ramsey_design(phases: np.ndarray) -> Design:
    """From |1>, a π/2 pulse about x, and after the wait one about each phase."""
    design = SQPT.design([("y+", "y")] * len(phases))
    turn = np.exp(1j * phases[:, None] * np.arange(2))[:, None]
    return Design(design.states, turn[..., None] * design.effects * turn[..., None, :].conj(), 1)


def _waits(sheet: Sheet) -> list[float]:
    _require_few(len(set(sheet.cells("wait"))))
    waits = _quantities(sheet, "wait")
    for wait, place, cell in zip(waits, sheet.places, sheet.cells("wait"), strict=True):
        if wait < 0:
            raise InputError(f"{place}: the wait {quoted(cell)} is negative.")
    return waits


def _quantities(sheet: Sheet, role: str) -> list[float]:
    """A column in seconds or radians. Its unit stands in the header or in each cell."""
    units, column = UNITS[role], sheet.columns(role)[0]
    name, unit = quoted(sheet.header[column]), sheet.headings[column].unit
    if unit and unit not in units:
        raise InputError(f"the unit of the column {name} is unknown. Use {listing(units, 30)}.")
    numbers = reals(sheet.cells(role), sheet.places, role, units)
    bare = [abs(value) for value, own in numbers if value and not own]
    if bare and not unit:
        unit = "seconds" if role == "wait" else "degrees" if max(bare) > 6.3 else "radians"
        example = "wait (ms)" if role == "wait" else "phase (turns)"
        sheet.notices.append(
            f"The column {name} has no unit, and is read in {unit}. For another, name it in the "
            f"header, as in '{example}'."
        )
    return [value * (own or units.get(unit, 1.0)) for value, own in numbers]


def _rings(counts: np.ndarray) -> bool:
    """Whether the share of one outcome both rises and falls beyond its noise."""
    counts = counts[counts.any(axis=1)]
    shots = counts.sum(axis=1)
    share, margin = counts[:, 0] / shots, _RISE / np.sqrt(8 * shots)
    low, high = share - margin, share + margin
    rises = (low > np.minimum.accumulate(high)).any()
    return bool(rises and (high < np.maximum.accumulate(low)).any())
