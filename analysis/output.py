"""Writing files without losing what is there, and text that stays text."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

from analysis.errors import InputError

#: Where a formula would begin. In many languages a spreadsheet starts a new cell at a semicolon.
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[ "]*[=+@-])')


def check_output(path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Raise `InputError` if `write_text` would refuse the path. Call it before long work."""
    path = Path(path)
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(
            f"{path} exists already. Choose another name, or pass --overwrite "
            "(in Python, overwrite=True)."
        )
    if not os.path.isdir(path.parent):
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")


def write_text(path: str | PathLike[str], text: str, *, overwrite: bool = False) -> None:
    """Write UTF-8 whole or not at all, so that a full disk leaves an older file intact."""
    check_output(path, overwrite=overwrite)
    try:
        with replacing(Path(path)) as file:
            file.write(text.encode(errors="replace"))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is written whole."""
    partial = path.with_name(f".iontomo-{os.getpid()}.partial")
    try:
        with partial.open("w+b") as file:
            yield file
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """CSV in which no text cell is a formula to a spreadsheet."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows([_inert(cell) for cell in row] for row in rows)
    return buffer.getvalue()


def printable(text: str) -> str:
    """The text without control characters, which a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _inert(cell: Any) -> Any:
    return _FORMULA.sub("'", printable(cell)) if isinstance(cell, str) else cell
