"""What a fitted χ does, in a physicist's terms and with the errors of its bootstrap."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analysis.channels import metrics
from analysis.channels.forms import adjoint, qubits_of, to_transfer
from analysis.channels.pauli import pauli_basis


@dataclass(frozen=True, eq=False)
class Rotation(metrics.Unitary):
    """The nearest unitary. Without a bootstrap the errors are None."""

    angle_error: float | None  #: 1σ, in radians
    axis_error: float | None  #: 1σ of the axis's tilt towards any one side, in radians; at most 1


def rotation(chi: np.ndarray, resamples: np.ndarray, widening: float) -> Rotation:
    """Each resample's unitary is taken as a small turn after that of `chi`, so no angle wraps."""
    unitary = metrics.nearest_unitary(chi)
    if not len(resamples):
        return Rotation(**vars(unitary), angle_error=None, axis_error=None)
    paulis = pauli_basis(qubits_of(chi))
    size, axis = paulis.shape[-1], np.array(list(unitary.axis.values()))
    leading = np.tensordot(np.linalg.eigh(resamples)[1][..., -1], paulis, 1)
    left, _, right = np.linalg.svd(leading)
    parts = np.einsum("mij,bji->bm", paulis, left @ right @ adjoint(unitary.matrix)) / size
    turns = -2 * (parts[:, 1:] * np.exp(-1j * np.angle(parts[:, :1]))).imag
    along = turns @ axis if axis.any() else turns[:, 0]
    across = math.sqrt(max(turns.var(axis=0).sum() - along.var(), 0) / (len(axis) - 1))
    lever = max(2 * math.sin(min(unitary.angle, math.pi) / 2), 1e-12)
    errors = widening * float(along.std(ddof=1)), min(widening * across / lever, 1.0)
    return Rotation(**vars(unitary), angle_error=errors[0], axis_error=errors[1])


class Damping(NamedTuple):
    kind: str  #: "amplitude" or "phase"
    probability: float
    probability_error: float | None  #: 1σ


def _amplitude(direction: int) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
    """Decay towards σz = `direction`."""

    def transfer(p: float) -> np.ndarray:
        matrix = np.diag([1, math.sqrt(1 - p), math.sqrt(1 - p), 1 - p])
        matrix[3, 0] = direction * p
        return matrix

    return lambda r: (1 - r[..., 3, 3] + direction * r[..., 3, 0]) / 2, transfer


def _lost_coherence(r: np.ndarray) -> np.ndarray:
    """A turn about z does not count."""
    return 1 - ((r[..., 1, 1] + r[..., 2, 2]) ** 2 + (r[..., 1, 2] - r[..., 2, 1]) ** 2) / 4


#: The kind, its probability from a transfer matrix, and the transfer matrix of a probability.
_DAMPINGS = (
    ("amplitude", *_amplitude(-1)),
    ("amplitude", *_amplitude(1)),
    ("phase", _lost_coherence, lambda p: np.diag([1, math.sqrt(1 - p), math.sqrt(1 - p), 1])),
)


def damping(
    chi: np.ndarray, target: np.ndarray | None, resamples: np.ndarray, widening: float
) -> Damping | None:
    """The p of `amplitude_damping(p)` or `phase_damping(p)`, if the target is one of them."""
    if target is None or qubits_of(target) != 1 or metrics.is_unitary(target):
        return None
    aim = to_transfer(target)
    for kind, read, transfer in _DAMPINGS:
        if np.allclose(aim, transfer(np.clip(read(aim), 0, 1)), atol=1e-6):
            error = None
            if len(resamples):
                error = widening * float(read(to_transfer(resamples)).std(ddof=1))
            return Damping(kind, float(read(to_transfer(chi))), error)
    return None
