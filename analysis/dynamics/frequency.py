"""Finding a damped oscillation in unevenly spaced data, and choosing among its aliases."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from analysis.dynamics.fitting import Fit

#: The search reaches the Nyquist frequency of the two closest waits, kept within these (Hz).
SEARCH_RANGE = (25e3, 200e3)
#: Fits whose costs differ by less than this are not told apart by the data.
RIVAL_COST = 9.0
_GRID = 2500
_WINDOW = 12
_FOLLOWED = 8


@dataclass(frozen=True)
class Ringing:
    """Re(amplitude · exp((i·frequency − rate) t)), which lowers χ² by `score`."""

    frequency: float  #: rad/s
    rate: float
    amplitude: complex
    score: float


def find_ringing(
    waits: np.ndarray, signal: np.ndarray, pattern: np.ndarray, weights: np.ndarray
) -> list[Ringing]:
    """Starting points for a fit of signal = Re(pattern · ringing(waits)), the likeliest first.

    The last has the frequency zero. `weights` are inverse variances. A real pattern cannot show
    the sense of rotation, and gives only positive frequencies.
    """
    times, group = np.unique(waits, return_inverse=True)
    sums = np.zeros((3, len(times)), complex)
    for row, terms in zip(sums, (signal * pattern, abs(pattern) ** 2, pattern**2), strict=True):
        np.add.at(row, group, weights * terms)
    signed = bool(np.iscomplexobj(pattern))
    lowest, highest = (math.tau * limit for limit in SEARCH_RANGE)
    reach = min(max(math.pi / np.diff(times).min(), lowest), highest)

    found: list[Ringing] = []
    peaks: list[Ringing] = []
    still: list[Ringing] = []
    slowest, fastest = 0.3 / times[-1], min(3 / times[times > 0][0], 1e8)
    levels = max(math.ceil(math.log(fastest / slowest, 2.5)), 0) + 1
    for rate in slowest * 2.5 ** np.arange(levels)[::-1]:
        step = max(rate, 1.5 / times[-1]) / 2
        steps = np.arange(-_GRID if signed else 0, _GRID + 1)
        if reach > _GRID * step:
            # Too fine to cover the range: look around the coarser level's peaks, and near zero.
            centres = np.round([peak.frequency / step for peak in peaks]).astype(int)
            windows = centres[:, None] + np.arange(-_WINDOW, _WINDOW + 1)
            steps = np.union1d(steps[abs(steps) <= _GRID // 8], windows)
        steps = steps[(abs(steps) * step <= reach) & (signed | (steps >= 0))]
        scores, amplitudes = _periodogram(times, sums, rate, steps * step)
        ranks = scores - _surprise(steps * step, rate)
        padded = np.pad(scores, 1, constant_values=-np.inf)
        tops = np.flatnonzero((scores >= padded[:-2]) & (scores >= padded[2:]))
        chosen = [*tops[np.argsort(-ranks[tops])[:_FOLLOWED]], np.flatnonzero(steps == 0)[0]]
        *peaks, zero = (Ringing(steps[i] * step, rate, amplitudes[i], scores[i]) for i in chosen)
        found += peaks
        still.append(zero)
    kept = _distinct(found, 1 / times[-1])
    # Evenly spaced waits have aliases without end, and the grid may have favoured a fast one.
    period, best = math.tau / np.median(np.diff(times)), kept[0]
    if abs(best.frequency) > period / 2:
        folded = math.remainder(best.frequency, period)
        folded = folded if signed else abs(folded)
        (score,), (amplitude,) = _periodogram(times, sums, best.rate, np.array([folded]))
        if score > 0.85 * best.score:
            kept.insert(0, Ringing(folded, best.rate, amplitude, score))
    return [*kept, max(still, key=lambda ringing: ringing.score)]


def rank_fits(fits: Sequence[Fit]) -> tuple[Fit, list[Fit]]:
    """The fit to report, and those that the data like about as well.

    The fits have the parameters `frequency` and `rate`. Of two aliases the slower one wins.
    """
    width = min(fit.parameters["rate"].scale for fit in fits)
    best = min(fits, key=lambda fit: fit.cost + _surprise(fit["frequency"], width))
    return best, [fit for fit in fits if fit is not best and fit.cost < best.cost + RIVAL_COST]


def _surprise(frequency: np.ndarray | float, width: float) -> np.ndarray:
    """The χ² that noise alone gains by trying every frequency up to this one."""
    return 3 * np.log1p(np.abs(frequency) / width)


def _periodogram(
    times: np.ndarray, sums: np.ndarray, rate: float, frequencies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares for the complex amplitude at each frequency, with a prior of size 1 on it."""
    alive = rate * times < 7
    waves = np.exp((1j * frequencies[:, None] - rate) * times[alive])
    overlap = waves @ sums[0, alive]
    power = np.exp(-2 * rate * times[alive]) @ sums[1, alive].real + 8
    skew = waves**2 @ sums[2, alive]
    amplitudes = 2 * (power * overlap.conj() - skew.conj() * overlap) / (power**2 - abs(skew) ** 2)
    return (amplitudes * overlap).real, amplitudes


def _distinct(found: list[Ringing], resolution: float) -> list[Ringing]:
    """Up to three peaks that are worth a fit. The coarse grid of rates can cost 15% of a score."""
    width = max(max(found, key=lambda ringing: ringing.score).rate, resolution)
    kept: list[Ringing] = []
    for peak in sorted(found, key=lambda r: float(_surprise(r.frequency, width)) - r.score):
        if kept and (len(kept) == 3 or peak.score < 0.85 * kept[0].score - RIVAL_COST):
            break
        if all(abs(peak.frequency - k.frequency) > max(k.rate, resolution) for k in kept):
            kept.append(peak)
    return kept
