"""From a file to a header and rows of text cells."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np

from analysis.data.counts import listing
from analysis.errors import InputError, about, quoted
from analysis.tables.numbers import decimal_mark, real, whole
from analysis.tables.reading import Reading
from analysis.tables.spellings import Heading, plain

MAX_BYTES = 4 << 20
MAX_COLUMNS = 200
AMOUNTS = ("count", "amount", "probability", "percent")
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_HEADER_WITHIN = 50
_DITTOS = frozenset(('"', "''", "〃", "”", "“"))
#: What follows the sign tells a comment from the error value of a spreadsheet.
_COMMENT = re.compile(r'\s*"?#(?!n/a\b|[a-z/0]+[!?])', re.IGNORECASE)
#: The numbers that a header of unknown words may hold.
_OUTCOMES: tuple[list[str], ...] = ([], ["0", "1"], ["00", "01", "10", "11"])
_NUMERIC = re.compile(r"[+−-]?[.,]?\d")


@dataclass(eq=False)
class Sheet:
    """Rows of cells as the user wrote them, each as long as the header."""

    header: list[str]
    delimiter: str
    reading: Reading
    rows: list[list[str]] = field(default_factory=list)
    places: list[str] = field(default_factory=list)  #: where each row stands, such as "line 3"
    notices: list[str] = field(default_factory=list)
    open_end: str = ""  #: the place of what follows the last line break; none in JSON

    def __post_init__(self) -> None:
        if len(self.header) > MAX_COLUMNS:
            raise InputError(f"it has more than the limit of {MAX_COLUMNS} columns.")
        self.headings = [self.reading.heading(cell) for cell in self.header]
        self.used: set[int] = set()  #: the columns that have been read

    def has(self, *roles: str) -> bool:
        return any(h.role in roles and not h.outcome for h in self.headings)

    def wide(self) -> list[int]:
        """The columns that each hold one outcome: those of counts, or else of probabilities."""
        found = {k: (h.rank, -AMOUNTS.index(h.role)) for k, h in self.of(*AMOUNTS) if h.outcome}
        return [k for k, rank in found.items() if rank == max(found.values())]

    def of(self, *roles: str) -> list[tuple[int, Heading]]:
        return [(k, h) for k, h in enumerate(self.headings) if h.role in roles]

    def columns(self, role: str) -> list[int]:
        """The column of a role, or its column for each qubit."""
        ranks = {k: h.rank for k, h in self.of(role) if not h.outcome}
        found = [k for k, rank in ranks.items() if rank == max(ranks.values())]
        qubits = {self.headings[k].qubit for k in found}
        if len(found) > 1 and ("" in qubits or len(qubits) < len(found)):
            raise InputError(
                f"the header has the column {role} twice: "
                f"{listing(quoted(self.header[k]) for k in found)}. Remove or rename one."
            )
        self.used.update(found)
        return sorted(found, key=lambda k: self.headings[k].qubit)

    def name(self, role: str) -> str:
        return self.header[self.columns(role)[0]]

    def cells(self, role: str, empty: bool = False) -> list[str]:
        """The cell of each row in that role. With `empty`, they or the column may be missing."""
        columns = self.columns(role)
        for column in () if empty else columns:
            self.require(column, role)
        return [" ".join(row[k] for k in columns) for row in self.rows]

    def require(self, column: int, what: str) -> None:
        for place, row in zip(self.places, self.rows, strict=True):
            if not row[column]:
                raise InputError(
                    f"{place} has no {what}. If the file was cut off, copy it again; otherwise "
                    "complete or delete the line."
                )

    def wholes(self, column: int, what: str) -> np.ndarray:
        """The numbers in a column, with NaN for an empty cell."""
        return self._parsed(column, lambda c: whole(c, self.delimiter, what) if c else math.nan)

    def reals(self, column: int, what: str, units: Mapping[str, float], size: float) -> np.ndarray:
        """The numbers in a column, each times its own unit or else times `size`."""
        mark = decimal_mark([row[column] for row in self.rows], self.delimiter)
        values, own = self._parsed(column, lambda cell: real(cell, mark, what, units)).T
        return np.where(values == 0, 0, values * np.where(np.isnan(own), size, own))

    def _parsed(self, column: int, parse: Callable[[str], object]) -> np.ndarray:
        self.used.add(column)
        values = {}
        for place, row in zip(self.places, self.rows, strict=True):
            if row[column] not in values:
                with about(place):
                    values[row[column]] = parse(row[column])
        return np.array([values[row[column]] for row in self.rows], float)

    def lacks(self, what: str, *meanings: str) -> InputError:
        """The question for a header in which no column is known to hold `what`."""
        spare = self.of("") or [(k, h) for k, h in self.of("n", "shots", *AMOUNTS) if not h.outcome]
        unread = (self.header[k] for k, _ in spare if k not in self.used)
        names = listing(map(quoted, filter(None, unread)))
        ways = " or ".join(f"--column NAME={meaning}" for meaning in meanings)
        remedy = f"If one of {names} does, say so with {ways}. Otherwise add" if names else "Add"
        return InputError(f"no column is known to hold {what}. {remedy} one.")


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"this is larger than the limit of {MAX_BYTES >> 20} MiB for a table.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a spreadsheet or an archive. Save the table as CSV.")
    # A table is no prose: by its language, `best()` takes a short one with µ or σ for Chinese.
    readings = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)
    text = str(min(readings, key=lambda match: _ENCODINGS.index(match.encoding)))
    return io.StringIO(re.sub("[\0\x1a\ufeff]", "", text), newline=None).read()


def delimited(text: str, reading: Reading) -> Sheet:
    """The table below the line that looks most like a header."""
    lines = text.split("\n")
    found = [
        (score, -start, cells, delimiter)
        for start, line in enumerate(lines[:_HEADER_WITHIN])
        for delimiter in filter(line.__contains__, ",;\t| ")
        for score, cells in _as_header(lines[start : start + _HEADER_WITHIN], delimiter, reading)
    ]
    if not found:
        raise InputError(
            f"none of its first {_HEADER_WITHIN} lines is the header of a table. If it holds "
            "counts, add a first line that names its columns, such as wait (ms),dark,shots."
        )
    _, start, cells, delimiter = max(found, key=lambda entry: entry[:2])
    return _filled(Sheet(cells, delimiter, reading), lines, 1 - start)


def _as_header(lines: list[str], delimiter: str, reading: Reading) -> Iterator[tuple[Any, Any]]:
    """The first line's score and cells, if it has known names, or only words and numbers below."""
    with suppress(csv.Error):
        cells = next(_split([lines[0].lstrip("#% ")], delimiter))[1]
        if delimiter == " ":  # a unit belongs to the name before it
            cells = re.split(r"\t(?![(\[])", "\t".join(cells))
        filled = (line for line in lines[1:] if re.search(r"\w", line) and not _COMMENT.match(line))
        row = next(_split([next(filled, "")], delimiter))[1]
        known = [(cell, h) for cell in cells if (h := reading.heading(cell)).role]
        named = any(h.outcome != plain(cell) for cell, h in known)  # bright or 0 may be data
        fits = len(row) == len(cells) > 1 and any(map(_NUMERIC.match, row))
        numbers = sorted(filter(_NUMERIC.match, cells))
        wordy = numbers in _OUTCOMES and not (set(cells) & set(row)) - {"", *numbers}
        if (named and len(known) > 1) or (fits and (named or wordy)):
            yield (named and len(known) > 1 and len(row) > 1, fits, len(known)), cells


