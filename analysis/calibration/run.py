"""A whole run of `calibrate`, and its form as ARTIQ datasets. See docs/calibration.md."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from itertools import takewhile
from typing import Any

import numpy as np

from analysis.calibration.bell import fit_bell
from analysis.calibration.curves import fit_curve, unfitted
from analysis.calibration.readout import fit_confusion, fit_thresholds
from analysis.calibration.scan import Scan, ScanFit, Value
from analysis.calibration.searches import fit_onset, fit_passes, fit_sidebands
from analysis.data.record import MAX_IONS, PREFIX, Record
from analysis.errors import InputError

#: JSON: the outcome of each step, notices, and the numbers of the scans that were discarded.
CONTENTS = PREFIX + "calibrate"
#: A scan prepares and measures nothing but the computational basis. For four ions, these
#: datasets would say so at the cost of 40 MB, so they are left out.
IMPLIED = ("states", "effects")
STATUSES = ("saved", "measured", "refused", "skipped", "stopped")
_MAX_SCANS, _MAX_POINTS = 200, 1000
_FITS = {
    "thresholds": fit_thresholds,
    "confusion": fit_confusion,
    "onset": fit_onset,
    "passes": fit_passes,
    "sidebands": fit_sidebands,
    "bell": fit_bell,
    "residuals": unfitted,  # in format 2 alone
}


def scan_prefix(index: int) -> str:
    return f"{PREFIX}scan{index}."


def fit_scan(scan: Scan, record: Record) -> ScanFit:
    return _FITS.get(scan.model, fit_curve)(scan, record)


@dataclass(frozen=True)
class StepOutcome:
    """What became of one step. Only "saved" has changed a value that pulses depend on."""

    step: str
    status: str  #: one of `STATUSES`
    reason: str = ""
    values: dict[str, Value] = field(default_factory=dict)
    previous: dict[str, Value] = field(default_factory=dict)

    @property
    def good(self) -> bool:
        return self.status in ("saved", "measured")

    @property
    def notice(self) -> str:
        return f"{self.step} was {self.status}. {self.reason}".strip()


def contents(outcomes: list[StepOutcome], notices: list[str], discarded: list[int]) -> str:
    """The value of the dataset `CONTENTS`."""
    steps = list(map(asdict, outcomes))
    return json.dumps({"steps": steps, "notices": notices, "discarded": discarded})


@dataclass(frozen=True, eq=False)
class CalibrationRun:
    """The steps of a run, and the record of each scan in the order played."""

    outcomes: tuple[StepOutcome, ...]
    records: tuple[Record, ...]
    notices: tuple[str, ...] = ()
    #: Where in `records` the scans stand that did not lead to a value, however good their fits.
    discarded: frozenset[int] = frozenset()

    @classmethod
    def from_datasets(cls, get: Callable[[str], Any]) -> "CalibrationRun":
        """`get` raises KeyError for a missing dataset."""
        try:
            stored = json.loads(get(CONTENTS))
            outcomes = tuple(_outcome(**step) for step in stored["steps"])
            notices = tuple(map(str, stored["notices"]))
            discarded = frozenset(map(int, stored.get("discarded", ())))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
            raise InputError(f"The dataset {CONTENTS} is missing or damaged: {error}") from None
        prefixes = takewhile(lambda p: holds(get, p + "kind"), map(scan_prefix, range(_MAX_SCANS)))
        records = tuple(_record(get, prefix) for prefix in prefixes)
        return cls(outcomes, records, notices, discarded)


def holds(get: Callable[[str], Any], key: str) -> bool:
    try:
        get(key)
    except KeyError:
        return False
    return True


def _outcome(
    step: Any, status: Any, reason: Any, values: Any, previous: Any, **_: Any
) -> StepOutcome:
    if status not in STATUSES:
        raise ValueError(f"a step has the status {status!r}")
    values, previous = (
        {
            name: tuple(map(float, value)) if isinstance(value, list) else float(value)
            for name, value in dict(stored).items()
        }
        for stored in (values, previous)
    )
    return StepOutcome(str(step), status, str(reason), values, previous)


def _record(get: Callable[[str], Any], prefix: str) -> Record:
    def completed(key: str) -> Any:
        name = key.removeprefix(prefix)
        if name not in IMPLIED:
            return get(key)
        points, ions = len(get(prefix + "waits")), len(get(prefix + "thresholds"))
        if points > _MAX_POINTS or ions > MAX_IONS:
            raise InputError(f"The scan {prefix} has {points} points on {ions} ions: too many.")
        outcomes = np.arange(2**ions)
        if get(prefix + "readout") in ("pmt", b"pmt"):
            outcomes = np.array([pattern.bit_count() for pattern in range(2**ions)])
        effects = np.array([np.diag(outcomes == k) for k in range(outcomes[-1] + 1)], float)
        implied = effects if name == "effects" else effects[-1]
        return np.broadcast_to(implied, (points, *implied.shape))

    return Record.from_datasets(completed, prefix)
