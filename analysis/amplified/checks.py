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
    leakage: float  #: for each gate; positive into bright levels, negative into dark
    leakage_error: float  #: 1σ
    leakage_p_value: float
    #: The rms angle between the fitted states and measurements and their ideals, in radians.
    stray: float


def check(linear: Linear) -> Checks:
    """The test of the fit credits it with no freedom in the rates, so its p-value errs high."""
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

    place = problem.gate.places.leakage.start
    leakage, variance = (
        linear.parameters[place],
        covariance[place, place] * max(statistic / mean, 1),
    )
    return Checks(
        Misfit(float(statistic), float(mean), float(problem.shots.sum()), p_value),
        float(leakage),
        float(np.sqrt(variance)),
        float(chdtrc(1, leakage**2 / variance)),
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
