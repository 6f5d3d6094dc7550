"""Whole commands in fresh processes: the simulator's speed, its scaling, and the longest jobs."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import pairwise

DAX_SIM_RATIO = 6.9  # timeline over wall time that DAX.sim reports, with no physics
SHOTS = (250, 2500, 25_000, 250_000)
ROUNDS = 3  # one timing varies by more than the target's margin, so the least of these counts


def measure(*arguments: str) -> dict[str, float]:
    """The command's JSON, with its wall time in seconds and its peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "iontomo", *arguments, "--json"]
        start = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        output, _ = process.stdout.read(), process.stdout.close()
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{' '.join(command)} failed")
    return {
        **json.loads(output),
        "wall": time.perf_counter() - start,
        "memory": usage.ru_maxrss / 1024,
    }


def main() -> None:
    runs = [measure("run", "dcqd", "process=x") for _ in range(5)]
    ratio = statistics.median(run["timeline_seconds"] / run["run_seconds"] for run in runs)
    print(f"Nominal DCQD: {ratio:.0f} times faster than its timeline (target 20)")
    print(f"  {ratio / DAX_SIM_RATIO:.0f} times the ratio that DAX.sim reports")

    rounds = [
        {shots: measure("run", "dcqd", "process=x", f"shots={shots}") for shots in SHOTS}
        for _ in range(ROUNDS)
    ]
    for fewer, more in pairwise(SHOTS):
        seconds, memory = (
            min(runs[more][key] for runs in rounds) / min(runs[fewer][key] for runs in rounds)
            for key in ("run_seconds", "memory")
        )
        print(
            f"  {fewer} to {more} shots a configuration: {seconds:.1f} times the run stage, "
            f"{memory:.2f} times the memory (target 11 each)"
        )

    two_qubits = measure("run", "dcqd", "process=ms(pi/2, 0)", "shots=250")
    print(
        f"Two-qubit DCQD with error bars: {two_qubits['wall']:.0f} s (target 60), "
        f"{two_qubits['run_seconds']:.1f} s of it simulating "
        f"{two_qubits['timeline_seconds']:.0f} s of timeline"
    )
    print(f"iontomo paper: {measure('paper')['wall']:.0f} s (target 60)")


if __name__ == "__main__":
    main()
