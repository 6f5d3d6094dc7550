"""What the sequencer believes about the trap: each value with its default, limits and meaning."""

import difflib
import math
import re
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np

from analysis.data.record import MAX_IONS
from analysis.errors import InputError
from iontomo.apparatus.model import Apparatus, Need
from iontomo.calibration.former_rf import FORMER_RF

_ZEEMAN = 1.39962449e6 * 4.2  # μB/h times the field of 4.2 G
_PMT_RATE, _PMT_BACKGROUND, _PMT_TIME = 30e3, 1.5e3, 2e-3
_PI_TIMES = (
    *("pi_time", "hide_pi_time", "aux_pi_time", "stark_pi_times"),
    *("addressed_pi_times", "addressed_hide_pi_times", "addressed_aux_pi_times"),
)


class ImpossibleValue(InputError):
    """The calibration value `name` cannot be what it is."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(f"The calibration value {name} {problem}.")
        self.name, self.problem = name, problem


@dataclass(frozen=True)
class Entry:
    """The description of one calibration value."""

    default: Any  #: a number, or a function of the number of ions
    unit: str
    low: float
    high: float
    meaning: str
    measured: bool  #: `calibrate` measures it; the others are choices and wiring
    readout: str | None = None  #: the one detector that needs it
    least_ions: int = 1  #: of a run that needs it
    need: Need | None = None  #: what a bench must have for it to be measured

    @property
    def per_crystal(self) -> bool:
        return callable(self.default)

    def lacking(self, apparatus: Apparatus, ions: int) -> str | None:
        """What the bench lacks to measure the value, in words, or None."""
        if self.readout == "camera" and not apparatus.camera:
            return "a camera"
        # One ion's readout is prepared by the global beam.
        if self.need is None or (self.readout and ions == 1):
            return None
        return apparatus.lacks(self.need, ions)


def _entry(default: Any, unit: str, low: float, high: float, meaning: str) -> Any:
    return field(metadata={"entry": Entry(default, unit, low, high, meaning, False)})


def _measured(default: Any, unit: str, low: float, high: float, meaning: str, **use: Any) -> Any:
    return field(metadata={"entry": Entry(default, unit, low, high, meaning, True, **use)})


def _addressed(default: Callable[[int], tuple[float, ...]], meaning: str) -> Any:
    return _measured(default, "s", 100e-9, 1e-3, meaning, need="addressing")


def _of_ms(default: Any, unit: str, low: float, high: float, meaning: str) -> Any:
    return _measured(default, unit, low, high, meaning, least_ions=2, need="entangling")


def _each(value: float) -> Callable[[int], tuple[float, ...]]:
    return lambda ions: (value,) * ions


def _pmt_thresholds(ions: int) -> tuple[float, ...]:
    """Where the Poisson distributions of n and n + 1 bright ions cross."""
    means = [(_PMT_BACKGROUND + n * _PMT_RATE) * _PMT_TIME for n in range(ions + 1)]
    return tuple(math.floor((high - low) / math.log(high / low)) for low, high in pairwise(means))


def _rois(ions: int) -> tuple[float, ...]:
    centres = (64 + 16 * ion - 8 * (ions - 1) for ion in range(ions))
    return tuple(edge for x in centres for edge in (x - 6, 58, x + 6, 70))


@dataclass(frozen=True)
class Calibration:
    """The values for a string of `ions`. Times are in seconds and frequencies in Hz."""

    ions: int

    # fmt: off
    qubit_frequency: float = _measured(
        0.0, "Hz", -50e6, 50e6, "The qubit line, from the light with the AOMs at their centres")
    hide_splitting: float = _measured(
        -2.00225664 * _ZEEMAN, "Hz", -100e6, 100e6, "The hide line, from the qubit line")
    aux_splitting: float = _measured(
        -2 * 1.2003340 * _ZEEMAN, "Hz", -100e6, 100e6, "The aux line, from the qubit line")
    axial_frequency: float = _of_ms(
        1.2e6, "Hz", 100e3, 10e6, "The axial centre-of-mass mode")

    pi_time: float = _measured(
        5e-6, "s", 100e-9, 1e-3, "Global π time on the qubit line")
    hide_pi_time: float = _measured(
        5e-6, "s", 100e-9, 1e-3, "Global π time on the hide line")
    hide_light_shift: float = _measured(
        0.0, "Hz", -1e6, 1e6, "Shift of the qubit line during a global pulse on the hide line",
        need="synchronisation")
    aux_pi_time: float = _measured(
        5e-6, "s", 100e-9, 1e-3, "Global π time on the aux line")
    addressed_pi_times: tuple[float, ...] = _addressed(
        _each(13e-6), "Addressed π time on the qubit line, for each ion")
    addressed_hide_pi_times: tuple[float, ...] = _addressed(
        lambda ions: (), "The same on the hide line; with none, it scales as in the global beam")
    addressed_aux_pi_times: tuple[float, ...] = _addressed(
        lambda ions: (), "The same on the aux line")
    stark_detuning: float = _entry(
        -30e6, "Hz", -200e6, -1e6, "Of the addressed beam in Z gates, from the qubit line")
    stark_pi_times: tuple[float, ...] = _addressed(
        _each(30e-6), "Duration of Z(π), for each ion")
    ms_time: float = _entry(
        120e-6, "s", 10e-6, 5e-3, "Duration of MS(π/2), which is one loop")
    edge_time: float = _entry(
        2e-6, "s", 0, 50e-6, "Least rise and fall of an MS pulse; 0 plays square pulses")
    ms_amplitude: float = _of_ms(
        lambda ions: math.sqrt(ions) / 5.76, "", 0.001, 0.5, "RF amplitude of each MS tone")
    ms_phase: float = _of_ms(
        0.0, "rad", -math.tau, math.tau, "Added to the phase of every MS gate")
    ms_light_shift: float = _of_ms(
        lambda ions: 0.0, "Hz", -100e3, 100e3,
        "Shift of the qubit line while both MS tones are on at ms_amplitude")
    bell_fidelity: float = _of_ms(
        lambda ions: 0.0, "", 0, 1, "What the last check of the calibration found")
    least_bell_fidelity: float = _entry(
        lambda ions: round(1 - 0.025 * ions, 3), "", 0, 1, "What that check must find")

    pulse_offset: float = _measured(
        0.0, "s", -1e-6, 5e-6, "Dead time: added to each 729 nm pulse")
    aom_settling_time: float = _entry(
        1e-6, "s", 16e-9, 1e-3, "Dark time after each pulse")
    deflector_settling_time: float = _entry(
        15e-6, "s", 0, 1e-3, "From a change of the addressed ion to its pulse")
    event_time: float = _entry(
        1e-6, "s", 0, 10e-6, "Time allowed to the DMA engine for each RTIO event")
    doppler_time: float = _entry(
        2e-3, "s", 50e-6, 0.1, "Doppler cooling, during which the PMT counts the ions")
    sideband_cooling_time: float = _entry(
        4e-3, "s", 0, 0.1, "Sideband cooling on the aux line")
    pumping_time: float = _entry(
        30e-6, "s", 1e-6, 10e-3, "Optical pumping before and after sideband cooling")
    reset_time: float = _entry(
        10e-6, "s", 1e-6, 10e-3, "A σ⁻ or 854 nm pulse within a process")
    mains_delay: float = _entry(
        0.0, "s", 0, 0.1, "From the mains edge to the start of a shot")

    pmt_time: float = _entry(
        _PMT_TIME, "s", 10e-6, 0.1, "Detection by PMT")
    camera_time: float = _entry(
        3e-3, "s", 10e-6, 0.1, "Detection by camera")
    camera_readout_time: float = _entry(
        2e-3, "s", 0, 1, "From the end of an exposure until the camera has sent its frame")
    rois: tuple[float, ...] = _entry(
        _rois, "", 0, 4095, "x0, y0, x1, y1 of each ion's region on the camera")
    pmt_thresholds: tuple[float, ...] = _measured(
        _pmt_thresholds, "", 0, 2e9, "Counts above the nth mean at least n bright ions",
        readout="pmt")
    camera_thresholds: tuple[float, ...] = _measured(
        _each(19), "", 0, 2e9, "Counts above it mean bright, for each ion", readout="camera")
    pmt_confusion: tuple[float, ...] = _measured(
        lambda ions: (), "", 0, 1, "P(read row | true column) of the PMT, row by row",
        readout="pmt", need="addressing")
    camera_confusion: tuple[float, ...] = _measured(
        lambda ions: (), "", 0, 1, "P(read row | true column) of the camera, row by row",
        readout="camera", need="addressing")
    cooling_rate: float = _measured(
        _PMT_RATE, "Hz", 100, 1e8, "PMT count rate of one ion during Doppler cooling")
    cooling_background: float = _measured(
        _PMT_BACKGROUND, "Hz", 0, 1e8, "PMT count rate during Doppler cooling with no ion")
    stale_after: float = _entry(
        12 * 3600.0, "s", 1, 1e9, "The age at which a measured value draws a warning")
    # fmt: on

    def __post_init__(self) -> None:
        for name in ENTRIES:
            object.__setattr__(self, name, self._checked(name))
        if any(low >= high for low, high in pairwise(self.pmt_thresholds)):
            raise ImpossibleValue("pmt_thresholds", f"is {self.pmt_thresholds}, but must rise")
        corners = np.reshape(self.rois, (-1, 2, 2))
        if (corners[:, 0] >= corners[:, 1]).any():
            raise ImpossibleValue("rois", f"is {self.rois}, but each needs x0 < x1 and y0 < y1")
        for readout in ("pmt", "camera"):
            if not np.allclose(self.confusion(readout).sum(axis=0), 1, atol=1e-6):
                raise ImpossibleValue(f"{readout}_confusion", "needs columns that add up to 1")

    @classmethod
    def for_ions(cls, ions: int, values: Mapping[str, Any] | None = None) -> "Calibration":
        """The defaults, with `values` in their place."""
        if not 1 <= ions <= MAX_IONS:
            raise InputError(f"A string has 1 to {MAX_IONS} ions, not {ions}.")
        defaults = {name: _default(name, ions) for name in ENTRIES}
        return cls(ions, **defaults).replaced(values or {})

    def replaced(self, values: Mapping[str, Any]) -> "Calibration":
        for name in values:
            require_known(name)
        return replace(self, **values) if values else self

    def dependents(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The other values that must change with `values`, to go on describing the same trap."""
        moved: dict[str, Any] = {}
        if "ms_amplitude" in values:
            power = (values["ms_amplitude"] / self.ms_amplitude) ** 2
            moved["ms_light_shift"] = self.ms_light_shift * power
        if "pulse_offset" in values:  # a π time holds whatever dead time was not allowed for
            change = values["pulse_offset"] - self.pulse_offset
            for name in _PI_TIMES:
                entry = ENTRIES[name]
                times = np.clip(np.array(getattr(self, name)) - change, entry.low, entry.high)
                moved[name] = times.tolist()
        return {name: value for name, value in moved.items() if name not in values}

    def addressed_times(self, line: str) -> tuple[float, ...]:
        """Each ion's addressed π time on a line."""
        if line == "qubit":
            return self.addressed_pi_times
        factor = getattr(self, f"{line}_pi_time") / self.pi_time
        scaled = tuple(factor * time for time in self.addressed_pi_times)
        return getattr(self, f"addressed_{line}_pi_times") or scaled

    def thresholds(self, readout: str) -> np.ndarray:
        return np.array(getattr(self, f"{readout}_thresholds"))

    def confusion(self, readout: str) -> np.ndarray:
        """The square confusion matrix, with no rows if it has not been measured."""
        values = getattr(self, f"{readout}_confusion")
        return np.reshape(np.array(values, float), (math.isqrt(len(values)),) * 2)

    def describe(self) -> dict[str, Any]:
        return asdict(self)

    def _checked(self, name: str) -> float | tuple[float, ...]:
        entry, given, default = ENTRIES[name], getattr(self, name), _default(name, self.ions)
        try:
            listed = re.findall(r"[^\s,\[\]()]+", given) if isinstance(given, str) else given
            values = np.array(listed, dtype=float).ravel().tolist()
        except (TypeError, ValueError, OverflowError):
            raise ImpossibleValue(name, f"is {reprlib.repr(given)}, not a number") from None
        sizes = {"pmt_confusion": (self.ions + 1) ** 2, "camera_confusion": 4**self.ions}
        size = np.size(default)
        if values and not size:  # it may be left empty
            size = sizes.get(name, self.ions)
        if len(values) != size:
            raise ImpossibleValue(
                name,
                f"needs {size} number{'s' * (size != 1)} for "
                f"{self.ions} ion{'s' * (self.ions != 1)}, and has {len(values)}",
            )
        for value in values:
            if not entry.low <= value <= entry.high:
                limits = f"{entry.low:g} and {entry.high:g} {entry.unit}".strip()
                raise ImpossibleValue(name, f"is {value:g}, but must lie between {limits}")
        return tuple(values) if isinstance(default, tuple) else values[0]


ENTRIES: dict[str, Entry] = {f.name: f.metadata["entry"] for f in fields(Calibration) if f.metadata}


def _default(name: str, ions: int) -> Any:
    entry = ENTRIES[name]
    return entry.default(ions) if entry.per_crystal else entry.default


def require_known(name: str) -> None:
    if name in FORMER_RF:
        key, channels = FORMER_RF[name]
        raise InputError(
            f"{name} is no calibration value. Give the {key} of {', '.join(channels)} in "
            "apparatus.toml."
        )
    if name not in ENTRIES:
        close = difflib.get_close_matches(name, ENTRIES, n=1)
        hint = f"Did you mean {close[0]}?" if close else "docs/calibration.md lists them."
        raise InputError(f"There is no calibration value {name!r}. {hint}")
