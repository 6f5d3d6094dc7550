"""The scans that calibrate the MS gate, and the check of its Bell state."""

import cmath
import math
from dataclasses import replace
from math import pi

import numpy as np

from analysis.calibration.scan import Scan
from iontomo.calibrating.scans import CAPTURE, MOVED, PERIOD, ScanPlan, fringe, varied
from iontomo.calibration.values import ENTRIES, Calibration
from iontomo.gates import MS, Circuit, U, Wait, unitary
from iontomo.protocols.protocol import Configuration
from iontomo.pulses.light import flash_of

#: The capture range of the amplitude, as factors on the value that it starts from.
MS_RANGE = (0.65, 1.55)
#: That of the axial mode, in units of 1 / ms_time.
AXIAL_RANGE = 2.5
#: The light shift is measured with the tones so many times farther from the sidebands.
_FARTHER = 8


def ms_light_shift(loops: int, stretch: float, calibration: Calibration) -> ScanPlan:
    """Both tones in one arm of a spin echo, too far from the sidebands to entangle much.

    They spend half of the `loops` on either side of the sidebands, which undoes the rest. So the
    result does not depend on the other values of the gate. Each loop is `stretch` times as long as
    it need be.
    """
    loop = max(calibration.ms_time / _FARTHER, ENTRIES["ms_time"].low, 4 * calibration.edge_time)
    loop *= stretch
    far = {"ms_time": loop}
    gates = MS(loops * pi / 4), MS(-loops * pi / 4)
    one_hertz = calibration.replaced(far | {"ms_light_shift": 1})
    flashes = [flash for gate in gates if (flash := flash_of(gate, one_hertz))]
    per_hertz, guess = sum(flash.qubit_phase for flash in flashes), calibration.ms_light_shift
    arm = sum(seconds for flash in flashes for seconds, _ in flash.envelope)
    scan = fringe(
        "ms_light_shift",
        f"MS light shift, {loops * loop * 1e6:.0f} µs",
        guess,
        math.tau / per_hertz,
        bright=True,
        remedy=f"Check that both tones are on, or set ms_light_shift nearer by hand. {MOVED}",
    )
    configurations = []
    for x in scan.x:
        phi = per_hertz * (x - guess)  # as later pulses would have it, were x the light shift
        echo = (U(pi / 2), *gates, U(pi, phi), Wait(arm), U(pi / 2, phi))
        configurations.append(Configuration(f"{x:.10g}", process=echo, calibration=far))
    return ScanPlan(scan, configurations)


def axial_frequency(loops: int, calibration: Calibration) -> ScanPlan:
    """One MS gate of that many loops. Only if they close does it keep the parity of the ions."""
    guess, spacing = calibration.axial_frequency, 1 / calibration.ms_time
    if loops == 1:  # the tones meet the sidebands one spacing below the mode
        x, reach = guess + spacing * np.linspace(-4.5, 3, 31), AXIAL_RANGE * spacing
        remedy = "Check the cooling, or set axial_frequency and ms_amplitude nearer by hand."
    else:
        x, reach = guess + spacing / loops * PERIOD, CAPTURE * spacing / loops
        remedy = f"{MOVED} Check the cooling, or set ms_amplitude nearer by hand."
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
    return replace(varied(scan, (MS(loops * pi / 2),), calibration), shots=2 if loops == 1 else 5)


def ms_amplitude(turns: int, calibration: Calibration) -> ScanPlan:
    """2 × `turns` MS(π/2) gates, which for an odd number of turns leave the most ions dark."""
    guess, limit = calibration.ms_amplitude, ENTRIES["ms_amplitude"].high
    if turns == 1:
        low, high = (guess * factor for factor in MS_RANGE)
        x = np.linspace(0.4 * guess, min(1.6 * guess, limit), 13)
        remedy = (
            "Check axial_frequency and the cooling. If the beam is too weak, raise ms_time; "
            "otherwise set ms_amplitude nearer by hand."
        )
    else:
        # Three ions repeat after half the angle of two or four.
        period = (1 if calibration.ions % 2 else 2) / turns
        low, high = (guess / math.sqrt(1 + sign * CAPTURE * period) for sign in (1, -1))
        x = guess * np.sqrt(1 + period * PERIOD)
        x -= max(x[-1] - limit, 0)
        remedy = f"Check axial_frequency and the cooling. {MOVED}"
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
    return replace(
        varied(scan, (MS(pi / 2),) * 2 * turns, calibration), shots=1 + 2 * (calibration.ions > 2)
    )


def ms_phase(turns: int, calibration: Calibration) -> ScanPlan:
    """Ions that point along the axis of an MS gate stay as they are, and return to bright.

    On an even number of ions, MS(π) turns each by π about that axis. Followed by U(π), it turns
    them about z by twice the phase between the two gates, and repeats add up. On three ions
    MS(π) does nothing, which leaves one MS(π/2) and more shots.
    """
    odd = calibration.ions % 2
    core = (MS(pi / 2),) if odd else (MS(pi / 2), MS(pi / 2), U(pi)) * turns
    scan = fringe(
        "ms_phase",
        "MS phase" + f", {2 * turns} gates" * (not odd),
        0.0 if turns == 1 else calibration.ms_phase,
        pi / turns,
        bright=True,
        remedy=f"Check that the Urukul is synchronised. {MOVED}",
        periodic=turns == 1,
        height=0.5 if odd else 1.0,
    )
    plan = varied(scan, (U(pi / 2, pi / 2), *core, U(pi / 2, -pi / 2)), calibration)
    return replace(plan, shots=8 if odd else 1)


def bell_state(calibration: Calibration) -> ScanPlan:
    """The points of `analysis.calibration.bell`."""
    ions = calibration.ions
    state: Circuit = (MS(pi / 2), *(U(pi / 2),) * (ions % 2))
    ket = unitary(state, ions)[:, -1]
    # After U(π/2, φ), the parity is that of σ at φ + π/2 on every ion.
    best = cmath.phase(ket[-1] / ket[0]) / ions - pi / 2
    phases = best + pi / (2 * ions) * np.arange(2 * ions)
    configurations = [
        Configuration("bright", weight=2),
        Configuration("dark", process=(U(pi),), weight=2),
        Configuration("state", process=state, weight=12),
    ]
    for k, phi in enumerate(phases.tolist()):
        weight = (4 if k % 2 else 12) / ions
        configurations.append(
            Configuration(f"{phi:.4f}", process=(*state, U(pi / 2, phi)), weight=weight)
        )
    title = "Bell state" if ions == 2 else "GHZ state"
    least = calibration.least_bell_fidelity
    scan = Scan("bell_fidelity", title, "bell", (0, 0, 0, *phases), low=least, high=1)
    return ScanPlan(scan, configurations)
