"""Errors of readout, built into the design.

The counts stay as measured and the model changes, so a corrected χ is still a physical
maximum-likelihood estimate.
"""

import numpy as np
from numpy.typing import ArrayLike

from analysis.data.counts import Counts, listing
from analysis.data.design import Design
from analysis.errors import InputError

#: A confusion matrix must keep this much of every difference between outcomes.
_LEAST_CONTRAST = 0.4
#: Counts contradict a matrix if they imply a probability this far below 0: in σ, and at the least.
_CONTRADICTION, _MATRIX_ERROR = 4.0, 0.01


def checked_confusion(given: ArrayLike, size: int) -> np.ndarray:
    """The matrix P(read row | true column)."""
    try:
        confusion = np.asarray(given, float).reshape(size, size)
    except (TypeError, ValueError):
        raise InputError(f"The confusion matrix must be {size} × {size} numbers.") from None
    totals = confusion.sum(axis=0)
    if not ((confusion >= 0).all() and np.allclose(totals, 1, atol=5e-3)):
        raise InputError(
            "The confusion matrix must hold P(read row | true column): no negative number, and "
            "each column adds up to 1."
        )
    return confusion / totals


def objection(confusion: np.ndarray, counts: Counts) -> str | None:
    """Why the matrix cannot correct these counts."""
    names = counts.outcomes
    contrast = np.linalg.svd(confusion, compute_uv=False)[-1]
    if contrast < _LEAST_CONTRAST:
        return (
            f"The confusion matrix is singular or nearly so: it keeps {contrast:.2g} of the "
            f"contrast between the outcomes, and a correction needs {_LEAST_CONTRAST}. Check the "
            "thresholds, and calibrate the readout again."
        )
    if misread := [k for k in range(len(names)) if confusion[:, k].max() > confusion[k, k]]:
        pairs = listing((f"{names[k]} as {names[confusion[:, k].argmax()]}" for k in misread), 4)
        return (
            f"The confusion matrix mostly reads {pairs}, so its labels are swapped. Check that its "
            "outcomes, and its order of the ions, are those of the counts."
        )

    # Undoing the matrix must give probabilities, within the noise of the nearest possible ones.
    taken, inverse = counts.shots > 0, np.linalg.inv(confusion)
    if not taken.any():
        return None
    shots = counts.shots[taken, None]
    implied = counts.counts[taken] / shots @ inverse.T
    possible = np.maximum(implied, 0) / np.maximum(implied, 0).sum(axis=1, keepdims=True)
    variances = np.maximum(possible @ confusion.T @ inverse.T**2 - possible**2, 0) / shots
    excess = implied + _MATRIX_ERROR + _CONTRADICTION * np.sqrt(variances)
    row, column = np.unravel_index(excess.argmin(), excess.shape)
    if excess[row, column] >= 0:
        return None
    return (
        f"The counts are cleaner than the confusion matrix allows: it would give outcome "
        f"{names[column]} of {np.array(counts.labels)[taken][row]} a probability of "
        f"{implied[row, column]:.2g}. The matrix belongs to another detector, threshold or day."
    )


def with_readout(design: Design, confusion: np.ndarray) -> Design:
    """The design as seen by a detector with confusion[read, true] = P(read | true)."""
    effects = np.einsum("rt,ctij->crij", confusion, design.effects)
    return Design(design.states, effects, design.qubits)
