"""The scans of a calibration, as circuits with a description of what they measure.

Each is planned from the calibration as the scans before it have left it. A coarse scan finds a
value within a wide range. A fine one repeats a gate, which multiplies its error by the repeats
and divides the capture range by as much.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import pi

import numpy as np

from analysis.calibration.scan import Scan, quantity
from analysis.errors import InputError
from iontomo.calibration.values import ENTRIES, Calibration
from iontomo.gates import MS, Circuit, Pulse, Transfer, U, UnphasedPulse, Wait, Z
from iontomo.protocols.protocol import Configuration
from iontomo.pulses.compiler import cooling_window

FREQUENCIES = {"qubit": "qubit_frequency", "hide": "hide_splitting", "aux": "aux_splitting"}
PI_TIMES = {"qubit": "pi_time", "hide": "hide_pi_time", "aux": "aux_pi_time"}
#: A fine scan covers one period. A value farther than this from its middle may be the next one's.
CAPTURE = 0.4
#: The capture ranges of the coarse scans, as factors on the value that they start from.
PI_TIME_RANGE, MS_RANGE = (0.4, 2.5), (0.65, 1.55)
#: That of the axial mode, in units of 1 / ms_time.
AXIAL_RANGE = 2.5
MAX_LINE_POINTS = 201
_PERIOD = np.linspace(-0.5, 0.5, 9)
_MOVED = "Look for drift or noise, or lower amplification."


@dataclass(frozen=True)
class ScanPlan:
    """A scan, and what to play for each of its points."""

    scan: Scan
    configurations: Sequence[Configuration]
    readout: str | None = None  #: the run's own if None
    shots: int = 1  #: a factor on the run's shots


def thresholds(readout: str, span: float, calibration: Calibration) -> ScanPlan:
    """No pulse, and pulses that shelve a varying share of the ions.

    Nothing is calibrated yet, so most shots drive a comb of frequencies across the search span.
    """
    pi_time = calibration.pi_time
    comb = _detunings(span, 0.5 / pi_time)
    circuits: list[Circuit] = [(), (U(pi / 2),), (U(pi),)]
    for index, area in enumerate(np.linspace(0.3, 1.3, 13)):
        # Steps of the golden angle never repeat a pattern of phases.
        phases = 2.4 * index * np.arange(len(comb))
        circuits.append(tuple(map(UnphasedPulse, [area * pi_time] * len(comb), phases, comb)))
    detector = "PMT" if readout == "pmt" else "Camera"
    scan = Scan(
        f"{readout}_thresholds",
        f"{detector} counts",
        "thresholds",
        tuple(range(len(circuits))),
        duration=cooling_window(calibration),
        remedy=(
            f"Check that the trap holds {calibration.ions} ion{'s' * (calibration.ions > 1)}, and "
            "that qubit_frequency is within search_span of the line. Then check the detection "
            f"light{' and the rois' * (readout == 'camera')}, or lengthen {readout}_time."
        ),
    )
    return _plan(scan, circuits, readout)


def confusion(readout: str, calibration: Calibration) -> ScanPlan:
    """Each pattern of bright ions, or for the PMT each number of them."""
    ions = calibration.ions
    patterns = range(2**ions) if readout == "camera" else [2**n - 1 for n in range(ions + 1)]
    labels = [f"{pattern:0{ions}b}" for pattern in patterns]
    configurations = []
    for label in labels:
        mostly_dark = 2 * label.count("0") > ions
        circuit: Circuit = (U(pi),) * mostly_dark
        for ion, bit in enumerate(label):
            if (bit == "1") == mostly_dark:
                # Three π pulses a third of a turn apart flip the ion and cancel on its neighbours.
                circuit += tuple(Transfer("qubit", pi, k * math.tau / 3, ion) for k in range(3))
        configurations.append(Configuration(label, process=circuit))
    scan = Scan(
        f"{readout}_confusion",
        f"{'PMT' if readout == 'pmt' else 'Camera'} errors",
        "confusion",
        tuple(range(len(labels))),
        remedy="Calibrate the thresholds and the π times, and check the addressing.",
    )
    return ScanPlan(scan, configurations, readout, shots=max(40 // len(labels), 8))


def line(name: str, span: float, calibration: Calibration) -> ScanPlan:
    """One π pulse at each frequency."""
    value = FREQUENCIES[name]
    centre, duration = getattr(calibration, value), getattr(calibration, PI_TIMES[name])
    detunings = _detunings(span + 0.2 / duration, 0.2 / duration)
    scan = Scan(
        value,
        f"{name.capitalize()} line",
        "line",
        tuple(centre + detunings),
        "Hz",
        duration=duration,
        low=centre - span,
        high=centre + span,
        bright=name == "hide",
        remedy=f"Widen search_span, or set {value} and {PI_TIMES[name]} nearer by hand."
        + " Sideband cooling uses this line, so repeat the later steps too." * (name == "aux"),
    )
    return _plan(scan, [(*_enter(name), Pulse(duration, 0, d, line=name)) for d in detunings])


def ramsey(name: str, wait: float, calibration: Calibration) -> ScanPlan:
    """The central Ramsey fringe, whose top is on resonance whatever the pulse areas."""
    value, half = FREQUENCIES[name], Transfer(name, pi / 2)
    pulses = 2 / pi * getattr(calibration, PI_TIMES[name]) + calibration.aom_settling_time
    scan = _fringe(
        value,
        f"{name.capitalize()} line, Ramsey {quantity(float(f'{wait:.2g}'), 's')}",
        getattr(calibration, value),
        1 / (wait + pulses),
        bright=name == "hide",
        remedy="Look for drift or field noise, try mains_trigger, or shorten ramsey_time.",
    )
    return _varied(scan, (*_enter(name), half, Wait(wait), half))


def rotation(name: str, ion: int | None, pulses: int, calibration: Calibration) -> ScanPlan:
    """Rabi flops over four π times if `pulses` is 1, or else a train of that many π pulses.

    `name` is a line, or "stark" for the Z gate.
    """
    if ion is None:
        value, title = PI_TIMES[name], f"{name.capitalize()} π time"
        guess = getattr(calibration, value)
    else:
        kind = "stark" if name == "stark" else "addressed"
        value, title = f"{kind}_pi_times", f"{kind.capitalize()} π time, ion {ion}"
        guess = getattr(calibration, value)[ion]
    if pulses == 1:
        shares = 4 * np.linspace(0, 1, 17) ** 1.3  # uneven, so that fast flops do not alias
        low, high = PI_TIME_RANGE
        check = "the cooling" if ion is None else "its aim at the ion"
        remedy = f"Check the beam's power and {check}, or set {value} nearer by hand."
    else:
        shares = 1 + 2 * _PERIOD / pulses
        low, high = 1 - 2 * CAPTURE / pulses, 1 + 2 * CAPTURE / pulses
        title, remedy = f"{title}, {pulses} pulses", _MOVED
    scan = Scan(
        value,
        title,
        "rotation",
        tuple(guess * shares),
        "s",
        scale=pulses,
        low=guess * low,
        high=guess * high,
        ion=ion,
        bright=name == "hide",
        remedy=remedy,
    )
    if name != "stark" or ion is None:
        trains = [(Transfer(name, pi * share, ion=ion),) * pulses for share in shares]
        return _plan(scan, [(*_enter(name), *train) for train in trains])
    return _plan(scan, [_stark_echo(ion, share, pulses, calibration) for share in shares])


def axial_frequency(loops: int, calibration: Calibration) -> ScanPlan:
    """One MS gate of that many loops. Only if they close does it keep the parity of the ions."""
    guess, spacing = calibration.axial_frequency, 1 / calibration.ms_time
    if loops == 1:  # the tones meet the sidebands one spacing below the mode
        x, reach = guess + spacing * np.linspace(-4.5, 3, 31), AXIAL_RANGE * spacing
        remedy = "Check the cooling, or set axial_frequency and ms_amplitude nearer by hand."
    else:
        x, reach = guess + spacing / loops * _PERIOD, CAPTURE * spacing / loops
        remedy = f"Check the cooling. {_MOVED}"
    scan = Scan(
        "axial_frequency",
        f"Axial mode, {loops} loop{'s' * (loops > 1)}",
        "loops",
        tuple(x),
        "Hz",
        scale=loops,
        duration=calibration.ms_time,
        low=guess - reach,
        high=guess + reach,
        height=0.5,
        remedy=remedy,
    )
    return replace(_varied(scan, (MS(loops * pi / 2),)), shots=2 if loops == 1 else 5)


def ms_amplitude(turns: int, calibration: Calibration) -> ScanPlan:
    """2 × `turns` MS(π/2) gates, which for an odd number of turns leave the most ions dark."""
    guess, limit = calibration.ms_amplitude, ENTRIES["ms_amplitude"].high
    if turns == 1:
        low, high = (guess * factor for factor in MS_RANGE)
        x = np.linspace(0.4 * guess, min(1.6 * guess, limit), 13)
        remedy = "Check axial_frequency and the cooling, or set ms_amplitude nearer by hand."
    else:
        # Three ions repeat after half the angle of two or four.
        period = (1 if calibration.ions % 2 else 2) / turns
        low, high = (guess / math.sqrt(1 + sign * CAPTURE * period) for sign in (1, -1))
        x = guess * np.sqrt(1 + period * _PERIOD)
        x -= max(x[-1] - limit, 0)
        remedy = f"Check axial_frequency and the cooling. {_MOVED}"
    scan = Scan(
        "ms_amplitude",
        f"MS amplitude, {2 * turns} gates",
        "twist",
        tuple(np.minimum(x, limit)),
        scale=2 * turns,
        low=low,
        high=high,
        height=0.5 if calibration.ions % 2 else 1.0,
        remedy=remedy,
    )
    # The peak is lower on three ions, and narrower on four.
    return replace(_varied(scan, (MS(pi / 2),) * 2 * turns), shots=1 + 2 * (calibration.ions > 2))


def ms_phase(turns: int, calibration: Calibration) -> ScanPlan:
    """Ions that point along the axis of an MS gate stay as they are, and return to bright.

    On an even number of ions, MS(π) turns each by π about that axis. Followed by U(π), it turns
    them about z by twice the phase between the two gates, and repeats add up. On three ions
    MS(π) does nothing, which leaves one MS(π/2) and more shots.
    """
    odd = calibration.ions % 2
    core = (MS(pi / 2),) if odd else (MS(pi / 2), MS(pi / 2), U(pi)) * turns
    scan = _fringe(
        "ms_phase",
        "MS phase" + f", {2 * turns} gates" * (not odd),
        0.0 if turns == 1 else calibration.ms_phase,
        pi / turns,
        bright=True,
        remedy=f"Check that the Urukul is synchronised. {_MOVED}",
        periodic=turns == 1,
        height=0.5 if odd else 1.0,
    )
    plan = _varied(scan, (U(pi / 2, pi / 2), *core, U(pi / 2, -pi / 2)))
    return replace(plan, shots=8 if odd else 1)


def _stark_echo(ion: int, share: float, pulses: int, calibration: Calibration) -> Circuit:
    """Z gates in one arm of a spin echo, which cancels a detuning. Other ions end bright."""
    parts = math.ceil(share / 1.5) or 1  # Z(θ) takes θ modulo 2π
    gates = (Z(pi * share / parts, ion),) * parts * pulses
    arm = share * pulses * calibration.stark_pi_times[ion]
    arm += len(gates) * (calibration.aom_settling_time + calibration.pulse_offset)
    return (U(pi / 2), *gates, U(pi), Wait(arm), U(pi / 2))


def _fringe(
    name: str,
    title: str,
    centre: float,
    period: float,
    bright: bool,
    remedy: str,
    periodic: bool = False,
    height: float = 1.0,
) -> Scan:
    reach = 0.0 if periodic else CAPTURE * period
    x, unit = tuple(centre + period * _PERIOD), ENTRIES[name].unit
    return Scan(
        name,
        title,
        "fringe",
        x,
        unit,
        scale=period,
        low=centre - reach,
        high=centre + reach,
        height=height,
        bright=bright,
        remedy=remedy,
    )


def _enter(name: str) -> Circuit:
    """The hide line starts from |0>, and the others from |1>."""
    return (U(pi),) if name == "hide" else ()


def _detunings(span: float, step: float) -> np.ndarray:
    each_side = max(math.ceil(span / step - 1e-9), 4)
    if 2 * each_side + 1 > MAX_LINE_POINTS:
        raise InputError(
            f"A line this narrow needs {2 * each_side + 1} points across search_span, and the "
            f"limit is {MAX_LINE_POINTS}. Lower search_span."
        )
    return step * np.arange(-each_side, each_side + 1)


def _plan(scan: Scan, circuits: Iterable[Circuit], readout: str | None = None) -> ScanPlan:
    points = zip(scan.x, circuits, strict=True)
    return ScanPlan(
        scan, [Configuration(f"{x:.10g}", process=gates) for x, gates in points], readout
    )


def _varied(scan: Scan, circuit: Circuit) -> ScanPlan:
    """One circuit, with the calibration value itself set to each point of the scan."""
    return ScanPlan(
        scan,
        [Configuration(f"{x:.10g}", process=circuit, calibration={scan.name: x}) for x in scan.x],
    )
