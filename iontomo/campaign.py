"""A campaign: from lists of processes and methods to checked runs, and from those to the queue."""

import json
import logging
import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path, PurePath
from types import SimpleNamespace
from typing import Any

from artiq.experiment import BooleanValue

from analysis.errors import InputError
from iontomo.apparatus.loading import load_apparatus
from iontomo.apparatus.model import Lacking
from iontomo.experiment import Sequencer, backend_choice, readout_choice, rehearse
from iontomo.interfaces import Environment
from iontomo.runtime.backend import connected_backend, default_backend
from iontomo.standalone.lab import SUBFOLDER, experiment_files, load_experiment
from iontomo.standalone.managers import ArgumentManager
from iontomo.worker import in_worker

__all__ = ["ask_shared", "plan", "submit"]

logger = logging.getLogger(__name__)

MAX_RUNS = 200
MAX_CHARACTERS = 20_000
#: The archived dataset that lists the RID and the arguments of each run.
QUEUED = "iontomo.campaign"


@dataclass(frozen=True)
class PlannedRun:
    experiment: str  #: the name of its file, without .py
    class_name: str
    arguments: dict[str, Any]  #: those that the campaign sets
    ions: int | None  #: None if the experiment does not say
    outside: bool = False  #: its file is in the folder above the campaign's
    real: bool = False  #: it plays on the real trap

    @property
    def words(self) -> str:
        """The run as `iontomo run` takes it."""
        return shlex.join([self.experiment, *(f"{k}={v}" for k, v in self.arguments.items())])


def ask_shared(campaign: Environment) -> dict[str, Any]:
    """Ask for the arguments that a campaign hands to its runs, and return their values."""
    device_db = campaign.get_device_db()
    backend, meaning = backend_choice(device_db)
    asked = {
        "backend": (backend, None, meaning),
        "readout": (
            readout_choice(device_db),
            "Every run",
            "A PMT cannot tell ions apart, so tomography on several ions needs more settings",
        ),
        "mains_trigger": (
            BooleanValue(False),
            "Every run",
            "Start every shot at the same phase of the mains",
        ),
    }
    for name, description in asked.items():
        campaign.setattr_argument(name, *description)
    return {name: getattr(campaign, name) for name in asked}


def plan(
    campaign: Environment,
    folder: Path,
    methods: str,
    processes: str,
    calibrate: bool,
    shared: Mapping[str, Any],
) -> list[PlannedRun]:
    """The runs in their order. Raises `InputError` at the first one that could not be played.

    :param folder: holds the experiment files that `methods` names.
    :param shared: arguments for each run that takes them and has no value of its own.
    """
    possible = readout_choice(campaign.get_device_db()).default()
    if shared.get("readout") == "camera" != possible:
        logger.warning("This bench has no camera, so the runs read the PMT.")
        shared = {**shared, "readout": possible}
    checker = _Checker(campaign, folder, shared)
    entries = [_parse_method(entry) for entry in _split("methods", methods)]
    if not entries:
        raise InputError("methods is empty. List experiments, such as dcqd, gm shots=2000, dcrt.")
    listed = _split("processes", processes)
    wanted: list[list[tuple[str, dict[str, str]]]] = []
    for name, given in entries:
        if "process" in given or not checker.takes(name, "process"):
            wanted.append([(name, given)])
        elif listed:
            wanted.append([(name, {"process": process, **given}) for process in listed])
        else:
            raise InputError(f"processes is empty, and {name} needs one, such as identity.")
    if (total := sum(map(len, wanted))) > MAX_RUNS:
        raise InputError(f"The campaign has {total} runs, and the limit is {MAX_RUNS}. Split it.")

    runs = []
    calibrated: set[int | None] = {None}
    for group in wanted:
        for run in sorted((checker.check(*entry) for entry in group), key=lambda r: r.ions or 0):
            if calibrate and run.ions not in calibrated and run.experiment != "calibrate":
                runs.append(checker.check("calibrate", {"ions": str(run.ions)}))
            calibrated.add(run.ions)
            runs.append(run)
    return runs


def submit(campaign: Environment, runs: list[PlannedRun]) -> None:
    """Queue the runs behind the campaign, in its pipeline and with its priority."""
    strings = [ions for ions, _ in groupby(run.ions for run in runs if run.ions and run.real)]
    if len(strings) > 1:
        logger.warning(
            "The runs need %s ions, and nothing waits for the trap to be reloaded. List your "
            "own loading experiment among the methods, or submit a campaign for each string.",
            ", then ".join(map(str, strings)),
        )
    if not in_worker():
        logger.warning("Only a master can queue a campaign, so nothing was run. Its runs are:")
        print("\n".join(f"iontomo run {run.words}" for run in runs))
        return
    scheduler, queued = campaign.get_device("scheduler"), []
    for run in runs:
        folder = PurePath(scheduler.expid["file"]).parent
        if run.outside:
            folder = folder.parent if folder.name == SUBFOLDER else folder / ".."
        expid = {
            **scheduler.expid,
            "file": str(folder / f"{run.experiment}.py"),
            "class_name": run.class_name,
            "arguments": run.arguments,
        }
        rid = scheduler.submit(expid=expid)
        print(f"Queued RID {rid}: {run.words}")
        queued.append({"rid": rid, "experiment": run.experiment, "arguments": run.arguments})
    campaign.set_dataset(QUEUED, json.dumps(queued))


