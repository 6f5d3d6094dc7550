"""The counts table and the readout table, as people save them."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from itertools import islice, product
from pathlib import Path

import numpy as np

from analysis.data.counts import MAX_COUNT, Counts, listing, require_complete
from analysis.data.schemes import SCHEMES, Scheme
from analysis.errors import InputError

MAX_BYTES = 4 << 20
COLUMNS = ("prepare", "measure", "outcome", "count")
READOUT_COLUMNS = ("prepared", "read", "count")
_HEADER_WITHIN = 50
_DELIMITERS = ",;\t| "
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "ψ": "psi", "φ": "phi", "\u200b": "", "\ufeff": ""})
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", re.ASCII)
#: What follows the sign tells a comment from the error value of a spreadsheet.
_COMMENT = re.compile(r"#(?!n/a$|[a-z/0]+[!?]$)")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*", re.ASCII)


#: (line number, cells in the order of the columns) of each row below the header
Rows = Iterator[tuple[int, list[str]]]


def read_counts(path: Path) -> Counts:
    """The counts in a table. Rows of one cell add up, and a missing row means zero."""
    with _opened(path, COLUMNS, "an iontomo result, a journal or a counts table") as table:
        return _collect(*table)


def read_confusion(path: Path, outcomes: tuple[str, ...]) -> np.ndarray:
    """P(read row | true column), from a table of how often each outcome was read as each."""
    names = [_tidy(name).removesuffix("bright") for name in outcomes]
    tally = np.zeros((len(names), len(names)))
    with _opened(path, READOUT_COLUMNS, "a readout table") as (rows, delimiter):
        for number, (*labels, count) in rows:
            with _about(f"line {number}"):
                prepared, read = (
                    names.index(_known(column, _outcome(label, len(names[0])), names))
                    for column, label in zip(READOUT_COLUMNS, labels, strict=False)
                )
                tally[read, prepared] += _count(count, delimiter)
        missing = listing(np.array(names)[~tally.any(axis=0)])
        if missing:
            raise InputError(f"there are no shots with {missing} prepared. Measure them.")
    return tally / tally.sum(axis=0)


@contextmanager
def _about(place: object) -> Iterator[None]:
    """Name the place in every complaint."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def _opened(path: Path, columns: tuple[str, ...], what: str) -> Iterator[tuple[Rows, str]]:
    """The rows of a table, and its delimiter."""
    with _about(path):
        if not path.is_file():
            raise InputError(f"there is no such file. Give the path of {what}.")
        try:
            if path.stat().st_size > MAX_BYTES:
                raise InputError(
                    f"this is larger than the limit of {MAX_BYTES >> 20} MiB for a table. "
                    "Keep one row for each outcome."
                )
            yield _rows(_decode(path.read_bytes()), columns, what)
        except csv.Error as error:
            raise InputError(f"{error}. Look for a quote that is not closed.") from None
        except OSError as error:
            raise InputError(f"it cannot be read: {error.strerror}.") from None


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a spreadsheet or an archive. Save the table as CSV.")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Labels and numbers are ASCII in every code page, so the choice cannot change a result.
        return data.decode("cp1252", "replace")


def _tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).lower().translate(_SPELLINGS)
    return "".join(cell.split()).strip("'\"")


def _rows(text: str, columns: tuple[str, ...], what: str) -> tuple[Rows, str]:
    lines = io.StringIO(text.rstrip("\x1a\0"), newline=None).readlines()
    for (start, line), delimiter in product(islice(enumerate(lines), _HEADER_WITHIN), _DELIMITERS):
        cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), [])
        header = [re.sub(r"^#|s$", "", _tidy(cell)) for cell in cells]
        if set(columns) <= set(header):
            return _body(lines, start + 1, header, columns, delimiter), delimiter
    raise InputError(
        f"this is not {what}. A table needs a header with the columns {', '.join(columns)} in its "
        f"first {_HEADER_WITHIN} lines."
    )


