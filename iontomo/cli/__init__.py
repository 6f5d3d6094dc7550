"""The command line. Bad input exits with status 2, and a run that fails with status 1."""

import logging
import sys
from typing import Annotated

import typer

from analysis.errors import InputError
from analysis.output import printable
from iontomo.errors import RunError
from iontomo.versions import installed

__all__ = ["main"]


def main() -> None:
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    try:
        _application()(prog_name="iontomo")
    except (InputError, RunError) as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"iontomo {installed('iontomo') or '(not installed)'}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version")
    ] = False,
) -> None:
    """Process tomography of trapped calcium ions with ARTIQ."""


def _application() -> typer.Typer:
    from iontomo.cli.analyze import analyze
    from iontomo.cli.camera import camera
    from iontomo.cli.check import check
    from iontomo.cli.core import core
    from iontomo.cli.init import init
    from iontomo.cli.paper import paper
    from iontomo.cli.plan import plan
    from iontomo.cli.run import run
    from iontomo.cli.timing import timing

    application = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for command in (run, analyze, plan, paper, init, check, camera, core, timing):
        application.command()(command)
    return application
