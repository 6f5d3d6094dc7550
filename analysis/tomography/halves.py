"""The correction of counts whose gates are unknown, such as those of a table.

Half of the reference's error is put before the process and half after it, on the system alone.
"""

import numpy as np
from scipy.linalg import sqrtm

from analysis.channels.forms import to_transfer
from analysis.channels.pauli import chi_from_kraus, pauli_basis, pauli_labels
from analysis.data.counts import Counts
from analysis.data.design import Design
from analysis.mle.likelihood import linear_inversion
from analysis.tomography.correction import Corrected, Uncorrectable, nuisance_of

#: Beyond its noise, so much dephasing in a run with ancillas withholds the correction.
_MOST_DEPHASING = 0.02


def with_reference(design: Design, reference: np.ndarray) -> Corrected:
    """The design with half of the χ `reference` on either side of the process."""
    half = _half(reference)
    rows = design.response.reshape(-1, *half.shape)
    return Corrected.of(design, (half.T @ rows @ half.T).reshape(design.response.shape))


def by_halves(run: Counts, reference: Counts) -> tuple[Corrected, np.ndarray]:
    """The run's design, and the reference's noise as the `nuisance` of `maximize_likelihood`.

    The reference is inverted linearly. A physical fit of it would read low, and the run high.
    """
    if not reference.design.complete:
        raise Uncorrectable("The reference lacks shots in some configurations. Take it again.")
    errors = linear_inversion(reference.design, reference.counts)
    design, half = with_reference(run.design, errors), _half(errors)
    transfer = to_transfer(design.first_fit(run.counts))
    changes = _noise(reference) / 2  # of the half, to first order in the reference's error
    changes = (changes @ transfer @ half + half @ transfer @ changes).reshape(len(changes), -1)
    return design, nuisance_of(np.tensordot(changes, run.design.response, (1, 2)))


def ancillas_share(
    run: Counts, reference: Counts, chi: np.ndarray, target: np.ndarray | None
) -> tuple[float, float]:
    """How far below and above the corrected fidelity the truth may lie, because of ancillas.

    A reference cannot tell their errors from the system's, and the process changes how the two
    combine. Nor does it see them dephase during the process, which looks like the system doing so.
    """
    qubits = run.design.qubits
    if run.design.states.shape[-1] == 2**qubits:
        return 0.0, 0.0
    own = max(1 - linear_inversion(reference.design, reference.counts)[0, 0].real, 0)
    if target is None:
        return own, own
    phases = [k for k, label in enumerate(pauli_labels(qubits)) if k and not label.strip("IZ")]
    flips = sum(to_transfer(chi_from_kraus([pauli_basis(qubits)[k]])) for k in phases)
    excess = np.sum(to_transfer(chi - target) * (to_transfer(target) @ flips)) / 4**qubits
    if excess > _MOST_DEPHASING + 1 / np.sqrt(run.shots.sum()):
        raise Uncorrectable(
            f"The process adds a phase error of {excess:.2f}, and these counts cannot tell the "
            "system's from the ancillas': as a table or a file of format 1, they do not say how "
            "long the gates took. Use sqpt, which has no ancillas, or leave the reference out."
        )
    return own, own + max(float(excess), 0)


def _half(chi: np.ndarray) -> np.ndarray:
    return np.asarray(sqrtm(to_transfer(chi)).real)


def _noise(counts: Counts) -> np.ndarray:
    """Independent 1σ changes of the linear inversion's transfer matrix, over 2ⁿ."""
    outcomes, size = counts.counts.shape[1], 4**counts.design.qubits
    shots = counts.shots[:, None]
    seen = (counts.counts + 0.5) / (shots + outcomes / 2)
    inverse = np.linalg.pinv(counts.design.slopes).reshape(-1, *seen.shape)
    centred = inverse - (inverse * seen).sum(axis=2, keepdims=True)
    root = np.linalg.qr((centred * np.sqrt(seen / shots)).reshape(len(inverse), -1).T, mode="r")
    return np.pad(root, ((0, 0), (size, 0))).reshape(-1, size, size)
