"""The command line. Bad input exits with status 2, and a run that fails with status 1."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from iontomo import namesake

if TYPE_CHECKING:
    import typer

__all__ = ["main"]


def main() -> None:
    # The lab's files will be imported, and must find the lab's `analysis` as under a master.
    namesake.make_room(Path(), Path("repository"))
    import_module("iontomo.cli.application").execute()


def _application() -> "typer.Typer":
    return import_module("iontomo.cli.application").application()
