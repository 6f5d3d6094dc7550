"""The density matrix of the string, stored by the elements that can be non-zero."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sim_backend.physics.levels import BRIGHT, HIDDEN, SENSITIVITY, D, S

#: Element 4 i + j of an ion is |i><j|.
LEFT, RIGHT = np.divmod(np.arange(16), 4)
DIAGONAL = LEFT == RIGHT
QUBIT_OR_DIAGONAL = DIAGONAL | ((LEFT <= S) & (RIGHT <= S))
FIELD_CHARGE = SENSITIVITY[LEFT] - SENSITIVITY[RIGHT]
LASER_CHARGE = 1.0 * BRIGHT[RIGHT] - BRIGHT[LEFT]
NEGLIGIBLE = 1e-11
#: A state that might outgrow this many numbers gives up its entanglement with the mode.
MAX_ELEMENTS = 8_000_000


def level_phases(angles: np.ndarray) -> np.ndarray:
    """What exp(-i angles[..., level]) does to each element."""
    phases = np.exp(-1j * angles)
    return phases[..., LEFT] * phases.conj()[..., RIGHT]


def superoperator(unitary: np.ndarray) -> np.ndarray:
    """What unitary[..., 4, 4] does to the elements."""
    return unitary[..., LEFT[:, None], LEFT] * unitary.conj()[..., RIGHT[:, None], RIGHT]


def thermal_weights(phonons: float, cutoff: int) -> np.ndarray:
    weights = (phonons / (1 + phonons)) ** np.arange(cutoff)
    return weights / weights.sum()


class State(NamedTuple):
    """rho[node, e_1, ..., e_N, m, n], with e_k running over `elements[k]`, m and n over phonons.

    The nodes are those of an ensemble; a single one stands for them all. With one Fock state the
    mode is apart from the ions, and thermal with mean `phonons`. The last axis is then free to
    hold several matrices, to which maps apply alike.
    """

    rho: np.ndarray
    elements: tuple[np.ndarray, ...]
    phonons: float

    @classmethod
    def after_fluorescence(cls, bright: Sequence[bool], phonons: float) -> "State":
        elements = tuple(np.array([5 * S, 5 * HIDDEN] if lit else [5 * D]) for lit in bright)
        shape = [len(own) for own in elements]
        return cls(np.full((1, *shape, 1, 1), 1 / math.prod(shape), complex), elements, phonons)

    @property
    def cutoff(self) -> int:
        return self.rho.shape[-2]

    def holding(self, rho: np.ndarray) -> "State":
        return State(rho, self.elements, self.phonons)

    def mapped(self, maps: Sequence[np.ndarray]) -> "State":
        """Apply a 16 x 16 superoperator to each ion, or one for each node."""
        rho, elements, mode = self.rho, [], self.rho.shape[-2:]
        for own, matrix in zip(self.elements, maps, strict=True):
            columns = matrix[..., own].reshape(-1, 16, len(own))
            reached = (abs(columns).max(axis=(0, 2)) > NEGLIGIBLE).nonzero()[0]
            # The ion's axis moves from the front to the back, which makes one product a node.
            rho = rho.reshape(len(rho), len(own), -1).swapaxes(1, 2)
            rho = rho @ columns[:, reached].swapaxes(1, 2)
            elements.append(reached)
        rho = rho.reshape(len(rho), math.prod(mode), -1).swapaxes(1, 2)
        return State(rho.reshape(-1, *map(len, elements), *mode), tuple(elements), self.phonons)

    def widened(self, elements: Sequence[np.ndarray]) -> "State":
        """The same state on more elements."""
        if tuple(map(len, elements)) == self.rho.shape[1:-2]:
            return self
        rho = np.zeros((len(self.rho), *map(len, elements), *self.rho.shape[-2:]), complex)
        places = [np.searchsorted(*pair) for pair in zip(elements, self.elements, strict=True)]
        rho[np.ix_(np.arange(len(rho)), *places)] = self.rho
        return State(rho, tuple(elements), self.phonons)

    def without_level_coherences(self) -> "State":
        """Drop the coherences with S(+1/2) and D(-5/2)."""
        kept = [QUBIT_OR_DIAGONAL[own] for own in self.elements]
        if all(mask.all() for mask in kept):
            return self
        elements = tuple(own[mask] for own, mask in zip(self.elements, kept, strict=True))
        return State(self.rho[:, *np.ix_(*kept)], elements, self.phonons)

    def combined(self, values: np.ndarray, how: np.ufunc = np.add) -> np.ndarray:
        """[node, e_1, ..., e_N] from values[node, ion, element], summed over the ions."""
        total = values[:, 0, self.elements[0]]
        for ion, own in enumerate(self.elements[1:], 1):
            total = how(total[:, :, None], values[:, ion, own][:, None]).reshape(len(total), -1)
        return total.reshape(-1, *map(len, self.elements))

    def scaled(self, factors: np.ndarray) -> "State":
        return self.holding(self.rho * factors[..., None, None])

    def shifted(self, angles: np.ndarray) -> "State":
        """Multiply level l of ion k by exp(-i angles[node, k, l])."""
        phases = np.broadcast_to(level_phases(angles), (len(angles), len(self.elements), 16))
        return self.scaled(self.combined(phases, np.multiply))

    def dephased(self, field: float, laser: float) -> "State":
        """Collective noise that takes exp(-field) and exp(-laser) off one qubit's coherence."""
        if not (field or laser):
            return self
        charges = self.combined(_CHARGES) ** 2
        return self.scaled(np.exp(-field * charges[:1] - laser * charges[1:]))

    def with_motion(self, cutoff: int) -> "State":
        """The same state with the mode written out in `cutoff` Fock states."""
        if cutoff == self.cutoff:
            return self
        rho = np.zeros((*self.rho.shape[:-2], cutoff, cutoff), complex)
        if self.cutoff > 1:
            rho[..., : self.cutoff, : self.cutoff] = self.rho[..., :cutoff, :cutoff]
        else:
            n = np.arange(cutoff)
            rho[..., n, n] = self.rho[..., 0] * thermal_weights(self.phonons, cutoff)
        return self.holding(rho)

    def without_motion(self) -> "State":
        if self.cutoff == 1:
            return self
        return self.holding(np.einsum("...nn->...", self.rho)[..., None, None])

    def mean(self, weights: np.ndarray) -> "State":
        """Sums over the nodes with weights[node, sum], as the nodes of a new state."""
        if len(self.rho) == 1:
            weights = weights.sum(axis=0, keepdims=True)
        return self.holding(np.tensordot(weights.T, self.rho, 1))

    def populations(self) -> np.ndarray:
        """p[node, level_1, ..., level_N, phonons]"""
        diagonal = [DIAGONAL[own] for own in self.elements]
        levels = [LEFT[own[mask]] for own, mask in zip(self.elements, diagonal, strict=True)]
        result = np.zeros((len(self.rho), *(4,) * len(levels), self.cutoff))
        result[:, *np.ix_(*levels)] = np.einsum("...nn->...n", self.rho)[:, *np.ix_(*diagonal)].real
        return result

    def phonon_populations(self) -> np.ndarray:
        """Of each Fock state, over all nodes."""
        diagonal = np.ix_(*(DIAGONAL[own] for own in self.elements))
        populations = np.einsum("...nn->...n", self.rho)[:, *diagonal].real
        return populations.reshape(-1, self.cutoff).sum(axis=0) / len(self.rho)

    def brightness(self) -> np.ndarray:
        """p[node, b_1 ... b_N] with 0 for dark and 1 for bright."""
        result = self.without_motion().rho.real
        for own in self.elements:
            result = result.reshape(len(result), len(own), -1).swapaxes(1, 2) @ _DARK_OR_BRIGHT[own]
        return result.reshape(len(result), -1)

    def matrix(self) -> np.ndarray:
        """The 4^N x 4^N density matrix of the ions in a single node, the first ion leftmost."""
        ions = len(self.elements)
        full = self.without_motion().widened([np.arange(16)] * ions).rho.reshape((4, 4) * ions)
        order = [*range(0, 2 * ions, 2), *range(1, 2 * ions, 2)]
        return full.transpose(order).reshape(4**ions, 4**ions)


_CHARGES = np.tile(np.array([FIELD_CHARGE, LASER_CHARGE])[:, None], (1, 4, 1))
_DARK_OR_BRIGHT = np.stack([~BRIGHT, BRIGHT], axis=1)[LEFT] * DIAGONAL[:, None].astype(float)


def summed(states: Sequence[State], weights: Sequence[float]) -> State:
    """A weighted sum, with the first state's phonons."""
    if len(states) == 1:
        return states[0]
    each = zip(*(state.elements for state in states), strict=True)
    elements = tuple(np.unique(np.concatenate(own)) for own in each)
    terms = [w * state.widened(elements).rho for w, state in zip(weights, states, strict=True)]
    return State(sum(terms[1:], terms[0]), elements, states[0].phonons)
