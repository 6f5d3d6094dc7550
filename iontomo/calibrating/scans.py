"""The scans of a calibration, as circuits with a description of what they measure.

Each is planned from the calibration as the scans before it have left it. A coarse scan finds a
value within a wide range. A fine one repeats a gate, which multiplies its error by the repeats
and divides the capture range by as much.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import pi

import numpy as np

from analysis.calibration.scan import Scan, quantity
from analysis.errors import InputError
from iontomo.calibration.values import ENTRIES, Calibration
from iontomo.gates import Circuit, Pulse, Transfer, U, UnphasedPulse, Wait, Z
from iontomo.protocols.protocol import Configuration
from iontomo.pulses.compiler import cooling_window

FREQUENCIES = {"qubit": "qubit_frequency", "hide": "hide_splitting", "aux": "aux_splitting"}
PI_TIMES = {"qubit": "pi_time", "hide": "hide_pi_time", "aux": "aux_pi_time"}
ADDRESSED = {
    "aux": "addressed_aux_pi_times",
    "hide": "addressed_hide_pi_times",
    "qubit": "addressed_pi_times",
    "stark": "stark_pi_times",
}
#: A fine scan covers one period. A value farther than this from its middle may be the next one's.
CAPTURE = 0.4
#: The capture range of Rabi flops, as factors on the π time that they start from.
PI_TIME_RANGE = (0.4, 2.5)
MAX_LINE_POINTS = 201
#: Sideband cooling heats, if an AOM is not as described.
UNCOOLED = {"sideband_cooling_time": 0.0}
PERIOD = np.linspace(-0.5, 0.5, 9)
MOVED = "Look for drift or noise, or lower amplification."


@dataclass(frozen=True)
class ScanPlan:
    """A scan, and what to play for each of its points."""

    scan: Scan
    configurations: Sequence[Configuration]
    readout: str | None = None  #: the run's own if None
    shots: float = 1  #: a factor on the run's shots
    least_shots: int = 10


def thresholds(readout: str, span: float, calibration: Calibration) -> ScanPlan:
    """No pulse, and pulses that shelve a varying share of the ions.

    Nothing is calibrated yet, so most shots drive a comb of frequencies across the search span.
    """
    circuits: list[Circuit] = [(), (U(pi / 2),), (U(pi),)]
    for index, area in enumerate(np.linspace(0.3, 1.3, 13)):
        circuits.append(comb(span, calibration.pi_time, area, index))
    detector = "PMT" if readout == "pmt" else "Camera"
    scan = Scan(
        f"{readout}_thresholds",
        f"{detector} counts",
        "thresholds",
        tuple(range(len(circuits))),
        duration=cooling_window(calibration),
        remedy=(
            f"Check that the trap holds {calibration.ions} ion{'s' * (calibration.ions > 1)}, and "
            "that qubit_frequency is within search_span of the line. If it should be, suspect the "
            "passes of the global beam's AOMs in apparatus.toml. Then check the detection "
            f"light{' and the rois' * (readout == 'camera')}, or lengthen {readout}_time."
        ),
    )
    return _uncooled(planned(scan, circuits, readout))


def _uncooled(plan: ScanPlan) -> ScanPlan:
    shots = [replace(shot, calibration=UNCOOLED) for shot in plan.configurations]
    return replace(plan, configurations=shots)


def comb(span: float, pi_time: float, area: float, pattern: int) -> tuple[UnphasedPulse, ...]:
    """Pulses of `area` π, one of which is near any line within `span`."""
    # Steps of the golden angle never repeat a pattern of phases.
    teeth = enumerate(_detunings(span, 0.5 / pi_time).tolist())
    return tuple(UnphasedPulse(area * pi_time, 2.4 * pattern * k, tooth) for k, tooth in teeth)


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
        height=0.5,  # the line may be weak
        bright=name == "hide",
        remedy=f"Widen search_span, or set {value} and {PI_TIMES[name]} nearer by hand."
        + " If that fails, suspect the passes of the global beam's AOMs." * (name == "qubit")
        + " Sideband cooling uses this line, so repeat the later steps too." * (name == "aux"),
    )
    plan = planned(scan, [(*_enter(name), Pulse(duration, 0, d, line=name)) for d in detunings])
    return _uncooled(plan) if name == "qubit" else plan  # the AOMs are tested after this scan


def known_line(name: str, span: float, calibration: Calibration) -> ScanPlan:
    """`line`, where the π time is known and few shots will do."""
    plan = line(name, span, calibration)
    return replace(plan, scan=replace(plan.scan, height=1.0), shots=0.36, least_shots=18)


def sidebands(name: str, calibration: Calibration) -> ScanPlan:
    """No light, and then pulses too short for the line, where a carrier would be if it is none."""
    value, pi_time = FREQUENCIES[name], getattr(calibration, PI_TIMES[name])
    mode, offset = calibration.axial_frequency, getattr(calibration, value) * (name != "qubit")
    above = mode * np.linspace(0.5, 2, min(math.ceil(0.75 * mode * pi_time) + 1, 40))
    points = [(0.0, 0.0), *product((*-above[::-1], *above), (pi_time / 4, pi_time / 8))]
    scan = Scan(
        "sidebands",
        f"{name.capitalize()} line, neighbours",
        "sidebands",
        tuple(float(detuning) for detuning, _ in points),
        "Hz",
        bright=name == "hide",
        remedy=f"Move {value} there by hand.",
    )
    # Played as the aux line, they need no range of the last AOM and leave the pumping as it is.
    configurations = [
        Configuration(
            f"{detuning:.0f}, {quantity(duration, 's')}",
            process=(*_enter(name), *(UnphasedPulse(duration, line="aux"),) * bool(duration)),
            calibration={"aux_splitting": offset + detuning} | UNCOOLED,
        )
        for detuning, duration in points
    ]
    return ScanPlan(scan, configurations, shots=0.5, least_shots=25)


def unpumped_hide_line(span: float, calibration: Calibration) -> ScanPlan:
    """For a bench that pumps on this line: the half of the ions in S(+1/2) goes dark on it."""
    plan = line("hide", span, calibration)
    unpumped = {"pumping_time": ENTRIES["pumping_time"].low} | UNCOOLED
    return ScanPlan(
        replace(plan.scan, title="Hide line, unpumped", bright=False, height=0.25),
        [replace(c, process=c.process[-1:], calibration=unpumped) for c in plan.configurations],
        shots=3,
    )


def ramsey(name: str, wait: float, calibration: Calibration) -> ScanPlan:
    """The central Ramsey fringe, whose top is on resonance whatever the pulse areas."""
    value, half = FREQUENCIES[name], Transfer(name, pi / 2)
    pulses = 2 / pi * getattr(calibration, PI_TIMES[name]) + calibration.aom_settling_time
    scan = fringe(
        value,
        f"{name.capitalize()} line, Ramsey {quantity(float(f'{wait:.2g}'), 's')}",
        getattr(calibration, value),
        1 / (wait + pulses),
        bright=name == "hide",
        remedy="Look for drift or field noise, try mains_trigger, or shorten ramsey_time.",
    )
    return varied(scan, (*_enter(name), half, Wait(wait), half), calibration)


def onset(name: str, ion: int | None, calibration: Calibration) -> ScanPlan:
    """Pulses that double in length, for a π time that may be far off. See `rotation`."""
    value, title, guess = _subject(name, ion, calibration)
    shares = np.array([0, *2.0 ** np.arange(-5 if name == "stark" else -4, 3)])
    scan = Scan(
        value,
        f"{title}, search",
        "onset",
        tuple(guess * shares),
        "s",
        ion=ion,
        bright=name == "hide",
        remedy=_power_remedy(value, ion),
    )
    circuits = [_flop(name, ion, share, 1, calibration) for share in shares]
    return replace(planned(scan, circuits), shots=0.5, least_shots=20)  # one point decides


def rotation(name: str, ion: int | None, pulses: int, calibration: Calibration) -> ScanPlan:
    """Rabi flops over four π times if `pulses` is 1, or else a train of that many π pulses.

    `name` is a line, or "stark" for the Z gate.
    """
    value, title, guess = _subject(name, ion, calibration)
    if pulses == 1:
        shares = 4 * np.linspace(0, 1, 17) ** 1.3  # uneven, so that fast flops do not alias
        low, high = PI_TIME_RANGE
        remedy = _power_remedy(value, ion)
    else:
        shares = 1 + 2 * PERIOD / pulses
        low, high = 1 - 2 * CAPTURE / pulses, 1 + 2 * CAPTURE / pulses
        title, remedy = f"{title}, {pulses} pulses", MOVED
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
    return planned(scan, [_flop(name, ion, share, pulses, calibration) for share in shares])


def pulse_offset(pieces: int, calibration: Calibration) -> ScanPlan:
    """So many π/2 pulses, undone by one long pulse. What is left is the dead time of the others.

    The top of the fringe does not depend on the π time.
    """
    piece, guess = calibration.pi_time / 2, calibration.pulse_offset
    scan = fringe(
        "pulse_offset",
        f"Dead time, {pieces} pulses",
        guess,
        2 * calibration.pi_time / (pieces - 1),
        bright=True,
        remedy=f"Set pulse_offset nearer by hand. {MOVED}",
    )
    longer = np.array(scan.x) - guess
    return planned(
        scan, [(Pulse(piece + x),) * pieces + (Pulse(pieces * piece + x, pi),) for x in longer]
    )


def hide_light_shift(pairs: int, share: float, calibration: Calibration) -> ScanPlan:
    """A Ramsey fringe of the qubit, whose |0> is hidden and brought back so many times.

    Each pulse is that share of a π pulse.
    """
    scan = fringe(
        "hide_light_shift",
        f"Hide light shift, {2 * pairs} {'short ' * (share < 1)}pulses",
        calibration.hide_light_shift,
        1 / (2 * pairs * share * calibration.hide_pi_time),
        bright=False,
        remedy=f"Set hide_light_shift nearer by hand. {MOVED}",
    )
    hidden = (Transfer("hide", share * pi), Transfer("hide", share * pi, pi)) * pairs
    return varied(scan, (U(pi / 2), *hidden, U(pi / 2)), calibration)


def _subject(name: str, ion: int | None, calibration: Calibration) -> tuple[str, str, float]:
    """The calibration value that holds a π time, its title, and what it is now."""
    if ion is None:
        return PI_TIMES[name], f"{name.capitalize()} π time", getattr(calibration, PI_TIMES[name])
    value = ADDRESSED[name]
    title = value.removesuffix("_pi_times").replace("_", " ").capitalize()
    return value, f"{title} π time, ion {ion}", addressed_times(name, calibration)[ion]


def addressed_times(name: str, calibration: Calibration) -> tuple[float, ...]:
    return calibration.stark_pi_times if name == "stark" else calibration.addressed_times(name)


def _flop(name: str, ion: int | None, share: float, pulses: int, believed: Calibration) -> Circuit:
    if name == "stark" and ion is not None:
        return _stark_echo(ion, share, pulses, believed)
    return (*_enter(name), *(Transfer(name, pi * share, ion=ion),) * pulses)


def _power_remedy(value: str, ion: int | None) -> str:
    check = "the cooling" if ion is None else "its aim at the ion"
    return f"Check the beam's power and {check}, or set {value} nearer by hand."


def _stark_echo(ion: int, share: float, pulses: int, calibration: Calibration) -> Circuit:
    """Z gates in one arm of a spin echo, which cancels a detuning. Other ions end bright."""
    parts = math.ceil(share / 1.5) or 1  # Z(θ) takes θ modulo 2π
    gates = (Z(pi * share / parts, ion),) * parts * pulses
    arm = share * pulses * calibration.stark_pi_times[ion]
    arm += len(gates) * (calibration.aom_settling_time + calibration.pulse_offset)
    return (U(pi / 2), *gates, U(pi), Wait(arm), U(pi / 2))


def fringe(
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
    x, unit = tuple(centre + period * PERIOD), ENTRIES[name].unit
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


def planned(scan: Scan, circuits: Iterable[Circuit], readout: str | None = None) -> ScanPlan:
    points = zip(scan.x, circuits, strict=True)
    return ScanPlan(
        scan, [Configuration(f"{x:.10g}", process=gates) for x, gates in points], readout
    )


def varied(scan: Scan, circuit: Circuit, calibration: Calibration) -> ScanPlan:
    """One circuit, with the calibration value itself set to each point of the scan."""
    settings = [{scan.name: x} | calibration.dependents({scan.name: x}) for x in scan.x]
    return ScanPlan(
        scan,
        [Configuration(f"{s[scan.name]:.10g}", process=circuit, calibration=s) for s in settings],
    )
