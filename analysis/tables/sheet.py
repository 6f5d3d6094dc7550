"""From the bytes of a table to its cells, and from its header to the roles of its columns."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from analysis.data.counts import listing
from analysis.errors import InputError
from analysis.tables.spellings import Heading, heading, quoted, words

MAX_BYTES = 4 << 20
MAX_COLUMNS = 200
AMOUNTS = ("count", "amount", "probability", "percent")
_HEADER_WITHIN = 50
_DELIMITERS = ",;\t| "
_DITTOS = frozenset(('"', "''", "〃", "”", "“", "„", "″", '-"-'))
_CELL_LINES = 20
#: What follows the sign tells a comment from the error value of a spreadsheet.
_COMMENT = re.compile(r"#(?!n/a$|[a-z/0]+[!?]$)", re.IGNORECASE)


@dataclass(eq=False)
class Sheet:
    """Rows of cells as the user wrote them, each as long as the header."""

    header: list[str]
    delimiter: str = ","
    rows: list[list[str]] = field(default_factory=list)
    places: list[str] = field(default_factory=list)  #: where each row stands, such as "line 3"
    notices: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if len(self.header) > MAX_COLUMNS:
            raise InputError(f"it has more than the limit of {MAX_COLUMNS} columns.")
        self.headings: list[Heading] = [heading(cell) for cell in self.header]
        self.used: set[int] = set()  #: the columns that have been read

    def add(self, place: str, cells: list[str]) -> None:
        self.places.append(place)
        self.rows.append(cells)

    def keep(self, mask: Sequence[bool]) -> None:
        self.rows = [row for row, kept in zip(self.rows, mask, strict=True) if kept]
        self.places = [place for place, kept in zip(self.places, mask, strict=True) if kept]

    def has(self, *roles: str) -> bool:
        return any(h.role in roles and not h.outcome for h in self.headings)

    def wide(self) -> list[int]:
        """The columns that each hold one outcome: those of counts, or else of probabilities."""
        for roles in (("count",), ("amount",), ("probability",), ("percent",)):
            found = [k for k, h in enumerate(self.headings) if h.outcome and h.role in roles]
            if found:
                return found
        return []

    def columns(self, role: str) -> list[int]:
        """The column of a role, or its column for each qubit."""
        found = [k for k, h in enumerate(self.headings) if h.role == role and not h.outcome]
        found = [k for k in found if self.headings[k].exact] or found
        qubits = {self.headings[k].qubit for k in found}
        if len(found) > 1 and ("" in qubits or len(qubits) < len(found)):
            names = " and ".join(quoted(self.header[k]) for k in found)
            raise InputError(
                f"the header has the column {role} twice: {names}. Remove or rename one."
            )
        self.used.update(found)
        return sorted(found, key=lambda k: self.headings[k].qubit)

    def cells(self, role: str) -> list[str]:
        """The cell of each row in that role. None may be empty."""
        columns = self.columns(role)
        for column in columns:
            self.require(column, role)
        if len(columns) == 1:
            return [row[columns[0]] for row in self.rows]
        names = " and ".join(quoted(self.header[k]) for k in columns)
        self.notices.append(f"The columns {names} are read as the qubits in that order.")
        return [" ".join(row[k] for k in columns) for row in self.rows]

    def require(self, column: int, what: str) -> None:
        for place, row in zip(self.places, self.rows, strict=True):
            if not row[column]:
                raise InputError(
                    f"{place} has no {what}. If the file was cut off, copy it again; otherwise "
                    "complete or delete the line."
                )


@contextmanager
def about(place: object) -> Iterator[None]:
    """Name the place in every complaint."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def read_text(path: Path, what: str) -> str:
    if not path.is_file():
        raise InputError(f"there is no such file. Give the path of {what}.")
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"this is larger than the limit of {MAX_BYTES >> 20} MiB for a table. "
                "Keep one row for each outcome."
            )
        text = _decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from None
    return io.StringIO(text.rstrip("\x1a\0").lstrip("\ufeff"), newline=None).read()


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
        # In the wrong code page a label or a unit becomes unknown, and never another one.
        return data.decode("cp1252", "replace")


