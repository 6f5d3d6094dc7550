"""The steps of a calibration: their order, what each relies on, and their scans."""

import difflib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from analysis.errors import InputError
from iontomo.apparatus.model import Apparatus, Lacking
from iontomo.calibrating import ms_scans, scans
from iontomo.calibrating.scans import ADDRESSED, FREQUENCIES, PI_TIMES, ScanPlan
from iontomo.calibration.values import ENTRIES, Calibration

__all__ = ["GROUPS", "NEEDS"]

#: Each step is named after the value that it measures, and lists the steps that it relies on.
#: The aux line comes early because sideband cooling uses it.
NEEDS: dict[str, tuple[str, ...]] = {
    "pmt_thresholds": (),
    "camera_thresholds": (),
    "qubit_frequency": ("thresholds",),
    "aux_splitting": ("qubit_frequency",),
    "pulse_offset": ("qubit_frequency",),
    "aux_pi_time": ("aux_splitting",),
    "pi_time": ("qubit_frequency",),
    "hide_splitting": ("pi_time",),
    "hide_pi_time": ("hide_splitting",),
    "hide_light_shift": ("hide_pi_time",),
    "addressed_pi_times": ("qubit_frequency",),
    "addressed_aux_pi_times": ("aux_splitting",),
    "addressed_hide_pi_times": ("hide_splitting",),
    "stark_pi_times": ("pi_time",),
    "ms_light_shift": ("pi_time",),
    "axial_frequency": ("ms_light_shift",),
    "ms_amplitude": ("axial_frequency",),
    "ms_phase": ("ms_amplitude", "pi_time"),
    "pmt_confusion": ("pmt_thresholds", "pi_time", "addressed_pi_times"),
    "camera_confusion": ("camera_thresholds", "pi_time", "addressed_pi_times"),
    "bell_fidelity": ("ms_phase",),
}
GROUPS = {
    "all": tuple(NEEDS),
    "short": (
        *(*FREQUENCIES.values(), "pi_time", "addressed_pi_times", "stark_pi_times"),
        *("ms_light_shift", "axial_frequency", "ms_amplitude", "bell_fidelity"),
    ),
    "thresholds": ("pmt_thresholds", "camera_thresholds"),
    "frequencies": tuple(FREQUENCIES.values()),
    "pi_times": ("pulse_offset", *PI_TIMES.values(), *(ADDRESSED[line] for line in PI_TIMES)),
    "stark": ("stark_pi_times",),
    "ms": ("ms_light_shift", "axial_frequency", "ms_amplitude", "ms_phase", "bell_fidelity"),
    "confusion": ("pmt_confusion", "camera_confusion"),
}
#: A step would give a wrong value, with a good fit, if one of these were off. So a run checks
#: those that it does not calibrate, and those that they lean on in turn.
_LEANS_ON: dict[str, tuple[str, ...]] = {
    **{step: (FREQUENCIES[line],) for line, step in PI_TIMES.items()},
    **{ADDRESSED[line]: (FREQUENCIES[line],) for line in PI_TIMES},
    **dict.fromkeys(
        ("aux_splitting", "hide_splitting", "pulse_offset", "stark_pi_times", "ms_light_shift"),
        ("qubit_frequency",),
    ),
    "hide_light_shift": ("hide_splitting",),
    "axial_frequency": ("ms_light_shift",),
    "ms_amplitude": ("axial_frequency",),
    "ms_phase": ("ms_light_shift",),
    **dict.fromkeys(GROUPS["confusion"], ("pi_time", "addressed_pi_times")),
}
_ALSO_MEASURED = {"pmt_thresholds": ("cooling_rate", "cooling_background")}
#: The short form's factor on the shots, unless a scan's signal is weak.
_SHORT_SHOTS = 0.26
#: The short form looks for a line so far to either side, in units of 1 / its π time.
_SHORT_SPAN = 0.6
#: Each Ramsey wait is at most this many times the one before, whose noise must not skip a fringe.
_RAMSEY_RATIO = 6
#: The first Ramsey wait in π times. After a line scan, it must capture the error of a weak line.
_FIRST_WAIT = 2
#: The hide and aux lines are four and five times as sensitive to the field as the qubit line.
_SENSITIVE_SHARE = 1 / 16
#: Two fringes with periods in this ratio share no top among the three to either side of their
#: common one. They must agree to that share of a period.
_UNLIKE, _AGREEMENT = 1.38, 0.14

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


