"""The steps of a calibration: their order, what each relies on, and their scans."""

import difflib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from analysis.errors import InputError
from iontomo.calibrating import scans
from iontomo.calibrating.scans import FREQUENCIES, PI_TIMES, ScanPlan
from iontomo.calibration.values import ENTRIES, Calibration

__all__ = ["GROUPS", "NEEDS"]

#: Each step is named after the value that it measures, and lists the steps that it relies on.
#: The aux line comes early because sideband cooling uses it.
NEEDS: dict[str, tuple[str, ...]] = {
    "pmt_thresholds": (),
    "camera_thresholds": (),
    "qubit_frequency": ("thresholds",),
    "aux_splitting": ("qubit_frequency",),
    "pi_time": ("qubit_frequency",),
    "aux_pi_time": ("aux_splitting",),
    "hide_splitting": ("pi_time",),
    "hide_pi_time": ("hide_splitting",),
    "addressed_pi_times": ("qubit_frequency",),
    "stark_pi_times": ("pi_time",),
    "axial_frequency": ("qubit_frequency",),
    "ms_amplitude": ("axial_frequency",),
    "ms_phase": ("ms_amplitude", "pi_time"),
    "pmt_confusion": ("pmt_thresholds", "pi_time", "addressed_pi_times"),
    "camera_confusion": ("camera_thresholds", "pi_time", "addressed_pi_times"),
}
GROUPS = {
    "all": tuple(NEEDS),
    "thresholds": ("pmt_thresholds", "camera_thresholds"),
    "frequencies": tuple(FREQUENCIES.values()),
    "pi_times": (*PI_TIMES.values(), "addressed_pi_times"),
    "stark": ("stark_pi_times",),
    "ms": ("axial_frequency", "ms_amplitude", "ms_phase"),
    "confusion": ("pmt_confusion", "camera_confusion"),
}
#: Each Ramsey wait is at most this many times the one before, whose noise must not skip a fringe.
_RAMSEY_RATIO = 6
#: The hide and aux lines are four and five times as sensitive to the field as the qubit line.
_SENSITIVE_SHARE = 1 / 16

Round = Callable[[Calibration], ScanPlan]


@dataclass(frozen=True)
class Options:
    """The arguments of `calibrate`. repository/calibrate.py says what each means."""

    ions: int
    readout: str
    shots: int
    search_span: float
    ramsey_time: float
    amplification: int
    save: bool


def chosen_steps(text: str, options: Options) -> list[str]:
    """The steps that `text` names, in the order in which they must run."""
    chosen: set[str] = set()
    for word in re.findall(r"""[^\s,;+\[\]()'"]+""", str(text).lower()) or [""]:
        if word not in NEEDS and word not in GROUPS:
            close = difflib.get_close_matches(word, [*NEEDS, *GROUPS], n=1)
            hint = f"Did you mean {close[0]}? " if close else ""
            raise InputError(
                f"There is no calibration step {word!r}. {hint}The steps are {', '.join(NEEDS)}; "
                f"the groups are {', '.join(GROUPS)}."
            )
        named = GROUPS.get(word, (word,))
        possible = {step for step in named if not _obstacle(step, options)}
        if not possible:
            raise InputError(f"The step {word} needs {_obstacle(named[0], options)}.")
        chosen |= possible
    return [step for step in NEEDS if step in chosen]


def prerequisites(step: str, options: Options) -> list[str]:
    """Every step that `step` relies on, directly or not, the earliest first."""
    found: set[str] = set()
    for need in NEEDS[step]:
        need = f"{options.readout}_thresholds" if need == "thresholds" else need
        found |= {need, *prerequisites(need, options)}
    return [name for name in NEEDS if name in found]


def measured_values(step: str) -> tuple[str, ...]:
    return (step, "cooling_rate", "cooling_background") if step == "pmt_thresholds" else (step,)


def rounds(step: str, options: Options, calibration: Calibration) -> list[Round]:
    """The scans of a step, from coarse to fine."""
    detector = ENTRIES[step].readout or options.readout
    if step in GROUPS["thresholds"]:
        return [partial(scans.thresholds, detector, options.search_span)]
    if step in GROUPS["confusion"]:
        return [partial(scans.confusion, detector)]
    trains = _ladder(options.amplification)
    for line in FREQUENCIES:
        if step == FREQUENCIES[line]:
            longest = options.ramsey_time * (1 if line == "qubit" else _SENSITIVE_SHARE)
            waits = _ramsey_waits(4 * getattr(calibration, PI_TIMES[line]), longest)
            fringes = [partial(scans.ramsey, line, wait) for wait in waits]
            return [partial(scans.line, line, options.search_span), *fringes]
        if step == PI_TIMES[line]:
            return [partial(scans.rotation, line, None, pulses) for pulses in trains]
    if step in ("addressed_pi_times", "stark_pi_times"):
        beam = "stark" if step == "stark_pi_times" else "qubit"
        ions = range(options.ions)
        return [partial(scans.rotation, beam, ion, pulses) for ion in ions for pulses in trains]
    if step == "axial_frequency":
        return [partial(scans.axial_frequency, n) for n in _ladder(options.amplification // 5)]
    turns = _ladder(options.amplification // 3)
    if step == "ms_phase":
        return [partial(scans.ms_phase, n) for n in ([1] if options.ions % 2 else turns)]
    return [partial(scans.ms_amplitude, n) for n in turns]


def _obstacle(step: str, options: Options) -> str | None:
    if options.ions < ENTRIES[step].least_ions:
        return "at least two ions"
    if ENTRIES[step].readout == "camera" and options.readout != "camera":
        return "readout=camera"
    return None


def _ladder(most: int) -> list[int]:
    """One π rotation, and then the longest odd train of them."""
    longest = most - 1 + most % 2
    return [1, longest] if longest > 1 else [1]


def _ramsey_waits(shortest: float, longest: float) -> list[float]:
    if longest <= shortest:
        return [longest]
    steps = math.ceil(math.log(longest / shortest) / math.log(_RAMSEY_RATIO))
    return np.geomspace(shortest, longest, steps + 1).tolist()
