"""`iontomo check`: compile every experiment with ARTIQ, against the crate's drivers."""

import time
from pathlib import Path
from typing import Annotated

import typer

from analysis.errors import InputError
from analysis.output import printable
from iontomo.apparatus.model import Lacking
from iontomo.cli import options
from iontomo.runtime.left_out import NeedsDevice
from iontomo.standalone import lab
from iontomo.standalone.compile_check import CompileCheck
from iontomo.standalone.joining import is_ours
from iontomo.standalone.runner import require_compiler

TARGETS = ("rv32g", "rv32ima", "cortexa9")


def check(
    experiments: Annotated[
        list[str] | None, typer.Argument(help="Names or files; by default all of repository/")
    ] = None,
    target: Annotated[
        list[str] | None, typer.Option(help=f"May repeat; by default {', '.join(TARGETS)}")
    ] = None,
    device_db: options.DeviceDB = None,
) -> None:
    """Compile every experiment with ARTIQ's compiler. No device is contacted."""
    for name in set(target or ()) - set(TARGETS):
        raise InputError(f"There is no target {name!r}. Choose from {', '.join(TARGETS)}.")
    require_compiler("check")
    table = lab.find_device_db(device_db)
    named = [lab.find_experiment(name) for name in experiments or ()]
    classes, failures = [], 0
    for path in named or _scanned(lab.repository()):
        try:
            classes += [(path, experiment) for experiment in lab.load_experiments(path)]
        except InputError as error:
            # A master skips such a file too, and serves the others.
            failed = bool(named) or is_ours(path)
            failures += failed
            print(printable(f"{'FAILED' if failed else 'Skipped'}: {error}"), flush=True)
    if not classes and not failures:
        raise InputError("There is no experiment to check.")
    for name in target or TARGETS:
        compiler = CompileCheck(table, name)
        for path, experiment in classes:
            start = time.perf_counter()
            try:
                problem = compiler.problem(experiment)
                seconds = time.perf_counter() - start
                verdict = f"FAILED\n{problem}" if problem else f"ok {seconds:4.1f} s"
                failures += problem is not None
            except (Lacking, NeedsDevice) as lack:
                verdict = f"skipped. {lack}"
            print(f"{name:9}{f'{path.name}:{experiment.__name__}':27} {verdict}", flush=True)
    if failures:
        raise typer.Exit(1)


def _scanned(repository: Path) -> list[Path]:
    """The files that a master would import."""
    return [
        path
        for path in sorted(repository.rglob("*.py"))
        if not any(part.startswith(".") for part in path.relative_to(repository).parts)
    ]
