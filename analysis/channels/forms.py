"""χ in its other forms. The functions that return arrays also take a stack of matrices."""

from functools import cache
from typing import Any

import numpy as np

from analysis.channels.pauli import pauli_basis

#: An eigenvalue of χ below this counts as zero.
NEGLIGIBLE = 1e-9


def qubits_of(chi: np.ndarray) -> int:
    return chi.shape[-1].bit_length() // 2


def adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().swapaxes(-1, -2)


@cache
def transfer_basis(qubits: int) -> np.ndarray:
    """Orthonormal Hermitian matrices B with χ = Σ R_ij B[4ⁿ i + j] / 2ⁿ for the transfer matrix R.

    A map preserves the trace when row 0 of R is (1, 0, …), so B[4ⁿ:] spans the directions in
    which a trace-preserving χ can move.
    """
    paulis = pauli_basis(qubits)
    pairs = paulis[:, None] @ paulis
    traces = np.einsum("imab,jnba->ijmn", pairs, pairs, optimize=True)
    basis = np.ascontiguousarray(traces.conj().reshape(-1, 4**qubits, 4**qubits) / 4**qubits)
    basis.flags.writeable = False
    return basis


def to_transfer(chi: np.ndarray) -> np.ndarray:
    """The Pauli transfer matrix R_ij = Tr(σ_i E(σ_j)) / 2ⁿ."""
    qubits = qubits_of(chi)
    basis = transfer_basis(qubits).reshape(16**qubits, -1)
    return 2**qubits * (chi.reshape(-1, 16**qubits) @ adjoint(basis)).real.reshape(chi.shape)


def from_transfer(transfer: np.ndarray) -> np.ndarray:
    qubits = qubits_of(transfer)
    basis = transfer_basis(qubits).reshape(16**qubits, -1)
    return (transfer.reshape(-1, 16**qubits) @ basis).reshape(transfer.shape) / 2**qubits


def to_choi(chi: np.ndarray) -> np.ndarray:
    """The Choi matrix Σ |i⟩⟨j| ⊗ E(|i⟩⟨j|), with trace 2ⁿ."""
    columns = _stacked_paulis(qubits_of(chi))
    return columns @ chi @ adjoint(columns)


def from_choi(choi: np.ndarray) -> np.ndarray:
    columns = _stacked_paulis(qubits_of(choi))
    return adjoint(columns) @ choi @ columns / len(columns)


def _stacked_paulis(qubits: int) -> np.ndarray:
    return pauli_basis(qubits).swapaxes(1, 2).reshape(4**qubits, -1).T


def to_kraus(chi: np.ndarray) -> list[np.ndarray]:
    """Orthogonal Kraus operators, the largest first."""
    weights, vectors = np.linalg.eigh(chi)
    paulis = pauli_basis(qubits_of(chi))
    return [
        np.sqrt(weight) * np.tensordot(real_leading(vector), paulis, 1)
        for weight, vector in zip(weights[::-1], vectors.T[::-1], strict=True)
        if weight > NEGLIGIBLE
    ]


def real_leading(vector: np.ndarray) -> np.ndarray:
    """The vector with the global phase that makes its largest element positive."""
    return vector * np.exp(-1j * np.angle(vector[np.abs(vector).argmax()]))


def to_qiskit(chi: np.ndarray) -> Any:
    """A `qiskit.quantum_info.Chi`. Our first qubit is the leftmost, Qiskit's highest-numbered."""
    from qiskit.quantum_info import Chi

    return Chi(2 ** qubits_of(chi) * chi)


def to_qutip(chi: np.ndarray) -> Any:
    """A QuTiP superoperator, with the qubits in the order of `qutip.tensor`."""
    import qutip

    space = [[2] * qubits_of(chi)] * 2
    return qutip.to_super(qutip.Qobj(to_choi(chi), dims=[space, space], superrep="choi"))
