"""The commands as one program: its streams and its exit status."""

import errno
import gc
import io
import logging
import os
import sys
from contextlib import suppress
from typing import Annotated

import typer

from analysis.errors import InputError
from analysis.output import printable
from iontomo.cli.analyze import analyze
from iontomo.cli.camera import camera
from iontomo.cli.check import check
from iontomo.cli.core import core
from iontomo.cli.export import export
from iontomo.cli.init import init
from iontomo.cli.paper import paper
from iontomo.cli.plan import plan
from iontomo.cli.run import run
from iontomo.cli.status import status
from iontomo.cli.timing import timing
from iontomo.errors import RunError
from iontomo.versions import installed

_COMMANDS = (run, analyze, plan, export, paper, init, status, check, camera, core, timing)


def execute() -> None:
    # A run holds a million small tuples, which the collector would keep going through.
    gc.set_threshold(100_000)
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    # Output that Windows redirects is in a code page that has no χ.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        try:
            application()(prog_name="iontomo")
        finally:
            _flush()
    except (InputError, RunError) as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        sys.exit(1)
    except OSError as error:
        # A file of ours that cannot be written is reported where it is written.
        name = error.filename or "Standard output" * (error.errno == errno.ENOSPC)
        place = f"{name}: " if name else ""
        _fail(f"{place}{error.strerror or error}.", 1)


def application() -> typer.Typer:
    program = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for command in _COMMANDS:
        program.command()(command)
    return program


def _flush() -> None:
    try:
        sys.stdout.flush()
    except OSError as error:
        # Python would try again as it exits, and print a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise OSError(error.errno, error.strerror, "Standard output") from None


def _fail(message: str, code: int) -> None:
    with suppress(OSError):
        print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(code)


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
