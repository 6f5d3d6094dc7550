"""Fits beside their peers, on the same counts and one thread: python -m benchmarks.fit_speed

Needs the `benchmark` extra. Times are CPU times: the best of interleaved rounds.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from qiskit_experiments.library.tomography.basis import (
    PauliMeasurementBasis,
    PauliPreparationBasis,
)
from qiskit_experiments.library.tomography.fitters import cvxpy_gaussian_lstsq
from threadpoolctl import threadpool_limits

from analysis import Counts, analyze
from analysis.channels.forms import to_choi
from analysis.channels.language import process_chi
from analysis.data.design import Design
from analysis.mle.likelihood import log_likelihood, maximize_likelihood
from analysis.mle.uncertainty import Resampler
from benchmarks.true_channel import Setup, exact_populations
from iontomo import protocols
from tests.analysis.support import cvxpy_fit, depolarized, standard_design
from tests.analysis.tomography.exact import with_shots

ROUNDS = 5
TABLES, TWO_QUBIT_TABLES = 20, 5
MS = "ms(pi/2, 0)"
RESAMPLES = 1000


def best_times(*jobs: Callable[[], object], rounds: int = ROUNDS) -> list[float]:
    times = np.empty((rounds, len(jobs)))
    for round_, index in np.ndindex(times.shape):
        start = time.process_time()
        jobs[index]()
        times[round_, index] = time.process_time() - start
    return times.min(axis=0).tolist()


def qiskit_fit(counts: np.ndarray) -> np.ndarray:
    """The Choi matrix from a table of 12 settings a qubit, with the peer's default solver.

    Qiskit orders its bases Z, X, Y, and its first qubit is our last.
    """
    qubits = counts.shape[1] // 2
    inputs, bases = (list(product(labels, repeat=qubits)) for labels in (range(4), (1, 2, 0)))
    choi, _ = cvxpy_gaussian_lstsq(
        counts[None],
        counts.sum(axis=1),
        np.tile(bases, (len(inputs), 1))[:, ::-1],
        np.repeat(inputs, len(bases), axis=0)[:, ::-1],
        measurement_basis=PauliMeasurementBasis(),
        preparation_basis=PauliPreparationBasis(),
    )
    return np.asarray(choi).reshape(4**qubits, -1)


def require_agreement(design: Design, counts: np.ndarray) -> None:
    if np.abs(qiskit_fit(counts) - to_choi(single_fit(design, counts))).max() > 0.1:
        raise SystemExit("The peer's fit is of another process, so the comparison is void.")


def single_fit(design: Design, counts: np.ndarray) -> np.ndarray:
    """From the states and effects, as the peers start: Λ is built anew."""
    fresh = Design(design.states, design.effects, design.qubits)
    return maximize_likelihood(fresh, counts[None]).chi[0]


def report(name: str, ours: float, peer: float, goal: int) -> None:
    print(f"{name:46}{ours * 1e3:9.3f} ms{peer * 1e3:10.1f} ms{peer / ours:8.1f}×  (goal {goal}×)")


def one_qubit(rng: np.random.Generator) -> None:
    design, truth = standard_design(1), depolarized(process_chi("rx(pi/2)"), 0.03)
    resampler = Resampler(design, np.full(12, 84), rng)
    tables = resampler.draw(truth, TABLES)
    require_agreement(design, tables[0])
    peer, single, bootstrap = best_times(
        lambda: [qiskit_fit(table) for table in tables],
        lambda: [single_fit(design, table) for table in tables],
        partial(resampler.bootstrap, single_fit(design, tables[0]), RESAMPLES),
    )
    report("in a bootstrap / cvxpy_gaussian_lstsq", bootstrap / RESAMPLES, peer / TABLES, 50)
    report("single fit / cvxpy_gaussian_lstsq", single / TABLES, peer / TABLES, 3)


def two_qubits(rng: np.random.Generator) -> None:
    design, truth = standard_design(2), depolarized(process_chi(MS), 0.03)
    tables = Resampler(design, np.full(144, 100), rng).draw(truth, TWO_QUBIT_TABLES)
    require_agreement(design, tables[0])
    peer, single, exact = best_times(
        lambda: [qiskit_fit(table) for table in tables],
        lambda: [single_fit(design, table) for table in tables],
        lambda: cvxpy_fit(design, tables[0]),
    )
    report("two qubits / cvxpy_gaussian_lstsq", single / len(tables), peer / len(tables), 5)
    report("two qubits / exact cvxpy with Clarabel", single / len(tables), exact, 3)
    chis = single_fit(design, tables[0]), cvxpy_fit(design, tables[0])
    ours, theirs = (log_likelihood(tables[0], design.probabilities(chi)) for chi in chis)
    print(f"Two-qubit log-likelihood, ours minus Clarabel's: {ours - theirs:+.1e}")

    run, identity = (
        with_shots(*exact_populations(protocols.dcqd(process), Setup()), 250, rng)
        for process in (MS, "identity@1")
    )
    analyses = {
        "SQPT": partial(analyze, Counts(design, tables[0]), target=MS),
        "DCQD": partial(analyze, run),
        "DCQD, raw and corrected by a reference": partial(analyze, run, reference=identity),
    }
    for name, job in analyses.items():
        ours, peer = best_times(job, lambda: [qiskit_fit(table) for table in tables], rounds=2)
        fits = ours / peer * len(tables)
        print(f"Whole analysis, {name}: {ours:.1f} s, or {fits:.0f} of the peer's fits (goal 40)")


def main() -> None:
    warnings.simplefilter("ignore")
    print(f"{'':46}{'iontomo':>12}{'peer':>13}{'ratio':>9}")
    with threadpool_limits(1):
        one_qubit(np.random.default_rng(0))
        two_qubits(np.random.default_rng(0))


if __name__ == "__main__":
    main()
