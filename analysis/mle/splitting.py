"""A cheap way to the neighbourhood of the maximum, for a batch of similar two-qubit fits.

A Newton step factorises a matrix of 256 rows for each fit. Douglas–Rachford splitting needs one
such matrix for the whole batch. It treats χ and the probabilities as one vector v, and reflects it
in turn in the plane on which the two agree, and in the terms −n ln p − μ ln det χ. In the right
units either term reflects a number v, which for χ is an eigenvalue, to √(v² + 4m), with m = n or μ.
Half the sum of that image and v is then p or χ, and half their difference is y or Z.

The names are those of `analysis.mle.likelihood`. That alone decides whether a fit has ended, and
takes Newton steps from here if it has not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from analysis.channels.forms import adjoint
from analysis.channels.pauli import pauli_basis
from analysis.mle.newton import Cone

#: The duality gap that is aimed at. Below it, Newton steps are the faster way.
_GAP = 0.01
#: A round diagonalises χ once, and follows its changes to first order for up to so many iterations.
_ROUNDS, _ITERATIONS = 16, 7
_RELAXATION = 1.5
#: The iterations from which Anderson's method extrapolates, and the ridge that restrains it.
_MEMORY, _RIDGE = 6, 1e-3
#: A fit whose residual has grown this many times is given up.
_ASTRAY = 100
#: The curvature, for each shot, that the units of χ assume at an eigenvalue of mere noise.
_CURVATURE = 18.0
_CHI, _OUTCOMES = np.s_[:, :256], np.s_[:, 256:]


class Point(NamedTuple):
    """χ, Z and y are positive, but need not quite satisfy any equation."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    force: np.ndarray


