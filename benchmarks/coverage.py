"""How often the 95% interval holds the true fidelity: python -m benchmarks.coverage

Counts are drawn from exact probabilities at the paper's shot numbers. Each analysis takes 20
resamples, to save time; --bootstrap 1000 gives what users get.
"""

import argparse
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq

from analysis import Counts, Design, analyze
from analysis.channels.forms import from_transfer, to_transfer
from analysis.channels.language import process_chi
from analysis.channels.metrics import process_fidelity
from analysis.mle.uncertainty import Resampler, signed_ratios
from iontomo import protocols
from iontomo.protocols.protocol import design
from tests.analysis.support import depolarized

#: For each configuration: 1000 shots in all, and 5000 for GM.
SHOTS = {"dcqd": 250, "sqpt": 84, "gm": 5000}
FIDELITIES = (0.90, 0.97, 0.99)
ERRORS: dict[str, Callable[[str, float], np.ndarray]] = {
    "depolarising": lambda target, size: depolarized(process_chi(target), 0.75 * size),
    "dephasing": lambda target, size: process_chi(f"{target}; phase_damping({size:.15f})"),
    "coherent": lambda target, size: process_chi(f"{target}; rx({size:.15f})"),
}
UNITARIES = (("x", "depolarising"), ("rx(pi/2)", "dephasing"), ("x", "coherent"))
DAMPINGS = (("amplitude_damping(0.6)", "depolarising"), ("phase_damping(0.6)", "depolarising"))
ROWS = [
    (method, *case) for method in SHOTS for case in UNITARIES + (() if method == "gm" else DAMPINGS)
]


@cache
def design_of(method: str) -> Design:
    return design(getattr(protocols, method)("identity"), "camera")


def sampler(method: str, rng: np.random.Generator) -> Resampler:
    return Resampler(design_of(method), np.full(len(design_of(method).states), SHOTS[method]), rng)


def true_process(target: str, error: str, fidelity: float) -> np.ndarray:
    def excess(size: float) -> float:
        return float(process_fidelity(ERRORS[error](target, size), process_chi(target))) - fidelity

    return ERRORS[error](target, brentq(excess, 0, 1))


def raw_cell(
    source: Resampler, target: str, truth: np.ndarray, runs: int, bootstrap: int
) -> tuple[float, float]:
    """The coverage, and the median width of every tenth run.

    A run whose likelihood ratio at the truth is small hardly ever misses. To save time, only
    every tenth of those is analysed, and its miss counts tenfold.
    """
    tables, goal = source.draw(truth, runs), process_chi(target)
    fidelity = float(process_fidelity(truth, goal))
    ratios, _ = signed_ratios(source, tables, source.fit(tables), goal, np.full(runs, fidelity))
    misses, widths = 0, []
    for run, (table, ratio) in enumerate(zip(tables, ratios, strict=True)):
        small = -1.3 < ratio < 1.0
        if small and run % 10:
            continue
        result = analyze(Counts(source.design, table), target=target, bootstrap=bootstrap, seed=run)
        low, high = result.fidelity_interval
        if not low <= fidelity <= high:
            misses += 10 if small else 1
        if run % 10 == 0:
            widths.append(high - low)
    return 1 - misses / runs, float(np.median(widths))


def corrected_cell(
    source: Resampler, target: str, truth: np.ndarray, runs: int, bootstrap: int
) -> tuple[float, float]:
    """The same, with 1% depolarisation on either side and a reference of as many shots."""
    half = to_transfer(depolarized(process_chi("identity"), 0.01))
    tables = source.draw(from_transfer(half @ to_transfer(truth) @ half), runs)
    references = source.draw(from_transfer(half @ half), runs)
    low, high = np.transpose(
        [
            analyze(
                Counts(source.design, table),
                target=target,
                reference=Counts(source.design, reference),
                bootstrap=bootstrap,
                seed=run,
            ).corrected.fidelity_interval
            for run, (table, reference) in enumerate(zip(tables, references, strict=True))
        ]
    )
    fidelity = process_fidelity(truth, process_chi(target))
    return float(np.mean((low <= fidelity) & (fidelity <= high))), float(np.median(high - low))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the rows that hold all of these")
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--bootstrap", type=int, default=20)
    parser.add_argument("--fidelity", type=float, nargs="+", default=FIDELITIES)
    parser.add_argument("--corrected", action="store_true", help="correct with a reference")
    options = parser.parse_args()
    cell = corrected_cell if options.corrected else raw_cell
    print("| Method | Target | Error |", *(f"F = {value:.2f} |" for value in options.fidelity))
    print("|---" * (3 + len(options.fidelity)) + "|")
    for seed, row in enumerate(ROWS):
        if not set(options.words) <= set(row):
            continue
        method, target, error = row
        print(f"| {method.upper()} | {target} | {error} |", end="")
        source = sampler(method, np.random.default_rng(seed))
        for fidelity in options.fidelity:
            truth = true_process(target, error, fidelity)
            covered, width = cell(source, target, truth, options.runs, options.bootstrap)
            print(f" {covered:.1%} ({width:.3f}) |", end="", flush=True)
        print()


if __name__ == "__main__":
    main()
