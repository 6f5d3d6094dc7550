"""Figures of merit of a process: fidelities, the nearest unitary and the generator."""

import math
from dataclasses import dataclass

import numpy as np

from analysis.channels.forms import (
    NEGLIGIBLE,
    adjoint,
    from_transfer,
    qubits_of,
    real_leading,
    to_kraus,
    to_transfer,
)
from analysis.channels.pauli import chi_from_kraus, pauli_basis, pauli_labels

_NEAR_PI = 0.9 * math.pi


def process_fidelity(chi: np.ndarray, target: np.ndarray) -> np.ndarray:
    """(Tr √(√T χ √T))² for one χ or a stack of them."""
    root = _support_root(target)
    overlaps = np.linalg.eigvalsh(adjoint(root) @ chi @ root)
    return np.minimum(np.sqrt(np.maximum(overlaps, 0)).sum(axis=-1) ** 2, 1)


def fidelity_gradient(chi: np.ndarray, target: np.ndarray) -> np.ndarray:
    """G with F(χ') ≤ Tr(G χ') for every χ', and near equality at χ. For a unitary target, G = T.

    The exact gradient diverges where χ misses a part of the target, so it is taken a little
    way towards the target.
    """
    root = _support_root(target)
    overlaps, vectors = np.linalg.eigh(adjoint(root) @ (0.99 * chi + 0.01 * target) @ root)
    amplitudes = np.sqrt(np.maximum(overlaps, NEGLIGIBLE**2))[..., None, :]
    columns = root @ vectors
    return amplitudes.sum(axis=-1, keepdims=True) * (columns / amplitudes) @ adjoint(columns)


def is_unitary(chi: np.ndarray) -> bool:
    return _support_root(chi).shape[1] == 1


def average_gate_fidelity(fidelity: float, qubits: int) -> float:
    """From the process fidelity to a unitary target (Nielsen, Phys. Lett. A 303, 249)."""
    return (2**qubits * fidelity + 1) / (2**qubits + 1)


def _support_root(target: np.ndarray) -> np.ndarray:
    weights, vectors = np.linalg.eigh(target)
    return vectors[:, weights > NEGLIGIBLE] * np.sqrt(weights[weights > NEGLIGIBLE])


@dataclass(frozen=True, eq=False)
class Unitary:
    """U = exp(−i · angle/2 · Σ axis[P] P) up to a phase, over the Paulis P other than 1."""

    matrix: np.ndarray
    angle: float  #: radians; for one qubit at most π, or near π whatever makes the axis positive
    axis: dict[str, float]  #: a unit vector, or zero if the angle is zero
    fidelity: float  #: the process fidelity of χ to U


def nearest_unitary(chi: np.ndarray) -> Unitary:
    """The unitary with the highest process fidelity to χ.

    For one qubit this is exact: unitaries are the real unit vectors in the basis 1, −iX, −iY,
    −iZ. For two it is the local maximum that is reached from the leading Kraus operator.
    """
    qubits = qubits_of(chi)
    paulis = pauli_basis(qubits)
    if qubits == 1:
        phases = np.array([1, -1j, -1j, -1j])
        quaternion = np.linalg.eigh((phases.conj()[:, None] * chi * phases).real)[1][:, -1]
        matrix = np.tensordot(real_leading(quaternion) * phases, paulis, 1)
    else:
        matrix = to_kraus(chi)[0]
        for _ in range(200):
            left, _, right = np.linalg.svd(matrix)
            unitary = left @ right
            matrix = np.tensordot(chi @ np.einsum("mij,ji->m", paulis, unitary), paulis, 1)
        matrix = unitary
    rotation = 2 * np.einsum("mij,ji->m", paulis[1:], _hamiltonian(matrix)).real / 2**qubits
    angle = float(np.linalg.norm(rotation))
    if qubits == 1 and angle > _NEAR_PI and max(rotation, key=abs) < 0:
        # An X gate that overshoots is 1.01 π about X, rather than 0.99 π about −X.
        rotation, angle = rotation * (1 - math.tau / angle), math.tau - angle
    axis = rotation / angle if angle > NEGLIGIBLE else 0 * rotation
    return Unitary(
        matrix,
        angle,
        dict(zip(pauli_labels(qubits)[1:], axis.tolist(), strict=True)),
        float(process_fidelity(chi, chi_from_kraus([matrix]))),
    )


def _hamiltonian(unitary: np.ndarray) -> np.ndarray:
    """The H of least spread with U = exp(−iH) up to a phase."""
    from scipy.linalg import schur

    diagonal, vectors = schur(unitary, output="complex")
    energies = -np.angle(diagonal.diagonal())
    branches = (energies - energies[:, None]) % (2 * math.pi)
    return vectors * branches[branches.var(axis=1).argmin()] @ adjoint(vectors)


@dataclass(frozen=True, eq=False)
class Generator:
    """L(ρ) = −i[H, ρ] + Σ γ (A ρ A† − {A†A, ρ}/2) with exp(L) = E: the duration is the time unit.

    A negative rate beyond the noise means that no constant Lindblad equation gives the process.
    """

    hamiltonian: dict[str, float]  #: H = Σ hamiltonian[P] P, in radians
    rates: np.ndarray  #: γ, descending
    jumps: np.ndarray  #: the operators A, with Tr(A†A) = 2ⁿ like a Pauli matrix
    #: If False, H acts first and the jumps after it: E = exp(L − L_H) exp(L_H).
    simultaneous: bool = True


def generator(chi: np.ndarray) -> Generator | None:
    """The generator of χ, or None if it has none, as after complete damping.

    Near a rotation by π the logarithm of the transfer matrix magnifies noise without bound, or
    is not real. There the nearest unitary gives H, and what is left of χ gives the rates.
    """
    qubits, transfer = qubits_of(chi), to_transfer(chi)
    unitary = nearest_unitary(chi)
    rotation = to_transfer(chi_from_kraus([unitary.matrix]))
    simultaneous = bool(np.abs(np.angle(np.linalg.eigvals(rotation))).max() < _NEAR_PI)
    form = _logarithm(transfer if simultaneous else transfer @ rotation.T)
    if form is None:
        return None
    rates, vectors = np.linalg.eigh(form[1:, 1:])
    jumps = [np.tensordot(real_leading(v), pauli_basis(qubits)[1:], 1) for v in vectors.T[::-1]]
    turn = unitary.angle / 2 * np.array(list(unitary.axis.values()))
    weights = form[0, 1:].imag if simultaneous else turn
    hamiltonian = dict(zip(unitary.axis, weights.tolist(), strict=True))
    return Generator(hamiltonian, rates[::-1], np.array(jumps), simultaneous)


def _logarithm(transfer: np.ndarray) -> np.ndarray | None:
    """The principal logarithm of a transfer matrix, written as a χ. None if it is not real."""
    from scipy.linalg import logm

    values = np.linalg.eigvals(transfer)
    if (np.abs(values) < 1e-3).any() or (np.abs(np.angle(values)) > math.pi - 1e-6).any():
        return None
    return from_transfer(logm(transfer).real)
