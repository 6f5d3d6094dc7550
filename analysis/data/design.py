"""What a set of input states and measurements can tell about χ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from analysis.channels.forms import to_transfer
from analysis.channels.pauli import pauli_basis, pauli_labels

_RANK_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Design:
    """C configurations with K outcomes each. The process acts on the first `qubits` ions."""

    states: np.ndarray  #: (C, D, D)
    effects: np.ndarray  #: (C, K, D, D)
    qubits: int

    @cached_property
    def matrix(self) -> np.ndarray:
        """Λ of Eq. (2), shape (C, K, 4ⁿ, 4ⁿ): p[c, k] = Σ Λ[c, k, m, n] χ[m, n]."""
        configurations, outcomes, size = self.effects.shape[:3]
        system = 2**self.qubits
        split = (system, size // system) * 2
        states = self.states.reshape(configurations, *split)
        effects = self.effects.reshape(configurations, outcomes, *split)
        traced = np.einsum("cjalb,ckpbia->ckijpl", states, effects, optimize=True)
        paulis = pauli_basis(self.qubits).reshape(system**2, -1)
        return paulis @ traced.reshape(configurations, outcomes, system**2, -1) @ paulis.conj().T

    @cached_property
    def response(self) -> np.ndarray:
        """Λ in the real basis `transfer_basis`, shape (C, K, 16ⁿ)."""
        states, effects = (_on_ancillas(m, self.qubits) for m in (self.states, self.effects))
        pairs = effects.reshape(len(effects), -1, states.shape[-1]) @ states.swapaxes(1, 2)
        return pairs.reshape(*self.effects.shape[:2], -1)

    @property
    def slopes(self) -> np.ndarray:
        """How the C·K probabilities change along each trace-preserving direction of χ."""
        return self.response.reshape(-1, 16**self.qubits)[:, 4**self.qubits :]

    @property
    def rank(self) -> int:
        """The rank of Λ. At 16ⁿ, Eq. (2) can be inverted without assuming trace preservation."""
        return int((self._singular_values > _RANK_TOLERANCE).sum())

    @property
    def condition_number(self) -> float:
        """That of Λ; infinite below full rank, even if the design is `complete`."""
        if self.rank < 16**self.qubits:
            return np.inf
        return float(self._singular_values[0] / self._singular_values[-1])

    @property
    def complete(self) -> bool:
        """Whether the probabilities determine every trace-preserving χ."""
        return not len(self.blind_directions)

    @cached_property
    def blind_directions(self) -> np.ndarray:
        """Orthonormal trace-preserving directions (rows) that change no probability."""
        _, values, directions = np.linalg.svd(np.linalg.qr(self.slopes, mode="r"))
        return directions[(values > _RANK_TOLERANCE).sum() :]

    def undetermined(self) -> list[tuple[str, str]]:
        """The (input, output) Pauli pairs whose transfer-matrix element is not determined."""
        labels = pauli_labels(self.qubits)
        hidden = np.flatnonzero((self.blind_directions**2).sum(axis=0) > _RANK_TOLERANCE)
        return [(labels[index % len(labels)], labels[1 + index // len(labels)]) for index in hidden]

    def probabilities(self, chi: np.ndarray) -> np.ndarray:
        """Outcome probabilities, shape (..., C, K), for one χ or a stack of them."""
        coordinates = to_transfer(chi).reshape(*chi.shape[:-2], -1) / 2**self.qubits
        return np.maximum(np.tensordot(coordinates, self.response, axes=(-1, 2)), 0)

    def cost(self) -> float:
        """The Cramér–Rao bound on (total shots) × E‖χ̂ − χ‖² at the fully depolarising χ.

        χ preserves the trace and the shots are shared equally. Infinite if not `complete`.
        """
        if not self.complete:
            return np.inf
        size = 4**self.qubits
        probabilities = self.probabilities(np.eye(size) / size).ravel()
        possible = probabilities > _RANK_TOLERANCE
        scores = self.slopes[possible] / np.sqrt(probabilities[possible, None])
        return float(len(self.states) * np.trace(np.linalg.inv(scores.T @ scores)))

    def select(self, configurations: np.ndarray) -> "Design":
        """The design of some of the configurations, given by index or mask."""
        return Design(self.states[configurations], self.effects[configurations], self.qubits)

    @cached_property
    def _singular_values(self) -> np.ndarray:
        return np.linalg.svd(self.response.reshape(-1, 16**self.qubits), compute_uv=False)


def _on_ancillas(matrices: np.ndarray, qubits: int) -> np.ndarray:
    """Tr_system(σ_i M) for each Pauli product σ_i, as a real vector whose dot product is Tr."""
    system, stack = 2**qubits, matrices.shape[:-2]
    split = matrices.reshape(-1, *(system, matrices.shape[-1] // system) * 2)
    parts = np.tensordot(split, pauli_basis(qubits), axes=((1, 3), (2, 1)))
    return np.moveaxis(parts.real + parts.imag, -1, 1).reshape(*stack, system**2, -1)
