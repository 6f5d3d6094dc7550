"""The parametric bootstrap, and a fidelity interval that holds near F = 1.

Positivity pulls the fitted fidelity of a good gate down, so percentiles of the bootstrap miss
the truth. The interval instead holds every F₀ that a likelihood-ratio test does not reject.
Positivity also bends that ratio away from χ² with one degree of freedom, so its critical value
at each end is simulated from the best process that has the fidelity of that end (the profile
construction of Feldman and Cousins). benchmarks/coverage.py measures the coverage.
"""

from dataclasses import dataclass

import numpy as np

from analysis.channels.metrics import fidelity_gradient, process_fidelity
from analysis.data.design import Design
from analysis.mle.likelihood import Fits, Level, maximize_likelihood

CONFIDENCE = 0.95
#: The duality gap at which a resample's fit ends. The log-likelihood scatters by 2 or more.
_TOLERANCE = 0.02
#: The resamples that measure the bias, by qubit number.
_BIAS_SAMPLES = {1: 200, 2: 20}
#: Noise has moved the fit away from the edge of positivity, so its resamples lose less fidelity
#: than the run did. This factor made up for that on simulated traps, other than the benchmark's.
_BIAS_FACTOR = 1.25
#: No critical ratio is lower, so the interval always holds the plain 1σ likelihood interval.
_LEAST_RATIO = 1.0
#: Typical critical ratios of the lower and the upper end.
_FIRST_GUESSES = np.array([1.5, 2.3])
#: The mean ratio from which on the window of accepted ratios is centred on it.
_STRONG_BIAS = 0.7
#: Where the likelihood is profiled, in units of the bootstrap's root-mean-square error.
_OFFSETS = np.array([0.25, 0.5, 1, 1.5, 2, 2.6, 3.4, 4.5, 7, 12])
#: And, towards either limit of the fidelity, in fractions of the way that is left.
_REMAINDERS = np.array([0.5, 0.25, 0.1, 0.02, 0])


@dataclass(eq=False)
class Resampler:
    """Draws count tables with the shot numbers of a run, fits them, and counts failed fits."""

    design: Design
    shots: np.ndarray  #: (C,)
    rng: np.random.Generator
    nuisance: np.ndarray | None = None  #: see `maximize_likelihood`
    unconverged: int = 0

    def draw(self, chi: np.ndarray, samples: int) -> np.ndarray:
        probabilities = self.design.probabilities(chi)
        if self.nuisance is not None:
            errors = self.rng.normal(size=(samples, self.nuisance.shape[-1]))
            probabilities = np.maximum(probabilities + np.inner(errors, self.nuisance), 0)
        probabilities /= probabilities.sum(axis=-1, keepdims=True)
        return self.rng.multinomial(self.shots, probabilities, size=(samples, len(self.shots)))

    def bootstrap(self, chi: np.ndarray, samples: int) -> Fits:
        return self.fit(self.draw(chi, samples), guess=chi[None].repeat(samples, axis=0))

    def fit(
        self, counts: np.ndarray, level: Level | None = None, guess: np.ndarray | None = None
    ) -> Fits:
        fits = maximize_likelihood(self.design, counts, level, _TOLERANCE, guess, self.nuisance)
        self.unconverged += int((~fits.converged).sum())
        return fits


def unbiased_fidelity(resampler: Resampler, chi: np.ndarray, target: np.ndarray) -> float:
    """The fidelity of the fitted `chi`, less the bias that a bootstrap shows, and at most 1."""
    fitted = float(process_fidelity(chi, target))
    refits = resampler.bootstrap(chi, _BIAS_SAMPLES[resampler.design.qubits])
    loss = fitted - process_fidelity(refits.chi, target).mean()
    return float(np.clip(fitted + _BIAS_FACTOR * loss, 0, 1))


