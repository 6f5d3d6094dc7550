"""`iontomo check`: compile every experiment with ARTIQ, against the hardware device DB."""

import time
from typing import Annotated

import typer

from analysis.errors import InputError
from iontomo.cli import options
from iontomo.standalone import lab
from iontomo.standalone.compile_check import CompileCheck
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
    paths = [lab.find_experiment(name) for name in experiments or ()]
    classes = [
        (path, experiment)
        for path in paths or sorted(lab.repository().rglob("*.py"))
        for experiment in lab.load_experiments(path)
    ]
    if not classes:
        raise InputError("There is no experiment to check.")
    failures = 0
    for name in target or TARGETS:
        compiler = CompileCheck(lab.find_device_db(device_db), name)
        for path, experiment in classes:
            start = time.perf_counter()
            problem = compiler.problem(experiment)
            failures += problem is not None
            verdict = (
                f"FAILED\n{problem}" if problem else f"ok {time.perf_counter() - start:4.1f} s"
            )
            print(f"{name:9}{f'{path.name}:{experiment.__name__}':28}{verdict}", flush=True)
    if failures:
        raise typer.Exit(1)
