"""Writing files without losing what is there, and text that stays text."""

import csv
import io
import os
import re
import shutil
import tempfile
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
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path} is a device or a pipe. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(
            f"{path} exists already. Choose another name, or pass --overwrite "
            "(in Python, overwrite=True)."
        )
    if not os.path.isdir(path.parent):
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")
    try:
        with suppress(FileNotFoundError):
            path.lstat()  # a name that is too long fails here
        # Permissions do not tell of a share that is read-only, or of a disk that is full.
        with tempfile.TemporaryFile(dir=path.parent, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def check_outputs(
    outputs: Iterable[Path | None], inputs: Iterable[Path | None], *, overwrite: bool
) -> None:
    """`check_output` for all files of one command. None may replace another, or an input."""
    read, written = list(filter(None, inputs)), list(filter(None, outputs))
    for index, path in enumerate(written):
        if any(_same(path, other) for other in written[:index]):
            raise InputError(f"{path} is named twice. Give each output a name of its own.")
        if any(_same(path, other) for other in read):
            raise InputError(f"{path} is named twice: this command reads it. Choose another name.")
        check_output(path, overwrite=overwrite)


def check_picture(path: Path | None) -> None:
    if path and path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"The picture {path} must end in .png, .pdf or .svg.")


def save_picture(figure: Any, path: Path) -> None:
    """Write a matplotlib figure whole or not at all."""
    with _writing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def write_text(path: str | PathLike[str], text: str, *, overwrite: bool = False) -> None:
    """Write UTF-8 whole or not at all, so that a full disk leaves an older file intact."""
    check_output(path, overwrite=overwrite)
    with _writing(Path(path)) as file:
        file.write(text.encode(errors="replace"))


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place and the mode of `path` once it is on the disk, whole."""
    partial = path.with_name(f".iontomo-{os.getpid()}.partial")
    try:
        with partial.open("w+b") as file:
            if path.exists():
                shutil.copymode(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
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


@contextmanager
def _writing(path: Path) -> Iterator[BinaryIO]:
    try:
        with replacing(path) as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _same(path: Path, other: Path) -> bool:
    """Many disks do not tell letter cases apart."""
    if os.path.exists(path) and os.path.exists(other):
        return path.samefile(other)
    return os.path.realpath(path).casefold() == os.path.realpath(other).casefold()


def _inert(cell: Any) -> Any:
    return _FORMULA.sub("'", printable(cell)) if isinstance(cell, str) else cell
