"""The peaks in one detector's histogram of photon counts, found without knowing any shot's state.

Each peak is a Gaussian in the square root of the counts, with a centre and a width of its own, so
that a camera's offset and excess noise do no harm. A flat part takes the ions that decay during
detection. The light above the dark peak may change from one stretch of the run to the next.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

#: A stretch has so many shots at least, which fixes its light to a few percent.
_STRETCH_SHOTS, _MOST_STRETCHES = 100, 500
#: The factors on the light that a stretch may have.
_GAINS = 1.012 ** np.arange(-88, 59)
#: What a stretch's own factor must add to the log-likelihood, on average. By chance it adds 0.5.
_PRICE = 1.5
#: A later starting point replaces an earlier one if it gains so much log-likelihood.
_MARGIN = 4.0
#: Peaks that stay this many widths from a fixed threshold have not drifted enough to matter.
_STEADY_ENOUGH = 3.0
#: Counts up to this far below the first threshold may be photons, and not an offset.
_LEAST_THRESHOLD = 19
#: The last peak lies at least this share of the way to the probe's counts, in their roots.
_LEAST_LIGHT = 0.7
_BINS, _ROUNDS, _STEPS = 160, 4, 5


@dataclass(frozen=True, eq=False)
class Peaks:
    """L peaks, from no bright ion upwards, in each of S stretches of the run."""

    sizes: np.ndarray  #: (L,) shots
    means: np.ndarray  #: (S, L) counts
    spreads: np.ndarray  #: (S, L) standard deviations in counts
    stretch: np.ndarray  #: that of each shot
    score: float

    @property
    def separations(self) -> np.ndarray:
        """How many widths the best threshold lies from both its peaks, shape (S, L − 1)."""
        return np.diff(self.means) / (self.spreads[:, 1:] + self.spreads[:, :-1])

    @property
    def cuts(self) -> np.ndarray:
        """The thresholds with equal errors on both sides, shape (S, L − 1).

        The variance is taken to grow linearly from peak to peak, as that of photon counts does.
        """
        low, high = self.spreads[:, :-1], self.spreads[:, 1:]
        share = (3 * low + high) / (4 * (low + high))
        return np.round(self.means[:, :-1] + share * np.diff(self.means) - 0.5)

    def errors(self, thresholds: np.ndarray) -> np.ndarray:
        """The share of each threshold's lower peak above it, and of its upper peak below it.

        The shape is (2, L − 1).
        """
        cuts = np.floor(thresholds) + 0.5
        low, high = self.means[:, :-1], self.means[:, 1:]
        along = np.clip((cuts - low) / np.maximum(high - low, 1e-9), 0, 1)
        narrow, wide = self.spreads[:, :-1], self.spreads[:, 1:]
        there = np.sqrt(narrow**2 + along * (wide**2 - narrow**2))
        tails = ndtr([2 * (low - cuts) / (there + narrow), 2 * (cuts - high) / (there + wide)])
        return tails.mean(axis=1)


class _Histograms(NamedTuple):
    places: np.ndarray  #: (B,) in roots of counts
    table: np.ndarray  #: (S, B) shots
    flat: np.ndarray  #: (B,) the density of counts that are spread evenly
    stretch: np.ndarray  #: that of each shot
    probe: np.ndarray  #: in roots of counts


def find_peaks(counts: np.ndarray, thresholds: np.ndarray, probe: np.ndarray) -> Peaks:
    """One peak more than there are thresholds.

    `probe` holds counts from before the first shot that are known to belong to the last peak.
    """
    # Without a camera's offset, the root takes the skew out of the dark peak.
    offset = max(min(np.quantile(counts, 0.002), thresholds[0] - _LEAST_THRESHOLD), 0)
    peaks = _find(*(np.maximum(values - offset, 0) for values in (counts, thresholds, probe)))
    return replace(peaks, means=peaks.means + offset)


def _find(counts: np.ndarray, thresholds: np.ndarray, probe: np.ndarray) -> Peaks:
    darkest, brightest = np.quantile(counts, [0.002, 0.995])
    brightest = np.median(probe) if len(probe) else brightest
    ceiling = 2 * max(brightest, thresholds[-1])
    roots = _root(np.minimum(counts, ceiling))
    edges = np.linspace(roots.min(), roots.max() + 0.1, _BINS + 1)
    bins = ((roots - edges[0]) / (edges[1] - edges[0])).astype(np.int64)
    filled = np.bincount(bins, minlength=_BINS)
    places = np.bincount(bins, roots, _BINS)[filled > 0] / filled[filled > 0]

    stretches = int(np.clip(len(counts) // _STRETCH_SHOTS, 1, _MOST_STRETCHES))
    stretch = np.arange(len(counts)) * stretches // len(counts)
    table = np.bincount(stretch * _BINS + bins, minlength=stretches * _BINS).reshape(-1, _BINS)
    flat = 2 * places / max(edges[-1] ** 2 - edges[0] ** 2, 4 * edges[-1])
    histograms = _Histograms(places, table[:, filled > 0], flat, stretch, _root(probe))

    ladder = np.linspace(darkest, max(brightest, darkest + 1), len(thresholds) + 1)
    starts = [_root(_as_thresholded(counts, thresholds)), _root(ladder)]
    # A rare peak is found only from a narrow start, or it takes the tail of a common one.
    lowest = np.linspace(counts.min(), ladder[-1], len(ladder))
    steady = [_fit(histograms, start, np.ones(1), 4) for start in starts]
    best = _best([*steady, _fit(histograms, _root(lowest), np.ones(1), 12)])
    if stretches == 1 or best.separations.min() > _STEADY_ENOUGH:
        return best
    return _best([best, *(_fit(histograms, start, _GAINS, 4) for start in starts)])


def _best(fits: list[Peaks]) -> Peaks:
    top = max(fit.score for fit in fits)
    return next(fit for fit in fits if not fit.score < top - _MARGIN)


def _root(counts: np.ndarray) -> np.ndarray:
    """Anscombe's transform, in which Poisson noise has the width 1/2 at any mean."""
    return np.sqrt(counts + 0.375)


