"""The density matrix of the string, stored by the elements that can be non-zero."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from sim_backend.physics.levels import BRIGHT, HIDDEN, SENSITIVITY, D, S

#: Element 4 i + j of an ion is |i><j|.
LEFT, RIGHT = np.divmod(np.arange(16), 4)
DIAGONAL = LEFT == RIGHT
QUBIT_OR_DIAGONAL = DIAGONAL | ((LEFT <= S) & (RIGHT <= S))
FIELD_CHARGE = SENSITIVITY[LEFT] - SENSITIVITY[RIGHT]
NEGLIGIBLE = 1e-11
#: A state that might outgrow this many numbers gives up its entanglement with the mode.
MAX_ELEMENTS = 4_000_000


@dataclass(frozen=True)
class State:
    """rho[e_1, ..., e_N, m, n], where e_k runs over `elements[k]` and m, n over Fock states.

    With one Fock state the mode is apart from the ions, and thermal with mean `phonons`.
    """

    rho: np.ndarray
    elements: tuple[np.ndarray, ...]
    phonons: float

    @classmethod
    def after_fluorescence(cls, bright: Sequence[bool], phonons: float) -> "State":
        elements = tuple(np.array([5 * S, 5 * HIDDEN] if lit else [5 * D]) for lit in bright)
        shape = [len(own) for own in elements]
        return cls(np.full((*shape, 1, 1), 1 / math.prod(shape), complex), elements, phonons)

    @property
    def cutoff(self) -> int:
        return self.rho.shape[-1]

    def mapped(self, maps: Sequence[np.ndarray]) -> "State":
        """Apply a 16 x 16 superoperator to each ion."""
        rho, elements, done = self.rho, [], 1
        for own, matrix in zip(self.elements, maps, strict=True):
            columns = matrix[:, own]
            reached = np.flatnonzero(np.abs(columns).max(axis=1) > NEGLIGIBLE)
            rho = columns[reached] @ rho.reshape(done, len(own), -1)
            elements.append(reached)
            done *= len(reached)
        shape = (*map(len, elements), *self.rho.shape[-2:])
        return State(rho.reshape(shape), tuple(elements), self.phonons)

    def widened(self, elements: Sequence[np.ndarray]) -> "State":
        """The same state on more elements."""
        rho = np.zeros((*map(len, elements), self.cutoff, self.cutoff), complex)
        rho[np.ix_(*map(np.searchsorted, elements, self.elements))] = self.rho
        return State(rho, tuple(elements), self.phonons)

    def without_level_coherences(self) -> "State":
        """Drop the coherences with S(+1/2) and D(-5/2)."""
        kept = [QUBIT_OR_DIAGONAL[own] for own in self.elements]
        if all(mask.all() for mask in kept):
            return self
        elements = tuple(own[mask] for own, mask in zip(self.elements, kept, strict=True))
        return State(self.rho[np.ix_(*kept)], elements, self.phonons)

    def total(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The sum over the ions of a number that each gives to each of its 16 elements."""
        return reduce(np.add.outer, [v[own] for v, own in zip(values, self.elements, strict=True)])

    def scaled(self, factors: np.ndarray) -> "State":
        return State(self.rho * factors[..., None, None], self.elements, self.phonons)

    def dephased(self, exponent: float) -> "State":
        """Collective field noise that takes exp(-exponent) off one qubit's coherence."""
        if not exponent:
            return self
        return self.scaled(np.exp(-exponent * self.total([FIELD_CHARGE] * len(self.elements)) ** 2))

    def with_motion(self, cutoff: int) -> "State":
        """The same state with the mode written out in `cutoff` Fock states."""
        rho = np.zeros((*self.rho.shape[:-2], cutoff, cutoff), complex)
        if self.cutoff > 1:
            rho[..., : self.cutoff, : self.cutoff] = self.rho
        else:
            n = np.arange(cutoff)
            weights = (self.phonons / (1 + self.phonons)) ** n
            rho[..., n, n] = self.rho[..., 0] * (weights / weights.sum())
        return replace(self, rho=rho)

    def without_motion(self) -> "State":
        if self.cutoff == 1:
            return self
        return replace(self, rho=np.trace(self.rho, axis1=-2, axis2=-1)[..., None, None])

    def populations(self) -> np.ndarray:
        """p[level_1, ..., level_N, phonons]"""
        diagonal = [DIAGONAL[own] for own in self.elements]
        levels = [LEFT[own[mask]] for own, mask in zip(self.elements, diagonal, strict=True)]
        result = np.zeros((4,) * len(levels) + (self.cutoff,))
        result[np.ix_(*levels)] = np.einsum("...nn->...n", self.rho)[np.ix_(*diagonal)].real
        return result

    def brightness(self) -> np.ndarray:
        """p[b_1, ..., b_N] with 0 for dark and 1 for bright."""
        result = self.populations().sum(axis=-1)
        for _ in self.elements:
            result = np.tensordot(result, np.stack([~BRIGHT, BRIGHT], axis=1), (0, 0))
        result = np.maximum(result, 0)
        return result / result.sum()

    def matrix(self) -> np.ndarray:
        """The 4^N x 4^N density matrix of the ions, the first ion leftmost."""
        ions = len(self.elements)
        full = self.without_motion().widened([np.arange(16)] * ions).rho.reshape((4, 4) * ions)
        order = [*range(0, 2 * ions, 2), *range(1, 2 * ions, 2)]
        return full.transpose(order).reshape(4**ions, 4**ions)
