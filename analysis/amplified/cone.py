"""The minimum of a quadratic form over parameters that must weigh up to a positive matrix."""

import numpy as np
from scipy.linalg import solve_triangular

_MAX_STEPS = 60


def log_determinant(cone: np.ndarray, parameters: np.ndarray) -> float:
    """Of Σ parameters[i] cone[i], over the last len(cone) parameters; −∞ unless it is positive."""
    try:
        root = np.linalg.cholesky(np.tensordot(parameters[-len(cone) :], cone, 1))
    except np.linalg.LinAlgError:
        return -np.inf
    return 2 * float(np.log(root.diagonal().real).sum())


def minimise(
    curvature: np.ndarray, gradient: np.ndarray, start: np.ndarray, cone: np.ndarray, barrier: float
) -> np.ndarray:
    """The x that minimises g·d + d·H d/2 − barrier · `log_determinant`(x), with d = x − start.

    It takes damped Newton steps from `start`, which must lie inside the cone (Boyd and
    Vandenberghe, Convex Optimization, chapter 11).
    """
    own, point = slice(-len(cone), None), start
    for _ in range(_MAX_STEPS):
        root = np.linalg.cholesky(np.tensordot(point[own], cone, 1))
        inverse = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        whitened = inverse @ cone @ inverse.conj().T
        flat = (whitened.real + whitened.imag).reshape(len(cone), -1)
        smooth = gradient + curvature @ (point - start)
        slope, bend = smooth.copy(), curvature.copy()
        slope[own] -= barrier * np.einsum("kii->k", whitened).real
        bend[own, own] += barrier * flat @ flat.T
        scale = bend.diagonal() ** -0.5
        step = -scale * np.linalg.solve(bend * scale * scale[:, None], scale * slope)
        growth = np.linalg.eigvalsh(np.tensordot(step[own], whitened, 1))
        # The best of some lengths, none of which goes more than 90% of the way to the edge.
        lengths = min(0.9 / max(-growth[0], 1e-12), 4) * 0.8 ** np.arange(40)
        lengths = np.append(lengths, min(lengths[0], 1))
        change = lengths * (smooth @ step) + lengths**2 / 2 * (step @ curvature @ step)
        change -= barrier * np.log1p(lengths[:, None] * growth).sum(axis=1)
        point = point + lengths[change.argmin()] * step
        if -slope @ step < 0.05 * barrier:
            break
    return point