class Splitting:
    """The units and the plane that suit fits near their `guess`.

    `shots` holds, for each fit and outcome, those of its configuration. No eigenvalue of a guess
    lies below `noise`. Unless `exact`, the iterations run in single precision.
    """

    def __init__(
        self,
        cone: Cone,
        slopes: np.ndarray,
        offsets: np.ndarray,
        shots: np.ndarray,
        guess: np.ndarray,
        noise: float,
        exact: bool,
    ) -> None:
        self._cone, self._kind = cone, float if exact else np.float32
        self._priced = priced = np.arange(slopes.shape[1]) >= len(cone.basis)
        starts, typical = cone.coordinates(guess), np.maximum(shots.mean(axis=0), 1)
        self._origin, p = starts.mean(axis=0), offsets + starts @ slopes.T
        self._unit = unit = np.sqrt(typical / np.maximum(p.mean(axis=0), 1 / typical))
        values, vectors = np.linalg.eigh(guess.mean(axis=0))
        scales = (_CURVATURE * (typical @ offsets) * noise / values) ** 0.25
        self._lens = lens = vectors * scales @ adjoint(vectors)
        directions = np.pad(_flat(lens @ cone.basis @ lens), ((0, priced.sum()), (0, 0)))
        directions = np.hstack([directions, slopes.T * unit])
        overlaps = directions @ directions.T + np.diag(priced)
        self._factor = np.linalg.cholesky(overlaps).astype(self._kind)
        self._plane = self._solved(directions)
        self._start = np.hstack([_flat(lens @ guess @ lens), unit * p]).astype(self._kind)
        self._anchor = self._start.mean(axis=0)
        self._start[_OUTCOMES] -= shots / unit

    def approach(
        self, counts: np.ndarray, normal: np.ndarray, goal: np.ndarray, softness: np.ndarray
    ) -> Point:
        """The best point that each fit reaches under normal · x = goal − softness · force."""
        plane, anchor, v = self._plane, self._anchor, self._start
        goal, normal = goal - normal @ self._origin, self._solved(normal.T).T
        n, goal, compliance = (
            array.astype(self._kind) for array in (counts, goal, softness + _squares(normal))
        )
        ends, places, forces = np.zeros(v.shape), np.zeros(normal.shape), np.zeros(len(v))
        errors, left, history = np.full(len(v), np.inf), np.arange(len(v)), _Anderson(v)
        for round_ in range(_ROUNDS):
            reflect = _reflection(v, n)
            for iteration in range(min(2 + round_, _ITERATIONS)):
                image = reflect(v)
                place = (image - anchor) @ plane.T
                force = (goal - (normal * place).sum(axis=1)) / compliance
                place += force[:, None] * normal
                step = anchor + place @ plane - (image + v) / 2
                if iteration == 0:
                    # The dual equation's residual, weighed as it is in the duality gap.
                    error = 0.1 * np.sqrt(_squares(step @ plane.T @ self._factor.T))
                    better = error < errors[left]
                    for best, now in ((ends, v), (places, place), (forces, force), (errors, error)):
                        best[left[better]] = now[better]
                    more = (error > 0.9 * _GAP) & (error < _ASTRAY * errors[left])
                    if not more.any():
                        return self._point(counts, ends, places, forces, errors)
                v = history.extrapolated(v + _RELAXATION * step, step, same_map=iteration > 0)
            if not more.all():
                left, v, n, normal, goal, compliance = (
                    array[more] for array in (left, v, n, normal, goal, compliance)
                )
                history.keep(more)
        return self._point(counts, ends, places, forces, errors)

    def _point(
        self, n: np.ndarray, v: np.ndarray, place: np.ndarray, force: np.ndarray, error: np.ndarray
    ) -> Point:
        """Newton steps need room, so a fit that is still far off gets a gap to match."""
        values, vectors = np.linalg.eigh(_hermitian(v[_CHI]))
        images = np.sqrt(values**2 + 4 * np.maximum(_GAP, error[:, None]) / 16)
        primal, dual = np.linalg.inv(self._lens) @ vectors, self._lens @ vectors
        chi = primal * ((images + values) / 2)[:, None] @ adjoint(primal)
        z = dual * ((images - values) / 2)[:, None] @ adjoint(dual)
        y = self._unit * (_reflected(v[_OUTCOMES], n) - v[_OUTCOMES]) / 2
        nuisance = self._priced * self._solved(place.T, transposed=True).T
        return Point(self._cone.coordinates(trace_preserving(chi)) + nuisance, y, z, force)

    def _solved(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        return solve_triangular(
            self._factor, columns.astype(self._kind), transposed, lower=True, check_finite=False
        )


def _reflection(near: np.ndarray, n: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The images of vectors, with that of χ to first order in its distance from `near`."""
    values, vectors = np.linalg.eigh(_hermitian(near[_CHI]))
    conjugates, four_mu = np.ascontiguousarray(adjoint(vectors)), 4 * _GAP / 16
    images = np.sqrt(values**2 + four_mu)
    gains = (values[:, None] + values[:, :, None]) / (images[:, None] + images[:, :, None])
    constant = _flat(vectors * (four_mu / images)[:, None] @ conjugates)

    def reflect(v: np.ndarray) -> np.ndarray:
        change = vectors @ (gains * (conjugates @ _hermitian(v[_CHI]) @ vectors)) @ conjugates
        return np.hstack([constant + _flat(change), _reflected(v[_OUTCOMES], n)])

    return reflect


def _reflected(v: np.ndarray, n: np.ndarray) -> np.ndarray:
    """An outcome that was never seen has no term, and stays as it is."""
    return np.where(n > 0, np.sqrt(v**2 + 4 * n), v)


class _Anderson:
    """Of the last iterates of each fit, the combination whose steps come nearest to cancelling."""

    def __init__(self, v: np.ndarray) -> None:
        self._last, self._slot = (v, v), 0
        self._iterates, self._steps = np.zeros((2, len(v), _MEMORY, v.shape[1]), v.dtype)
        self._overlaps = np.zeros((len(v), _MEMORY, _MEMORY), v.dtype)

    def extrapolated(self, iterate: np.ndarray, step: np.ndarray, same_map: bool) -> np.ndarray:
        """A difference between the iterates of two maps tells nothing of either, and is skipped."""
        if same_map:
            k = self._slot = (self._slot + 1) % _MEMORY
            self._iterates[:, k], self._steps[:, k] = iterate - self._last[0], step - self._last[1]
            overlaps = (self._steps @ self._steps[:, k, :, None])[..., 0]
            overlaps[:, k] *= 1 + _RIDGE
            self._overlaps[:, k] = self._overlaps[:, :, k] = overlaps
        self._last = iterate, step
        ridge = (_RIDGE * _squares(step) + 1e-20)[:, None, None] * np.eye(_MEMORY, dtype=step.dtype)
        weights = np.linalg.solve(self._overlaps + ridge, self._steps @ step[..., None])
        return iterate - (weights.swapaxes(1, 2) @ self._iterates)[:, 0]

    def keep(self, fits: np.ndarray) -> None:
        self._iterates, self._steps = self._iterates[fits], self._steps[fits]
        self._overlaps = self._overlaps[fits]


def trace_preserving(chi: np.ndarray) -> np.ndarray:
    """Each Kraus operator K becomes K (Σ K†K)^(−1/2), which keeps χ positive and keeps its rank."""
    pairs = pauli_basis(2)[:, None] @ pauli_basis(2)
    values, vectors = np.linalg.eigh(np.tensordot(chi, pairs, ((2, 1), (0, 1))))
    root = vectors / np.sqrt(values)[:, None] @ adjoint(vectors)
    change = np.tensordot(root, pairs, ((2, 1), (2, 3))) / 4
    return change @ chi @ adjoint(change)


def _flat(matrices: np.ndarray) -> np.ndarray:
    """Re + Im of a Hermitian matrix holds all of it, and keeps its norm."""
    return (matrices.real + matrices.imag).reshape(-1, 256)


def _hermitian(rows: np.ndarray) -> np.ndarray:
    half = rows.reshape(-1, 16, 16) * (0.5 + 0.5j)
    return half + adjoint(half)


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("bi,bi->b", rows, rows)
