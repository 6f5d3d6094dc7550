"""What `calibrate` recovers on simulated traps that are 10% and 2 kHz off, and what it costs.

Each trap is calibrated with several seeds, and each calibration is judged by a long tomography
run. `python -m benchmarks.calibration [SEEDS]`
"""

import sys
import time
from typing import Any

from iontomo.standalone.runner import Request, simulate

KEYS = ("rabi_scale", "laser_detuning", "ms_scale", "stark_scale")
TRAPS = (
    (1.1, 2000, 1.1, 1.1),
    (0.9, -2000, 0.9, 0.9),
    (1.1, -2000, 0.9, 1.1),
    (0.9, 2000, 1.1, 0.9),
)
#: (ions, readout) -> the experiments and processes that judge the calibration.
CASES = {
    (2, "camera"): [
        ("dcqd", "identity"),
        ("dcqd", "x"),
        ("dcqd", "amplitude_damping(0.6)"),
        ("dcqd", "phase_damping(0.6)"),
        ("sqpt", "z"),
        ("gm", "identity"),
    ],
    (2, "pmt"): [("dcqd", "identity")],
    (4, "camera"): [("gm", "identity")],
}
#: Shots a configuration, which leave a fidelity a standard error of about 0.001 (GM: 0.002).
SHOTS = {"dcqd": 5000, "sqpt": 1000, "gm": 60_000}


def fidelity(experiment: str, process: str, readout: str, seed: int, **request: Any) -> float:
    arguments = {"process": process, "shots": SHOTS[experiment], "readout": readout}
    run = simulate(Request(experiment, arguments, "nominal", seed=seed, **request))
    return run.analyze(bootstrap=0).fidelity


def span(values: list[float]) -> str:
    return f"{min(values):.3f} to {max(values):.3f}"


def main(seeds: int = 3) -> None:
    print(
        "| Calibrated | Run | Nominal trap | Before | After | Largest loss |\n" + "|---" * 6 + "|"
    )
    costs = []
    for (ions, readout), runs in CASES.items():
        before: dict[tuple[str, str], list[float]] = {run: [] for run in runs}
        after: dict[tuple[str, str], list[float]] = {run: [] for run in runs}
        cpu_seconds, lab_seconds, good = [], [], 0
        for index, trap in enumerate(TRAPS):
            overrides = dict(zip(KEYS, map(str, trap), strict=True))
            for run in runs:
                before[run].append(fidelity(*run, readout, index, overrides=overrides))
            for seed in range(index * seeds, (index + 1) * seeds):
                start = time.process_time()
                arguments = {"ions": ions, "readout": readout}
                job = simulate(Request("calibrate", arguments, "nominal", overrides, seed))
                good += job.analyze().ok
                cpu_seconds.append(time.process_time() - start)
                lab_seconds.append(job.report.timeline_seconds)
                calibrated = {"overrides": overrides, "stored": job.datasets.kept}
                for run in runs:
                    after[run].append(fidelity(*run, readout, 1000 + seed, **calibrated))
        for run in runs:
            nominal = sum(fidelity(*run, readout, 2000 + seed) for seed in range(4)) / 4
            print(
                f"| {ions} ions, {readout} | {run[0]} {run[1]} | {nominal:.3f} "
                f"| {span(before[run])} | {span(after[run])} | {nominal - min(after[run]):.3f} |",
                flush=True,
            )
        costs.append(
            f"| {ions} ions, {readout} | {good} of {len(cpu_seconds)} "
            f"| {max(lab_seconds):.0f} | {max(cpu_seconds):.1f} |"
        )
    print("\n| Calibrated | Every step saved | Longest timeline, s | Most CPU time, s |")
    print("|---" * 4 + "|", *costs, sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
