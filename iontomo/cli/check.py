"""`iontomo check`: compile every experiment with ARTIQ, against the hardware device DB."""

import inspect
import io
import time
from collections.abc import Callable
from contextlib import redirect_stderr
from pathlib import Path
from typing import Annotated, Any
from unittest.mock import patch

import typer
from rich.text import Text

from analysis.errors import InputError
from iontomo.cli import options
from iontomo.standalone import lab
from iontomo.standalone.managers import DatasetManager
from iontomo.standalone.runner import Request, built
from sim_backend import standin

TARGETS = ("rv32g", "rv32ima", "cortexa9")
#: The arguments that change which code the kernel holds.
_VARIANTS: tuple[dict[str, Any], ...] = ({}, {"readout": "pmt", "mains_trigger": True})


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
    if standin.register():
        raise InputError(
            "check needs ARTIQ's compiler, and this Python has no ARTIQ. Install iontomo beside "
            "ARTIQ: https://m-labs.hk/artiq/manual/installing.html"
        )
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
        compiler = _Compiler(lab.find_device_db(device_db), name)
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


class _Compiler:
    """Prepares experiments for one target, on a core device that refuses to run anything."""

    def __init__(self, device_db: Path, target: str) -> None:
        hardware = {"IONTOMO_BACKEND": "hardware", "IONTOMO_CORE_ADDR": "127.0.0.1"}
        self._device_db = lab.DeviceDB(device_db, hardware)
        entries = self._device_db.get_device_db()
        if "core" not in entries:
            raise InputError(f"{device_db} has no device 'core'.")
        self._device_db.get("core", True)["arguments"].update(host="127.0.0.1", target=target)
        for name, entry in entries.items():
            if isinstance(entry, dict) and entry.get("type", "").startswith("controller"):
                entries[name] = {**entry, "type": "dummy"}
        self._compiled: dict[tuple[type, type], Any] = {}

    def problem(self, experiment_class: Any) -> str | None:
        from artiq.coredevice.core import CompileError, Core

        from iontomo.experiment import Sequencer

        variants = _VARIANTS if issubclass(experiment_class, Sequencer) else _VARIANTS[:1]
        refusal = InputError("It runs a kernel before run(), which needs a device.")
        with (
            patch.object(Core, "precompile", self._remembering(Core.precompile)),
            patch.object(Core, "_run_compiled", side_effect=refusal),
            redirect_stderr(io.StringIO()),  # the compiler prints what it also raises
        ):
            try:
                for variant in variants:
                    self._compile(experiment_class, variant)
            except (CompileError, InputError) as error:
                return Text.from_ansi(str(error).strip()).plain
            except Exception as error:
                return f"{type(error).__name__}: {error}"
        return None

    def _compile(self, experiment_class: Any, variant: dict[str, Any]) -> None:
        request = Request(experiment_class.__name__, defaults=variant)
        datasets = DatasetManager({}, lambda key, value: None)
        with built(experiment_class, request, self._device_db, datasets, Path()) as run:
            for name, method in inspect.getmembers(experiment_class, _is_entry_point):
                core = getattr(run.experiment, method.artiq_embedded.core_name)
                core.compile(getattr(run.experiment, name), (), {})

    def _remembering(self, precompile: Callable[..., Any]) -> Callable[..., Any]:
        """The sequencer's kernel depends only on its camera and trigger, so compile each once."""
        from iontomo.devices.kernel import Player

        def remembered(core: Any, function: Any, *args: Any, **kwargs: Any) -> Any:
            player = getattr(function, "__self__", None)
            if type(player) is not Player:
                return precompile(core, function, *args, **kwargs)
            key = type(player.camera), type(player.trigger)
            if key not in self._compiled:
                self._compiled[key] = precompile(core, function)
            return self._compiled[key]

        return remembered


def _is_entry_point(member: Any) -> bool:
    """A kernel method that can be called as it is. The others are compiled through it."""
    if not inspect.isfunction(member):
        return False
    if not getattr(getattr(member, "artiq_embedded", None), "core_name", None):
        return False
    parameters = list(inspect.signature(member).parameters.values())[1:]
    return all(parameter.default is not parameter.empty for parameter in parameters)
