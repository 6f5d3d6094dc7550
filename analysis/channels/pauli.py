"""The Pauli basis in which χ is written: I, X, Y, Z, with the first qubit leftmost."""

from collections.abc import Iterable
from functools import cache, reduce
from itertools import product

import numpy as np

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


@cache
def pauli_basis(qubits: int) -> np.ndarray:
    """The 4ⁿ Pauli products, shape (4ⁿ, 2ⁿ, 2ⁿ). Read-only, because it is shared."""
    basis = np.array([reduce(np.kron, factors) for factors in product(PAULI, repeat=qubits)])
    basis.flags.writeable = False
    return basis


def pauli_labels(qubits: int) -> list[str]:
    """The names of `pauli_basis(qubits)`, in its order."""
    return ["".join(letters) for letters in product("IXYZ", repeat=qubits)]


def chi_from_kraus(kraus: Iterable[np.ndarray]) -> np.ndarray:
    """χ of the map ρ → Σ K ρ K†. Its trace is 1 if the map preserves the trace."""
    operators = np.array(list(kraus))
    dimension = operators.shape[-1]
    basis = pauli_basis(dimension.bit_length() - 1)
    amplitudes = np.einsum("mij,kji->km", basis, operators) / dimension
    return amplitudes.T @ amplitudes.conj()
