"""The calibration of one string of ions: what is kept, and whether a run may rely on it."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from analysis.errors import InputError
from iontomo.apparatus.loading import standard_apparatus
from iontomo.apparatus.model import Apparatus
from iontomo.calibration.conditions import change, conditions
from iontomo.calibration.former_rf import require_carried_over
from iontomo.calibration.ledger import Ledger, Note, plain
from iontomo.calibration.names import GIVEN, ONCE_SHARED, dataset_key, misspelt, prefix, short_key
from iontomo.calibration.needs import needed_values
from iontomo.calibration.values import ENTRIES, MAX_IONS, Calibration, ImpossibleValue
from iontomo.interfaces import Environment
from iontomo.protocols.protocol import Protocol

#: Values for which `calibrate` starts from those of another string of ions.
_CARRIED = (
    *("addressed_pi_times", "addressed_hide_pi_times", "addressed_aux_pi_times", "stark_pi_times"),
    *("ms_amplitude", "ms_light_shift", "pmt_thresholds", "camera_thresholds"),
)


class Kept(NamedTuple):
    """A stored value."""

    value: Any
    at: float | None  #: when it was measured
    note: Note | None  #: None if it was set by hand, or measured in format 1 or 2


@dataclass
class CalibrationStore:
    """Reads and writes the calibration through an ARTIQ experiment's datasets."""

    environment: Environment
    ions: int
    simulated: bool
    apparatus: Apparatus = field(default_factory=standard_apparatus)
    trap: str | None = None  #: the name of a simulated one

    def __post_init__(self) -> None:
        self._given = dict(self.environment.get_dataset(GIVEN, {}, archive=False))

    def require_understood(self) -> None:
        """Refuse a dataset that somebody has set and that would have no effect."""
        ledger, start = self._ledger(), prefix(self.simulated)
        for key, message in misspelt(getattr(self.environment, "dataset_names", set)()).items():
            # A master's list of names lags behind a deletion.
            if key.startswith(f"{start}calibration.") and ledger.get(key[len(start) :]) is not None:
                raise InputError(message)
        require_carried_over(
            lambda key: ledger.get(key[len(start) :]), f"{start}calibration.", self.apparatus
        )

    def load(self) -> Calibration:
        """The best guess at every value, from which `calibrate` starts."""
        return self._loaded(self._ledger(), self._given)

    def for_run(
        self, protocol: Protocol, readout: str, watch: bool
    ) -> tuple[Calibration, list[str]]:
        """The values to play with, and notices. Refuses if the run needs one that is in doubt."""
        ledger, calibration, doubts = self._ledger(), self.load(), self.doubts()
        needed = needed_values(protocol, readout, watch, calibration, self.apparatus)
        kept = {name: each for name, each in self.kept(ledger).items() if name not in self._given}
        thresholds = kept.get("camera_thresholds")
        if readout == "camera" and not (thresholds and thresholds.at):  # which found ions there
            needed.add("rois")
        self._require(needed, doubts)
        notices = []
        if self.simulated and (stored := needed & kept.keys()):
            notices.append(f"Stored simulated calibration replaces {len(stored)} of the defaults.")
        confusion = f"{readout}_confusion"
        if confusion in doubts and calibration.confusion(readout).size:
            calibration = calibration.replaced({confusion: ()})
            notices.append(f"The readout is not corrected. {confusion} {doubts[confusion]}.")
        ages = {name: time.time() - at for name in needed & kept.keys() if (at := kept[name].at)}
        if stale := sorted(name for name, age in ages.items() if age > calibration.stale_after):
            notices.append(
                f"The calibration is stale, up to {max(ages.values()) / 3600:.1f} hours old: "
                f"{', '.join(stale)}. Run calibrate with ions={self.ions}."
            )
        return calibration, notices

    def knows(self, name: str) -> bool:
        """Whether a value can be relied on."""
        return name not in self.doubts()

    def doubts(self) -> dict[str, str]:
        """The values that cannot be relied on. Each reason reads on from the value's name."""
        ledger = self._ledger()
        kept, own = self.kept(ledger), self._loaded(ledger, self._given)
        estimates = self._estimates(ledger, own, kept)
        doubts: dict[str, str] = {}
        for name in ENTRIES.keys() - self._given.keys():
            value, _, note = kept.get(name, Kept(None, None, None))
            now, key = self._conditions(name, own), short_key(name, self.ions)
            failed = any(
                other.failed and (other.dataset, other.value, other.conditions) == (key, value, now)
                for other in ledger.notes
            )
            changed = note and change(note.conditions, now)
            if name == "bell_fidelity":
                passed = note and not (failed or changed)  # within its error
                if name in self._usable(kept) and not passed:
                    doubts |= _below_limit(own)
            elif failed:
                doubts[name] = "failed in the last calibration"
            elif changed:
                doubts[name] = f"was measured {changed}"
            elif name in estimates:
                doubts[name] = f"is known only for ions={estimates[name][0]}"
            # The defaults describe the simulator.
            elif not (name in kept or self.simulated) and (
                ENTRIES[name].measured or name == "rois"
            ):
                doubts[name] = "was neither measured nor given"
        return doubts

    def kept(self, ledger: Ledger | None = None) -> dict[str, Kept]:
        """All that is stored for this string, whatever it was measured on."""
        ledger, found = ledger or self._ledger(), {}
        for name in ENTRIES:
            key = short_key(name, self.ions)
            value = ledger.get(key)
            if value is None and name == ONCE_SHARED:
                value = ledger.get(f"calibration.{name}")
            if value is None:
                continue
            notes = [note for note in ledger.notes if note.dataset == key and not note.failed]
            latest = next((note for note in notes if note.value == value), None)
            own = next((note for note in notes if self._is_ours(note)), latest)
            if latest and own and own is not latest:  # another string has since had the dataset
                found[name] = Kept(own.value, own.at, own)
            else:
                at: Any = ledger.get(short_key(name, self.ions, "calibrated_at"))
                measured = isinstance(at, Real) and (latest or not notes)
                found[name] = Kept(value, at if measured else None, latest)
        return found

    def save(self, values: Mapping[str, Any]) -> None:
        """Make measured values permanent, all or none, with when and on what they were measured.

        Stored values that depend on them follow, and keep their age.
        """
        if not values:
            return
        ledger, after, now = self._ledger(), self.load().replaced(values), time.time()
        values = {name: plain(getattr(after, name)) for name in values}
        self._forget_other_traps(ledger)
        self._move_dependents(ledger, values)
        for name, value in values.items():
            key = short_key(name, self.ions)
            notes = [note for note in ledger.notes if note.dataset == key]
            by_hand = not any(note.value == ledger.get(key) and not note.failed for note in notes)
            for note in notes:
                if by_hand or self._is_ours(note):
                    ledger.notes.remove(note)
            ledger.notes.append(Note(key, value, now, self._conditions(name, after)))
            ledger.put(key, value)
            ledger.put(short_key(name, self.ions, "calibrated_at"), now)
            self._given.pop(name, None)
        ledger.commit()

    def note_failed(self, names: Iterable[str]) -> None:
        """These values are in doubt until they are measured, or changed by hand."""
        ledger, own = self._ledger(), self.load()
        kept = self.kept(ledger)
        for name in names:
            key, now = short_key(name, self.ions), self._conditions(name, own)
            others = (
                n for n in ledger.notes if (n.dataset, n.conditions, n.failed) != (key, now, 1)
            )
            value = kept[name].value if name in kept else None
            ledger.notes = [*others, Note(key, value, time.time(), now, failed=True)]
        ledger.commit()

    def _require(self, needed: set[str], doubts: Mapping[str, str]) -> None:
        by_reason = defaultdict(list)
        for name in ENTRIES:
            if name in needed and name in doubts:
                by_reason[doubts[name]].append(name)
        if not by_reason:
            return
        causes = " ".join(
            f"{'Each of ' * (len(names) > 1)}{', '.join(names)} {reason}."
            for reason, names in by_reason.items()
        )
        remedy = f"Run calibrate with ions={self.ions}, or give the values by hand."
        if "axial_frequency" in needed & doubts.keys() and self.ions == 1:
            remedy += (
                " Sideband cooling uses axial_frequency, which calibrate cannot measure on one "
                "ion: give it, or write sideband_cooling = false in apparatus.toml."
            )
        if self.simulated:
            remedy += " In a folder with no calibration, a simulated trap runs on the defaults."
        raise InputError(f"The calibration does not hold for this run. {causes} {remedy}")

    def _ledger(self) -> Ledger:
        return Ledger(self.environment, prefix(self.simulated))

    def _conditions(self, name: str, calibration: Calibration) -> dict[str, Any]:
        return conditions(name, calibration, self.apparatus, self.trap)

    def _is_ours(self, note: Note) -> bool:
        return note.conditions.get("ions", self.ions) == self.ions

    def _usable(self, kept: Mapping[str, Kept]) -> dict[str, Any]:
        """Another simulated trap's values are worse guesses than the defaults."""
        return {
            name: value
            for name, (value, _, note) in kept.items()
            if not note or note.conditions["trap"] == self.trap
        }

    def _loaded(self, ledger: Ledger, given: Mapping[str, Any]) -> Calibration:
        stored = self._usable(self.kept(ledger)) | dict(given)
        try:
            defaults = self.apparatus.calibration_defaults(self.ions)
            own = Calibration.for_ions(self.ions, defaults | stored)
        except ImpossibleValue as error:
            if error.name in given:
                raise InputError(f"--calibration {error.name} {error.problem}.") from None
            key = dataset_key(error.name, self.ions, self.simulated)
            raise InputError(f"{error} Correct it, or delete the dataset {key}.") from None
        estimates = self._estimates(ledger, own, stored)
        return own.replaced({name: value for name, (_, value) in estimates.items()})

    def _estimates(
        self, ledger: Ledger, own: Calibration, stored: Mapping[str, Any]
    ) -> dict[str, tuple[int, Any]]:
        """For what this string lacks: the nearest other string that has it, and the estimate."""
        estimates: dict[str, tuple[int, Any]] = {}
        others = set(range(1, MAX_IONS + 1)) - {self.ions}
        for ions in sorted(others, key=lambda ions: (abs(ions - self.ions), -ions)):
            for name, value in self._usable(replace(self, ions=ions).kept(ledger)).items():
                if name in _CARRIED and name not in stored and name not in estimates:
                    with suppress(ImpossibleValue):  # a run on that string reports it
                        if (
                            value := getattr(Calibration.for_ions(ions, {name: value}), name)
                        ) != ():
                            estimate = _carried(name, value, ions, own)
                            estimates[name] = ions, getattr(own.replaced({name: estimate}), name)
        return estimates

    def _forget_other_traps(self, ledger: Ledger) -> None:
        for note in [note for note in ledger.notes if note.conditions["trap"] != self.trap]:
            ledger.notes.remove(note)
            if not note.failed and ledger.get(note.dataset) == note.value:
                ledger.put(note.dataset, None)
                ledger.put(note.dataset.replace("calibration", "calibrated_at", 1), None)

    def _move_dependents(self, ledger: Ledger, values: Mapping[str, Any]) -> None:
        shared = {name: value for name, value in values.items() if not ENTRIES[name].per_crystal}
        moves = []
        for ions in range(1, MAX_IONS + 1):
            store, changes = replace(self, ions=ions), values if ions == self.ions else shared
            if not Calibration.for_ions(ions).dependents(changes):
                continue
            with suppress(InputError):  # a run on that string reports its impossible value
                moved, kept = store._loaded(ledger, {}).dependents(changes), store.kept(ledger)
                for name in moved.keys() & kept.keys():
                    key, old = short_key(name, ions), kept[name].value
                    notes = [n for n in ledger.notes if (n.dataset, n.value) == (key, old)]
                    moves.append((key, ledger.get(key) in (old, None), notes, plain(moved[name])))
        for key, in_dataset, notes, new in moves:
            if in_dataset:
                ledger.put(key, new)
            for note in notes:
                note.value = new


def _below_limit(own: Calibration) -> dict[str, str]:
    found, least = own.bell_fidelity, own.least_bell_fidelity
    reason = f"was {found:.3f} in the last check, below the least_bell_fidelity of {least:g}"
    return {"bell_fidelity": reason} if found < least else {}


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