def _split(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row, after the number of its last line."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    ditto = re.compile(rf'(?<![^{delimiter}])"(?![^{delimiter}])')
    text = (ditto.sub("〃", line) + "\n" for line in lines)
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)


def _uncommented(line: str, sheet: Sheet) -> str:
    before, mark, _ = line.partition(" #")
    full = before.count(sheet.delimiter) >= len(sheet.header) - 1 and not before.count('"') % 2
    if _COMMENT.match(line) and (sheet.headings[0].role not in ("", "ignore") or not full):
        return ""
    return before if mark and full else line


def _filled(sheet: Sheet, lines: list[str], start: int) -> Sheet:
    width, names = len(sheet.header), [plain(cell.lstrip("# ")) for cell in sheet.header]
    labels = [k for k, _ in sheet.of("prepare", "measure", "gate")]
    anchors = [k for k, _ in sheet.of("measure", "outcome")] or range(width)
    done = start
    try:
        for end, cells in _split([_uncommented(s, sheet) for s in lines[start:]], sheet.delimiter):
            if any(cell.count(sheet.delimiter) >= width - 1 for cell in cells if "\n" in cell):
                raise csv.Error
            number, done = done + 1, start + end
            if set("".join(cells)) <= set("-:=+`"):  # empty, a rule or a fence
                continue
            if any(cells[width:]):
                raise InputError(
                    f"line {number} has more cells than the header. Write counts without "
                    "separators, and put a note that holds one in quotes."
                )
            cells = cells[:width] + [""] * (width - len(cells))
            if plain(cells[-1]) == names[-1] and [plain(c.lstrip("# ")) for c in cells] == names:
                continue
            # Merged cells of a spreadsheet leave a label in the first of their rows.
            same = [k for k, c in enumerate(cells) if c in _DITTOS or (not c and k in labels)]
            if same and sheet.rows and any(cells[k] for k in anchors):
                cells = [sheet.rows[-1][k] if k in same else c for k, c in enumerate(cells)]
            sheet.rows.append(cells)
            sheet.places.append(f"line {number}")
    except csv.Error:
        raise InputError(f"line {done + 1} has a quote that is not closed. Remove it.") from None
    sheet.open_end = f"line {len(lines)}"
    return sheet
