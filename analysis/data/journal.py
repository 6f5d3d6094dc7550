"""Shots as they arrive: a log in memory, and a journal on disk that survives a killed run.

A journal is one JSON object a line. The first describes the run. Each later one adds a block of
shots, sets shots aside, or updates the settings. A last line that was cut off is ignored.
"""

import base64
import json
import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from analysis.data.record import MAX_SHOTS, Record
from analysis.errors import InputError

MAX_BYTES = 1 << 30
_MAGIC = b'{"iontomo_journal"'
_COLUMNS = ("configuration", "counts", "cooling_counts", "times")
_SYNC_INTERVAL = 1.0


class ShotLog:
    """The shots of a run so far. `template` is the run's record, with the shots to start from."""

    def __init__(self, template: Record) -> None:
        self._template = template
        self._arrays = {name: getattr(template, name) for name in (*_COLUMNS, "valid")}
        self.settings = dict(template.settings)
        self.taken = len(template.valid)
        self.valid = int(template.valid.sum())

    def add(self, **columns: Any) -> None:
        """Append a block: `configuration`, `counts`, `cooling_counts` and `times`."""
        end = self.taken + len(columns["configuration"])
        for name, array in self._arrays.items():
            if end > len(array):
                array = self._arrays[name] = np.resize(array, (2 * end, *array.shape[1:]))
            array[self.taken : end] = True if name == "valid" else columns[name]
        self.valid += end - self.taken
        self.taken = end

    def set_aside(self, start: int) -> np.ndarray:
        """Mark the shots from `start` on as invalid. Returns the configurations that lost one."""
        valid = self._arrays["valid"][start : self.taken]
        lost = self._arrays["configuration"][start : self.taken][valid]
        valid[:] = False
        self.valid -= len(lost)
        return lost

    def record(self) -> Record:
        columns: dict[str, Any] = {k: a[: self.taken].copy() for k, a in self._arrays.items()}
        return replace(self._template, settings=dict(self.settings), **columns)


class Journal:
    """Writes a new journal. Every method raises OSError if the disk refuses."""

    def __init__(self, path: Path, template: Record, mode: int = 0o666) -> None:
        self.path = path
        self._file = open(path, "xb", buffering=0, opener=partial(os.open, mode=mode))  # noqa: SIM115
        self._synced = time.monotonic()
        datasets = {key: _encode(value) for key, value in template.to_datasets().items()}
        try:
            self._write({"iontomo_journal": datasets})
        except OSError:
            self.close()
            path.unlink()
            raise

    def add(self, **columns: np.ndarray) -> None:
        self._write({"add": {name: columns[name].tolist() for name in _COLUMNS}})

    def set_aside(self, start: int) -> None:
        self._write({"set_aside": start})

    def finish(self, settings: dict[str, Any]) -> None:
        self._write({"finish": settings})
        self.sync()

    def sync(self) -> None:
        """Make what was written survive a power cut."""
        os.fsync(self._file.fileno())
        self._synced = time.monotonic()

    def close(self) -> None:
        self._file.close()

    def _write(self, entry: dict[str, Any]) -> None:
        line = json.dumps(entry, separators=(",", ":")).encode() + b"\n"
        end = self._file.tell()
        try:
            while line:
                line = line[self._file.write(line) :]
        except OSError:  # a later line must not continue half of this one
            self._file.truncate(self._file.seek(end))
            raise
        if time.monotonic() - self._synced > _SYNC_INTERVAL:
            self.sync()


def is_journal(path: str | Path) -> bool:
    with open(path, "rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def read_journal(path: str | Path) -> Record:
    """The run as far as its journal tells it."""
    if os.path.getsize(path) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES >> 20} MiB for a journal.")
    log, finished = None, False
    with open(path, "rb") as file:
        for number, line in enumerate(file, start=1):
            if not line.endswith(b"\n"):
                break
            try:
                entry = json.loads(line)
                if log is None:
                    datasets = {k: _decode(v) for k, v in dict(entry["iontomo_journal"]).items()}
                    log = ShotLog(Record.from_datasets(datasets.__getitem__))
                elif "add" in entry:
                    log.add(**entry["add"])
                elif "set_aside" in entry:
                    log.set_aside(int(entry["set_aside"]))
                else:
                    log.settings, finished = dict(entry["finish"]), True
            except InputError:
                raise
            except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
                raise InputError(
                    f"Line {number} of the journal {path} is damaged. The lines before it are a "
                    "journal of their own: copy them to a new file."
                ) from None
            if log.taken > MAX_SHOTS:
                raise InputError(f"{path} holds more than the limit of {MAX_SHOTS} shots.")
    if log is None:
        raise InputError(f"The journal {path} is cut off before its first shot.")
    if not finished:
        notice = f"The journal ends after {log.taken} shots: the run was killed or is still going."
        log.settings["notices"] = [*log.settings.get("notices", []), notice]
    return log.record()


def _encode(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    data = base64.b64encode(value.tobytes()).decode()
    return {"dtype": value.dtype.str, "shape": value.shape, "base64": data}


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    data = base64.b64decode(value["base64"])
    return np.frombuffer(data, np.dtype(value["dtype"])).reshape(value["shape"]).copy()
