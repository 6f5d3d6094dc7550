"""Whether one gate on the qubit levels explains all trains."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from analysis.amplified.estimate import inverse
from analysis.amplified.fit import Linear


@dataclass(frozen=True)
class Checks:
    misfit: float  #: Pearson's χ² over its expected value
    p_value: float
    leakage: float  #: a lower bound for each gate; positive into bright levels, negative into dark
    leakage_p_value: float


def check(linear: Linear) -> Checks:
    """Both tests credit the fit with no freedom in the rates, so their p-values err high."""
    problem = linear.problem
    free = np.ones(len(linear.parameters), bool)
    free[problem.gate.coherent : problem.size] = False
    covariance = inverse(linear.information[np.ix_(free, free)])
    rows = linear.rows[:, free]
    leverage = (rows @ covariance * rows).sum(axis=1).reshape(problem.counts.shape)

    # Outcomes that are expected only a few times give χ² another mean and a longer tail.
    chances = np.clip(linear.probabilities, 0, 1)
    sizes = linear.roots**2 * chances / problem.shots
    variances = sizes * (1 - chances)
    mean = max((variances - sizes * leverage).sum(), 1)
    tail = variances * linear.roots**2 / problem.shots**2 * (1 - 2 * chances) ** 2
    scale = 1 + tail.sum() * (mean / max(variances.sum(), 1)) ** 2 / (2 * mean)
    statistic = linear.residuals @ linear.residuals

    shift = (linear.roots * _leaked(problem.repeats, problem.counts.shape[1], linear)).ravel()
    overlap = shift @ rows
    information = max(shift @ shift - overlap @ covariance @ overlap, 1e-12)
    score = shift @ linear.residuals + overlap @ covariance @ linear.slope[free]
    return Checks(
        float(statistic / mean),
        float(chdtrc(mean / scale, statistic / scale)),
        float(score / information),
        float(chdtrc(1, score**2 / information / max(statistic / mean, 1))),
    )


def _leaked(repeats: np.ndarray, outcomes: int, linear: Linear) -> np.ndarray:
    """How the probabilities move with the leakage of each gate, apart from a loss of contrast.

    An ion that has left the qubit levels looks the same in every basis, which no qubit can.
    """
    size = round(np.sqrt(len(linear.problem.gate.start)))
    bright = np.array([pattern.bit_count() for pattern in range(size)])
    excess = (2 * bright / bright.max() - 1) / size
    if outcomes != size:  # a PMT, which counts the bright ions
        excess = np.bincount(bright, excess, outcomes)[:outcomes]
    return np.outer(repeats, excess - excess.mean())
