"""The fidelity of an MS gate's Bell or GHZ state to the very state that it should be.

Nothing is fitted, and errors of preparation and readout count. With P the population of all dark
or all bright, and M(φ) the parity after U(π/2, φ), the fidelity on N ions is

    F = P / 2 + Σ_k (-1)^k <M(φ₀ + k π / N)> / 2N,  k = 0 … N - 1.

The scan's points are: no gate; U(π); the state; and its parity at φ₀ + k π / 2N, of which those
with odd k serve only to name a cause. A fidelity fails if it lies over 1σ below `low`.
"""

import math

import numpy as np

from analysis.calibration.scan import Scan, ScanFit, quantity
from analysis.data.record import Record

_READOUT = "preparation and readout. Check the thresholds, the optical pumping and pi_time"
_MOTION = (
    "motion that stays entangled with the ions. Check axial_frequency, the sideband cooling and "
    "the heating rate, and that edge_time is not 0"
)
_ANGLE = "the angle of the gate. Check ms_amplitude, and the beam's power"
_PHASE = "the phase of the gate. Check ms_light_shift, qubit_frequency and ms_phase"
_DEPHASING = "dephasing during the gate. Look for noise of the field or the laser"


def fit_bell(scan: Scan, record: Record) -> ScanFit:
    ions, tally = record.ions, record.tally()
    shots = tally.sum(axis=1)
    if not shots.all():
        return ScanFit("Some points have no shots.")
    bright = np.array(
        [k if record.readout == "pmt" else k.bit_count() for k in range(len(tally.T))]
    )
    shares, odd = tally / shots[:, None], bright % 2 == 1
    state, parities = shares[2], shares[3:] @ np.where(odd, -1, 1)
    variances = (1 - parities**2 + 2 / shots[3:]) / shots[3:]
    signs = (-1) ** np.arange(ions)
    coherence = complex(parities[::2] @ signs, parities[1::2] @ signs) / ions
    both = state[0] + state[-1]
    fidelity = max(float(both + coherence.real) / 2, 0.0)
    spread = (both * (1 - both) + 1 / shots[2]) / shots[2]
    error = math.sqrt(spread + variances[::2].sum() / ions**2) / 2

    problem = None
    if fidelity + error < scan.low:
        readout = 1 - (shares[0, -1] + shares[1, 0]) / 2
        # An exact gate of any angle keeps the parity. On three ions a pulse has mixed it since.
        stray = state[odd].sum() if ions % 2 == 0 else 1 - both
        balanced = 2 * math.sqrt(state[0] * state[-1])
        losses = {
            _READOUT: readout,
            _MOTION: stray - readout,
            _ANGLE: (both - balanced) / 2 + (1 - both - stray),
            _PHASE: (abs(coherence) - coherence.real) / 2,
            _DEPHASING: (balanced - abs(coherence) - readout) / 2,
        }
        problem = (
            f"The fidelity is {quantity(fidelity, '', error)}, and least_bell_fidelity is "
            f"{scan.low:g}. The likeliest cause is {max(losses, key=losses.__getitem__)}."
        )
    x = np.array(scan.x[3:])
    return ScanFit(
        problem,
        {scan.name: fidelity},
        error,
        x,
        parities,
        np.sqrt(variances),
        lambda phase: np.cos(ions * (phase - x[0])),
    )
