"""Raw and corrected fidelities beside the simulator's own: python -m benchmarks.correction bias

The truth is `benchmarks.true_channel` of the very pulses that the method plays as its process.
`bias` analyses counts in the simulator's exact proportions, photon counting included, so it shows
the systematic error alone. `coverage` draws the run and its reference anew each time.
"""

import argparse
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from math import acos, sqrt

import numpy as np

from analysis import Record, analyze
from analysis.channels.language import process_chi
from analysis.channels.metrics import process_fidelity
from analysis.mle.checks import SIGNIFICANCE
from analysis.tomography.result import TomographyResult
from benchmarks.true_channel import Setup, exact_populations, readout_matrix, true_channel
from iontomo import protocols
from sim_backend import standin
from tests.redraw import redraw

PLAIN = (
    *("identity", "x", "y", "z", "rx(pi/2)", "rz(0.7); u(1.9, 2.6)"),
    *("amplitude_damping(0.6)", "phase_damping(0.6)"),
)
MS = "ms(pi/2, 0)"
SIZES = (0.01, 0.03, 0.1)
#: For each configuration: the defaults of the experiments.
SHOTS = {"dcqd": 250, "gm": 5000, "sqpt": 250}
EXACT_SHOTS = 100_000
#: Of each pattern of bright ions. The noise of the counted readout errors passes for bias.
READOUT_SHOTS = 20_000


def spoilt(target: str) -> Iterator[tuple[str, str]]:
    """(what is added, the process) for errors that cost about each of `SIZES`."""
    for size in SIZES:
        yield f"{size:.0%} coherent", f"{target}; ry({2 * acos(sqrt(1 - size)):.6f})"
        yield f"{size:.0%} dephasing", f"{target}; phase_damping({1 - (1 - 2 * size) ** 2:.6f})"


@cache
def setup_of(trap: str, ions: int) -> Setup:
    """The nominal trap as it comes, or the realistic one that a number draws, after `calibrate`."""
    if trap == "nominal":
        return Setup(trap)
    setup = Setup("realistic", {"draw": trap})
    standin.register()
    from iontomo.standalone.runner import Request, simulate

    run = simulate(Request("calibrate", {"ions": ions}, setup.trap, setup.overrides, int(trap)))
    return replace(setup, stored=run.datasets.kept)


@cache
def readout_of(trap: str, ions: int) -> np.ndarray:
    return readout_matrix(ions, setup_of(trap, ions), READOUT_SHOTS)


@cache
def simulated(trap: str, method: str, process: str) -> tuple[Record, np.ndarray]:
    """A record, and the probabilities of its outcomes."""
    protocol = getattr(protocols, method)(process, reference=False)
    record, populations = exact_populations(protocol, setup_of(trap, protocol.ions))
    return record, populations @ readout_of(trap, protocol.ions).T


def _unchanged(record: Record) -> Record:
    return record


@dataclass(frozen=True)
class Case:
    trap: str
    method: str
    target: str
    process: str

    @cache  # noqa: B019
    def truth(self) -> float:
        protocol = getattr(protocols, self.method)(self.process)
        chi = true_channel(protocol, setup_of(self.trap, protocol.ions))
        return float(process_fidelity(chi, process_chi(self.target, protocol.qubits)))

    def analyzed(
        self,
        shots: int,
        seed: int | None,
        bootstrap: int | None,
        change: Callable[[Record], Record] = _unchanged,
    ) -> TomographyResult:
        """With a run of the identity, of as many shots, as the reference."""
        rng = None if seed is None else np.random.default_rng(seed)
        run = with_shots(*simulated(self.trap, self.method, self.process), shots, rng)
        identity = "identity" if run.qubits == 1 else "identity@1"
        reference = with_shots(*simulated(self.trap, self.method, identity), shots, rng)
        options = {"bootstrap": bootstrap, "seed": seed or 0}
        return analyze(change(run), target=self.target, reference=change(reference), **options)


