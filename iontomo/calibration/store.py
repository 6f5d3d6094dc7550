"""Calibration values as ARTIQ datasets.

A real trap's values are the datasets ``iontomo.calibration.<name>``. Simulated runs read and
write ``iontomo.simulated.calibration.<name>`` and nothing else. Values that depend on the
number of ions have it in their key, as in ``iontomo.calibration.ions2.ms_amplitude``.
"""

import difflib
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
    *("addressed_pi_times", "addressed_hide_pi_times", "addressed_aux_pi_times", "stark_pi_times"),
    *("ms_amplitude", "ms_light_shift", "pmt_thresholds", "camera_thresholds"),
)
#: Calibrations of format 1 did not measure these.
_ADDED = (
    *("pulse_offset", "addressed_hide_pi_times", "addressed_aux_pi_times"),
    *("hide_light_shift", "ms_light_shift"),
)
#: Format 1 kept this for all strings at once. That dataset serves a string that has none.
_ONCE_SHARED = "ms_light_shift"
#: Calibrations of format 2 may hold these, which nothing reads.
_UNUSED = ("residuals", "residual_settings")


def dataset_key(name: str, ions: int, simulated: bool, group: str = "calibration") -> str:
    crystal = f"ions{ions}." if ENTRIES[name].per_crystal else ""
    return f"{_prefix(simulated, group)}{crystal}{name}"


def misspelt(keys: Iterable[str]) -> list[str]:
    """A notice for each dataset that stands among the calibration values and is none."""
    notices, keys = [], set(keys)
    for simulated in (False, True):
        prefix = _prefix(simulated)
        known = {dataset_key(n, i, simulated) for n in ENTRIES for i in range(1, MAX_IONS + 1)}
        for key in sorted(key for key in keys - known if key.startswith(prefix)):
            if key != prefix + _ONCE_SHARED and key.rpartition(".")[2] not in _UNUSED:
                names = sorted(other.removeprefix(prefix) for other in known)
                given = key.removeprefix(prefix)[:100]
                close = [n for n in names if n.rpartition(".")[2] == given.rpartition(".")[2]]
                close = close or difflib.get_close_matches(given, names, n=1)
                hint = f"Did you mean {close[0]}?" if close else "docs/calibration.md lists them."
                notices.append(
                    f"The dataset {key:.150} is no calibration value, and is ignored. {hint}"
                )
    return notices


def _prefix(simulated: bool, group: str = "calibration") -> str:
    return f"iontomo.{'simulated.' * simulated}{group}."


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
        """Make measured values permanent, all or none, and note when they were measured.

        Stored values that depend on them follow, and keep their age.
        """
        checked = Calibration.for_ions(self._ions, values)
        values = {name: getattr(checked, name) for name in values}
        shared = {name: value for name, value in values.items() if not ENTRIES[name].per_crystal}
        stores = [self._of(ions) for ions in range(1, MAX_IONS + 1) if ions != self._ions]
        moved = [(store, store._dependents(shared)) for store in stores]
        for store, changes in [*moved, (self, self._dependents(values) | values)]:
            for name, value in changes.items():
                store._set(name, "calibration", np.array(value) if np.ndim(value) else value)
        for name in values:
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
            and name != "bell_fidelity"
            and not entry.lacking(self._apparatus, self._ions)
            and entry.readout in (None, readout)
            and self._ions >= entry.least_ions
        ]
        estimates = {k: ions for k, (ions, _) in self._estimates(own, stored).items() if k in used}
        unmeasured = [name for name in used if name not in stored and name not in estimates]
        remedy = f"Run calibrate with ions={self._ions}"
        notices = self.strangers()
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
        times = self._stored(stored.keys() & used, "calibrated_at")
        lacked = [name for name in unmeasured if name in _ADDED]
        if self._simulated and lacked and (times or 2 * len(unmeasured) < len(used)):
            notices.append(f"The stored calibration lacks {', '.join(lacked)}. {remedy}.")
        if "bell_fidelity" in stored and own.bell_fidelity < own.least_bell_fidelity:
            notices.append(
                f"The calibration's last check found a Bell fidelity of {own.bell_fidelity:.3f}, "
                f"below least_bell_fidelity. {remedy}."
            )
        if estimates:
            sources = " and ".join(f"ions={n}" for n in sorted(set(estimates.values())))
            notices.append(
                f"Estimated from the calibration with {sources}: {', '.join(estimates)}. "
                f"{remedy} to measure them."
            )
        ages = {
            name: time.time() - float(then)
            for name, then in times.items()
            if isinstance(then, Real) and time.time() - float(then) > own.stale_after
        }
        if ages:
            notices.append(
                f"The calibration is stale, up to {max(ages.values()) / 3600:.1f} hours old: "
                f"{', '.join(sorted(ages))}. {remedy}."
            )
        return notices

    def strangers(self) -> list[str]:
        """Notices of misspelt datasets, where the experiment can list its datasets."""
        keys: set[str] = getattr(self._environment, "dataset_names", set)()
        return misspelt(key for key in keys if key.startswith(_prefix(self._simulated)))

    def _of(self, ions: int) -> "CalibrationStore":
        return CalibrationStore(self._environment, ions, self._simulated, self._apparatus)

    def _dependents(self, values: Mapping[str, Any]) -> dict[str, Any]:
        if not Calibration.for_ions(self._ions).dependents(values):
            return {}
        with suppress(InputError):  # a run on this string reports its impossible value
            moved = self.load().dependents(values)
            return {name: moved[name] for name in self._stored(moved)}
        return {}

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
            theirs = self._of(ions)._stored(wanted)
            for name, value in theirs.items():
                with suppress(ImpossibleValue):  # a run on that string reports it
                    value = getattr(Calibration.for_ions(ions, {name: value}), name)
                    if value != ():
                        estimate = _carried(name, value, ions, own)
                        estimates[name] = ions, getattr(own.replaced({name: estimate}), name)
        return estimates

    def _stored(self, names: Iterable[str] = ENTRIES, group: str = "calibration") -> dict[str, Any]:
        values = {name: self._get(self._key(name, group)) for name in names}
        if values.get(_ONCE_SHARED, 0) is None:
            values[_ONCE_SHARED] = self._get(_prefix(self._simulated, group) + _ONCE_SHARED)
        return {name: value for name, value in values.items() if value is not None}

    def _get(self, key: str) -> Any:
        # The record archives the checked values. ARTIQ's own archive would take them unchecked,
        # and one dataset that HDF5 cannot hold costs the whole file.
        return self._environment.get_dataset(key, None, archive=False)

    def _set(self, name: str, group: str, value: Any) -> None:
        self._environment.set_dataset(self._key(name, group), value, persist=True, archive=False)

    def _key(self, name: str, group: str) -> str:
        return dataset_key(name, self._ions, self._simulated, group)


def _carried(name: str, value: Any, ions: int, own: Calibration) -> Any:
    """What a value that was measured on `ions` suggests for the string of `own`."""
    if name == "ms_amplitude":  # the Lamb-Dicke factor goes with 1/√N
        return value * math.sqrt(own.ions / ions)
    if name == "ms_light_shift":
        return value * own.ions / ions
    if name != "pmt_thresholds":
        return (float(np.mean(value)),) * own.ions
    # The threshold between two peaks lies half-way between their square roots.
    roots = np.sqrt(own.cooling_background / own.cooling_rate + np.arange(MAX_IONS + 1))
    cuts = (roots[1:] + roots[:-1]) ** 2
    return (*value, *np.floor(value[-1] * cuts[ions:] / cuts[ions - 1]))[: own.ions]