class _Checker:
    """Builds experiments with the campaign's devices and datasets, and compiles their pulses."""

    def __init__(self, campaign: Environment, folder: Path, shared: Mapping[str, Any]) -> None:
        self._folder = folder
        self._files = experiment_files(*[folder.parent] * (folder.name == SUBFOLDER), folder)
        device_db = campaign.get_device_db()
        self._backend = shared.get("backend") or default_backend(device_db)
        #: Whether a lab's own experiment would use the real crate.
        self._on_crate = not connected_backend(device_db)
        self._shared = shared
        self._own_name = type(campaign).__name__
        self._classes: dict[str, Any] = {}
        self._devices = SimpleNamespace(
            get=campaign.get_device, get_device_db=campaign.get_device_db
        )
        self._datasets = SimpleNamespace(
            get=lambda key, archive=False: campaign.get_dataset(key, archive=False),
            set=lambda *args: None,
        )

    def takes(self, name: str, argument: str) -> bool:
        asked = _Arguments(None)
        with _naming(name, {}):
            self._build(name, asked)
        return argument in asked.values

    def check(self, name: str, given: dict[str, str]) -> PlannedRun:
        manager = ArgumentManager(given, self._shared)
        asked = _Arguments(manager)
        with _naming(name, given):
            experiment = self._build(name, asked)
            manager.refuse_unknown()
            ions = None
            plays = isinstance(experiment, Sequencer)
            if plays and type(experiment).protocol is not Sequencer.protocol:
                protocol = experiment.checked_protocol()
                ions = protocol.ions
                rehearse(protocol, experiment.readout, load_apparatus(experiment.get_device_db()))
        chosen = {k: v for k, v in asked.values.items() if k in given or k in self._shared}
        stem, real = self._stem(name), asked.values.get("backend") == "hardware"
        outside = self._files[stem].parent != self._folder
        return PlannedRun(stem, type(experiment).__name__, chosen, ions, outside, real)

    def _build(self, name: str, arguments: "_Arguments") -> Any:
        stem = self._stem(name)
        if stem not in self._classes:
            self._classes[stem] = load_experiment(self._files[stem])
            if self._classes[stem].__name__ == self._own_name:
                raise InputError("A campaign cannot queue a campaign.")
            ours = issubclass(self._classes[stem], Sequencer)
            if not ours and self._on_crate and self._backend != "hardware":
                raise InputError(
                    f"It would use the real crate, and this campaign's backend is {self._backend}. "
                    "Leave it out, or choose backend=hardware."
                )
        return self._classes[stem]((self._devices, self._datasets, arguments, {}))

    def _stem(self, name: str) -> str:
        name = name.removesuffix(".py")
        for stem in (name, name.lower()):
            if stem in self._files:
                return stem
        raise InputError(f"There is no such experiment. Choose from {', '.join(self._files)}.")


class _Arguments:
    """Notes what `build` asks for. With no manager it answers None, as in a repository scan."""

    def __init__(self, manager: ArgumentManager | None) -> None:
        self._manager = manager
        self.values: dict[str, Any] = {}

    def get(self, key: str, *description: Any) -> Any:
        self.values[key] = self._manager and self._manager.get(key, *description)
        return self.values[key]


@contextmanager
def _naming(name: str, given: Mapping[str, str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        entry = " ".join([name, *(f"{key}={value}" for key, value in given.items())])
        kind = Lacking if isinstance(error, Lacking) else InputError
        raise kind(f"Nothing was queued, because of '{entry}': {error}") from None


def _split(name: str, text: str) -> list[str]:
    """The entries between those commas and line breaks that no bracket or quote encloses."""
    if not isinstance(text, str) or len(text) > MAX_CHARACTERS:
        raise InputError(f"{name} must be one text of at most {MAX_CHARACTERS} characters.")
    entries, depth = [""], 0
    for token in re.findall(r"""(?s)"[^"]*"|'[^']*'|.""", text):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        if token in (",", "\n") and depth <= 0:
            entries.append("")
        else:
            entries[-1] += token
    return [entry.strip() for entry in entries if entry.strip()]


def _parse_method(entry: str) -> tuple[str, dict[str, str]]:
    """The name and the arguments in a text such as ``gm shots=2000 process=x; z``."""
    name, *pairs = re.split(r"(?<=\s)(\w+)\s*=", entry)
    keys, values = pairs[::2], map(str.strip, pairs[1::2])
    if not re.fullmatch(r"[^\W\d][\w.-]*", name.strip()) or len(set(keys)) < len(keys):
        raise InputError(
            f"The method '{entry}' is not an experiment's name and then NAME=VALUE, once for each "
            "argument. Put commas between methods, and brackets around a list: waits=[0, 0.01]."
        )
    return name.strip(), dict(zip(keys, values, strict=True))