def fidelity_interval(
    resampler: Resampler, counts: np.ndarray, fit: Fits, target: np.ndarray, resampled: np.ndarray
) -> tuple[float, float]:
    """The 95% interval from the counts, their fit and the bootstrap's fidelities."""
    estimate = float(process_fidelity(fit.chi[0], target))
    resolution = 1 / resampler.shots.sum()
    scale = max(np.sqrt(np.mean((resampled - estimate) ** 2)), resolution)
    sides = [
        _Profile(resampler, counts, fit, target, _grid(estimate, limit, scale, resolution))
        for limit in (0.0, 1.0)
    ]
    samples = max(len(resampled) // 2, 40)

    def critical(guesses: np.ndarray, size: int) -> np.ndarray:
        ends = [side.crossing(guess) for side, guess in zip(sides, guesses, strict=True)]
        return _critical_ratios(resampler, target, ends, size)

    guesses = critical(_FIRST_GUESSES, max(samples // 5, 10))
    # Critical values grow towards F = 1, so simulating too far in would cut the upper end short.
    guesses[1] = max(guesses[1], _FIRST_GUESSES[1])
    ends = map(_Profile.crossing, sides, critical(guesses, samples))
    (low, _), (high, _) = ends
    return (
        0.0 if low == sides[0].levels[-1] else min(low, estimate),
        1.0 if high == sides[1].levels[-1] else max(high, estimate),
    )


def _grid(estimate: float, limit: float, scale: float, resolution: float) -> np.ndarray:
    """Fidelities from the estimate towards the limit, where no interior is left for a fit."""
    last = np.clip(limit, 0.01 * resolution, 1 - max(0.01 * resolution, 1e-10))
    room = (last - estimate) * (1 if limit else -1)
    if room <= 0:
        return np.array([last])
    offsets = np.sort(np.concatenate([scale * _OFFSETS, room * (1 - _REMAINDERS)]))
    offsets = offsets[offsets <= min(room, scale * _OFFSETS[-1])]
    return estimate + np.sign(last - estimate) * offsets


def signed_ratios(
    resampler: Resampler, counts: np.ndarray, fits: Fits, target: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The signed root of the likelihood ratio against F = level, and the best χ at that level.

    The fidelity to a target that is not unitary is replaced by its tangent at the free fit.
    """
    tangent = fidelity_gradient(fits.chi, target)
    held = resampler.fit(counts, Level(tangent, levels), fits.chi)
    sign = np.sign(np.einsum("bij,bji->b", tangent, fits.chi).real - levels)
    return sign * np.sqrt(np.maximum(held.deviance - fits.deviance, 0)), held.chi


class _Profile:
    """The likelihood ratio of the measured counts on one side of the estimate."""

    def __init__(
        self,
        resampler: Resampler,
        counts: np.ndarray,
        fit: Fits,
        target: np.ndarray,
        levels: np.ndarray,
    ) -> None:
        copies = np.zeros(len(levels), int)
        fits = fit.take(copies)
        ratios, chis = signed_ratios(resampler, counts[None][copies], fits, target, levels)
        self.target = target
        self.levels = np.append(process_fidelity(fit.chi[0], target), levels)
        self.ratios = np.maximum.accumulate(np.append(0, np.abs(ratios)))
        self.chis = np.concatenate([fit.chi, chis])

    def crossing(self, critical: float) -> tuple[float, np.ndarray]:
        """The fidelity at which the ratio reaches `critical`, and the best process that has it."""
        steps = np.arange(len(self.levels))
        position = np.interp(critical, self.ratios, steps)
        weights = np.maximum(1 - np.abs(steps - position), 0)
        level, chi = float(weights @ self.levels), np.tensordot(weights, self.chis, 1)
        # The true fidelity lies below its tangent. Mixing in the target makes up the difference.
        shares = np.linspace(0, 1, 65)
        mixtures = chi + shares[:, None, None] * (self.target - chi)
        share = np.interp(level, process_fidelity(mixtures, self.target), shares)
        return level, chi + share * (self.target - chi)


def _critical_ratios(
    resampler: Resampler, target: np.ndarray, ends: list[tuple[float, np.ndarray]], samples: int
) -> np.ndarray:
    """For each end, the |ratio| that rejects it: the edge of the 95% window of simulated runs."""
    counts = np.concatenate([resampler.draw(chi, samples) for _, chi in ends])
    levels = np.repeat([level for level, _ in ends], samples)
    fits = resampler.fit(counts, guess=np.repeat([chi for _, chi in ends], samples, axis=0))
    ratios = signed_ratios(resampler, counts, fits, target, levels)[0].reshape(2, -1)
    # A window about zero would spend the whole 5% on one side where the bias is strong, and its
    # coverage would hang on how well the bias is simulated. A weak bias comes with few error
    # events and a skewed ratio, and there a window about the mean would be too wide.
    bias = ratios.mean(axis=1)
    centre = bias * np.minimum((bias / _STRONG_BIAS) ** 2, 1)
    reach = np.quantile(np.abs(ratios - centre[:, None]), CONFIDENCE, axis=1, method="weibull")
    return np.maximum(reach + centre * (1, -1), _LEAST_RATIO)
