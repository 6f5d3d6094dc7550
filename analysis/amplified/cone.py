"""The minimum of a quadratic form over parameters that must weigh up to a positive matrix."""

import numpy as np

from analysis.amplified.gate import weighted

_MAX_STEPS = 60
_SHARES = 0.8 ** np.arange(40)
#: At the cone's very edge, rounding would make the equations of a step singular.
_RIDGE = 1e-14


def log_determinant(cone: np.ndarray, parameters: np.ndarray) -> float:
    """Of Σ parameters[i] cone[i], over the last len(cone) parameters; −∞ unless it is positive."""
    root = _root(cone, parameters)
    return -np.inf if root is None else 2 * float(np.log(root.diagonal().real).sum())


def _root(cone: np.ndarray, parameters: np.ndarray) -> np.ndarray | None:
    try:
        return np.linalg.cholesky(weighted(parameters[-len(cone) :], cone))
    except np.linalg.LinAlgError:
        return None


def minimise(
    curvature: np.ndarray, gradient: np.ndarray, start: np.ndarray, cone: np.ndarray, barrier: float
) -> np.ndarray:
    """The x that minimises g·d + d·H d/2 − barrier · `log_determinant`(x), with d = x − start.

    It takes damped Newton steps from `start`, which must lie inside the cone (Boyd and
    Vandenberghe, Convex Optimization, chapter 11).
    """
    own, point, root = slice(-len(cone), None), start, _root(cone, start)
    for _ in range(_MAX_STEPS):
        if root is None:
            break
        inverse = np.linalg.inv(root)
        whitened = inverse @ cone @ inverse.conj().T
        flat = (whitened.real + whitened.imag).reshape(len(cone), -1)
        smooth = gradient + curvature @ (point - start)
        slope, bend = smooth.copy(), curvature.copy()
        slope[own] -= barrier * np.einsum("kii->k", whitened).real
        bend[own, own] += barrier * flat @ flat.T
        scale = bend.diagonal() ** -0.5
        scaled = bend * scale * scale[:, None] + _RIDGE * np.eye(len(scale))
        step = -scale * np.linalg.solve(scaled, scale * slope)
        growth = np.linalg.eigvalsh(weighted(step[own], whitened))
        # The best of some lengths, none of which goes more than 90% of the way to the edge.
        lengths = min(0.9 / max(-growth[0], 1e-12), 4) * _SHARES
        lengths[-1] = min(lengths[0], 1)
        change = lengths * (smooth @ step) + lengths**2 / 2 * (step @ curvature @ step)
        change -= barrier * np.log1p(lengths[:, None] * growth).sum(axis=1)
        trial = point + lengths[change.argmin()] * step
        if (root := _root(cone, trial)) is not None:  # else rounding has crossed the edge
            point = trial
        if -slope @ step < 0.05 * barrier:
            break
    return point
