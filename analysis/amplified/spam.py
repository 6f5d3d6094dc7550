"""The errors of state preparation and measurement (SPAM), which are fitted beside the gate.

Each distinct state and each distinct measurement may differ from its ideal in any way. Counts fix
those differences only up to a change of frame that the gate shares, the gauge. A Gaussian prior
picks the frame in which they are small, and says how well that frame is known.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, orth

from analysis.amplified.transfer import rotations
from analysis.channels.pauli import pauli_basis
from analysis.data.design import Design


@dataclass(frozen=True, eq=False)
class Side:
    """The states, or the measurements: Pauli vectors that are linear in their parameters."""

    which: np.ndarray  #: (C,) the distinct one that each configuration uses
    ideal: np.ndarray  #: (distinct, operators, 4ⁿ)
    slopes: np.ndarray  #: (distinct, operators, 4ⁿ, parameters); a parameter is a relative error
    turning: np.ndarray  #: (parameters,) True for a misalignment, False for a loss of contrast

    def vectors(self, parameters: np.ndarray) -> np.ndarray:
        """Shape (C, operators, 4ⁿ)."""
        return (self.ideal + self.slopes @ parameters)[self.which]


def spam_model(design: Design, pumped_to_bright: bool) -> tuple[Side, Side]:
    """The states and the measurements of a design without ancillas.

    Detection with no pulse before it cannot be misaligned, nor can the state that pumping leaves,
    if that is known to be |1…1>. These two tie the frame to the z axis.
    """
    size = design.states.shape[-1]
    pumped = pumped_to_bright & (design.states[:, -1, -1].real > 1 - 1e-9)
    direct = np.abs(design.effects * (1 - np.eye(size))).max(axis=(1, 2, 3)) < 1e-9
    outcomes = design.effects.shape[1]
    trace_kept = np.eye(size**2)[:, 1:]
    sum_kept = np.kron(null_space(np.ones((1, outcomes))), np.eye(size**2))
    return (
        _side(design.states[:, None], pumped, trace_kept, design.qubits),
        _side(design.effects, direct, sum_kept, design.qubits),
    )


def spam_errors(states: Side, effects: Side, pumped: int, parameters: np.ndarray) -> np.ndarray:
    """The mean infidelity of the states, and the mean chance that a measurement errs.

    Counts show only the product of the two contrasts. So the state of the configuration `pumped`
    is taken to be pure, and an error of pumping counts as one of readout.
    """
    sides = states, effects
    own = np.split(parameters, [len(states.turning)])
    fitted = [side.ideal + side.slopes @ errors for side, errors in zip(sides, own, strict=True)]
    found, ideal = (vectors[states.which[pumped], 0, 1:] for vectors in (fitted[0], states.ideal))
    contrast = np.linalg.norm(found) / np.linalg.norm(ideal)
    fitted[0][..., 1:] /= contrast
    fitted[1][..., 1:] *= contrast
    pairs = zip((side.ideal for side in sides), fitted, strict=True)
    return np.array([1 - (ideal * found).sum() / (ideal**2).sum() for ideal, found in pairs])


def distinct(operators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first configuration with each distinct operator, and each configuration's among those."""
    rounded = np.round(operators.reshape(len(operators), -1).astype(complex).view(float), 6) + 0.0
    _, first, which = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return first, which.ravel()


def _side(operators: np.ndarray, aligned: np.ndarray, free: np.ndarray, qubits: int) -> Side:
    first, which = distinct(operators)
    ideal = np.einsum("skij,pji->skp", operators[first], pauli_basis(qubits)).real
    ideal /= 2 ** (qubits / 2)
    columns, turning = [], []
    for index, vectors in enumerate(ideal):
        turns = orth(np.einsum("pij,kj->kip", rotations(qubits), vectors).reshape(len(free), -1))
        rest = free @ null_space(turns.T @ free, rcond=1e-6)
        own = rest if aligned[first[index]] else np.hstack([turns, rest])
        block = np.zeros((*ideal.shape, own.shape[1]))
        block[index] = own.reshape(*vectors.shape, -1) * np.linalg.norm(vectors[:, 1:])
        columns.append(block)
        turning += [True] * (own.shape[1] - rest.shape[1]) + [False] * rest.shape[1]
    return Side(which, ideal, np.concatenate(columns, axis=-1), np.array(turning))
