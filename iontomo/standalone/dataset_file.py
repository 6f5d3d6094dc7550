"""Where a run without a master keeps its calibration."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from analysis.errors import InputError
from analysis.output import replacing
from sim_backend import standin


class DatasetFile:
    """The persistent datasets of this folder: ARTIQ's own file, or JSON without ARTIQ."""

    def __init__(self) -> None:
        self.stand_in = stand_in = standin.register()
        self.path = Path("dataset_db.json" if stand_in else "dataset_db.mdb")

    def read(self) -> dict[str, Any]:
        if not self.path.exists():
            return {}
        try:
            if self.stand_in:
                return dict(json.loads(self.path.read_bytes()))
            database = self._open()
            database.close_db()
            return {key: database.get(key) for key in database.data.raw_view}
        except Exception as error:
            raise InputError(f"{self.path} cannot be read ({error}). Mend or remove it.") from None

    def update(self, values: Mapping[str, Any]) -> None:
        if not values:
            return
        if self.stand_in:
            plain = {key: np.asarray(value).tolist() for key, value in values.items()}
            text = json.dumps(self.read() | plain, indent=1, sort_keys=True) + "\n"
            with replacing(self.path) as file:
                file.write(text.encode())
            return
        database = self._open()
        for key, value in values.items():
            database.set(key, value, persist=True)
        database.save()
        database.close_db()

    def _open(self) -> Any:
        from artiq.master.databases import DatasetDB

        return DatasetDB(str(self.path))
