"""Reading a stored run: HDF5 from ARTIQ or `iontomo run`, a journal, or a counts table."""

import math
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import h5py

from analysis.calibration.run import CONTENTS, CalibrationRun, holds
from analysis.data.counts import Counts
from analysis.data.journal import is_journal, read_journal
from analysis.data.record import MAX_SHOTS, PREFIX, Record
from analysis.errors import InputError
from analysis.tables.reader import read_counts
from analysis.tables.reading import Reading

MAX_BYTES = 2 << 30
#: For a dataset that does not grow with the shots.
MAX_DATASET_BYTES = 128 << 20
_PER_SHOT = ("configuration", "counts", "cooling_counts", "times", "valid")
_MAX_BYTES_PER_SHOT = 32


def load(path: str | PathLike[str]) -> Record:
    """The run in a result file or a journal."""
    data = read(path)
    if isinstance(data, CalibrationRun):
        raise InputError(f"{path} is a calibration, which holds many scans. Pass it to analyze().")
    if not isinstance(data, Record):
        raise InputError(f"{path} is a counts table, which holds no run. Pass it to analyze().")
    return data


def read(
    path: str | PathLike[str], reading: Reading | None = None
) -> Record | Counts | CalibrationRun:
    """Whatever the file holds. Its content decides, not its name."""
    path = Path(path)
    try:
        if not path.is_file():
            cause = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Give a result file, a journal or a counts table.")
        if not path.stat().st_size:
            raise InputError(f"{path} is empty. If the run was killed, analyse its journal.")
        if is_journal(path):
            return read_journal(path)
        with path.open("rb") as file:
            is_hdf5 = file.read(4) == b"\x89HDF"
        return _read_hdf5(path) if is_hdf5 else read_counts(path, reading)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _read_hdf5(path: Path) -> Record | CalibrationRun:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES >> 30} GiB for a result.")
    try:
        with h5py.File(path, "r") as file:
            get = partial(_dataset, file)
            return (CalibrationRun if holds(get, CONTENTS) else Record).from_datasets(get)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except BlockingIOError:
        raise InputError(f"{path} is still being written. Try again when the run ends.") from None
    except (OSError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"{path} is cut off or damaged. Copy it again, or analyse the run's journal. "
            f"HDF5 says: {error}"
        ) from None


def _dataset(file: h5py.File, name: str) -> Any:
    """The value of a dataset, once it is known to lie within the file and within the limits."""
    node = file
    for key in ("datasets", name):
        link = node.get(key, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            raise KeyError(name)
        if not isinstance(link, h5py.HardLink):
            raise InputError(f"{key} is a link. Only data within the file itself are read.")
        node = node[key]
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        raise KeyError(name)
    if node.is_virtual or node.external:
        raise InputError(f"{name} is stored in another file. Only data within this one are read.")
    limit = MAX_DATASET_BYTES
    if name.removeprefix(PREFIX) in _PER_SHOT and node.shape:
        if node.shape[0] > MAX_SHOTS:
            raise InputError(f"It holds more than the limit of {MAX_SHOTS} shots.")
        limit = node.shape[0] * _MAX_BYTES_PER_SHOT
    if math.prod(node.shape) * node.dtype.itemsize > limit:
        raise InputError(f"{name} is larger than its limit of {limit} bytes.")
    return node[()]
