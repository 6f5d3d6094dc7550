"""Calibration values as ARTIQ datasets.

A real trap's values are the datasets ``iontomo.calibration.<name>``. Simulated runs read and
write ``iontomo.simulated.calibration.<name>`` and nothing else. Values that depend on the
number of ions have it in their key, as in ``iontomo.calibration.ions2.ms_amplitude``.
"""

import math
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from analysis.errors import InputError
from iontomo.apparatus.loading import standard_apparatus
from iontomo.apparatus.model import Apparatus
from iontomo.calibration.values import ENTRIES, MAX_IONS, STANDARD_RF, Calibration, ImpossibleValue
from iontomo.interfaces import Environment

#: Values that one string of ions takes from another until they are measured on its own.
_CARRIED = (
    *("addressed_pi_times", "stark_pi_times", "ms_amplitude"),
    *("pmt_thresholds", "camera_thresholds"),
)


def dataset_key(name: str, ions: int, simulated: bool, group: str = "calibration") -> str:
    crystal = f"ions{ions}." if ENTRIES[name].per_crystal else ""
    return f"iontomo.{'simulated.' * simulated}{group}.{crystal}{name}"


class CalibrationStore:
    """Reads and writes the calibration of one string of ions through an ARTIQ experiment."""

    def __init__(
        self,
        environment: Environment,
        ions: int,
        simulated: bool,
        apparatus: Apparatus | None = None,
    ) -> None:
        self._apparatus = apparatus or standard_apparatus()
        self._environment = environment
        self._ions = ions
        self._simulated = simulated

    def load(self) -> Calibration:
        """The stored values, then estimates from other strings of ions, then the defaults."""
        stored = self._stored()
        own = self._checked(stored)
        return own.replaced({k: value for k, (_, value) in self._estimates(own, stored).items()})

    def save(self, values: Mapping[str, Any]) -> None:
        """Make measured values permanent, all or none, and note when they were measured."""
        checked = Calibration.for_ions(self._ions, values)
        for name in values:
            value = getattr(checked, name)
            self._set(name, "calibration", np.array(value) if isinstance(value, tuple) else value)
            self._set(name, "calibrated_at", time.time())

    def knows(self, name: str) -> bool:
        """Whether a value can be relied on. The defaults describe the simulator."""
        return self._simulated or bool(self._stored([name]))

    def review(self, readout: str) -> list[str]:
        """Notices about the calibration. Refuses a real trap of which nothing was measured."""
        stored = self._stored()
        own = self._checked(stored)
        # A lab without a camera, or with one ion, need not hear of values that it cannot have.
        used = [
            name
            for name, entry in ENTRIES.items()
            if entry.measured
            and entry.readout in (None, readout)
            and self._ions >= entry.least_ions
        ]
        estimates = {k: ions for k, (ions, _) in self._estimates(own, stored).items() if k in used}
        unmeasured = [name for name in used if name not in stored and name not in estimates]
        remedy = f"Run calibrate with ions={self._ions}"
        notices = []
        if self._simulated and stored:
            notices.append(f"Stored simulated calibration replaces {len(stored)} of the defaults.")
        if self._apparatus.file and (ignored := [name for name in STANDARD_RF if name in stored]):
            notices.append(
                f"apparatus.toml sets the RF, so these are unused: {', '.join(ignored)}."
            )
        if not self._simulated and unmeasured == used:
            raise InputError(
                "This trap has no calibration, and the defaults describe the simulator. "
                f"{remedy} first."
            )
        if not self._simulated and unmeasured:
            notices.append(
                f"Never calibrated, so at their defaults: {', '.join(unmeasured)}. {remedy}."
            )
        if estimates:
            sources = " and ".join(f"ions={n}" for n in sorted(set(estimates.values())))
            notices.append(
                f"Estimated from the calibration with {sources}: {', '.join(estimates)}. "
                f"{remedy} to measure them."
            )
        ages = {
            name: time.time() - float(then)
            for name, then in self._stored(stored.keys() & used, "calibrated_at").items()
            if isinstance(then, Real) and time.time() - float(then) > own.stale_after
        }
        if ages:
            notices.append(
                f"The calibration is stale, up to {max(ages.values()) / 3600:.1f} hours old: "
                f"{', '.join(sorted(ages))}. {remedy}."
            )
        return notices

    def _checked(self, stored: Mapping[str, Any]) -> Calibration:
        try:
            defaults = self._apparatus.calibration_defaults(self._ions)
            return Calibration.for_ions(self._ions, {**defaults, **stored})
        except ImpossibleValue as error:
            key = dataset_key(error.name, self._ions, self._simulated)
            raise InputError(f"{error} Correct it, or delete the dataset {key}.") from None

    def _estimates(self, own: Calibration, stored: Mapping[str, Any]) -> dict[str, tuple[int, Any]]:
        """For what this string lacks: the nearest other string that has it, and the estimate."""
        estimates: dict[str, tuple[int, Any]] = {}
        others = set(range(1, MAX_IONS + 1)) - {self._ions}
        for ions in sorted(others, key=lambda ions: (abs(ions - self._ions), -ions)):
            wanted = [name for name in _CARRIED if name not in stored and name not in estimates]
            theirs = CalibrationStore(self._environment, ions, self._simulated)._stored(wanted)
            for name, value in theirs.items():
                with suppress(ImpossibleValue):  # a run on that string reports it
                    value = getattr(Calibration.for_ions(ions, {name: value}), name)
                    estimate = _carried(name, value, ions, own)
                    estimates[name] = ions, getattr(own.replaced({name: estimate}), name)
        return estimates

    def _stored(self, names: Iterable[str] = ENTRIES, group: str = "calibration") -> dict[str, Any]:
        # The record archives the checked values. ARTIQ's own archive would take them unchecked,
        # and one dataset that HDF5 cannot hold costs the whole file.
        values = {
            name: self._environment.get_dataset(self._key(name, group), None, archive=False)
            for name in names
        }
        return {name: value for name, value in values.items() if value is not None}

    def _set(self, name: str, group: str, value: Any) -> None:
        self._environment.set_dataset(self._key(name, group), value, persist=True, archive=False)

    def _key(self, name: str, group: str) -> str:
        return dataset_key(name, self._ions, self._simulated, group)


def _carried(name: str, value: Any, ions: int, own: Calibration) -> Any:
    """What a value that was measured on `ions` suggests for the string of `own`."""
    if name == "ms_amplitude":  # the Lamb-Dicke factor goes with 1/√N
        return value * math.sqrt(own.ions / ions)
    if name != "pmt_thresholds":
        return (float(np.mean(value)),) * own.ions
    # The threshold between two peaks lies half-way between their square roots.
    roots = np.sqrt(own.cooling_background / own.cooling_rate + np.arange(MAX_IONS + 1))
    cuts = (roots[1:] + roots[:-1]) ** 2
    return (*value, *np.floor(value[-1] * cuts[ions:] / cuts[ions - 1]))[: own.ions]
