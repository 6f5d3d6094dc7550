"""T2 of one ion and the shape of its decay, from a Ramsey fringe."""

import math
from dataclasses import replace

import numpy as np

from analysis.dynamics.curves import Curve
from analysis.dynamics.data import Data
from analysis.dynamics.fitting import Fit, Parameter, Values, fit_counts
from analysis.dynamics.frequency import RIVAL_COST, Ringing, find_ringing, rank_fits
from analysis.dynamics.relaxation import (
    TOO_FEW,
    RelaxationResult,
    alias_notices,
    enough,
    fit_notices,
    lifetime,
    time_text,
)
from analysis.dynamics.shapes import (
    NO_SHAPE,
    SWING_COST,
    Shape,
    fading,
    inverse_time,
    shape_summary,
)
from analysis.errors import InputError

#: Generous bounds on a good apparatus, as priors: the phase error of a pulse in radians, and the
#: time for which a detuning acts during the pulses.
_PHASE_ERROR = 0.2
_PULSE_TIME = 20e-6


def analyze_ramsey(data: Data, samples: int, rng: np.random.Generator) -> RelaxationResult:
    return fit_ramsey(data, samples, rng)[0]


def fit_ramsey(
    data: Data, samples: int, rng: np.random.Generator
) -> tuple[RelaxationResult, Fit | None]:
    """The result, and if it has a T2, the fit in which the shape of the decay is free."""
    fringe, notices = _Fringe(data), list(data.counts.notices)
    if not enough(fringe.waits, fringe.counts):
        curves = {"coherence": fringe.contrast(0.0, 0.0)}
        unknown = shape_summary(None)
        result = RelaxationResult(
            "Ramsey", data, (*notices, TOO_FEW), curves, extra_summary=unknown
        )
        return result, None
    fit, rivals = fringe.fit()
    free = _with_spread(fit)
    if free.cost < fit.cost - RIVAL_COST:
        fit, rivals = rank_fits([free, *map(_with_spread, rivals)])
        free = fit
    p_value, longest = fit.p_value(samples, rng), fringe.waits.max()
    shape = Shape(fit, lambda v: v, fit["spread"] > 0, p_value)
    t2 = lifetime("T2", shape.inverse_t2, [fit, *rivals], longest, notices)
    beating = _beating(free)
    if beating and beating.cost < free.cost - SWING_COST:
        shape.name, shape.noise, shape.fast_t2 = NO_SHAPE, None, None
        notices.append(_beat_notice(beating))
    notices += shape.notices() if t2 else []
    if t2 and shape.noise and beating and beating.cost < free.cost + SWING_COST:
        notices.append(
            f"Two frequencies {beating['beat'] / math.tau:.0f} Hz apart fit as well as slow noise "
            "does. More shots tell the two apart."
        )
    notices += alias_notices(fit, rivals, 1 / math.tau)
    notices += fit_notices(fit, p_value, "drift, or a field that takes a few distinct values")
    detuning = fit.estimate("frequency").scaled(1 / math.tau)
    if not fringe.signed:
        detuning = replace(detuning, value=abs(detuning.value))
        notices.append("With one phase of the second pulse, the sign of the detuning is unknown.")
    curve = fringe.contrast(fit["frequency"], fit["phase"]).with_fit(fit, _envelope, longest)
    shown = shape if t2 or shape.name == NO_SHAPE else None
    result = RelaxationResult(
        "Ramsey",
        data,
        tuple(notices),
        {"coherence": curve},
        t2=t2,
        detuning=detuning if t2 or not _may_be_noise(fit, longest) else None,
        p_value=p_value,
        extra_summary=shape_summary(shown),
        extra_rows=shown.rows() if shown else (),
    )
    return result, free if t2 else None


def _envelope(v: Values, times: np.ndarray) -> np.ndarray:
    return v["contrast"] * fading(v, times) * np.cos(v["beat"] * times / 2)


def _with_spread(fit: Fit) -> Fit:
    return fit.refit(spread=Parameter(0, fit.parameters["rate"].scale ** 2))


def _may_be_noise(fit: Fit, longest: float) -> bool:
    """Whether a frequency that looks sharp is hardly better than none. A few shots give such."""
    rate = replace(fit.parameters["rate"], start=1 / longest)
    still = fit.refit(frequency=Parameter.fixed(0), rate=rate)
    found = fit.estimate("frequency")
    return abs(found.value) > 3 * found.error and still.cost < fit.cost + 2 * RIVAL_COST