def _as_thresholded(counts: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Where the peaks are if the thresholds are right."""
    ends = np.concatenate([[-thresholds[0] / 2], thresholds, [2 * thresholds[-1] + 2]])
    if len(thresholds) > 1:
        ends[-1] = 2 * thresholds[-1] - thresholds[-2]
    classes = np.searchsorted(thresholds, counts)
    sizes = np.bincount(classes, minlength=len(thresholds) + 1)
    means = np.bincount(classes, counts, len(sizes)) / np.maximum(sizes, 1)
    return np.where(sizes > 2, means, (ends[1:] + ends[:-1]) / 2)


def _fit(histograms: _Histograms, centres: np.ndarray, gains: np.ndarray, apart: float) -> Peaks:
    """Expectation maximisation. Between its rounds, each stretch picks the likeliest gain.

    The peaks start at `centres`, so many widths `apart`.
    """
    places, table, flat, stretch, probe = histograms
    last = np.arange(len(centres)) == len(centres) - 1
    widths = np.full(len(centres), np.diff(centres).min() / apart)
    shares, stray = np.full(len(centres), 0.99 / len(centres)), 0.01

    def scaled(factors: np.ndarray) -> np.ndarray:
        squares = centres[0] ** 2 + factors[:, None] * (centres**2 - centres[0] ** 2)
        return np.sqrt(np.maximum(squares, 0.375))

    def densities(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Counts with no noise would otherwise split into a peak for each value.
        np.maximum(widths, np.clip(centres / 2, 0.5, 2.5) / (2 * centres), out=widths)
        misses = places[:, None] - scaled(factors)[:, None]
        each = shares / widths * np.exp(-0.5 * (misses / widths) ** 2) / np.sqrt(2 * np.pi)
        return misses, each, each.sum(axis=2) + stray * flat

    for round_ in range(_ROUNDS + 1):
        likelihoods = table @ np.log(densities(gains)[2]).T - 5 * np.log(gains) ** 2
        chosen = likelihoods.argmax(axis=1)
        if round_ == _ROUNDS:
            break
        used, group = np.unique(chosen, return_inverse=True)
        pooled = np.eye(len(used))[group].T @ table
        for _ in range(_STEPS):
            misses, each, total = densities(gains[used])
            weights = each * (pooled / total)[..., None]
            found = weights.sum(axis=(0, 1))
            sizes, known = found + last * len(probe), probe - scaled(gains[chosen[:1]])[0, -1]
            # One imagined shot holds a peak that has none in its place.
            shifts = ((weights * misses).sum(axis=(0, 1)) + last * known.sum()) / (sizes + 1)
            squares = (weights * (misses - shifts) ** 2).sum(axis=(0, 1))
            squares += last * ((known - shifts[-1]) ** 2).sum()
            typical = squares.sum() / max(sizes.sum(), 1e-9)
            centres, widths = centres + shifts, np.sqrt((squares + 3 * typical) / (sizes + 3))
            if len(probe):  # a few probe shots would not keep it from the tail of a common peak
                floor = centres[0] + _LEAST_LIGHT * (np.median(probe) - centres[0])
                centres[-1] = max(centres[-1], floor)
            # Only dark ions decay.
            stray = float(np.clip(table.sum() - found.sum(), 0.1, 0.1 + found[:-1].sum() / 2))
            shares, stray = (found + 0.1) / table.sum(), stray / table.sum()
    roots = scaled(gains[chosen])
    score = likelihoods.max(axis=1).sum() - _PRICE * len(table) * (len(gains) > 1)
    score -= (0.5 * ((probe - roots[0, -1]) / widths[-1]) ** 2 + np.log(widths[-1])).sum()
    return Peaks(sizes, roots**2 + widths**2 - 0.375, 2 * roots * widths, stretch, float(score))