def with_shots(
    record: Record, probabilities: np.ndarray, shots: int, rng: np.random.Generator | None = None
) -> Record:
    """The record with new shots: drawn, or without `rng` in the exact proportions."""
    if rng is None:
        edges = np.round(shots * probabilities.cumsum(axis=1)).astype(int)
        tally = np.diff(edges, axis=1, prepend=0)
    else:
        tally = rng.multinomial(shots, probabilities)
    cells = np.repeat(np.arange(tally.size), tally.ravel())
    configuration, outcome = np.divmod(
        (rng or np.random.default_rng(0)).permutation(cells), tally.shape[1]
    )
    counts = outcome[:, None] >> np.arange(record.ions)[::-1] & 1
    return replace(
        redraw(record, probabilities, shots, 0), configuration=configuration, counts=counts
    )


def bias(traps: list[str], methods: list[str]) -> None:
    """One row a process, with the first trap's figures and the others' range of bias."""
    print("| Method | Process | Truth | Raw | By halves | Corrected | Bias |")
    print("|---" * 7 + "|")
    rows = [(m, p, p, p) for m, p in product(methods, PLAIN) if m != "ms"]
    rows += [(m, f"x, {name}", "x", p) for m in methods if m != "ms" for name, p in spoilt("x")]
    if "ms" in methods:
        rows += [("dcqd", MS, MS, MS)] + [("dcqd", f"MS, {n}", MS, p) for n, p in spoilt(MS)]
    for method, name, target, process in rows:
        first, *others = (Case(trap, method, target, process) for trap in traps)
        result = first.analyzed(EXACT_SHOTS, None, 0)
        halved = first.analyzed(EXACT_SHOTS, None, 0, lambda run: replace(run, evolution=None))
        values = (
            first.truth(),
            result.fidelity,
            halved.corrected.fidelity,
            result.corrected.fidelity,
        )
        cells = [method.upper(), name, *(f"{value:.4f}" for value in values)]
        if others:
            found = (case.analyzed(EXACT_SHOTS, None, 0) for case in others)
            biases = [r.corrected.fidelity - c.truth() for r, c in zip(found, others, strict=True)]
            cells.append(f"{min(biases):+.4f} to {max(biases):+.4f}")
        print("|", " | ".join(cells), "|", flush=True)


def coverage(
    traps: list[str], methods: list[str], runs: int, bootstrap: int, more: int = 1
) -> None:
    """At `more` times the default shots. A row takes the traps and its processes in turn."""
    print("| Method | Processes | Coverage | Median width | Mean error | Model refused |")
    print("|---" * 6 + "|")
    for method in methods:
        target, plain = (MS, [MS]) if method == "ms" else ("x", PLAIN[1:])
        groups = {"as they are": [(p, p) for p in plain]}
        groups["with an error put in"] = [(target, p) for _, p in spoilt(target)]
        for name, pairs in groups.items():
            played = "dcqd" if method == "ms" else method
            cases = [Case(trap, played, *pair) for pair in pairs for trap in traps]
            found = []
            for seed in range(runs):
                case = cases[seed * len(cases) // runs if runs < len(cases) else seed % len(cases)]
                result, truth = case.analyzed(more * SHOTS[played], seed, bootstrap), case.truth()
                low, high = result.corrected.fidelity_interval
                refused = result.error_model.p_value < SIGNIFICANCE
                found.append(
                    (low <= truth <= high, high - low, result.corrected.fidelity - truth, refused)
                )
            covered, widths, misses, refused = np.transpose(found)
            print(
                f"| {method.upper()} | {name} | {covered.mean():.1%} | {np.median(widths):.3f} "
                f"| {misses.mean():+.3f} | {refused.mean():.1%} |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("bias", "coverage"))
    parser.add_argument("--traps", nargs="+", default=["nominal", *map(str, range(2300, 2305))])
    parser.add_argument("--methods", nargs="+", default=["dcqd", "gm", "ms"], help="or sqpt")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--bootstrap", type=int, default=80)
    parser.add_argument("--more", type=int, default=1, help="a factor on the shots of coverage")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    if options.study == "bias":
        bias(options.traps, options.methods)
    else:
        coverage(options.traps, options.methods, options.runs, options.bootstrap, options.more)


if __name__ == "__main__":
    main()
