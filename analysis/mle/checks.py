"""Whether one fixed process explains the data: goodness of fit, and drift over the run."""

import numpy as np
from scipy.special import chdtrc

from analysis.data.counts import Counts
from analysis.data.record import Record

#: A p-value below this gets a warning.
SIGNIFICANCE = 0.01
_DRIFT_MODES = 4


def fit_p_value(counts: Counts, deviance: float, resampled: np.ndarray) -> float:
    """The chance of a fit as poor as this one if the model is right. It errs on the high side.

    It is the share of the resamples' deviances that are as large. Those are drawn from the fit,
    which noise has moved away from the edge of positivity, so they come out too small for a
    nearly unitary process: by up to a standard deviation, which is added to them.

    Far beyond the resamples, or with none, it is a χ² tail that credits the fit with no free
    parameter.
    """
    configurations, outcomes = counts.counts.shape
    freedom = configurations * (outcomes - 1)
    tail = chdtrc(freedom, deviance / max(resampled.max(initial=0) / freedom, 1))
    allowance = resampled.std() + 1e-3 if len(resampled) else 0
    return float(min(tail, (1 + (resampled + allowance >= deviance).sum()) / (1 + len(resampled))))


def residuals(counts: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """(measured − expected) / binomial σ for each outcome, with σ at least half a count."""
    expected = probabilities * counts.sum(axis=-1, keepdims=True)
    return (counts - expected) / np.sqrt(np.maximum(expected * (1 - probabilities), 0.25))


def drift_p_value(record: Record) -> float | None:
    """The chance of as much slow change in the outcomes if their probabilities are constant.

    Each configuration's outcomes are projected, in the order played, on the slowest cosines.
    In a random order the squared projections have the mean of a χ² variable and, with rare
    outcomes, a thinner tail. None if there is nothing to test.
    """
    configuration, outcomes = record.configuration[record.valid], record.outcomes()[record.valid]
    ordered = outcomes[np.argsort(configuration, kind="stable")]
    statistic, freedom = 0.0, 0
    for series in np.split(ordered, np.cumsum(np.bincount(configuration.astype(np.int64)))):
        totals = np.bincount(series)
        seen = totals > 0
        angles = np.pi * (np.arange(len(series)) + 0.5) / max(len(series), 1)
        for mode in range(1, min(_DRIFT_MODES, len(series) // 4) + 1):
            power = np.bincount(series, np.cos(mode * angles))[seen] ** 2 / totals[seen]
            statistic += 2 * power.sum() * (1 - 1 / len(series))
            freedom += seen.sum() - 1
    return float(chdtrc(freedom, statistic)) if freedom else None
