"""Bias, scatter and coverage of gate_error, against the true channel of two separate models.

    python -m benchmarks.gate_error steady|second|harsh [FOLDER] [--runs N] [--only PATTERN]
    python -m benchmarks.gate_error tables FOLDER

steady: the simulator, with no noise that has a memory and with drift off. Each case is simulated
once, for its exact outcome probabilities, and runs are drawn from those.
second: the exported circuits of rx(pi/2) on benchmarks/second_trap.py, read back as a table.
harsh: whole runs, shot by shot, on calibrated harsh traps with all their noise and with drift
on. Each run has a trap of its own, whose `draw` is its seed. Calibrations are kept in FOLDER.

For tables, FOLDER holds measured counts, named sandia_{gi,gx,gy}_repeated.csv: those of
Blume-Kohout et al., Nat. Commun. 8, 14485, from pyGSTio/supplemental-info-arXiv-1605.07674.
"""

import argparse
import json
import logging
import re
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import analysis
from analysis.amplified.estimate import infidelity
from analysis.amplified.fit import clear_gain, fit, without_noise
from analysis.amplified.selection import problem_of
from analysis.channels.forms import to_transfer
from analysis.channels.language import process_chi
from benchmarks.second_trap import Trap, fill
from benchmarks.true_channel import Setup, true_channel
from iontomo import protocols
from iontomo.export.folder import export
from iontomo.standalone.pilot import pilot
from iontomo.standalone.runner import Request, simulate
from sim_backend.profile import load_profile
from tests.redraw import redraw

SHOTS = 100_000
#: The process, `longest`, `shots` (0 for SHOTS in all), and changes to the nominal trap.
STEADY = (
    ("rx(pi/2)", 0, 0, {}),
    ("x", 0, 0, {}),
    ("x; y", 50, 800, {"rabi_noise": "0.04"}),
    ("x; y", 200, 250, {"rabi_noise": "0.02"}),
    ("x", 300, 800, {"static_noise": "3000"}),
    ("rx(pi/2)", 0, 0, {"laser_detuning": "3000"}),
    ("rx(pi/2)", 0, 0, {"rabi_scale": "1.1", "t2": "1e-4"}),
    ("s", 0, 0, {"rabi_noise": "0.01"}),
    ("ms(pi/2, 0)", 0, 0, {}),
)
SECOND = {
    "Dephasing alone": (Trap(), SHOTS),
    "Detuning from shot to shot, 3%": (Trap(detuning_noise=0.03), SHOTS),
    "The same at 1%, 10⁶ shots": (Trap(detuning_noise=0.01), 10 * SHOTS),
    "Angle noise of 0.3% over 100 gates": (Trap(angle_noise=0.003, correlation=100), SHOTS),
    "Leakage of 1e-4": (Trap(leakage=1e-4), SHOTS),
    "Creep of 0.5% over 300 gates": (Trap(creep=0.005), SHOTS),
    "Drift of 0.2% between circuits": (Trap(drift=0.002), SHOTS),
}
HARSH = ("rx(pi/2)", "x", "h", "x; y", "ms(pi/2, 0)")
#: Each second. Over a run of 25 minutes, 0.15% of the Rabi frequency and 30 Hz.
RABI_DRIFT, DETUNING_DRIFT = 1e-6, 0.02
TABLES = {"gi": "identity", "gx": "rx(pi/2)", "gy": "ry(pi/2)"}


def timed(data):
    start = time.process_time()
    return analysis.analyze(data), time.process_time() - start


def show(name, runs, truths, minutes=np.nan):
    """One row. A run that is withheld counts as one whose interval missed."""
    results, seconds = zip(*runs, strict=True)
    values = np.array([result.infidelity for result in results])
    low, high = np.transpose([result.infidelity_interval for result in results])
    cells = [name, len(runs), f"{np.mean(truths):.2e}", f"{np.nanmean(values / truths) - 1:+.1%}"]
    cells += [f"{np.nanstd(values - truths, ddof=1):.1e}", f"{np.nanmedian(high - low):.1e}"]
    cells += [
        f"{np.nanmax((high - low) / values):.2f}",
        f"{np.mean((low <= truths) & (truths <= high)):.0%}",
    ]
    cells += [sum(any("left out" in notice for notice in result.notices) for result in results)]
    cells += [
        sum(not result.ok for result in results),
        f"{minutes:.0f}",
        f"{np.median(seconds):.2f}",
    ]
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def truth(protocol, setup):
    return infidelity(to_transfer(true_channel(protocol, setup)), to_transfer(protocol.target))


