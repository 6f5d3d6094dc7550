"""The single-ion cross-checks of DCRT: Ramsey contrast and spontaneous decay."""

import math
from dataclasses import replace

import numpy as np

from analysis.dynamics.curves import Curve, mean_score
from analysis.dynamics.data import Data
from analysis.dynamics.fitting import Fit, Parameter, Values, fit_counts
from analysis.dynamics.frequency import RIVAL_COST, find_ringing, rank_fits
from analysis.dynamics.relaxation import (
    TOO_FEW,
    RelaxationResult,
    alias_notices,
    enough,
    fit_notices,
    lifetime,
)
from analysis.errors import InputError

#: Generous bounds on a good apparatus, as priors: the phase error of a pulse in radians, the time
#: for which a detuning acts during the pulses, and the chance of reading a bright ion as dark.
_PHASE_ERROR = 0.2
_PULSE_TIME = 20e-6
_READOUT_ERROR = 0.005
#: The same for a table, whose readout nothing here has checked.
_FOREIGN_READOUT_ERROR = 0.05


def analyze_ramsey(data: Data, samples: int, rng: np.random.Generator) -> RelaxationResult:
    """P = ½ + offset + Re(pattern · contrast · exp(iφ + 2πiΔt − t/T2)) for every setting."""
    waits, counts, states, effects = data.measured()
    pattern = 2 * effects[:, 0, 1, 0] * states[:, 0, 1] + 0j
    if (abs(pattern) < 0.1).any():
        raise InputError("A Ramsey run must prepare and measure on the equator of the sphere.")
    # Phases that are all alike or opposite show no sense of rotation.
    aligned = pattern * abs(pattern[:1]) / pattern[:1]
    signed = not np.allclose(aligned.imag, 0, atol=0.005)
    pattern = pattern if signed else aligned.real
    middle = np.einsum("cii,cii->c", effects[:, 0], states).real
    shots = counts.sum(axis=1)
    signal = counts[:, 0] / shots - middle
    notices = list(data.counts.notices)
    if not enough(waits, counts):
        curve = _contrast(waits, signal, pattern, shots)
        return RelaxationResult("Ramsey", data, (*notices, TOO_FEW), {"coherence": curve})

    def envelope(v: Values, times: np.ndarray) -> np.ndarray:
        return v["contrast"] * np.exp(-v["rate"] * times)

    def model(v: Values) -> np.ndarray:
        fringe = envelope(v, waits) * np.exp(1j * (v["frequency"] * waits + v["phase"]))
        # An imperfect second pulse lets in a little of the population, which decays.
        offset = v["offset"] + v["slope"] * waits / waits.max()
        first = middle + offset + (pattern * fringe).real
        return np.stack([first, 1 - first], axis=-1)

    fits = []
    for start in find_ringing(waits, signal, pattern, 4 * shots)[:-1]:
        width = math.hypot(_PHASE_ERROR, start.frequency * _PULSE_TIME)
        phase = Parameter(float(np.angle(start.amplitude)), width=width)
        if data.record is None:
            # Another lab's fringe may start anywhere. One that does not turn is at its top.
            turns = signed or start.frequency > start.rate
            centre = phase.start if turns else round(phase.start / math.pi) * math.pi
            phase = replace(phase, centre=centre, width=math.pi if turns else width)
        parameters = {
            "rate": Parameter(start.rate, start.rate, low=0),
            "frequency": Parameter(start.frequency, start.rate),
            "contrast": Parameter(min(abs(start.amplitude), 1), width=0.3, centre=1, low=0, high=1),
            "phase": phase,
            "offset": Parameter.near(0, 0.1),
            "slope": Parameter.near(0, 0.05),
        }
        fits.append(fit_counts(model, parameters, counts))
    fit, rivals = rank_fits(fits)
    p_value = fit.p_value(samples, rng)
    t2 = lifetime("T2", lambda v: v["rate"], [fit, *rivals], waits.max(), notices)
    notices += alias_notices(fit, rivals, 1 / math.tau)
    notices += fit_notices(fit, p_value, "drift or slow field noise, which the scan tests for")
    detuning = fit.estimate("frequency").scaled(1 / math.tau)
    if not signed:
        detuning = replace(detuning, value=abs(detuning.value))
        notices.append("With one phase of the second pulse, the sign of the detuning is unknown.")
    turned = pattern * np.exp(1j * (fit["frequency"] * waits + fit["phase"]))
    curve = _contrast(waits, signal, turned, shots).with_fit(fit, envelope, waits.max())
    return RelaxationResult(
        "Ramsey",
        data,
        tuple(notices),
        {"coherence": curve},
        t2=t2,
        detuning=detuning,
        p_value=p_value,
    )


