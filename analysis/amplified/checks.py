"""Whether one gate on the qubit levels explains all trains."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from analysis.amplified.estimate import inverse
from analysis.amplified.fit import Linear
from analysis.report.misfit import Misfit


@dataclass(frozen=True)
class Checks:
    misfit: Misfit  #: Pearson's χ² beside its expected value
    leakage: float  #: a lower bound for each gate; positive into bright levels, negative into dark
    leakage_p_value: float
    #: The rms angle between the fitted states and measurements and their ideals, in radians.
    stray: float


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
    p_value = float(chdtrc(mean / scale, statistic / scale))

    shift = (linear.roots * _leaked(problem.repeats, problem.counts.shape[1], linear)).ravel()
    overlap = shift @ rows
    information = max(shift @ shift - overlap @ covariance @ overlap, 1e-12)
    score = shift @ linear.residuals + overlap @ covariance @ linear.slope[free]
    return Checks(
        Misfit(float(statistic), float(mean), float(problem.shots.sum()), p_value),
        float(score / information),
        float(chdtrc(1, score**2 / information / max(statistic / mean, 1))),
        _stray(linear),
    )


def _stray(linear: Linear) -> float:
    """States and measurements can turn until almost any target fits, so it matters how far."""
    angles = []
    ideals = linear.problem.spam(0 * linear.parameters)
    for pair in zip(ideals, linear.problem.spam(linear.parameters), strict=True):
        ideal, fitted = (vectors[..., 1:].reshape(len(vectors), -1) for vectors in pair)
        lengths = np.linalg.norm(ideal, axis=1) * np.linalg.norm(fitted, axis=1)
        angles.append(np.arccos(np.clip((ideal * fitted).sum(axis=1) / lengths, -1, 1)))
    return float(np.sqrt(np.square(angles).mean(axis=1).max()))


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
