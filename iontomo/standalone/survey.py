"""The state of a lab folder: its bench, what that can play, and its calibration."""

import os
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from analysis.errors import InputError
from iontomo.apparatus.loading import load_apparatus
from iontomo.apparatus.model import Apparatus
from iontomo.calibration.ledger import plain
from iontomo.calibration.names import misspelt
from iontomo.calibration.store import CalibrationStore, Kept
from iontomo.calibration.values import ENTRIES, MAX_IONS, Calibration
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
    trap: str | None  #: the simulated trap that it was measured on
    doubt: str | None  #: why a run that needs this stored value is refused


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
    datasets: Any = SimpleNamespace(
        get_dataset=lambda key, default, archive: stored.get(key, default)
    )
    stores = [CalibrationStore(datasets, 1, simulated, apparatus) for simulated in (False, True)]
    return Survey(
        Path(os.path.abspath(path)),
        default_backend({}),
        apparatus,
        dict(_obstacles(files, table, apparatus, stored)),
        [value for store in stores for value in _values(store)],
        [*misspelt(stored).values(), *(text for store in stores for text in _refusals(store))],
    )


def _obstacles(
    files: dict[str, Path], table: Table, apparatus: Apparatus, stored: Mapping[str, Any]
) -> Iterator[tuple[str, str | None]]:
    from iontomo.experiment import Sequencer

    datasets = DatasetManager(stored, lambda key, value: None)
    for name, file in sorted(files.items()):
        try:
            for kind in lab.load_experiments(file)[:1]:
                if issubclass(kind, Sequencer) and kind.protocol is not Sequencer.protocol:
                    with built(kind, Request(name), table, datasets, Path()) as run:
                        experiment = run.experiment
                        protocol = experiment.checked_protocol()
                        store = CalibrationStore(experiment, protocol.ions, False, apparatus)
                        compile_table(protocol, store.load(), experiment.readout, apparatus)
                    yield name, None
        except InputError as error:
            yield name, str(error)


def _refusals(store: CalibrationStore) -> Iterator[str]:
    try:
        store.require_understood()
    except InputError as error:
        yield str(error)


def _values(first: CalibrationStore) -> Iterator[Value]:
    """All that are stored, and for the real trap the defaults of the rest."""
    stores = {ions: replace(first, ions=ions) for ions in range(1, MAX_IONS + 1)}
    kept = {ions: store.kept() for ions, store in stores.items()}
    notes = [each.note for values in kept.values() for each in values.values() if each.note]
    trap = notes[0].conditions["trap"] if notes else None
    doubts: dict[int, dict[str, str]] = defaultdict(dict)
    for ions, store in stores.items():
        with suppress(InputError):  # the experiments show it as their obstacle
            doubts[ions] = replace(store, trap=trap).doubts()
    limit = kept[1]["stale_after"].value if "stale_after" in kept[1] else None
    limit = float(limit) if isinstance(limit, Real) else ENTRIES["stale_after"].default
    for name, entry in ENTRIES.items():
        found: dict[int | None, Kept] = {}
        for ions in (ions for ions in stores if name in kept[ions]):
            each = kept[ions][name]
            shared = each.note.conditions.get("ions") if each.note else None
            found[ions if entry.per_crystal else shared] = each
        unused = first.simulated or (entry.readout == "camera" and not first.apparatus.camera)
        stored = bool(found)
        if not (stored or unused):
            ions = entry.least_ions
            default = Calibration.for_ions(ions, first.apparatus.calibration_defaults(ions))
            found[ions if entry.per_crystal else None] = Kept(getattr(default, name), None, None)
        for string, (value, at, note) in found.items():
            age = None if at is None else time.time() - at
            yield Value(
                name,
                string,
                first.simulated,
                plain(value),
                entry.unit,
                "default" if not stored else "set" if age is None else "measured",
                age,
                age is not None and age > limit,
                note.conditions["trap"] if note else None,
                doubts[string or 1].get(name) if stored else None,
            )
