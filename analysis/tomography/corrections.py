"""Errors of readout, preparation and measurement, built into the design.

The counts stay as measured and the model changes, so a corrected χ is still a physical
maximum-likelihood estimate.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import sqrtm

from analysis.channels.forms import adjoint, from_transfer, to_kraus, to_transfer
from analysis.data.counts import Counts, listing
from analysis.data.design import Design
from analysis.errors import InputError
from analysis.mle.uncertainty import Blur

#: A confusion matrix that keeps less than this of some difference between outcomes is doubtful.
_LEAST_CONTRAST = 0.4
#: Counts contradict a matrix if they imply a probability this far below 0: in σ, and at the least.
_CONTRADICTION, _MATRIX_ERROR = 4.0, 0.01
#: From this implied probability on, the matrix is not used.
_IMPOSSIBLE = -0.15


def reviewed_confusion(given: ArrayLike, counts: Counts) -> tuple[np.ndarray | None, list[str]]:
    """The matrix P(read row | true column), or None if the counts rule it out, and notices."""
    names, size = counts.outcomes, len(counts.outcomes)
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
    confusion = confusion / totals
    contrast = np.linalg.svd(confusion, compute_uv=False)[-1]
    if contrast < 1e-8:
        raise InputError("The confusion matrix is singular. Calibrate the readout again.")

    notices = []
    misread = [k for k in range(size) if confusion[:, k].max() > confusion[k, k]]
    if contrast < _LEAST_CONTRAST:
        notices.append(
            f"The confusion matrix hardly tells the outcomes apart: it keeps {contrast:.2g} of "
            f"their contrast, so a correction magnifies every error {1 / contrast:.3g} times. "
            "Check the thresholds, and calibrate the readout again."
        )
    elif misread:
        pairs = listing((f"{names[k]} as {names[confusion[:, k].argmax()]}" for k in misread), 4)
        notices.append(
            f"The confusion matrix mostly reads {pairs}, so its labels look swapped, and the "
            "corrected values are then wrong. Check that its outcomes, and its order of the ions, "
            "are those of the counts."
        )

    # Undoing the matrix must give probabilities, within the noise of the nearest possible ones.
    shots, inverse = counts.shots[:, None], np.linalg.inv(confusion)
    implied = counts.counts / shots @ inverse.T
    possible = np.maximum(implied, 0) / np.maximum(implied, 0).sum(axis=1, keepdims=True)
    variances = np.maximum(possible @ confusion.T @ inverse.T**2 - possible**2, 0) / shots
    excess = implied + _MATRIX_ERROR + _CONTRADICTION * np.sqrt(variances)
    row, column = np.unravel_index(excess.argmin(), excess.shape)
    if excess[row, column] >= 0:
        return confusion, notices
    unused = implied[row, column] < _IMPOSSIBLE
    notices.append(
        f"The counts are cleaner than the confusion matrix allows: it would give outcome "
        f"{names[column]} of {counts.labels[row]} a probability of {implied[row, column]:.2g}. "
        f"It belongs to another detector, threshold or day, "
        f"{'and is not used' if unused else 'so the corrected fidelity reads too high'}. "
        "Calibrate the readout again."
    )
    return None if unused else confusion, notices


def with_readout(design: Design, confusion: np.ndarray) -> Design:
    """The design as seen by a detector with confusion[read, true] = P(read | true)."""
    effects = np.einsum("rt,ctij->crij", confusion, design.effects)
    return Design(design.states, effects, design.qubits)


def half_of(reference: np.ndarray) -> np.ndarray:
    """Kraus operators of the process that, applied twice, comes closest to the χ `reference`."""
    kraus = np.array(to_kraus(from_transfer(sqrtm(to_transfer(reference)).real)))
    # The root of a positive map can have small negative weights. Dropping them adds trace.
    values, vectors = np.linalg.eigh((adjoint(kraus) @ kraus).sum(axis=0))
    return kraus @ (vectors / np.sqrt(values)) @ adjoint(vectors)


def with_reference(design: Design, reference: np.ndarray) -> Design:
    """The design with half of the χ `reference` after each preparation and half before each
    measurement."""
    kraus = np.kron(half_of(reference), np.eye(design.states.shape[-1] >> design.qubits))
    states = sum(k @ design.states @ adjoint(k) for k in kraus)
    effects = sum(adjoint(k) @ design.effects @ k for k in kraus)
    return Design(np.asarray(states), np.asarray(effects), design.qubits)


def reference_blur(
    design: Design, reference: np.ndarray, refits: np.ndarray, rng: np.random.Generator
) -> Blur:
    """How far the probabilities of `with_reference` may be off, given the reference's `refits`.

    The truth lies from the reference as the reference lies from its refits.
    """
    halves = np.array([sqrtm(transfer).real for transfer in to_transfer(refits)])
    half = sqrtm(to_transfer(reference)).real

    def blur(chi: np.ndarray, samples: int) -> np.ndarray:
        others, transfer = rng.choice(halves, samples), to_transfer(chi)
        change = (half @ transfer @ half - others @ transfer @ others).reshape(samples, -1)
        return np.tensordot(change, design.response, (1, 2)) / 2**design.qubits

    return blur
