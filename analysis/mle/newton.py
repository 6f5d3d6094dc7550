"""The linear algebra of one step of `analysis.mle.likelihood`, for a batch of fits."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import blas, lapack

from analysis.channels.forms import adjoint, transfer_basis

Solver = Callable[[np.ndarray], np.ndarray]

#: From this many one-qubit fits on, arithmetic across the batch beats a LAPACK call for each.
_MANY = 40
#: Rounding can cost a Newton matrix its positivity. This share of its diagonal restores it.
_RIDGE = 1e-15
_THIRDS = 2 * np.pi / 3 * np.arange(3)[:, None]


class Cone:
    """Hermitian matrices of the size of χ, in the coordinates of `transfer_basis`."""

    def __init__(self, qubits: int) -> None:
        basis = transfer_basis(qubits)
        self.size = size = 4**qubits
        self._flat = basis.reshape(size**2, -1).view(float)
        self._free = self._flat[size:]
        # The basis multiplies like Pauli strings: B_a B_s = phase[a, s] B_(a xor s).
        index = np.arange(size**2)
        self._xor = index[:, None] ^ index
        first_rows = np.einsum("aj,sjk->ask", basis[:, 0], basis, optimize=True)
        phase = size * (first_rows * basis[self._xor, 0].conj()).sum(axis=-1)
        self._phase = (phase.real + phase.imag)[..., None]
        self._commutes = (phase / phase.T).real[:size, :size].round()
        row, shift = index[size:, None], self._xor[size:, size:]
        self._pick = row * size**2 + shift
        self._sign = self._phase[row, shift] / 2

    def matrices(self, coordinates: np.ndarray) -> np.ndarray:
        """Σ x_m B_m over the trace-preserving directions."""
        return (coordinates @ self._free).view(complex).reshape(-1, self.size, self.size)

    def coordinates(self, matrices: np.ndarray) -> np.ndarray:
        """Re Tr(B_m M) for the trace-preserving directions."""
        return matrices.reshape(len(matrices), -1).view(float) @ self._free.T

    def curvature(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Re Tr(B_m left B_n right), with the batch last: shape (m, n, batch).

        For each s = m xor n this is a Walsh-Hadamard transform over m, which for two qubits
        takes a tenth of the arithmetic of multiplying the matrices out.
        """
        size, batch = self.size, len(left)
        first, second = (self._flat @ m.reshape(batch, -1).view(float).T for m in (left, right))
        terms = second.take(self._xor, axis=0)
        terms *= first[:, None]
        terms *= self._phase
        half = self._commutes @ terms.reshape(size, -1)
        np.matmul(self._commutes, half.reshape(size, size, -1), out=terms.reshape(size, size, -1))
        mixed = terms.reshape(-1, batch).take(self._pick, axis=0)
        mixed *= self._sign
        # So far the imaginary part of the trace is mixed in. It is antisymmetric.
        return mixed + mixed.swapaxes(0, 1)


@cache
def cone_of(qubits: int) -> Cone:
    return Cone(qubits)


def factorize(curvature: np.ndarray, slopes: np.ndarray, weights: np.ndarray) -> Solver:
    """A solver of (curvature + slopesᵀ diag(weights) slopes) x = b for each fit of the batch."""
    unknowns, _, batch = curvature.shape
    if batch >= _MANY and batch > unknowns:
        products = (slopes[:, :, None] * slopes[:, None, :]).reshape(len(slopes), -1)
        curvature += (products.T @ weights.T).reshape(curvature.shape)
        return _across_batch(curvature)
    factors = [
        _cholesky(curvature[..., fit], slopes * root[:, None])
        for fit, root in enumerate(np.sqrt(weights))
    ]
    return lambda rhs: np.array(
        [lapack.dpotrs(factor, row, lower=1)[0] for factor, row in zip(factors, rhs, strict=True)]
    )


def _cholesky(curvature: np.ndarray, scaled: np.ndarray) -> np.ndarray:
    matrix = blas.dsyrk(1.0, scaled.T, 1.0, curvature.T, lower=1, overwrite_c=1)
    factor, failed = lapack.dpotrf(matrix, lower=1, clean=0)
    for ridge in (_RIDGE, 1e2 * _RIDGE, 1e4 * _RIDGE):
        if not failed:
            break
        factor, failed = lapack.dpotrf(matrix + np.diag(ridge * matrix.diagonal()), lower=1)
    return factor


def _across_batch(matrix: np.ndarray) -> Solver:
    """Cholesky factorisation in place, and substitution, with the batch on the last axis."""
    unknowns = len(matrix)
    for k in range(unknowns):
        floor = _RIDGE * matrix[k, k]
        matrix[k:, k] -= np.einsum("ijb,jb->ib", matrix[k:, :k], matrix[k, :k])
        matrix[k, k] = np.sqrt(np.maximum(matrix[k, k], floor))
        matrix[k + 1 :, k] /= matrix[k, k]

    def solve(rhs: np.ndarray) -> np.ndarray:
        x = rhs.T.copy()
        for k in range(unknowns):
            x[k] /= matrix[k, k]
            x[k + 1 :] -= matrix[k + 1 :, k] * x[k]
        for k in reversed(range(unknowns)):
            x[k] /= matrix[k, k]
            x[:k] -= matrix[k, :k] * x[k]
        return x.T

    return solve


def inverse_root(matrices: np.ndarray) -> np.ndarray:
    """R with R M R† = 1 for each positive M, also where rounding has made M singular."""
    try:
        lower = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        values = np.maximum(values, np.finfo(float).eps * values[:, -1:])
        return adjoint(vectors) / np.sqrt(values)[:, :, None]
    if len(matrices) < _MANY:
        return np.linalg.inv(lower)
    lower, root = lower.transpose(1, 2, 0), np.zeros(lower.shape[::-1], complex)
    for k in range(len(lower)):
        root[k, k] = 1 / lower[k, k].real
        root[k, :k] = -root[k, k] * (lower[k, :k, None] * root[:k, :k]).sum(axis=0)
    return np.ascontiguousarray(root.transpose(2, 0, 1))


def spectral_range(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tight bounds on the lowest and the highest eigenvalue of each Hermitian matrix."""
    if len(matrices) < _MANY or matrices.shape[-1] != 4:
        values = np.linalg.eigvalsh(matrices)
        return values[:, 0], values[:, -1]
    # Euler's solution of the characteristic quartic, from the traces of powers.
    mean = np.einsum("bii->b", matrices).real / 4
    centred = matrices.copy()
    centred.reshape(-1, 16)[:, ::5] -= mean[:, None]
    square = centred @ centred
    second = np.maximum(trace_product(centred, centred), 1e-60)
    third = trace_product(square, centred) / second**1.5
    linear = trace_product(square, square) / second**2 - 1 / 4
    radius = np.sqrt(np.maximum(1 / 9 - linear / 3, 1e-30))
    angle = np.arccos(np.clip((2 / 27 - linear / 3 + third**2 / 9) / (2 * radius**3), -1, 1)) / 3
    resolvent = 1 / 3 + 2 * radius * np.cos(angle - _THIRDS)
    large, middle, small = np.sqrt(np.maximum(resolvent, 0) * second / 4)
    # A repeated root is found to the fourth root of the machine precision.
    centre, reach = mean + np.copysign(small, third), 1.001 * (large + middle)
    return centre - reach, centre + reach


def trace_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Tr(A B) for each pair of Hermitian matrices."""
    return np.einsum(
        "bi,bi->b", a.reshape(len(a), -1).view(float), b.reshape(len(b), -1).view(float)
    )
