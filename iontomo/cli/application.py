"""The commands as one program: its streams, its exit status, and slips in any command line."""

import errno
import io
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise, takewhile
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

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
from iontomo.cli.show import show_notice
from iontomo.cli.status import status
from iontomo.cli.timing import timing
from iontomo.errors import RunError
from iontomo.runtime.backend import given_twice, trap_notices
from iontomo.versions import installed

_COMMANDS = (run, analyze, plan, export, paper, init, status, check, camera, core, timing)
#: The parameters that take NAME=VALUE words.
_ASSIGNMENTS = ("arguments", "set_", "calibration", "cost")


def execute() -> None:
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
        program.command(cls=_Command)(command)
    return program


class _Command(TyperCommand):
    """Prints a notice for each slip at once, and leaves them all in the context's `obj`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = list(takewhile(lambda word: word != "--", args))
        rest = super().parse_args(ctx, args)
        ctx.obj = given_twice([*self._single_options(words), *_assigned(ctx.params)])
        if "trap" in ctx.params:
            ctx.obj += trap_notices(ctx.params["trap"])
        for notice in ctx.obj:
            show_notice(notice)
        return rest

    def _single_options(self, words: list[str]) -> Iterator[tuple[str, str]]:
        names = {
            spelling: max(option.opts, key=len)
            for option in self.params
            if not option.multiple and not getattr(option, "is_flag", True)
            for spelling in option.opts
        }
        for word, following in pairwise([*words, ""]):
            spelling, equals, value = word.partition("=")
            if spelling in names:
                yield names[spelling], value if equals else following


def _assigned(values: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if values.get("seed") is not None:
        yield "seed", str(values["seed"])
    for parameter in _ASSIGNMENTS:
        option = "" if parameter == "arguments" else f"--{parameter.rstrip('_')} "
        for word in values.get(parameter) or ():
            key, _, value = word.partition("=")
            yield option + key.strip().lower(), value.strip()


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