def delimited(text: str, is_header: Callable[[Sheet], bool], problem: str) -> Sheet:
    """The table below the first line that `is_header` accepts."""
    lines = text.split("\n")
    nearest: list[str] = []
    for start, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in filter(line.__contains__, _DELIMITERS):
            cells = _split(line[:10_000].lstrip("#% "), delimiter)[:MAX_COLUMNS]
            if delimiter == " ":  # a unit belongs to the name before it
                cells = re.split(r"\t(?![(\[])", "\t".join(cells))
            sheet = Sheet(cells, delimiter)
            if is_header(sheet):
                _fill(sheet, lines, start + 1)
                return sheet
            known = [cell for cell, h in zip(cells, sheet.headings, strict=True) if h.role]
            nearest = max(nearest, known, key=len)
    found = f" Of this file's, only {listing(map(quoted, nearest))} are known." * (len(nearest) > 1)
    raise InputError(f"{problem} in its first {_HEADER_WITHIN} lines.{found}")


def _split(line: str, delimiter: str) -> list[str]:
    """The cells of one line. A quote that is not closed is a character like any other."""
    if delimiter == " ":
        line = line.strip().replace("\t", " ")
    if '"' in line:
        try:
            cells = next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
            if not cells[-1].endswith("\n"):
                return [cell.strip() for cell in cells]
        except csv.Error:
            pass
    return _plain_split(line, delimiter)


def _plain_split(line: str, delimiter: str) -> list[str]:
    return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]


def _records(sheet: Sheet, lines: list[str], start: int) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row. No quote can swallow the rows that follow it."""
    delimiter, width = sheet.delimiter, len(sheet.header)
    known = [k for k, h in enumerate(sheet.headings) if h.role not in ("", "remark")]
    done = start
    for number, line in enumerate(lines[start:], start + 1):
        if number <= done or not line.strip():
            continue
        cells = _plain_split(line, delimiter)
        if _COMMENT.match(cells[0].lstrip('"')) and (
            0 in known or sum(map(bool, cells)) < len(known)
        ):
            continue
        if " #" in line and len(_split(line.partition(" #")[0], delimiter)) == width:
            line = line.partition(" #")[0]
            cells = _plain_split(line, delimiter)
        if '"' in line and not ('"' in cells and len(cells) == width):
            cells = _split(line, delimiter)
            for end in range(number + 1, number + _CELL_LINES if line.count('"') % 2 else 0):
                joined = " ".join(lines[number - 1 : end])
                if joined.count('"') % 2 == 0:  # a cell with line breaks, unless rows lie within it
                    whole = _split(joined, delimiter)
                    inner = lines[number:end]
                    rows = sum(
                        len(_plain_split(s, delimiter)) >= len(known) for s in [line, *inner]
                    )
                    if len(whole) == width and rows < 2:
                        cells, done = whole, end
                    break
        yield number, cells


def _fill(sheet: Sheet, lines: list[str], start: int) -> None:
    width, names = len(sheet.header), [words(cell.lstrip("# ")) for cell in sheet.header]
    labels = [k for k, h in enumerate(sheet.headings) if h.role in ("prepare", "measure", "gate")]
    anchors = [k for k, h in enumerate(sheet.headings) if h.role in ("measure", "outcome")]
    copied = []
    for number, cells in _records(sheet, lines, start):
        if not any(cells) or set("".join(cells)) <= set("-:=+`"):  # a rule, or a fence
            continue
        if any(cells[width:]):
            raise InputError(
                f"line {number} has more cells than the header. Write counts without separators."
            )
        cells = cells[:width] + [""] * (width - len(cells))
        if words(cells[-1]) == names[-1] and [words(c.lstrip("# ")) for c in cells] == names:
            continue
        # Merged cells of a spreadsheet leave a label in the first of their rows.
        same = [k for k, cell in enumerate(cells) if cell in _DITTOS or (not cell and k in labels)]
        if same and sheet.rows and any(cells[k] for k in anchors or range(width)):
            above = sheet.rows[-1]
            copied += [str(number)] * any(sheet.headings[k].role != "remark" for k in same)
            cells = [above[k] if k in same else cell for k, cell in enumerate(cells)]
        sheet.add(f"line {number}", cells)
    if copied:
        sheet.notices.append(
            f"A ditto mark or an empty label is read as the cell above (lines {listing(copied)})."
        )
