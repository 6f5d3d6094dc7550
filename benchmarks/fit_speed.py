"""Fits beside their peers, on the same counts and one thread: python -m benchmarks.fit_speed

Needs the `benchmark` extra. Times are CPU times: the best of interleaved rounds.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from qiskit_experiments.library.tomography.basis import (
    PauliMeasurementBasis,
    PauliPreparationBasis,
)
from qiskit_experiments.library.tomography.fitters import cvxpy_gaussian_lstsq
from threadpoolctl import threadpool_limits

from analysis.channels.forms import to_choi
from analysis.channels.language import process_chi
from analysis.data.design import Design
from analysis.mle.likelihood import log_likelihood, maximize_likelihood
from analysis.mle.uncertainty import Resampler
from tests.analysis.support import cvxpy_fit, depolarized, standard_design

ROUNDS = 5
TABLES = 20
RESAMPLES = 1000


def best_times(*jobs: Callable[[], object]) -> list[float]:
    times = np.empty((ROUNDS, len(jobs)))
    for round_, index in np.ndindex(times.shape):
        start = time.process_time()
        jobs[index]()
        times[round_, index] = time.process_time() - start
    return times.min(axis=0).tolist()


def qiskit_fit(counts: np.ndarray) -> np.ndarray:
    """The Choi matrix from a 12-setting table. Qiskit orders its bases Z, X, Y."""
    choi, _ = cvxpy_gaussian_lstsq(
        counts[None],
        counts.sum(axis=1),
        np.tile([1, 2, 0], 4)[:, None],
        np.arange(4).repeat(3)[:, None],
        measurement_basis=PauliMeasurementBasis(),
        preparation_basis=PauliPreparationBasis(),
    )
    return np.asarray(choi).reshape(4, 4)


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
    if np.abs(qiskit_fit(tables[0]) - to_choi(single_fit(design, tables[0]))).max() > 0.1:
        raise SystemExit("The peer's fit is of another process, so the comparison is void.")
    peer, single, bootstrap = best_times(
        lambda: [qiskit_fit(table) for table in tables],
        lambda: [single_fit(design, table) for table in tables],
        partial(resampler.bootstrap, single_fit(design, tables[0]), RESAMPLES),
    )
    report("in a bootstrap / cvxpy_gaussian_lstsq", bootstrap / RESAMPLES, peer / TABLES, 50)
    report("single fit / cvxpy_gaussian_lstsq", single / TABLES, peer / TABLES, 3)


def two_qubits(rng: np.random.Generator) -> None:
    design, truth = standard_design(2), depolarized(process_chi("ms(pi/2, 0)"), 0.03)
    table = Resampler(design, np.full(144, 100), rng).draw(truth, 1)[0]
    fits = [partial(fit, design, table) for fit in (single_fit, cvxpy_fit)]
    report("two qubits / exact cvxpy with Clarabel", *best_times(*fits), 3)
    ours, peer = (log_likelihood(table, design.probabilities(fit())) for fit in fits)
    print(f"Two-qubit log-likelihood, ours minus cvxpy's: {ours - peer:+.1e}")


def main() -> None:
    warnings.simplefilter("ignore")
    print(f"{'':46}{'iontomo':>12}{'peer':>13}{'ratio':>9}")
    with threadpool_limits(1):
        one_qubit(np.random.default_rng(0))
        two_qubits(np.random.default_rng(0))


if __name__ == "__main__":
    main()
