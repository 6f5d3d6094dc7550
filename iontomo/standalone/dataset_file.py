"""Where a run without a master keeps its calibration."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from analysis.errors import InputError
from analysis.output import check_output, replacing
from iontomo.errors import RunError
from iontomo.worker import require_no_master
from sim_backend import standin

_ARTIQS, _OURS = "dataset_db.mdb", "dataset_db.json"


class DatasetFile:
    """The persistent datasets of a folder: ARTIQ's own file, or JSON without ARTIQ."""

    def __init__(self, folder: Path = Path()) -> None:
        self.stand_in = stand_in = standin.register()
        self.path = folder / (_OURS if stand_in else _ARTIQS)

    def read(self) -> dict[str, Any]:
        if not self.path.exists():
            self._require_no_other()
            return {}
        try:
            if self.stand_in:
                return dict(json.loads(self.path.read_bytes()))
            with tempfile.TemporaryDirectory() as folder:
                # ARTIQ opens the file to write, which a folder that is read-only refuses.
                writable = os.access(self.path.parent, os.W_OK)
                database = _open(self.path if writable else shutil.copy(self.path, folder))
                database.close_db()
            return {key: database.get(key) for key in database.data.raw_view}
        except Exception as error:
            raise InputError(f"{self.path} cannot be read ({error}). Mend or remove it.") from None

    def require_writable(self) -> None:
        require_no_master(self.path.with_name(_ARTIQS))
        try:
            check_output(self.path, overwrite=True)
            if self.path.exists() and not self.stand_in:
                _open(self.path).close_db()
        except Exception as error:
            raise InputError(
                f"The calibration could not be kept in {Path.cwd()}. {error} Start in a folder "
                "that you may write to, or measure only, with save=false."
            ) from None

    def update(self, values: Mapping[str, Any]) -> None:
        """All or none. Raises `RunError` if the values could not be kept."""
        try:
            if values:
                require_no_master(self.path.with_name(_ARTIQS))
                self._write(values)
        except Exception as error:
            cause = getattr(error, "strerror", None) or str(error).rstrip(".")
            raise RunError(f"The new values could not be kept in {self.path}: {cause}.") from None

    def _require_no_other(self) -> None:
        other = self.path.with_name(_ARTIQS if self.stand_in else _OURS)
        with suppress(OSError):
            if re.search(rb"iontomo\.(simulated\.)?calibration\.", other.read_bytes()):
                raise InputError(
                    f"This folder's calibration is in {other}, which only a Python "
                    f"{'with' if self.stand_in else 'without'} ARTIQ reads. Use that Python, or "
                    "work in another folder."
                )

    def _write(self, values: Mapping[str, Any]) -> None:
        if self.stand_in:
            plain = {key: np.asarray(value).tolist() for key, value in values.items()}
            left = {key: value for key, value in (self.read() | plain).items() if value is not None}
            text = json.dumps(left, indent=1, sort_keys=True) + "\n"
            with replacing(self.path) as file:
                file.write(text.encode())
            return
        database = _open(self.path)
        try:
            for key, value in values.items():
                database.set(key, value, persist=value is not None)
            database.save()  # in one transaction
        finally:
            database.close_db()


def _open(path: str | Path) -> Any:
    from artiq.master.databases import DatasetDB

    return DatasetDB(str(path))
