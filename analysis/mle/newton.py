"""The linear algebra of one step of `analysis.mle.likelihood`, for a batch of fits."""

from collections.abc import Callable
from functools import cache, lru_cache, partial

import numpy as np
from scipy.linalg import blas, block_diag, lapack

from analysis.channels.forms import adjoint, transfer_basis
from analysis.channels.pauli import pauli_basis

Linear = Callable[[np.ndarray], np.ndarray]

#: From this many one-qubit fits on, arithmetic across the batch beats a LAPACK call for each.
_MANY = 40
#: Rounding can cost a Newton matrix its positivity. This share of its diagonal restores it.
_RIDGE = 1e-15
#: Weights that have changed by less than this share still steer a two-qubit step well.
_STALE = 0.25
_THIRDS = 2 * np.pi / 3 * np.arange(3)[:, None]
_IDLE = np.arange(256).reshape(16, 16)[12:, 12:].ravel()


class Cone:
    """Hermitian matrices of the size of χ, in the coordinates of `transfer_basis`.

    After those come `extra` coordinates that change no matrix.
    """

    def __init__(self, qubits: int, extra: int) -> None:
        self.size = size = 4**qubits
        self.basis = transfer_basis(qubits)[size:]
        free = np.pad(self.basis.reshape(-1, size**2).view(float), ((0, extra), (0, 0)))
        self._expand, self._contract = _times(free), _times(free.T)

    def matrices(self, coordinates: np.ndarray) -> np.ndarray:
        """Σ x_m B_m over the trace-preserving directions."""
        return self._expand(coordinates).view(complex).reshape(-1, self.size, self.size)

    def coordinates(self, matrices: np.ndarray) -> np.ndarray:
        """Re Tr(B_m M) for the trace-preserving directions."""
        return self._contract(matrices.reshape(len(matrices), -1).view(float))


def _times(matrix: np.ndarray) -> Linear:
    """rows → rows @ matrix, for a change of basis. Those of two qubits are nearly all zeros."""
    if len(matrix) < 240:
        return lambda rows: rows @ matrix
    from scipy.sparse import csr_array

    sparse = csr_array(matrix.T)
    return lambda rows: np.ascontiguousarray((sparse @ rows.T).T)


@lru_cache(8)
def cone_of(qubits: int, extra: int = 0) -> Cone:
    return Cone(qubits, extra)


class OneQubit:
    """Solves (Re Tr(B_m left B_n right) + slopesᵀ diag(weights) slopes) x = b for each fit.

    For further columns of `slopes`, beyond those of χ, the first term is the identity.
    `factorize` gives the solver, and the weights that it holds for.
    """

    def __init__(self, slopes: np.ndarray) -> None:
        self._products = np.ascontiguousarray(slopes.T[:, None] * slopes.T)

    def factorize(
        self, left: np.ndarray, right: np.ndarray, weights: np.ndarray
    ) -> tuple[Linear, np.ndarray]:
        batch, flat = len(left), transfer_basis(1).reshape(16, -1).view(float)
        first, second = (flat @ m.reshape(batch, -1).view(float).T for m in (left, right))
        matrix = np.tensordot(self._products, weights, (2, 1))
        curvature = _traces() @ (first[:, None] * second).reshape(-1, batch)
        matrix[:12, :12] += curvature.reshape(12, 12, batch)
        extra = np.arange(12, len(matrix))
        matrix[extra, extra] += 1
        if batch >= _MANY:
            return _across_batch(matrix), weights
        factors = [_cholesky(matrix[..., fit].copy) for fit in range(batch)]
        return partial(_substitute, factors), weights


@cache
def _traces() -> np.ndarray:
    """Re Tr(B_m B_s B_n B_t), with rows (m, n) over the trace-preserving directions."""
    pairs = cone_of(1).basis[:, None] @ transfer_basis(1)
    return np.einsum("msab,ntba->mnst", pairs, pairs, optimize=True).real.reshape(144, 256)