def chosen_steps(
    text: str, options: Options, apparatus: Apparatus | None = None
) -> tuple[list[str], list[str]]:
    """The steps that `text` names, in the order in which they must run, and notices."""
    chosen: set[str] = set()
    lacking: dict[str, str] = {}
    words = _words(text)
    for word in words:
        if word not in NEEDS and word not in GROUPS:
            close = difflib.get_close_matches(word, [*NEEDS, *GROUPS], n=1)
            hint = f"Did you mean {close[0]}? " if close else ""
            raise InputError(
                f"There is no calibration step {word!r}. {hint}The steps are {', '.join(NEEDS)}; "
                f"the groups are {', '.join(GROUPS)}."
            )
        named = GROUPS.get(word, (word,))
        possible = [step for step in named if not _obstacle(step, options)]
        if not possible:
            raise InputError(f"The step {word} needs {_obstacle(named[0], options)}.")
        for step in possible:
            if apparatus and (missing := ENTRIES[step].lacking(apparatus, options.ions)):
                lacking[step] = missing
        if lacking.keys() >= set(possible):
            raise Lacking(
                f"This bench cannot play the step {word}: it lacks {lacking[possible[0]]}."
            )
        chosen |= set(possible) - lacking.keys()
    order = [step for step in NEEDS if step in chosen]
    if apparatus and apparatus.lacks("sigma_light"):  # it pumps on the hide line
        early = (*GROUPS["thresholds"], "qubit_frequency", "hide_splitting")
        order.sort(key=lambda step: step not in early)
    notices = [
        f"Left out, as the bench lacks {missing}: "
        f"{', '.join(step for step in NEEDS if lacking.get(step) == missing)}."
        for missing in dict.fromkeys(lacking.values())
    ]
    return order, notices


def shortened_steps(text: str) -> set[str]:
    """The steps that `text` asks for in their short form alone."""
    words = _words(text)
    whole = {step for word in words if word != "short" for step in GROUPS.get(word, (word,))}
    return set(GROUPS["short"]) - whole if "short" in words else set()


def prerequisites(step: str, options: Options) -> list[str]:
    """Every step that `step` relies on, directly or not, the earliest first."""
    found: set[str] = set()
    for need in NEEDS[step]:
        need = f"{options.readout}_thresholds" if need == "thresholds" else need
        found |= {need, *prerequisites(need, options)}
    return [name for name in NEEDS if name in found]


def leaned_on(step: str, options: Options) -> list[str]:
    """Every value that would bias `step`, directly or not, the earliest first."""
    found = {name for need in _LEANS_ON.get(step, ()) for name in (need, *leaned_on(need, options))}
    if options.ions == 1:  # whose readout is prepared by the global beam
        found.discard("addressed_pi_times")
    return [name for name in NEEDS if name in found]


def measured_values(step: str) -> tuple[str, ...]:
    return (step, *_ALSO_MEASURED.get(step, ()))


