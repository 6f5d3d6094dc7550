"""Datasets that change together, and a note on each value that `calibrate` has tried to measure."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from analysis.errors import InputError
from iontomo.interfaces import Environment

#: The last part of the ledger's own dataset.
LEDGER = "calibration_ledger"


@dataclass
class Note:
    dataset: str
    value: Any  #: what was measured, or else what the failed step left in place
    at: float  #: Unix time
    conditions: dict[str, Any]
    failed: bool = False

    def __post_init__(self) -> None:
        self.at, self.conditions = float(self.at), {"trap": None, **self.conditions}


class Ledger:
    """The datasets under `prefix`, as they are now and with what has been `put` since.

    ARTIQ sets one dataset at a time. So a change is first written whole into the ledger's own
    dataset, and a reader makes up from there for what a killed writer has left undone.
    """

    def __init__(self, environment: Environment, prefix: str) -> None:
        self._environment, self._prefix = environment, prefix
        self._seen: dict[str, Any] = {}  # under a master, each read is a round trip
        try:
            document = json.loads(self._read(LEDGER) or '{"notes": [], "unwritten": {}}')
            self.notes = [Note(**note) for note in document["notes"]]
            self._changes = {
                key: new
                for key, (old, new) in document["unwritten"].items()
                if self._read(key) == old
            }
        except (AttributeError, LookupError, TypeError, ValueError):
            raise InputError(
                f"The dataset {prefix}{LEDGER} is damaged. Delete it, and calibrate again."
            ) from None

    def get(self, key: str) -> Any:
        """Plain data, or None."""
        return self._changes[key] if key in self._changes else self._read(key)

    def put(self, key: str, value: Any) -> None:
        """A worker cannot delete a dataset, so None stands for that."""
        self._changes[key] = plain(value)

    def commit(self) -> None:
        self._write({key: (self._read(key), new) for key, new in self._changes.items()})
        for key, value in self._changes.items():
            self._set(key, np.array(value) if isinstance(value, list) else value)
        self._write({})
        getattr(self._environment, "save_datasets", lambda: None)()

    def _write(self, unwritten: dict[str, Any]) -> None:
        document = {"notes": list(map(asdict, self.notes)), "unwritten": unwritten}
        self._set(LEDGER, json.dumps(document, default=str))

    def _read(self, key: str) -> Any:
        # The record archives the checked values. ARTIQ's own archive would take them unchecked,
        # and one dataset that HDF5 cannot hold costs the whole file.
        if key not in self._seen:
            value = self._environment.get_dataset(self._prefix + key, None, archive=False)
            self._seen[key] = plain(value)
        return self._seen[key]

    def _set(self, key: str, value: Any) -> None:
        self._environment.set_dataset(self._prefix + key, value, persist=True, archive=False)


def plain(value: Any) -> Any:
    """Numbers and lists, as JSON gives them back."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(plain, value)) if isinstance(value, list | tuple) else value
