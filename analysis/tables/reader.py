"""The one reader of counts that come from outside: tomography, scans and readout tables."""

from contextlib import suppress
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from analysis.channels.language import parse_process
from analysis.data.counts import Counts, listing
from analysis.errors import InputError, about, quoted
from analysis.pygsti.circuits import GST_GATES
from analysis.pygsti.trains import is_data_set, read_data_set
from analysis.tables.conventions import confirmed, other_readings, question
from analysis.tables.labels import Labels
from analysis.tables.nested import UNNAMED, is_json, json_sheet
from analysis.tables.reading import Reading, option
from analysis.tables.scans import is_scan, read_scan
from analysis.tables.settings import read_settings, settings_of
from analysis.tables.sheet import Sheet, delimited, read_text
from analysis.tables.tally import tally

#: The table that `iontomo export` writes.
EXPORTED_TABLE = "counts.csv"


def read_counts(path: Path, reading: Reading | None = None) -> Counts:
    """The counts in a table, in JSON or in a data set of pyGSTi."""
    with about(path):
        text = read_text(path)
        labels = Labels(reading)
        counts, scan = _counts(text, path, labels), labels.reading.scan
        if scan and counts.kind != scan:
            raise InputError("this is not a table of a decay or a Ramsey scan. Leave --scan out.")
        return confirmed(counts, labels, lambda other: _counts(text, path, Labels(other)))


def read_confusion(
    path: Path, outcomes: tuple[str, ...], reading: Reading
) -> tuple[np.ndarray, list[str]]:
    """P(read row | true column), from a table of how often each outcome was read as each.

    It comes with the table's notices.
    """
    names = tuple(name.removesuffix(" bright") for name in outcomes)
    labels = Labels(reading.of_others())
    with about(path):
        text = read_text(path)
        matrix, notices = _confusion(text, names, labels)
        for other in other_readings(labels.reading, labels.assumed):
            rival = _confusion(text, names, Labels(other))[0]
            if rival.trace() > matrix.trace() - 1e-9 and not np.allclose(rival, matrix):
                raise question(labels.assumed, "Labs differ on that")
    return matrix, notices


def _confusion(text: str, names: tuple[str, ...], labels: Labels) -> tuple[np.ndarray, list[str]]:
    sheet = _sheet(text, labels.reading)
    if not sheet.has("prepare"):
        raise sheet.lacks("what was prepared, as a readout table needs", "prepare")
    cells = sheet.cells("prepare")
    index = labels.outcomes(dict(zip(cells, sheet.places, strict=True)), names)
    table = tally(sheet, [names[index[cell]] for cell in cells], names, labels)
    if missing := listing(name for name in names if not np.any(table.get(name))):
        raise InputError(f"there are no shots with {missing} prepared. Measure them.")
    matrix = np.array([table[name] / table[name].sum() for name in names]).T
    return matrix, [*sheet.notices, *labels.notices]


def _sheet(text: str, reading: Reading) -> Sheet:
    sheet = json_sheet(text, reading) if is_json(text) else delimited(text, reading)
    if not sheet.rows:
        raise InputError("the table has a header but no rows of counts.")
    _select(sheet, "dataset", reading.dataset)
    return sheet


def _counts(text: str, path: Path, labels: Labels) -> Counts:
    reading = labels.reading
    if is_data_set(text):
        counts = read_data_set(text, reading.gate, reading.dataset)
        index = labels.outcomes(dict.fromkeys(counts.outcomes, ""), counts.outcomes)
        return replace(counts, counts=counts.counts[:, np.argsort(list(index.values()))])
    sheet = _sheet(text, reading)
    gate = _select(sheet, "gate", reading.gate)
    if is_scan(sheet):
        return read_scan(sheet, labels)
    table = path.with_name(EXPORTED_TABLE)
    _name_counts(sheet, table)
    counts = read_settings(sheet, labels, _target(sheet) or _if_process(GST_GATES.get(gate, gate)))
    if not (counts.target or gate) and (exported := _export(table)):
        with suppress(InputError):
            if set(counts.labels) <= set(map(str, settings_of(exported, Labels()))):
                notice = f"The counts are taken to be those of the export in {table}."
                return replace(counts, target=_target(exported), notices=(*counts.notices, notice))
    return counts


def _select(sheet: Sheet, role: str, wanted: str | None) -> str:
    """Keep the rows of one gate or data set, and give its name."""
    if not sheet.has(role):
        if wanted and sheet.reading.main:
            remedy = " For the process that was meant, give --target." * (role == "gate")
            raise InputError(f"{sheet.lacks(f'the {role} to choose', role)}{remedy}")
        return ""
    cells = sheet.cells(role, empty=True)
    names = list(dict.fromkeys(cells))
    found = [name for name in names if wanted in (None, name)]
    found = found or [name for name in names if name.lower() == str(wanted).lower()]
    if len(found) != 1:
        column = sheet.name(role)
        own = role == "gate" and not sheet.reading.main
        raise InputError(
            f"the column {quoted(column)} holds {listing(map(quoted, names))}. Choose one of these "
            f"{'and save its rows in a file of their own' if own else f'with --{role} NAME'}, or "
            f"give {option('column', column, 'ignore')} if all rows belong together."
        )
    kept = [cell == found[0] for cell in cells]
    sheet.rows, sheet.places = list(compress(sheet.rows, kept)), list(compress(sheet.places, kept))
    return found[0]


def _target(sheet: Sheet) -> str | None:
    """What the rows have in a column target. Several different cells make no process."""
    # An export puts an apostrophe before what a spreadsheet would take for a formula.
    cells = {row[k].replace("'", "") for k, _ in sheet.of("target") for row in sheet.rows}
    return " or ".join(sorted(cells - {""})) or None


def _if_process(text: str) -> str | None:
    with suppress(InputError):
        return text if text and parse_process(text) else None
    return None


def _export(table: Path) -> Sheet | None:
    with suppress(InputError):
        sheet = delimited(read_text(table), Reading())
        return sheet if sheet.has("setting") and sheet.has("target") else None
    return None


def _name_counts(sheet: Sheet, table: Path) -> None:
    """Give the counts that have no names those of the export's circuits."""
    for column in (k for k, _ in sheet.of("setting") if sheet.rows[0][k].startswith(UNNAMED)):
        given, exported = dict.fromkeys(row[column] for row in sheet.rows), _export(table)
        circuits = dict.fromkeys(exported.cells("setting") if exported else ())
        if len(given) != len(circuits):
            beside = f"lists {len(circuits)} circuits" if circuits else "is not there"
            sheet.used.update(k for k, _ in sheet.of("amount", "shots"))
            raise InputError(
                f'its {len(given)} sets of counts have no names, as in {{"zp_x": {{"0": 490}}}}; '
                f"an export's {table} {beside}; and "
                f"{sheet.lacks('their settings or waits', 'setting', 'wait_s')}"
            )
        names = dict(zip(given, circuits, strict=True))
        for row in sheet.rows:
            row[column] = names[row[column]]
        sheet.notices.append(f"The counts are taken to be in the order of the circuits in {table}.")