def rounds(
    step: str, options: Options, calibration: Calibration, apparatus: Apparatus
) -> list[Round]:
    """The scans of a step, from coarse to fine.

    The first cannot mistake one fringe for another, or else the first two have unlike periods.
    """
    detector, most = ENTRIES[step].readout or options.readout, options.amplification
    if step in GROUPS["thresholds"]:
        return [partial(scans.thresholds, detector, options.search_span)]
    if step in GROUPS["confusion"]:
        return [partial(scans.confusion, detector)]
    for line in FREQUENCIES:
        if step == FREQUENCIES[line]:
            return _line_rounds(line, options, calibration, bool(apparatus.lacks("sigma_light")))
        if step == PI_TIMES[line]:
            return _flops(line, None, most)
    for name, value in ADDRESSED.items():
        if step == value:  # the hide and aux lines serve the dampings, for which 1% is enough
            longest = most if name in ("qubit", "stark") else 1
            return [scan for ion in range(options.ions) for scan in _flops(name, ion, longest)]
    match step:
        case "pulse_offset":
            pieces = [n for n in (most - 2, 2 * most + 1) if n > 5]
            pair = _vernier(*(partial(scans.pulse_offset, n) for n in (4, 5)))
            fine = [partial(scans.pulse_offset, n) for n in pieces]
            return [*_flops("qubit", None, 1), *pair, *fine]
        case "hide_light_shift":
            first, *fine = (partial(scans.hide_light_shift, n, 1) for n in _ladder(most // 3))
            return [*_vernier(partial(scans.hide_light_shift, 1, 1 / _UNLIKE), first), *fine]
        case "ms_light_shift":
            pair = _vernier(*(partial(ms_scans.ms_light_shift, 2, k) for k in (1, _UNLIKE)))
            loops = sorted({8, max(2 * most + 2, 8)})
            return [*pair, *(partial(ms_scans.ms_light_shift, n, 1) for n in loops)]
        case "axial_frequency":
            return [partial(ms_scans.axial_frequency, n) for n in _ladder(most // 5)]
        case "ms_amplitude":
            return [partial(ms_scans.ms_amplitude, n) for n in _ladder(most // 3)]
        case "ms_phase":
            turns = [1] if options.ions % 2 else _ladder(most // 3)
            return [partial(ms_scans.ms_phase, n) for n in turns]
    return [ms_scans.bell_state]


def short_rounds(
    step: str, options: Options, calibration: Calibration, apparatus: Apparatus
) -> list[Round]:
    """Fewer scans with fewer shots, for a value that has only drifted."""
    full = rounds(step, options, calibration, apparatus)
    ions = range(options.ions)
    for line, value in FREQUENCIES.items():
        if step == value:
            span = _SHORT_SPAN / getattr(calibration, PI_TIMES[line])
            fringes = _fringes(line, options, calibration)
            return [partial(scans.known_line, line, span), *_briefly(*fringes)]
    match step:
        case "pi_time":
            return _briefly(*_flops("qubit", None, max(options.amplification, 3))[1:])
        case "addressed_pi_times":
            return _briefly(*(scan for ion in ions for scan in _flops("qubit", ion, 3)[1:]))
        case "stark_pi_times":
            return _briefly(*(scan for ion in ions for scan in _flops("stark", ion, 7)[1:]))
        case "axial_frequency":
            fine = partial(ms_scans.axial_frequency, 2)
            return _briefly(full[0], shots=0.6) + _briefly(fine, shots=3)
        case "ms_amplitude":
            return _briefly(full[0]) + _briefly(partial(ms_scans.ms_amplitude, 3), shots=1.3)
    return _briefly(*full)


def _briefly(*planned: Round, shots: float = _SHORT_SHOTS) -> list[Round]:
    return [partial(_with_shots, plan_for, shots) for plan_for in planned]


def _with_shots(plan_for: Round, shots: float, calibration: Calibration) -> ScanPlan:
    return replace(plan_for(calibration), shots=shots)


def _vernier(first: Round, second: Round) -> list[Round]:
    """Two fringes of unlike periods, which agree closely only at their common top."""

    def strictly(calibration: Calibration) -> ScanPlan:
        plan = second(calibration)
        centre, reach = (plan.scan.low + plan.scan.high) / 2, _AGREEMENT * plan.scan.scale
        return replace(plan, scan=replace(plan.scan, low=centre - reach, high=centre + reach))

    return [first, strictly]


def _line_rounds(
    line: str, options: Options, calibration: Calibration, pumps_by_hide_line: bool
) -> list[Round]:
    found: list[Round] = [
        partial(scans.line, line, options.search_span),
        partial(scans.onset, line, None),
        partial(scans.sidebands, line),
        *_fringes(line, options, calibration),
    ]
    if pumps_by_hide_line and line == "qubit":
        return [partial(_half_pumped, plan_for) for plan_for in found]
    if pumps_by_hide_line and line == "hide":
        unpumped = partial(scans.unpumped_hide_line, options.search_span)
        return [unpumped, partial(scans.onset, "qubit", None), *found[1:]]
    return found


def _half_pumped(plan_for: Round, calibration: Calibration) -> ScanPlan:
    """Until the lines are found, only half of the ions may start in |1>."""
    plan = plan_for(calibration)
    return replace(plan, scan=replace(plan.scan, height=plan.scan.height / 2), shots=3 * plan.shots)


def _fringes(line: str, options: Options, calibration: Calibration) -> list[Round]:
    longest = options.ramsey_time * (1 if line == "qubit" else _SENSITIVE_SHARE)
    waits = _ramsey_waits(_FIRST_WAIT * getattr(calibration, PI_TIMES[line]), longest)
    return [partial(scans.ramsey, line, wait) for wait in waits]


def _flops(name: str, ion: int | None, most: int) -> list[Round]:
    trains: list[Round] = [partial(scans.rotation, name, ion, pulses) for pulses in _ladder(most)]
    if most > 7:  # a dead time moves the top of a train more than it does a flop, even by a fringe
        trains.insert(1, partial(_with_shots, partial(scans.rotation, name, ion, 3), 0.5))
    return [partial(scans.onset, name, ion), *trains]


def _words(text: str) -> list[str]:
    return re.findall(r"""[^\s,;+\[\]()'"]+""", str(text).lower()) or [""]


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
