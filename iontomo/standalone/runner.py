"""Runs an experiment file in this process, with ARTIQ if it is there and else with the stand-in."""

import inspect
import logging
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from analysis.data.record import Record
from analysis.errors import InputError
from analysis.report.result import Result
from iontomo.calibration.names import GIVEN
from iontomo.calibration.values import require_known
from iontomo.runtime.backend import BACKENDS, RunDevices, Table, connected_backend, default_backend
from iontomo.runtime.report import RunReport
from iontomo.standalone import lab
from iontomo.standalone.managers import ArgumentManager, DatasetManager, NoDashboard, Scheduler
from iontomo.standalone.simulator import chosen_trap, sim_db, virtual_db
from sim_backend import standin

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """A run. Without a `trap` or a `seed`, the environment chooses them."""

    experiment: str
    arguments: Mapping[str, Any] = field(default_factory=dict)
    trap: str | None = None
    overrides: Mapping[str, str] = field(default_factory=dict)
    seed: int | None = None
    calibration: Mapping[str, Any] = field(default_factory=dict)  #: for this run alone
    stored: Mapping[str, Any] = field(default_factory=dict)  #: persistent datasets
    device_db: Path | None = None
    defaults: Mapping[str, Any] = field(default_factory=dict)  #: for arguments that it may lack


@dataclass
class Run:
    """An experiment that is built and prepared."""

    experiment: Any
    datasets: DatasetManager
    scheduler: Scheduler
    report: RunReport
    run_seconds: float = 0.0

    def run(self) -> None:
        start = time.perf_counter()
        try:
            self.experiment.run()
        finally:
            self.run_seconds = time.perf_counter() - start

    def analyze(self, bootstrap: int | None = None) -> Result | None:
        """None if the experiment made no result. A lab's own `analyze` may take no options."""
        if bootstrap is None or not inspect.signature(self.experiment.analyze).parameters:
            self.experiment.analyze()
        else:
            self.experiment.analyze(bootstrap)
        return self.report.result

    @property
    def calibrates(self) -> bool:
        """Whether it will keep calibration values."""
        from iontomo.calibrating.experiment import Calibrator

        return isinstance(self.experiment, Calibrator) and self.experiment.save

    @property
    def record(self) -> Record:
        return Record.from_datasets(self.datasets.get)


def provide_artiq() -> None:
    """Let a lab's files import ARTIQ's names, also where it is not installed."""
    standin.register()


def require_compiler(command: str) -> None:
    if standin.register():
        raise InputError(
            f"{command} needs ARTIQ's compiler, and this Python has no ARTIQ. Install iontomo "
            "beside ARTIQ: https://m-labs.hk/artiq/manual/installing.html"
        )


def simulate(request: Request) -> Run:
    """Run an experiment to its end on the `sim` backend, whatever IONTOMO_BACKEND says."""
    with tempfile.TemporaryDirectory() as folder, prepared(request, Path(folder), "sim") as run:
        run.run()
    return run


@contextmanager
def prepared(
    request: Request,
    journal_folder: Path,
    backend: str | None = None,
    on_broadcast: Callable[[str, Any], None] = lambda key, value: None,
) -> Iterator[Run]:
    """Build and prepare an experiment, and close its devices afterwards."""
    backend = backend or _asked_backend(request) or default_backend({})
    if standin.register() and backend in ("virtual", "hardware"):
        raise InputError(f"The {backend} backend needs ARTIQ, which this Python does not have.")
    experiment_class = lab.load_experiment(lab.find_experiment(request.experiment))
    stored = {**request.stored, **given_datasets(request.calibration)}
    with ExitStack() as stack:
        device_db = _device_db(request, backend, stack)
        yield stack.enter_context(
            built(
                experiment_class,
                request,
                device_db,
                DatasetManager(stored, on_broadcast),
                journal_folder,
            )
        )


@contextmanager
def built(
    experiment_class: Any,
    request: Request,
    device_db: Table,
    datasets: DatasetManager,
    journal_folder: Path,
) -> Iterator[Run]:
    """`prepared`, for a class and a device DB that are loaded already."""
    from artiq.master.worker_db import DeviceManager

    from iontomo.experiment import Sequencer

    scheduler = Scheduler(journal_folder)
    devices = DeviceManager(device_db, {"scheduler": scheduler, "ccb": NoDashboard()})
    seed = {} if request.seed is None else {"seed": request.seed}
    backend = connected_backend(device_db.get_device_db()) or "hardware"
    if _asked_backend(request) not in (None, backend):
        raise InputError(f"This command needs the {backend} backend here. Leave backend out.")
    arguments = ArgumentManager(request.arguments, {"backend": backend, **seed, **request.defaults})
    ours, left_out = issubclass(experiment_class, Sequencer), list[str]()
    try:
        given = devices if ours else RunDevices(devices, lambda: backend, left_out)
        experiment = experiment_class((given, datasets, arguments, {}))
        arguments.refuse_unknown()
        experiment.prepare()
        report = experiment.run_report if ours else RunReport()
        yield Run(experiment, datasets, scheduler, report)
    finally:
        devices.close_devices()
        for notice in left_out:
            logger.warning("%s", notice)


def _asked_backend(request: Request) -> str | None:
    """Any other value is the experiment's to refuse."""
    name = str(request.arguments.get("backend")).strip("'\" ").lower()
    return name if name in BACKENDS else None


def _device_db(request: Request, backend: str, stack: ExitStack) -> Table:
    path = lab.find_device_db(request.device_db)
    if backend not in ("sim", "virtual"):
        if request.trap or request.overrides:
            raise InputError(f"--trap and --set describe a simulation; the backend is {backend}.")
        return lab.DeviceDB(path)

    trap = chosen_trap(request.trap, request.overrides, request.seed)
    if backend == "sim":
        return sim_db(path, trap)
    from sim_backend.virtual import running_core

    core = running_core(path, trap.name, trap.overrides, trap.seed)
    return virtual_db(path, stack.enter_context(core))


def given_datasets(values: Mapping[str, Any]) -> dict[str, Any]:
    """What gives a run these values for itself alone."""
    for name in values:
        require_known(name)
    return {GIVEN: dict(values)}
