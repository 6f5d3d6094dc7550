"""Designs, synthetic runs, and an independent maximum-likelihood fit in cvxpy."""

from itertools import product

import numpy as np

from analysis import Counts, Design, Record
from analysis.channels.language import process_chi
from analysis.channels.pauli import chi_from_kraus, pauli_basis
from analysis.data.schemes import DCQD, SQPT, SQPT_TWO_QUBITS

FOUR_INPUTS = ("z+", "z-", "x+", "y+")


def standard_design(qubits):
    """SQPT with 12 settings a qubit."""
    scheme = SQPT if qubits == 1 else SQPT_TWO_QUBITS
    inputs = map("".join, product(FOUR_INPUTS, repeat=qubits))
    return scheme.design(list(product(inputs, scheme.measurements)))


def dcqd_design(measurement="bell"):
    return DCQD.design([(prepare, measurement) for prepare in DCQD.states])


def depolarized(chi, infidelity):
    """A mixture with the fully depolarising map; a unitary χ loses exactly `infidelity`."""
    share = infidelity / (1 - 1 / len(chi))
    return (1 - share) * chi + share * np.eye(len(chi)) / len(chi)


def random_kraus(rng, qubits, rank):
    size = 2**qubits
    matrix = rng.normal(size=(rank * size, size)) + 1j * rng.normal(size=(rank * size, size))
    return np.linalg.qr(matrix)[0].reshape(rank, size, size)


def random_chi(rng, qubits, rank):
    return chi_from_kraus(random_kraus(rng, qubits, rank))


def draw(design, chi, shots, rng):
    probabilities = design.probabilities(chi).round(15)
    table = rng.multinomial(shots, probabilities / probabilities.sum(axis=1, keepdims=True))
    return Counts(design, table)


def make_record(design, chi, shots, rng, process="identity", late_chi=None, **changes):
    """A camera run with Poisson photons. `late_chi` is where the process has drifted at the end."""
    configuration = rng.permutation(np.arange(len(design.states)).repeat(shots))
    total, ions = len(configuration), design.states.shape[-1].bit_length() - 1
    progress = np.linspace(0, 1, total)[:, None]
    early, late = (
        design.probabilities(c).cumsum(axis=1)[configuration]
        for c in (chi, chi if late_chi is None else late_chi)
    )
    outcomes = (rng.random((total, 1)) > early + progress * (late - early))[:, :-1].sum(axis=1)
    bright = outcomes[:, None] >> np.arange(ions)[::-1] & 1
    values = {
        "experiment": "dcqd",
        "kind": "tomography",
        "process": process,
        "readout": "camera",
        "qubits": design.qubits,
        "simulated": True,
        "target": changes["target"] if "target" in changes else process_chi(process, design.qubits),
        "labels": tuple(f"c{index}" for index in range(len(design.states))),
        "states": design.states,
        "effects": design.effects,
        "waits": np.zeros(len(design.states)),
        "thresholds": np.full(ions, 20),
        "confusion": np.empty((0, 0)),
        "configuration": configuration.astype(np.int32),
        "counts": rng.poisson(3 + 50 * bright).astype(np.int32),
        "cooling_counts": np.full(total, 90, np.int32),
        "times": 0.01 * np.arange(total),
        "valid": np.ones(total, bool),
    }
    return Record(**values | changes)


def save(record, path):
    """Write the record as ARTIQ does."""
    import h5py

    with h5py.File(path, "w") as file:
        for name, value in record.to_datasets().items():
            file[f"datasets/{name}"] = value
    return path


def cvxpy_fit(design: Design, counts, **options):
    """χ by exact maximum likelihood over Choi matrices, without our Λ or our solver."""
    import cvxpy as cp

    size = 2**design.qubits
    split = (size, design.states.shape[-1] // size) * 2
    states = design.states.reshape(-1, *split)
    effects = design.effects.reshape(*counts.shape, *split)
    # p = Σ J[(i, k), (j, l)] ρ[(i, a), (j, b)] E[(l, b), (k, a)]
    rows = np.einsum("ciajb,colbka->coikjl", states, effects).reshape(counts.size, -1)
    rows = np.where(np.abs(rows) > 1e-14, rows, 0)
    seen = counts.ravel() > 0
    choi = cp.Variable((size**2, size**2), hermitian=True)
    probabilities = cp.real(rows[seen] @ cp.vec(choi, order="C"))
    objective = cp.Maximize(counts.ravel()[seen] / counts.sum() @ cp.log(probabilities))
    constraints = [choi >> 0, cp.partial_trace(choi, [size, size], 1) == np.eye(size)]
    cp.Problem(objective, constraints).solve(**{"solver": "CLARABEL"} | options)
    vectors = pauli_basis(design.qubits).swapaxes(1, 2).reshape(size**2, -1)
    return vectors.conj() @ choi.value @ vectors.T / size**2
