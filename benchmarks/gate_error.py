"""Bias, scatter and coverage of gate_error, against the simulator's own channel.

    python -m benchmarks.gate_error [--runs N] [--seed FIRST] [--only WORD]
    python -m benchmarks.gate_error --tables FOLDER

Each case is simulated once at the defaults, for its exact outcome probabilities. Runs of 10⁵ shots
are then drawn from those, a quarter as many for two qubits. A realistic trap is calibrated first.

FOLDER holds measured tables of repeated gates, named sandia_{gi,gx,gy}_repeated.csv: counts of
Blume-Kohout et al., Nat. Commun. 8, 14485, from pyGSTio/supplemental-info-arXiv-1605.07674.
"""

import argparse
import logging
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import analysis
from analysis.amplified.estimate import infidelity, spectral_infidelity
from analysis.amplified.experiment import analyze_gate_error, problem_of
from analysis.amplified.fit import clear_gain, fit, without_noise
from analysis.channels.forms import to_transfer
from analysis.channels.language import process_chi
from analysis.mle.checks import SIGNIFICANCE
from benchmarks.true_channel import Setup, true_channel
from iontomo import protocols
from iontomo.standalone.pilot import pilot
from iontomo.standalone.runner import Request, simulate
from tests.redraw import redraw

SHOTS = 100_000
CASES = (
    ("rx(pi/2)", "nominal", {}),
    ("x", "nominal", {}),
    ("ms(pi/2, 0)", "nominal", {}),
    ("rx(pi/2)", "nominal", {"pumping_error": "0.015"}),
    ("rx(pi/2)", "nominal", {"rabi_noise": "0.003"}),
    ("rx(pi/2)", "nominal", {"laser_detuning": "3000"}),
    ("rx(pi/2)", "nominal", {"rabi_scale": "1.1", "t2": "1e-4"}),
    ("rx(pi/2)", "realistic", {"draw": "1"}),
    ("rx(pi/2)", "realistic", {"draw": "2"}),
    ("rx(pi/2)", "realistic", {"draw": "3"}),
    ("x", "realistic", {"draw": "1"}),
    ("h", "realistic", {"draw": "1"}),
    ("ms(pi/2, 0)", "realistic", {"draw": "1"}),
)
TABLES = {"gi": "identity", "gx": "rx(pi/2)", "gy": "ry(pi/2)"}


def calibrated(trap, overrides, ions):
    if trap != "realistic":
        return {}
    return simulate(Request("calibrate", {"ions": ions}, trap, overrides, 0)).datasets.kept


def measure(process, trap, overrides, runs, first):
    """One row of the table."""
    protocol = protocols.gate_error(process)
    stored = calibrated(trap, overrides, protocol.ions)
    method, record = pilot(
        Request("gate_error", {"process": process}, trap, overrides, stored=stored)
    )
    gate = to_transfer(true_channel(protocol, Setup(trap, overrides, stored=stored)))
    truths = [f(gate, to_transfer(protocol.target)) for f in (spectral_infidelity, infidelity)]
    shots, start = protocol.shots(round(SHOTS / method.configurations)), time.process_time()
    results = [
        analyze_gate_error(redraw(record, method.probabilities, shots, seed), None)
        for seed in range(first, first + runs // protocol.qubits**2)
    ]
    seconds = (time.process_time() - start) / len(results)
    withheld = np.mean([not result.ok for result in results])
    results = [result for result in results if result.ok]
    cells = [f"`{process}`", " ".join([trap, *map("=".join, overrides.items())]), len(results)]
    for name, truth in zip(("spectral_infidelity", "infidelity"), truths, strict=True):
        values = np.array([getattr(result, name) for result in results])
        low, high = np.transpose([getattr(result, f"{name}_interval") for result in results])
        covered = np.mean((low <= truth) & (truth <= high))
        cells += [f"{truth:.2e}", f"{values.mean() - truth:+.1e}", f"{values.std(ddof=1):.1e}"]
        cells += [f"{np.median(high - low):.1e}", f"{covered:.0%}"]
    alarms = [min(r.p_value, r.checks.leakage_p_value) < SIGNIFICANCE for r in results]
    minutes = shots.sum() * method.seconds_per_shot / 60
    return [*cells, f"{np.mean(alarms):.0%}", f"{withheld:.1%}", f"{minutes:.0f}", f"{seconds:.2f}"]


def measured_tables(folder):
    print(
        "| Table | Infidelity | Its upper end | Spectral | Its interval | Without slow noise "
        "| Gain in log-likelihood | Gain at p = 0.01 | Fit's p |\n" + "|---" * 9 + "|"
    )
    for name, target in TABLES.items():
        result = analysis.analyze(folder / f"sandia_{name}_repeated.csv", target=target)
        problem = problem_of(result.counts, process_chi(target), pumped_to_bright=False)
        low, high = result.spectral_infidelity_interval
        print(
            f"| {name} | {result.infidelity:.1e} | {result.infidelity_interval[1]:.1e} "
            f"| {result.spectral_infidelity:.1e} | {low:.1e} to {high:.1e} "
            f"| {result.markovian_spectral_infidelity:.1e} | {without_noise(fit(problem))[1]:.1f} "
            f"| {clear_gain(problem.gate):.1f} | {result.p_value:.2f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=160)
    parser.add_argument("--seed", type=int, default=1000, help="of the first run")
    parser.add_argument("--only", default="", help="the cases whose description holds this word")
    parser.add_argument("--tables", type=Path)
    options = parser.parse_args()
    if options.tables:
        measured_tables(options.tables)
        return
    each = "| Bias | σ | Interval's width | Coverage"
    print(
        f"| Process | Trap | Runs | True spectral {each} | True infidelity {each} "
        "| Misfit or leakage flagged | Withheld | Trap minutes | CPU seconds |\n"
        + "|---" * 17
        + "|"
    )
    for case in CASES:
        if options.only in str(case):
            row = measure(*case, options.runs, options.seed)
            print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        main()
