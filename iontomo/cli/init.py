"""`iontomo init`: a lab folder that `artiq_master` can serve."""

import os
from pathlib import Path
from typing import Annotated

import typer

from analysis.errors import InputError
from analysis.output import check_output, printable, write_text
from iontomo.apparatus.loading import DRAFT, FILE
from iontomo.cli.show import show_notice
from iontomo.standalone.joining import additions, holds
from iontomo.standalone.runner import provide_artiq


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="It is created if need be")],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Renew edited copies of iontomo's experiments")
    ] = False,
    device_db: Annotated[
        Path | None, typer.Option(help="Your device DB, if it is not DIR/device_db.py")
    ] = None,
) -> None:
    """Add iontomo's experiments to a lab folder, or make a new one. Your files stay as they are."""
    provide_artiq()
    try:
        texts, notices = additions(folder, device_db)
        texts = {path: text for path, text in texts.items() if not holds(path, text)}
        for path in texts:
            path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make a lab folder at {error.filename}: {error.strerror}. Choose another place."
        ) from None
    edited = [path for path in texts if os.path.lexists(path)]
    if edited and not overwrite:
        texts = {path: text for path, text in texts.items() if path not in edited}
        notices.append(
            f"These differ from iontomo's, and were kept: {', '.join(map(str, edited))}. "
            "--overwrite replaces them."
        )
    for path in texts:
        check_output(path, overwrite=overwrite)
    for path, text in texts.items():
        write_text(path, text, overwrite=overwrite)
        print(printable(f"{'Replaced' if path in edited else 'Wrote'} {path}"))
    for notice in notices:
        show_notice(notice)
    if forms := [path for path, text in texts.items() if path.name == FILE and "___" in text]:
        print(printable(f"Fill in {forms[0]}, until `iontomo status` shows your bench."))
    else:
        print(
            printable(f"Start artiq_master in {folder}. It simulates until you choose a backend.")
        )
    for path in (path for path in texts if path.name == DRAFT):
        print(printable(f"For backend=hardware, give your RF in {path}, and rename it {FILE}."))
