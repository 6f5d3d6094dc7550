"""`iontomo init`: a lab folder that `artiq_master` can serve."""

import os
from pathlib import Path
from typing import Annotated

import typer

from analysis.errors import InputError
from analysis.output import check_output, printable, write_text
from iontomo.cli import options
from iontomo.standalone.lab import shipped_lab


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="It is created if need be")],
    overwrite: options.Overwrite = False,
) -> None:
    """Write repository/ and device_db.py for a new lab folder."""
    source = shipped_lab()
    shipped = [source / "device_db.py", *sorted((source / "repository").glob("*.py"))]
    texts = {folder / path.relative_to(source): path.read_text("utf-8") for path in shipped}
    try:
        texts = {path: text for path, text in texts.items() if not _holds(path, text)}
        existing = [path for path in texts if os.path.lexists(path)]
        if existing and not overwrite:
            raise InputError(
                f"Nothing was written, because these files exist and differ from iontomo's: "
                f"{', '.join(map(str, existing))}. Move them away, choose another folder, or "
                "pass --overwrite to replace them."
            )
        (folder / "repository").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make a lab folder at {error.filename}: {error.strerror}. Choose another place."
        ) from None
    for path in texts:
        check_output(path, overwrite=overwrite)
    for path, text in texts.items():
        write_text(path, text, overwrite=overwrite)
        print(printable(f"{'Replaced' if path in existing else 'Wrote'} {path}"))
    print(printable(f"Start artiq_master in {folder}. It simulates until you choose a backend."))


def _holds(path: Path, text: str) -> bool:
    return path.is_file() and path.read_text("utf-8", errors="replace") == text