def steady(options, seeds):
    for process, longest, shots, overrides in STEADY:
        name = " ".join([f"`{process}`", *map("=".join, overrides.items())])
        if re.search(options.only, name):
            protocol, arguments = (
                protocols.gate_error(process, longest),
                {"process": process, "longest": longest},
            )
            method, record = pilot(Request("gate_error", arguments, "nominal", overrides))
            each = protocol.shots(shots or round(SHOTS / method.configurations))
            own = seeds[: len(seeds) // protocol.qubits**2]
            runs = [timed(redraw(record, method.probabilities, each, seed)) for seed in own]
            minutes = each.sum() * method.seconds_per_shot / 60
            show(name, runs, truth(protocol, Setup("nominal", overrides)), minutes)


def second(options, seeds):
    with tempfile.TemporaryDirectory() as name:
        table, filled = Path(name, "counts.csv"), Path(name, "filled.csv")
        export(protocols.gate_error("rx(pi/2)"), 1000, table.parent)
        for case, (trap, shots) in SECOND.items():
            if re.search(options.only, case):
                runs = [fill(trap, table, filled, shots, seed) or timed(filled) for seed in seeds]
                show(case, runs, trap.infidelity(np.pi / 2))


def harsh(options, seeds):
    found = {process: [] for process in HARSH if re.search(options.only, f"`{process}`")}
    for seed, process in product(seeds, found):
        found[process].append(row := harsh_run(options, process, seed))
        print(process, seed, f"{row[1]:.3e}", *row[0][0].rows()[1], file=sys.stderr, flush=True)
    for process, rows in found.items():
        runs, truths, minutes = zip(*rows, strict=True)
        show(f"`{process}`", runs, np.array(truths), np.mean(minutes))


def harsh_run(options, process, seed):
    protocol, draw = protocols.gate_error(process), {"draw": str(seed)}
    arguments = {"process": process, "shots": round(options.shots / len(protocol.configurations))}
    stored = calibrated(options, seed, protocol.ions)
    drifting = draw | {"rabi_drift": repr(RABI_DRIFT), "detuning_drift": repr(DETUNING_DRIFT)}
    request = Request("gate_error", arguments, options.trap, drifting, seed, stored=stored)
    record = simulate(request).record
    # The mean gate is that of the run's middle.
    profile, half = load_profile(options.trap, draw), float(record.times[-1]) / 2
    middle = draw | {
        "rabi_scale": repr(profile.rabi_scale * (1 + RABI_DRIFT * half)),
        "laser_detuning": repr(profile.laser_detuning + DETUNING_DRIFT * half),
    }
    return timed(record), truth(protocol, Setup(options.trap, middle, stored=stored)), half / 30


def calibrated(options, draw, ions):
    path = options.folder / f"{draw}-{ions}" / "dataset_db.json"
    if not path.exists():
        request = Request("calibrate", {"ions": ions}, options.trap, {"draw": str(draw)}, draw)
        kept = simulate(request).datasets.kept
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(kept, default=np.ndarray.tolist))
    return json.loads(path.read_text())


def measured_tables(folder):
    print(
        "| Table | Infidelity | Its lower end | Spectral | Its interval | Without slow noise "
        "| Gain in log-likelihood | Gain at p = 0.01 | Fit's p |\n" + "|---" * 9 + "|"
    )
    for name, target in TABLES.items():
        result = analysis.analyze(folder / f"sandia_{name}_repeated.csv", target=target)
        problem = problem_of(result.counts, process_chi(target), pumped_to_bright=False)
        low, high = result.spectral_infidelity_interval
        print(
            f"| {name} | {result.infidelity:.1e} | {result.infidelity_interval[0]:.1e} "
            f"| {result.spectral_infidelity:.1e} | {low:.1e} to {high:.1e} "
            f"| {result.markovian_spectral_infidelity:.1e} | {without_noise(fit(problem))[1]:.1f} "
            f"| {clear_gain(problem.gate):.1f} | {result.p_value:.2f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=("steady", "second", "harsh", "tables"))
    parser.add_argument("folder", type=Path, nargs="?", default=Path("calibrations"))
    parser.add_argument("--runs", type=int, help="40, or 10 for harsh; a quarter for steady MS")
    parser.add_argument("--seed", type=int, default=9001, help="of the first run")
    parser.add_argument("--only", default="", help="the cases whose name matches this pattern")
    parser.add_argument("--trap", default="harsh", help="for harsh")
    parser.add_argument("--shots", type=int, default=SHOTS, help="of a harsh run")
    options = parser.parse_args()
    if options.study == "tables":
        measured_tables(options.folder)
        return
    print(
        "| Case | Runs | Truth | Bias | σ | Median width | Largest width over value | Coverage "
        "| Trains left out | Withheld | Trap minutes | CPU seconds |\n" + "|---" * 12 + "|"
    )
    runs = options.runs or (10 if options.study == "harsh" else 40)
    study = {"steady": steady, "second": second, "harsh": harsh}[options.study]
    study(options, range(options.seed, options.seed + runs))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        main()
