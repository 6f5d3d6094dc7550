"""The speed of trains beside another release, and of the simulator under noise with a memory.

    python -m benchmarks.trains RELEASE_FOLDER [--trap TRAP] [--only x ms refusal timeline]

`--trap` is that of the last part, and must come in draws. It is `harsh` unless given.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.commands import speed
from benchmarks.truth import true_calibration
from iontomo.standalone.runner import Request
from sim_backend.profile import load_profile

HERE = Path(__file__).parents[1]
DRAW = {"draw": "1"}
#: Experiment, arguments and ions.
RUNS = (
    ("dcqd", {"process": "x"}, 2),
    ("gm", {"process": "x"}, 4),
    ("gate_error", {"process": "x"}, 1),
    ("gate_error", {"process": "h"}, 1),
    ("gate_error", {"process": "ms(pi/2, 0)"}, 2),
    ("calibrate", {"ions": 1}, 1),
    ("calibrate", {"ions": 2}, 2),
)


def cpu_seconds(release: Path, arguments: list[str], bytecode: str) -> tuple[float, str]:
    """Of a whole `gate_error` command. With it comes its last message."""
    environment = {**os.environ, "PYTHONPATH": str(release.resolve())}
    environment |= {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-m", "iontomo", "run", "gate_error", "--seed", "1", *arguments]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return sum(after[:2]) - sum(before[:2]), done.stderr.strip().splitlines()[-1]


def commands(release: Path, only: list[str]) -> None:
    truth = true_calibration(load_profile("realistic", DRAW), 2)
    ms = ["process=ms(pi/2, 0)", "--trap=realistic", f"--set=draw={DRAW['draw']}"]
    ms += [f"--calibration={key}={','.join(map(str, np.ravel(v)))}" for key, v in truth.items()]
    jobs = {
        "x": (["process=x"], 2, "3 times faster"),
        "ms": (ms, 1, "2 times faster"),
        "refusal": (["process=x", "longest=10000"], 2, "1 s"),
    }
    with tempfile.TemporaryDirectory() as bytecode:
        for folder in (HERE, release):  # an installed package has its bytecode
            cpu_seconds(folder, ["longest=4", "shots=10"], bytecode)
        for name in (name for name in only if name in jobs):
            arguments, rounds, target = jobs[name]
            pairs = [
                [cpu_seconds(folder, arguments, bytecode) for folder in (HERE, release)]
                for _ in range(rounds)
            ]
            (ours, message), (theirs, _) = map(min, zip(*pairs, strict=True))
            print(
                f"{name}: {ours:.1f} s of CPU against {theirs:.1f} s, {theirs / ours:.1f} times "
                f"faster (target {target}). {message}",
                flush=True,
            )


def timeline(trap: str) -> None:
    for experiment, arguments, ions in RUNS:
        truth = true_calibration(load_profile(trap, DRAW), ions)
        known = {} if experiment == "calibrate" else truth
        ratio = speed(Request(experiment, arguments, trap, DRAW, 1, known))
        print(f"{experiment} {arguments}: {ratio:.0f} times its timeline (target 10)", flush=True)


def main() -> None:
    parts = ["x", "ms", "refusal", "timeline"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path)
    parser.add_argument("--trap", default="harsh")
    parser.add_argument("--only", nargs="+", default=parts, choices=parts)
    options = parser.parse_args()
    commands(options.release, options.only)
    if "timeline" in options.only:
        timeline(options.trap)


if __name__ == "__main__":
    main()
