"""Errors of readout, preparation and measurement, built into the design.

The counts stay as measured and the model changes, so a corrected χ is still a physical
maximum-likelihood estimate.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import sqrtm

from analysis.channels.forms import adjoint, from_transfer, to_kraus, to_transfer
from analysis.data.design import Design
from analysis.errors import InputError
from analysis.mle.uncertainty import Blur


def with_readout(design: Design, confusion: ArrayLike) -> Design:
    """The design as seen by a detector with confusion[read, true] = P(read | true)."""
    outcomes = design.effects.shape[1]
    try:
        confusion = np.asarray(confusion, float).reshape(outcomes, outcomes)
    except (TypeError, ValueError):
        raise InputError(f"The confusion matrix must be {outcomes} × {outcomes} numbers.") from None
    totals = confusion.sum(axis=0)
    if not ((confusion >= 0).all() and np.allclose(totals, 1, atol=5e-3)):
        raise InputError(
            "The confusion matrix must hold P(read row | true column): no negative number, and "
            "each column adds up to 1."
        )
    effects = np.einsum("rt,ctij->crij", confusion / totals, design.effects)
    blurred = Design(design.states, effects, design.qubits)
    if not blurred.complete:
        raise InputError("The confusion matrix is singular. Calibrate the readout again.")
    return blurred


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
