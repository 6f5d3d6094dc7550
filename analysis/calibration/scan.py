"""One scan of a calibration: what was asked of the trap, and what the counts answer."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from analysis.data.record import Record
from analysis.errors import InputError

#: The record of a scan holds its description as JSON among its arguments, under this name.
ARGUMENT = "scan"
MODELS = (
    *("line", "fringe", "rotation", "twist", "loops"),
    *("thresholds", "confusion", "onset", "passes", "sidebands", "bell", "residuals"),
)

Value = float | tuple[float, ...]

_PREFIXES = {
    "s": (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)),
    "Hz": (("MHz", 1e6), ("kHz", 1e3), ("Hz", 1.0)),
}


@dataclass(frozen=True)
class Scan:
    """Configuration k of the scan's record tries the setting x[k] for the value `name`."""

    name: str
    title: str
    model: str  #: one of `MODELS`; `analysis.calibration.run` has the fit of each
    x: tuple[float, ...]
    unit: str = ""
    scale: float = 1.0  #: the model's known constant
    duration: float = 0.0  #: of the pulse, loop or counter gate, where the model needs it
    low: float = 0.0  #: the capture range; a fringe whose value is periodic has none
    high: float = 0.0
    height: float = 1.0  #: of the curve on an ideal trap
    ion: int | None = None  #: the one ion that is driven
    bright: bool = False  #: the model describes the bright ions instead of the dark ones
    remedy: str = ""  #: what to do if the fit is refused

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def of(cls, record: Record) -> "Scan":
        try:
            stored = json.loads(record.settings["arguments"][ARGUMENT])
            scan = cls(**{f.name: _READERS.get(f.name, str)(stored[f.name]) for f in fields(cls)})
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
            scan = None
        if scan is None or not scan._describes(record):
            raise InputError("The stored run is inconsistent: a scan's description is damaged.")
        return scan

    def _describes(self, record: Record) -> bool:
        return (
            self.model in MODELS
            and len(self.x) == len(record.labels) > 1
            and all(
                map(
                    math.isfinite,
                    (*self.x, self.scale, self.duration, self.low, self.high, self.height),
                )
            )
            and min(self.scale, self.height) > 0
            and (self.duration > 0 or self.model not in ("line", "loops", "thresholds"))
            and (0 < self.low < self.high or self.model not in ("rotation", "twist"))
            and (len(self.x) == record.effects.shape[1] or self.model != "confusion")
            and (len(self.x) == 3 + 2 * record.ions or self.model != "bell")
            and (min(self.x[1:]) > 0 or self.model != "onset")
            and (len(set(self.x)) > 1 or self.model != "passes")
            and self.ion in (None, *range(record.ions))
        )


_READERS: dict[str, Callable[[Any], Any]] = {
    "x": lambda values: tuple(map(float, values)),
    **dict.fromkeys(("scale", "duration", "low", "high", "height"), float),
    "ion": lambda ion: None if ion is None else int(ion),
    "bright": bool,
}


def _nothing() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class ScanFit:
    """The points of a scan and what they give. With a `problem`, the values must not be used."""

    problem: str | None = None  #: in a whole sentence
    values: dict[str, Value] = field(default_factory=dict)
    error: float = math.nan  #: 1σ of the scan's own value, from projection noise
    x: np.ndarray = field(default_factory=_nothing)
    y: np.ndarray = field(default_factory=_nothing)
    y_error: np.ndarray = field(default_factory=_nothing)
    curve: Callable[[np.ndarray], np.ndarray] = np.zeros_like


def display_unit(size: float, unit: str) -> tuple[str, float]:
    """The unit in which a quantity of that size reads best, and its worth in `unit`."""
    choices = _PREFIXES.get(unit, ((unit, 1.0),))
    return next((choice for choice in choices if abs(size) >= choice[1]), choices[-1])


def quantity(value: float, unit: str, error: float = math.nan) -> str:
    name, worth = display_unit(value, unit)
    if not 0 < error < math.inf:
        return f"{value / worth:.6g} {name}".strip()
    digits = min(max(0, 1 - math.floor(math.log10(error / worth))), 9)
    return f"{value / worth:.{digits}f} ± {error / worth:.{digits}f} {name}".strip()
