"""The simulator's speed, its scaling, and the longest jobs.

Given the folder of another release, it also compares `iontomo paper` with that release's.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from operator import itemgetter
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.truth import true_calibration
from iontomo.standalone.runner import Request, prepared
from sim_backend.profile import load_profile

DAX_SIM_RATIO = 6.9  # timeline over wall time that DAX.sim reports, with no physics
SHOTS = (250, 2500, 25_000, 250_000)
ROUNDS = 3
#: Experiment, arguments and ions.
RUNS: tuple[tuple[str, dict[str, Any], int], ...] = (
    ("sqpt", {"process": "x"}, 1),
    ("dcqd", {"process": "x"}, 2),
    ("dcqd", {"process": "phase_damping(0.6)"}, 2),
    ("dcqd", {"process": "ms(pi/2, 0)"}, 4),
    ("gm", {"process": "x"}, 4),
    ("dcrt", {}, 2),
    ("gate_error", {}, 1),
    ("calibrate", {"ions": 2}, 2),
    ("calibrate", {"ions": 4}, 4),
)
DRAWS = 3


def run_stage(request: Request) -> tuple[float, float]:
    """The seconds of the timeline, and those of the CPU that simulates it."""
    with tempfile.TemporaryDirectory() as folder, prepared(request, Path(folder), "sim") as run:
        start = time.process_time()
        run.run()
        return run.report.timeline_seconds, time.process_time() - start


def speed(request: Request) -> float:
    timeline, cpu = run_stage(request)
    return timeline / cpu


def speeds(experiment: str, arguments: dict[str, Any], ions: int) -> None:
    nominal, realistic = speed(Request(experiment, arguments, "nominal", seed=1)), []
    for draw in range(1 if experiment in ("calibrate", "dcrt") else DRAWS):
        overrides = {"draw": str(draw)}
        truth = true_calibration(load_profile("realistic", overrides), ions)
        known = {} if experiment == "calibrate" else truth
        realistic.append(speed(Request(experiment, arguments, "realistic", overrides, 1, known)))
    print(
        f"{experiment} {arguments}: {nominal:.0f} times faster than its timeline on the nominal "
        f"trap (target 20), {min(realistic):.0f} to {max(realistic):.0f} on realistic ones "
        f"(target 10). DAX.sim reports {DAX_SIM_RATIO}",
        flush=True,
    )


def measure(*arguments: str, release: str | None = None) -> dict[str, float]:
    """The command's JSON, with its CPU time in seconds and its peak memory in MB."""
    environment = {**os.environ, **({"PYTHONPATH": os.path.abspath(release)} if release else {})}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "iontomo", *arguments, "--json"]
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        output, _ = process.stdout.read(), process.stdout.close()
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{' '.join(command)} failed")
    return {
        **json.loads(output),
        "cpu": usage.ru_utime + usage.ru_stime,
        "memory": usage.ru_maxrss / 1024,
    }


def whole_commands() -> None:
    """What a user waits for: start-up, the run, the analysis with its error bars, and the file."""
    for run, target in (("dcqd", 10), ("gm", 10), ("dcqd process=ms(pi/2,0)", 60)):
        best = min((measure("run", *run.split()) for _ in range(ROUNDS)), key=itemgetter("cpu"))
        print(
            f"iontomo run {run}: {best['cpu']:.1f} s of CPU (target {target}), "
            f"{best['timeline_seconds'] / best['cpu']:.1f} times faster than its timeline, "
            f"{best['memory']:.0f} MB",
            flush=True,
        )


def scaling() -> None:
    """The short runs are averaged, as the longest averages the machine's changes of speed."""
    memory = {n: measure("run", "dcqd", "process=x", f"shots={n}")["memory"] for n in SHOTS}
    seconds = {}
    for shots in SHOTS:
        request = Request("dcqd", {"process": "x", "shots": shots}, "nominal", seed=1)
        seconds[shots] = fmean(run_stage(request)[1] for _ in range(1 if shots > 1e5 else ROUNDS))
    for fewer, more in pairwise(SHOTS):
        print(
            f"{fewer} to {more} shots a configuration: {seconds[more] / seconds[fewer]:.1f} times "
            f"the run stage, {memory[more] / memory[fewer]:.2f} times the memory "
            f"({memory[more]:.0f} MB; target 11 each)",
            flush=True,
        )


def main() -> None:
    # A child's peak memory is at least its parent's, so these come before any run in this process.
    whole_commands()
    scaling()
    for run in RUNS:
        speeds(*run)

    paper = measure("paper")["cpu"]
    print(f"iontomo paper: {paper:.0f} s of CPU (target 60)")
    for release in sys.argv[1:]:
        ratio = paper / measure("paper", release=release)["cpu"]
        print(f"  {ratio:.2f} times as long as in {release} (target 1.5)")


if __name__ == "__main__":
    main()