def _body(
    lines: list[str], start: int, header: list[str], columns: tuple[str, ...], delimiter: str
) -> Rows:
    for name in columns:
        if header.count(name) > 1:
            raise InputError(f"the header has the column {name} twice. Remove one.")
    places = [header.index(name) for name in columns]
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
    for raw in reader:
        number, row = start + reader.line_num, [_tidy(cell) for cell in raw]
        if not any(row) or (_COMMENT.match(row[0]) and (0 in places or not any(row[1:]))):
            continue
        if any(row[len(header) :]):
            raise InputError(
                f"line {number} has more cells than the header. Write counts without separators."
            )
        cells = [row[place] if place < len(row) else "" for place in places]
        if "" in cells:
            raise InputError(
                f"line {number} has no {columns[cells.index('')]}. If the file was cut off, copy "
                "it again; otherwise complete or delete the line."
            )
        if [cell.removesuffix("s") for cell in cells] != list(columns):
            yield number, cells


def _collect(rows: Rows, delimiter: str) -> Counts:
    scheme, repeated = None, []
    table: dict[tuple[str, str], dict[str, int]] = {}
    for number, (prepare, measure, outcome, count) in rows:
        with _about(f"line {number}"):
            scheme = scheme or _scheme_of(prepare)
            _known("prepare", prepare, scheme.states)
            _known("measure", measure, scheme.measurements)
            outcome = _known("outcome", _outcome(outcome, scheme.qubits), scheme.outcomes)
            cells = table.setdefault((prepare, measure), {})
            if outcome in cells:
                repeated.append(str(number))
            cells[outcome] = cells.get(outcome, 0) + _count(count, delimiter)
    if scheme is None:
        raise InputError("the table has a header but no rows of counts.")
    settings = [pair for pair in product(scheme.states, scheme.measurements) if pair in table]
    notices = []
    if repeated:
        notices.append(
            f"Rows that repeat an earlier outcome were added to it (lines {listing(repeated)})."
        )
    *others, last = (sum(cells.values()) for cells in table.values())
    if len(set(others)) == 1 and 0 < last < others[0]:
        notices.append(
            f"The last setting has {last} shots and all others have {others[0]}. "
            "Check that the file is not cut off."
        )
    counts = Counts(
        scheme.design(settings),
        np.array([[table[pair].get(name, 0) for name in scheme.outcomes] for pair in settings]),
        tuple("/".join(pair) for pair in settings),
        scheme.outcomes,
        scheme.name,
        tuple(notices),
    )
    design = counts.measured().design
    if not design.complete:
        missing = listing(_completion(scheme, design.blind_directions))
        require_complete(design, f"Add counts for the settings (prepare/measure) {missing}.")
    return counts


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


def _scheme_of(prepare: str) -> Scheme:
    for scheme in SCHEMES:
        if prepare in scheme.states:
            return scheme
    raise InputError(
        f"unknown prepare label {prepare[:40]!r}. Use z+, z-, x+, x-, y+ or y-, pairs of these "
        "such as z+x-, or psi1 to psi4."
    )


def _known(column: str, label: str, choices: Iterable[str]) -> str:
    if label not in choices:
        raise InputError(
            f"unknown {column} label {label[:40]!r}. This table takes {listing(choices)}."
        )
    return label


def _outcome(cell: str, digits: int) -> str:
    """Spreadsheets read bits as numbers, and so turn 01 into 1, 1.0 or 1e0."""
    text = cell.replace(",", ".")
    if len(text) < 40 and _NUMBER.fullmatch(text) and text[0] not in "+-" and float(text) % 1 == 0:
        return f"{float(text):0{digits}.0f}"
    return cell


def _count(cell: str, delimiter: str) -> int:
    text = re.sub(r"(?<=\d)['’_](?=\d{3})", "", cell)
    grouped = _GROUPED.fullmatch(text)
    if grouped and (grouped[2] or grouped[1] == delimiter):
        text = text.replace(grouped[1], "")
    elif grouped:
        raise InputError(
            f"the count {cell!r} could have a decimal mark or a thousands separator. "
            "Write it with digits only."
        )
    text = text.replace(",", "" if "." in text and delimiter == "," else ".")
    if len(text) > 40 or not _NUMBER.fullmatch(text):
        raise InputError(f"the count {cell[:40]!r} is not a number. Write the number of shots.")
    value = Decimal(text)
    if value < 0:
        raise InputError(f"the count {cell} is negative. Write the number of shots.")
    if value > MAX_COUNT:
        raise InputError(f"the count {cell} is above the limit of {MAX_COUNT:.0e}.")
    if value != int(value):
        raise InputError(f"the count {cell} is fractional. Write shots, not probabilities.")
    return int(value)
