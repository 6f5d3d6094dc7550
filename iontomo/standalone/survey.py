"""The state of a lab folder: its bench, what that can play, and its calibration."""

import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from analysis.errors import InputError
from iontomo.apparatus.loading import load_apparatus
from iontomo.apparatus.model import Apparatus
from iontomo.calibration.store import CalibrationStore, dataset_key, misspelt
from iontomo.calibration.values import ENTRIES, MAX_IONS, STANDARD_RF, Calibration
from iontomo.pulses.compiler import compile_table
from iontomo.runtime.backend import Table, default_backend
from iontomo.standalone import lab
from iontomo.standalone.dataset_file import DatasetFile
from iontomo.standalone.joining import is_ours
from iontomo.standalone.managers import DatasetManager
from iontomo.standalone.runner import Request, built
from iontomo.standalone.simulator import chosen_trap, sim_db


@dataclass(frozen=True)
class Value:
    """One calibration value, of the real trap or of the simulation."""

    name: str
    ions: int | None  #: None if it holds for every string of ions
    simulated: bool
    value: Any
    unit: str
    source: str  #: "measured", "set" by hand, or "default"
    age: float | None  #: seconds since it was measured
    stale: bool


@dataclass(frozen=True)
class Survey:
    device_db: Path
    backend: str  #: of a run that chooses none
    apparatus: Apparatus
    experiments: dict[str, str | None]  #: why each cannot be played with its default arguments
    calibration: list[Value]
    notices: list[str]


def survey(device_db: Path | None) -> Survey:
    """No device is contacted, and none of the lab's own experiments is imported."""
    stored = DatasetFile().read()
    path = lab.find_device_db(device_db)
    table = sim_db(path, chosen_trap("nominal", {}, None))
    apparatus = load_apparatus(table.get_device_db())
    folders = lab.shipped_lab() / "repository", lab.repository(), lab.repository() / lab.SUBFOLDER
    files = {
        name: file
        for folder in folders
        for name, file in lab.experiment_files(folder).items()
        if is_ours(file)
    }
    return Survey(
        Path(os.path.abspath(path)),
        default_backend({}),
        apparatus,
        dict(_obstacles(files, table, apparatus, stored)),
        [*_values(stored, apparatus, False), *_values(stored, apparatus, True)],
        misspelt(stored),
    )


def _obstacles(
    files: dict[str, Path], table: Table, apparatus: Apparatus, stored: Mapping[str, Any]
) -> Iterator[tuple[str, str | None]]:
    from iontomo.experiment import Sequencer

    datasets = DatasetManager(stored, lambda key, value: None)
    for name, file in sorted(files.items()):
        try:
            for kind in lab.load_experiments(file)[:1]:
                if issubclass(kind, Sequencer):
                    with built(kind, Request(name), table, datasets, Path()) as run:
                        experiment = run.experiment
                        protocol = experiment.checked_protocol()
                        store = CalibrationStore(experiment, protocol.ions, False, apparatus)
                        compile_table(protocol, store.load(), experiment.readout, apparatus)
                    yield name, None
        except InputError as error:
            yield name, str(error)


def _values(stored: Mapping[str, Any], apparatus: Apparatus, simulated: bool) -> Iterator[Value]:
    """All that are stored, and for the real trap the defaults of the rest."""
    limit = stored.get(dataset_key("stale_after", 1, simulated))
    if not isinstance(limit, Real):
        limit = ENTRIES["stale_after"].default
    for name, entry in ENTRIES.items():
        strings = range(1, MAX_IONS + 1) if entry.per_crystal else (1,)
        present = [ions for ions in strings if dataset_key(name, ions, simulated) in stored]
        unused = (apparatus.file and name in STANDARD_RF) or (
            entry.readout == "camera" and not apparatus.camera
        )
        for ions in present or ([] if simulated or unused else [entry.least_ions]):
            default = Calibration.for_ions(ions, apparatus.calibration_defaults(ions))
            value = stored.get(dataset_key(name, ions, simulated), getattr(default, name))
            then = stored.get(dataset_key(name, ions, simulated, "calibrated_at"))
            age = time.time() - float(then) if present and isinstance(then, Real) else None
            yield Value(
                name,
                ions if entry.per_crystal else None,
                simulated,
                np.asarray(value, object).tolist(),
                entry.unit,
                "default" if not present else "set" if age is None else "measured",
                age,
                age is not None and age > float(limit),
            )