def analyze_decay(data: Data, samples: int, rng: np.random.Generator) -> RelaxationResult:
    """P(|0>) = floor + (top − floor) exp(−t/T1). The floor is near 0 unless the data object."""
    waits, counts, states, effects = data.measured()
    if not np.allclose([states, effects[:, 0]], np.diag([1, 0]), atol=1e-6):
        raise InputError("A decay run must prepare |0> and read it out without further pulses.")
    curve = Curve("population of |0>", waits, *mean_score(counts, np.array([1.0, 0.0])))
    notices = list(data.counts.notices)
    if not enough(waits, counts):
        return RelaxationResult("Decay", data, (*notices, TOO_FEW), {"population": curve})

    def population(v: Values, times: np.ndarray) -> np.ndarray:
        return v["floor"] + (v["top"] - v["floor"]) * np.exp(-v["rate"] * times)

    def model(v: Values) -> np.ndarray:
        dark = population(v, waits)
        return np.stack([dark, 1 - dark], axis=-1)

    rates = np.geomspace(0.01 / waits.max(), 3 / waits[waits > 0].min(), 60)
    misses = np.exp(-rates[:, None] * waits) - curve.values
    rate = rates[(misses**2 @ counts.sum(axis=1)).argmin()]
    parameters = {
        "rate": Parameter(rate, max(rate, 1 / waits.max()), low=0),
        "top": Parameter(0.99, width=0.3, centre=1, high=1),
        "floor": Parameter.near(0, _READOUT_ERROR if data.record else _FOREIGN_READOUT_ERROR),
    }
    fit = _with_floor(fit_counts(model, parameters, counts), notices)
    p_value = fit.p_value(samples, rng)
    t1 = lifetime("T1", lambda v: v["rate"], [fit], waits.max(), notices)
    notices += fit_notices(fit, p_value, "drift, or stray 854 nm light that comes and goes")
    curves = {"population": curve.with_fit(fit, population, waits.max())}
    return RelaxationResult("Decay", data, tuple(notices), curves, t1=t1, p_value=p_value)


def _with_floor(fit: Fit, notices: list[str]) -> Fit:
    free = fit.refit(floor=replace(fit.parameters["floor"], width=math.inf, low=0, high=1))
    if free.cost > fit.cost - RIVAL_COST:
        return fit
    notices.append(f"The population of |0> settles at {free.estimate('floor')}, not at zero.")
    return free


def _contrast(
    waits: np.ndarray, signal: np.ndarray, pattern: np.ndarray, shots: np.ndarray
) -> Curve:
    """The fringe's amplitude in phase with `pattern`. Unlike its size, noise does not bias that."""
    times, group = np.unique(waits, return_inverse=True)
    weights = shots * pattern.real
    power = np.maximum(np.bincount(group, weights * pattern.real), 1e-12)
    values = np.bincount(group, weights * signal) / power
    variances = (np.maximum(0.25 - signal**2, 0) + 0.5 / shots) / shots
    errors = np.sqrt(np.bincount(group, weights**2 * variances)) / power
    shown = power > 0.1
    return Curve("Ramsey contrast", times[shown], values[shown], errors[shown])