class TwoQubits:
    """The same, solved for the elements of the Choi matrix, where the first term is cheap.

    A Hermitian X has the 256 real coordinates Re X + Im X. In them Re Tr(X left X' right) is a sum
    of eight Kronecker products. The trace is preserved by taking the last diagonal block of X as
    minus the sum of the other three, which leaves its 16 coordinates idle.

    The second term is the dearest part of a step, and is kept while the weights hardly change.
    """

    def __init__(self, slopes: np.ndarray, exact: bool) -> None:
        """Unless `exact`, the second term is summed in single precision, at twice the speed."""
        self._extra = slopes.shape[1] - 240
        self._to_choi, self._from_choi = _choi_directions(self._extra)
        self._slopes = self._to_choi(slopes).astype(float if exact else np.float32)
        self._square = blas.dsyrk if exact else blas.ssyrk
        self._weights, self._terms = np.empty(0), list[np.ndarray]()

    def factorize(
        self, left: np.ndarray, right: np.ndarray, weights: np.ndarray
    ) -> tuple[Linear, np.ndarray]:
        kept = self._weights
        if kept.shape != weights.shape or (np.abs(weights - kept) > _STALE * kept).any():
            self._weights, roots = weights, np.sqrt(weights).astype(self._slopes.dtype)
            self._terms = [self._square(1.0, self._slopes.T * root, lower=1).T for root in roots]
        fits = zip(_output_first(left), _output_first(right), self._terms, strict=True)
        factors = [_cholesky(partial(self._matrix, *fit)) for fit in fits]
        return lambda rhs: self._from_choi(_substitute(factors, self._to_choi(rhs))), self._weights

    def _matrix(self, z: np.ndarray, w: np.ndarray, term: np.ndarray) -> np.ndarray:
        # Element (ab, cd) is Re(z_ac w_db + w_ca z_bd + i z_bc w_da − i w_cb z_ad) / 2.
        w = w.T / 2
        first, second = np.stack([z, w], axis=2), np.stack([w, z], axis=2)
        straight, crossed = (
            np.ascontiguousarray((second * phase).conj().view(float).swapaxes(1, 2))
            for phase in (1, np.array([1j, -1j]))
        )
        matrix = first.view(float)[:, None] @ straight
        matrix += first.view(float) @ crossed[:, None]
        matrix = matrix.reshape(256, 256)
        for side in (matrix, matrix.T):
            blocks = side.reshape(4, 4, 4, 4, 256)
            for output in range(3):
                blocks[output, :, output] -= blocks[3, :, 3]
            blocks[3, :, 3] = 0
        matrix[_IDLE, _IDLE] = 1
        if self._extra:
            whole = np.eye(256 + self._extra)
            whole[:256, :256] = matrix
            matrix = whole
        matrix += term
        return matrix


def _output_first(chi: np.ndarray) -> np.ndarray:
    """Two-qubit χ, turned into Choi matrices of the same trace, with the output's index first."""
    vectors = pauli_basis(2).reshape(16, 16).T / 2
    return vectors @ chi @ adjoint(vectors)


@lru_cache(4)
def _choi_directions(extra: int) -> tuple[Linear, Linear]:
    """From a gradient in x to one in the coordinates of `TwoQubits`, and from those to x."""
    basis = _output_first(cone_of(2).basis)
    blocks = (basis.real + basis.imag).reshape(-1, 4, 4, 4, 4)
    for output in range(4):
        blocks[:, output, :, output] -= blocks[:, 3, :, 3]
    directions = block_diag(blocks.reshape(-1, 256), np.eye(extra))
    return _times(directions), _times(directions.T)


def _cholesky(build: Callable[[], np.ndarray]) -> np.ndarray:
    """The factor of a matrix whose upper triangle counts. It is built again if that fails."""
    for ridge in (0, _RIDGE, 1e2 * _RIDGE, 1e4 * _RIDGE, 1e9 * _RIDGE):
        matrix = build()
        if ridge:
            matrix += np.diag(ridge * matrix.diagonal())
        factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
        if not failed:
            break
    return factor


def _substitute(factors: list[np.ndarray], rhs: np.ndarray) -> np.ndarray:
    return np.array(
        [
            blas.dtrsv(factor, blas.dtrsv(factor, row, lower=1), lower=1, trans=1)
            for factor, row in zip(factors, rhs, strict=True)
        ]
    )


def _across_batch(matrix: np.ndarray) -> Linear:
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