def _beating(shaped: Fit) -> Fit | None:
    """If the decay is steeper than an exponential, its fit by two frequencies."""
    spread = shaped.estimate("spread")
    if spread.value < 2 * spread.error:
        return None
    speed = shaped.estimate(inverse_time).value
    return shaped.refit(
        spread=Parameter.fixed(0),
        beat=Parameter(2 * math.sqrt(spread.value), speed, low=0),
        rate=Parameter(max(shaped["rate"], speed / 5), speed, low=0),
    )


def _beat_notice(fit: Fit) -> str:
    rate, alone = fit.estimate("rate"), ""
    if rate.value > 4 * rate.error:
        alone = f" Each alone has a T2 of {time_text(rate.inverse())}."
    return (
        "The decay is neither exponential nor Gaussian: the contrast swings through zero, as with "
        f"two frequencies {fit.estimate('beat').scaled(1 / math.tau):Hz} apart. T2 only says how "
        f"soon it first fades.{alone} Look for a field or a laser that jumps, or try mains_trigger."
    )


class _Fringe:
    """P = middle + offset + Re(pattern · envelope · exp(iφ + 2πiΔt)) for every setting."""

    def __init__(self, data: Data) -> None:
        self.waits, self.counts, states, effects = data.measured()
        pattern = 2 * effects[:, 0, 1, 0] * states[:, 0, 1] + 0j
        if (abs(pattern) < 0.1).any():
            raise InputError("A Ramsey run must prepare and measure on the equator of the sphere.")
        # Phases that are all alike or opposite show no sense of rotation.
        aligned = pattern * abs(pattern[:1]) / pattern[:1]
        self.signed = not np.allclose(aligned.imag, 0, atol=0.005)
        self._pattern = pattern if self.signed else aligned.real
        self._middle = np.einsum("cii,cii->c", effects[:, 0], states).real
        self._shots = self.counts.sum(axis=1)
        self._signal = self.counts[:, 0] / self._shots - self._middle
        self._foreign = data.record is None

    def fit(self) -> tuple[Fit, list[Fit]]:
        """The best exponential decay, and its rivals."""
        starts = find_ringing(self.waits, self._signal, self._pattern, 4 * self._shots)[:-1]
        return rank_fits([fit_counts(self._model, self._start(s), self.counts) for s in starts])

    def contrast(self, frequency: float, phase: float) -> Curve:
        """The amplitude in phase with the fitted fringe. Noise would bias its size."""
        pattern = (self._pattern * np.exp(1j * (frequency * self.waits + phase))).real
        times, group = np.unique(self.waits, return_inverse=True)
        weights = self._shots * pattern
        power = np.maximum(np.bincount(group, weights * pattern), 1e-12)
        values = np.bincount(group, weights * self._signal) / power
        variances = (np.maximum(0.25 - self._signal**2, 0) + 0.5 / self._shots) / self._shots
        errors = np.sqrt(np.bincount(group, weights**2 * variances)) / power
        shown = power > 0.1
        return Curve("Ramsey contrast", times[shown], values[shown], errors[shown])

    def _model(self, v: Values) -> np.ndarray:
        waits = self.waits
        fringe = _envelope(v, waits) * np.exp(1j * (v["frequency"] * waits + v["phase"]))
        # An imperfect second pulse lets in a little of the population, which decays.
        offset = v["offset"] + v["slope"] * waits / waits.max()
        first = self._middle + offset + (self._pattern * fringe).real
        return np.stack([first, 1 - first], axis=-1)

    def _start(self, start: Ringing) -> dict[str, Parameter]:
        width = math.hypot(_PHASE_ERROR, start.frequency * _PULSE_TIME)
        phase = Parameter(float(np.angle(start.amplitude)), width=width)
        if self._foreign:
            # Another lab's fringe may start anywhere. One that does not turn is at its top.
            turns = self.signed or start.frequency > start.rate
            centre = phase.start if turns else round(phase.start / math.pi) * math.pi
            phase = replace(phase, centre=centre, width=math.pi if turns else width)
        return {
            "rate": Parameter(start.rate, start.rate, low=0),
            "spread": Parameter.fixed(0),
            "beat": Parameter.fixed(0),
            "frequency": Parameter(start.frequency, start.rate),
            "contrast": Parameter(min(abs(start.amplitude), 1), width=0.3, centre=1, low=0, high=1),
            "phase": phase,
            "offset": Parameter.near(0, 0.1),
            "slope": Parameter.near(0, 0.05),
        }
