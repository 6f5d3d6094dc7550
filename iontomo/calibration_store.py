"""Calibration values as ARTIQ datasets.

A real trap's values are the datasets ``iontomo.calibration.<name>``. Simulated runs read and
write ``iontomo.simulated.calibration.<name>`` and nothing else. Values that depend on the
number of ions have it in their key, as in ``iontomo.calibration.ions2.ms_amplitude``.
"""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from analysis.errors import InputError
from iontomo.calibration import ENTRIES, Calibration


def dataset_key(name: str, ions: int, simulated: bool, group: str = "calibration") -> str:
    crystal = f"ions{ions}." if ENTRIES[name].per_crystal else ""
    return f"iontomo.{'simulated.' * simulated}{group}.{crystal}{name}"


class CalibrationStore:
    """Reads and writes the calibration of one string of ions through an ARTIQ experiment."""

    def __init__(self, environment: Any, ions: int, simulated: bool) -> None:
        self._environment = environment
        self._ions = ions
        self._simulated = simulated

    def load(self) -> Calibration:
        return Calibration.for_ions(self._ions, self._stored("calibration"))

    def save(self, values: Mapping[str, Any]) -> None:
        """Make measured values permanent, all or none, and note when they were measured."""
        checked = self.load().replaced(values)
        for name in values:
            value = getattr(checked, name)
            self._set(name, "calibration", np.array(value) if isinstance(value, tuple) else value)
            self._set(name, "calibrated_at", time.time())

    def review(self) -> list[str]:
        """Notices about the calibration. Refuses a real trap of which nothing was measured."""
        stored = self._stored("calibration")
        unmeasured = [name for name, e in ENTRIES.items() if e.measured and name not in stored]
        notices = []
        if self._simulated and stored:
            notices.append(f"Stored simulated calibration replaces {len(stored)} of the defaults.")
        if not self._simulated and not any(ENTRIES[name].measured for name in stored):
            raise InputError(
                "This trap has no calibration, and the defaults describe the simulator. "
                f"Run calibrate with ions={self._ions} first."
            )
        if not self._simulated and unmeasured:
            notices.append(f"Never calibrated, so at their defaults: {', '.join(unmeasured)}.")
        limit = self.load().stale_after
        ages = {
            name: time.time() - then
            for name, then in self._stored("calibrated_at").items()
            if name in stored and isinstance(then, float | int) and time.time() - then > limit
        }
        if ages:
            notices.append(
                f"The calibration is stale, up to {max(ages.values()) / 3600:.1f} hours old: "
                f"{', '.join(ages)}. Run calibrate."
            )
        return notices

    def _stored(self, group: str) -> dict[str, Any]:
        # The record archives the checked values. ARTIQ's own archive would take them unchecked,
        # and one dataset that HDF5 cannot hold costs the whole file.
        values = {
            name: self._environment.get_dataset(self._key(name, group), None, archive=False)
            for name in ENTRIES
        }
        return {name: value for name, value in values.items() if value is not None}

    def _set(self, name: str, group: str, value: Any) -> None:
        self._environment.set_dataset(self._key(name, group), value, persist=True, archive=False)

    def _key(self, name: str, group: str) -> str:
        return dataset_key(name, self._ions, self._simulated, group)
