"""What a correction hands to the fit: another response to χ, and how uncertain that is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from analysis.data.design import Design
from analysis.mle.likelihood import maximize_likelihood

#: An uncertainty of the probabilities that is left out.
_NEGLIGIBLE = 3e-5


class Uncorrectable(Exception):
    """The reference cannot give the process's own fidelity. The message says why."""


@dataclass(frozen=True, eq=False)
class Corrected(Design):
    """Errors that last a shot tie its effects to its state, so only the response can hold them."""

    corrected: np.ndarray

    @classmethod
    def of(cls, design: Design, response: np.ndarray) -> "Corrected":
        return cls(design.states, design.effects, design.qubits, response)

    @cached_property
    def response(self) -> np.ndarray:
        return self.corrected

    def first_fit(self, counts: np.ndarray) -> np.ndarray:
        """χ as if the correction were exact."""
        if not self.complete:
            raise Uncorrectable("The reference loses a part of the state, which nothing restores.")
        exact = np.zeros((*counts.shape, 0))
        return maximize_likelihood(self, counts[None], nuisance=exact).chi[0]


def nuisance_of(changes: np.ndarray) -> np.ndarray:
    """That of `maximize_likelihood`, from independent 1σ changes of the probabilities (M, C, K)."""
    _, sizes, shapes = np.linalg.svd(changes.reshape(len(changes), -1), full_matrices=False)
    felt = sizes > _NEGLIGIBLE
    return (shapes[felt].T * sizes[felt]).reshape(*changes.shape[1:], felt.sum())
