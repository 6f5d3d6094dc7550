"""Writing files without losing what is there, and text that stays text."""

import csv
import io
import os
import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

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
    partial = Path(path).with_name(f".iontomo-{os.getpid()}.partial")
    try:
        partial.write_bytes(text.encode(errors="replace"))
        partial.replace(path)
    except OSError as error:
        if os.path.exists(partial):
            partial.unlink()
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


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
