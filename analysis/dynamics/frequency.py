"""Finding a damped oscillation in unevenly spaced data. The waits alone set every scale."""

import math
from dataclasses import dataclass

import numpy as np

#: The search covers this many times the sampling rate of the two closest waits, so that it meets
#: the aliases of what it finds.
_REACH = 3.2
_GRID = 2500
_WINDOW = 12
_FOLLOWED = 8
#: The share of a peak's score that is left at worst by the coarse grid of rates.
_ALIKE = 0.85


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
    reach = _REACH * math.tau / np.diff(times).min()

    found: list[Ringing] = []
    peaks: list[Ringing] = []
    still: list[Ringing] = []
    slowest, fastest = 0.3 / times[-1], 3 / max(times[times > 0][0], 1e-9 * times[-1])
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
        ranks = scores - surprise(steps * step, rate)
        padded = np.pad(scores, 1, constant_values=-np.inf)
        tops = np.flatnonzero((scores >= padded[:-2]) & (scores >= padded[2:]))
        # Evenly spaced waits have aliases without end, and the grid may favour fast ones.
        high = tops[scores[tops] >= _ALIKE * scores.max()]
        chosen = [*tops[np.argsort(-ranks[tops])[:_FOLLOWED]], high[abs(steps[high]).argmin()]]
        chosen.append(np.flatnonzero(steps == 0)[0])
        *peaks, zero = (Ringing(steps[i] * step, rate, amplitudes[i], scores[i]) for i in chosen)
        found += peaks
        still.append(zero)
    return [*_distinct(found, 1 / times[-1]), max(still, key=lambda ringing: ringing.score)]


def surprise(frequency: np.ndarray | float, width: float) -> np.ndarray:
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
    """The peaks that are worth a fit: the three likeliest, and the slowest."""
    top = max(found, key=lambda ringing: ringing.score)
    width = max(top.rate, resolution)
    found = sorted(found, key=lambda r: float(surprise(r.frequency, width)) - r.score)
    kept: list[Ringing] = []
    for peak in (peak for peak in found if peak.score >= _ALIKE * found[0].score - 9):
        if all(abs(peak.frequency - k.frequency) > max(k.rate, resolution) for k in kept):
            kept.append(peak)
    return [*kept[:3], *sorted(kept[3:], key=lambda peak: abs(peak.frequency))[:1]]
