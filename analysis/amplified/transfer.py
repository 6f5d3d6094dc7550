"""Rotations and dissipators as Pauli transfer matrices, for stacks of parameters at once."""

import math
from functools import cache

import numpy as np

from analysis.channels.forms import qubits_of, to_transfer
from analysis.channels.metrics import nearest_unitary
from analysis.channels.pauli import pauli_basis, pauli_labels

#: A direction that one repetition turns by less than this, in radians, counts as at rest.
_AT_REST = 0.3
_ORDER = 8


def weighted(weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Σ weights[..., i] matrices[i]. np.tensordot takes several times as long on small arrays."""
    flat = matrices.reshape(len(matrices), matrices.shape[1] * matrices.shape[2])
    return (weights @ flat).reshape(*weights.shape[:-1], *matrices.shape[1:])


@cache
def rotations(qubits: int) -> np.ndarray:
    """The generator of exp(−i θ/2 P) for each Pauli product P other than 1."""
    paulis = pauli_basis(qubits)
    left = np.einsum("iab,pbc,jca->pij", paulis, paulis[1:], paulis, optimize=True)
    return left.imag / 2**qubits


def turn(angles: np.ndarray) -> np.ndarray:
    """The transfer matrix of exp(−i/2 Σ angles[P] P), or a stack of them."""
    return exponential(weighted(angles, rotations(angles.shape[-1].bit_length() // 2)))


def exponential(matrices: np.ndarray) -> np.ndarray:
    """By Taylor's series and squaring. scipy.linalg.expm would take a stack one by one."""
    size = float(np.abs(matrices).sum(axis=-1).max(initial=0))
    squarings = max(math.frexp(16 * size)[1], 0)
    small, one = matrices / 2**squarings, np.eye(matrices.shape[-1])
    result = one + small / _ORDER
    for order in range(_ORDER - 1, 0, -1):
        result = one + small @ result / order
    for _ in range(squarings):
        result = result @ result
    return result


def angles_of(generator: np.ndarray) -> np.ndarray:
    """The part of a matrix along each of `rotations`."""
    basis = rotations(qubits_of(generator))
    return np.tensordot(generator, basis, ((-2, -1), (1, 2))) / (basis[0] ** 2).sum()


@cache
def hermitian_basis(size: int) -> np.ndarray:
    """Orthonormal Hermitian matrices. The first size (size + 1) / 2 are real."""
    basis = []
    for factor, offset in ((1, 0), (1j, 1)):
        for row, column in zip(*np.triu_indices(size, offset), strict=True):
            matrix = np.zeros((size, size), complex)
            matrix[row, column], matrix[column, row] = factor, np.conj(factor)
            basis.append(matrix / np.linalg.norm(matrix))
    return np.array(basis).reshape(size**2, size, size)


@cache
def dissipators(qubits: int) -> np.ndarray:
    """D(ρ) = Σ K[m, n] (P_m ρ P_n − {P_n P_m, ρ}/2) for each K of `hermitian_basis`."""
    paulis, rates = pauli_basis(qubits), hermitian_basis(4**qubits - 1)
    chi = np.zeros((len(rates), 4**qubits, 4**qubits), complex)
    chi[:, 1:, 1:] = rates
    loss = np.einsum("kmn,nab,mbc,pca->kp", rates, paulis[1:], paulis[1:], paulis, optimize=True)
    chi[:, 0] -= loss / 2 ** (qubits + 1)
    chi[:, :, 0] -= loss / 2 ** (qubits + 1)
    return to_transfer(chi)


def resting(unitary: np.ndarray, within: float = _AT_REST) -> np.ndarray:
    """The projector on the rotations that commute with a gate, and so add up along a train."""
    _, gaps, directions = np.linalg.svd(unitary[1:, 1:] - np.eye(len(unitary) - 1))
    still = directions[gaps < within]
    return still.T @ still


@cache
def on_each_ion(qubits: int) -> np.ndarray:
    """X, Y and Z of each ion, as vectors over the Pauli products; shape (ions, 3, 4ⁿ − 1)."""
    labels = np.array(pauli_labels(qubits)[1:])
    names = [[("I" * ion + axis).ljust(qubits, "I") for axis in "XYZ"] for ion in range(qubits)]
    return 1.0 * (np.array(names)[..., None] == labels)


def own_rotation(chi: np.ndarray) -> np.ndarray:
    """The shortest rotation that gives a unitary χ, as angles about the Pauli products."""
    unitary = nearest_unitary(chi)
    return unitary.angle * np.array(list(unitary.axis.values())) * (unitary.angle > 1e-6)


def powers(matrices: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Shape (..., exponents, N, N), from one matrix for each exponent or one for all."""
    *stack, count, size, _ = matrices.shape
    found = np.tile(np.eye(size), (*stack, len(exponents), 1, 1))
    for bit in range(int(exponents.max(initial=0)).bit_length()):
        matrices = matrices @ matrices if bit else matrices
        if (due := np.flatnonzero(exponents >> bit & 1)).size:
            found[..., due, :, :] = matrices[..., due % count, :, :] @ found[..., due, :, :]
    return found
