"""Compiles experiments with ARTIQ against the crate's drivers, and contacts no device."""

import inspect
import io
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

from rich.text import Text

from analysis.errors import InputError
from iontomo.apparatus.loading import load_apparatus
from iontomo.apparatus.model import Lacking
from iontomo.runtime.left_out import REMEDY, NeedsDevice, NotSimulated
from iontomo.standalone.managers import DatasetManager
from iontomo.standalone.runner import Request, built
from iontomo.standalone.simulator import virtual_db


class CompileCheck:
    """Prepares experiments for one target, on a core device that refuses to run anything."""

    def __init__(self, device_db: Path, target: str) -> None:
        self._device_db = virtual_db(device_db, "127.0.0.1")
        entries = self._device_db.get_device_db()
        if "core" not in entries:
            raise InputError(f"{device_db} has no device 'core'.")
        core = self._device_db.get("core", True)
        core["module"] = "iontomo.standalone.offline_core"
        core["arguments"].update(host=None, target=target)
        for entry in entries.values():
            if isinstance(entry, dict) and "port" in entry:  # as on a crate, not as a Grabber
                entry["camera_address"] = {"host": "", "port": 0}

    def problem(self, experiment_class: Any) -> str | None:
        """Raises `Lacking` or `NeedsDevice` if it is to be skipped, and `InputError` if all are."""
        from artiq.coredevice.core import CompileError

        from iontomo.experiment import Sequencer

        variants: list[dict[str, Any]] = [{}]
        if issubclass(experiment_class, Sequencer):
            bench = load_apparatus(self._device_db.get_device_db())
            if bench.camera or bench.mains:  # these change which code the kernel holds
                variants.append({"readout": "pmt", "mains_trigger": bool(bench.mains)})
        with redirect_stderr(io.StringIO()):  # the compiler prints what it also raises
            try:
                for variant in variants:
                    self._compile(experiment_class, variant)
            except (Lacking, NeedsDevice):
                raise
            except (CompileError, InputError) as error:
                if isinstance(error, CompileError) and NotSimulated.__module__ in str(error):
                    raise NeedsDevice(
                        f"A kernel uses a device that is left out. {REMEDY}"
                    ) from None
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


def _is_entry_point(member: Any) -> bool:
    """A kernel method that can be called as it is. The others are compiled through it."""
    if not inspect.isfunction(member):
        return False
    if not getattr(getattr(member, "artiq_embedded", None), "core_name", None):
        return False
    parameters = list(inspect.signature(member).parameters.values())[1:]
    return all(parameter.default is not parameter.empty for parameter in parameters)
