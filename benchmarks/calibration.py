"""What one `calibrate` with default arguments recovers on realistic traps that it has never seen.

Each trap is calibrated from nothing, for each number of ions. Its raw fidelities are then set
against those that the same trap gives with its true values put in. Both come from the simulator's
exact populations, and from readout errors that are counted with the thresholds in force.

    python -m benchmarks.calibration FOLDER [--ions 1 2 4] [--first 2200] [--traps 20]

Each result is kept in FOLDER as it ends, and is not made again.
"""

import argparse
import json
import logging
import time
from pathlib import Path
from typing import Any

import numpy as np

import analysis
from analysis.channels.metrics import process_fidelity
from analysis.data.record import Record
from analysis.mle.likelihood import maximize_likelihood
from benchmarks.true_channel import Setup, exact_populations, readout_matrix
from benchmarks.truth import true_calibration
from iontomo import protocols
from iontomo.protocols.protocol import Protocol
from iontomo.standalone.runner import Request, simulate
from sim_backend.profile import load_profile

#: Development used draws below this one.
FIRST_DRAW = 2200
_PROCESSES = ("x", "amplitude_damping(0.6)", "phase_damping(0.6)")
#: For each number of ions, the runs that judge a calibration, and the loss that they may show.
RUNS = {
    1: [("sqpt", process) for process in _PROCESSES],
    2: [("dcqd", process) for process in _PROCESSES],
    4: [("gm", "x")],
}
ALLOWED = {1: 0.01, 2: 0.01, 4: 0.02}


def readout_of(ions: int, setup: Setup) -> np.ndarray:
    return readout_matrix(ions, setup, shots=4000 // 2**ions)


def probabilities(
    protocol: Protocol, setup: Setup, readout: np.ndarray
) -> tuple[Record, np.ndarray]:
    record, populations = exact_populations(protocol, setup)
    read = np.maximum(populations @ readout.T, 0)
    return record, read / read.sum(axis=1, keepdims=True)


def raw_fidelities(record: Record, counts: np.ndarray) -> np.ndarray:
    design = analysis.Design(record.states, record.effects, record.qubits)
    return process_fidelity(maximize_likelihood(design, counts).chi, record.target)


def trial(folder: Path, draw: int, ions: int) -> dict[str, Any]:
    """One calibration, the datasets that it left, and the fidelities that judge it."""
    path = folder / f"{draw}-{ions}.json"
    if path.exists():
        return json.loads(path.read_text())
    trap, start = {"draw": str(draw)}, time.process_time()
    job = simulate(Request("calibrate", {"ions": ions}, "realistic", trap, draw))
    summary = job.analyze().summary()
    stored = {key: np.asarray(value).tolist() for key, value in job.datasets.kept.items()}
    truth = true_calibration(load_profile("realistic", trap), ions)
    result = {
        "ok": summary["ok"],
        "reasons": [step["reason"] for step in summary["steps"].values() if step["reason"]],
        "trap_seconds": job.report.timeline_seconds,
        "cpu_seconds": time.process_time() - start,
        "stored": stored,
    }
    setups = {
        "calibrated": Setup("realistic", trap, stored=stored),
        "true": Setup("realistic", trap, truth),
    }
    for name, setup in setups.items():
        readout, result[name] = readout_of(ions, setup), []
        for method, process in RUNS[ions]:
            record, exact = probabilities(getattr(protocols, method)(process), setup, readout)
            result[name].append(float(raw_fidelities(record, 1e6 * exact[None])[0]))
    path.write_text(json.dumps(result))
    return result


def _span(values: np.ndarray) -> str:
    return f"{values.min():.3f} to {values.max():.3f}"


def report(results: dict[int, list[dict[str, Any]]]) -> None:
    print("| Run | True values | Calibrated | Largest loss | Within the allowance |")
    print("|---" * 5 + "|")
    for ions, trials in results.items():
        true, found = (np.array([t[name] for t in trials]).T for name in ("true", "calibrated"))
        for (method, process), best, got in zip(RUNS[ions], true, found, strict=True):
            print(
                f"| {method.upper()} of {process} | {_span(best)} | {_span(got)} "
                f"| {max(best - got):.4f} | {sum(best - got <= ALLOWED[ions])} of {len(got)} |"
            )
    print("\n| Ions | Every step saved | Longest trap time, s | Most CPU time, s |")
    print("|---" * 4 + "|")
    for ions, trials in results.items():
        times = (max(t[name] for t in trials) for name in ("trap_seconds", "cpu_seconds"))
        good = f"{sum(t['ok'] for t in trials)} of {len(trials)}"
        print(f"| {ions} | {good} |", " | ".join(f"{seconds:.0f}" for seconds in times), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--ions", type=int, nargs="+", default=list(RUNS), choices=list(RUNS))
    parser.add_argument("--first", type=int, default=FIRST_DRAW)
    parser.add_argument("--traps", type=int, default=20)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    options.folder.mkdir(parents=True, exist_ok=True)
    results: dict[int, list[dict[str, Any]]] = {ions: [] for ions in options.ions}
    for ions, trials in results.items():
        for draw in range(options.first, options.first + options.traps):
            trials.append(result := trial(options.folder, draw, ions))
            pairs = zip(result["calibrated"], result["true"], strict=True)
            shown = [f"{found:.4f} of {true:.4f}" for found, true in pairs]
            print(f"Draw {draw}, {ions} ions:", ", ".join(shown), *result["reasons"], flush=True)
    report(results)


if __name__ == "__main__":
    main()
