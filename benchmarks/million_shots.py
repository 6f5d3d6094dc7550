"""`iontomo analyze` on a million shots, in a fresh process: python -m benchmarks.million_shots"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

SHOTS = 1_000_000
#: Writing the file takes memory too, which a child of this process would count as its own.
WRITE = "from benchmarks.million_shots import write; import sys; write(*sys.argv[1:])"


def write(method: str, path: str) -> None:
    import numpy as np

    from benchmarks.coverage import design_of, true_process
    from tests.analysis.support import make_record, save

    design, truth = design_of(method), true_process("x", "depolarising", 0.97)
    shots = -(-SHOTS // len(design.states))
    save(make_record(design, truth, shots, np.random.default_rng(0), "x"), path)


def main() -> None:
    for method in ("dcqd", "sqpt", "gm"):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "run.h5")
            subprocess.run([sys.executable, "-c", WRITE, method, path], check=True)
            command = [sys.executable, "-m", "iontomo", "analyze", path, "--json"]
            with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
                result = json.load(process.stdout)
                usage = os.wait4(process.pid, 0)[2]
        print(
            f"{method.upper():5}{result['shots']} shots, {result['bootstrap']} resamples: "
            f"{usage.ru_utime + usage.ru_stime:.2f} s of CPU (goal 3), "
            f"{usage.ru_maxrss / 1024:.0f} MB (goal 500)"
        )


if __name__ == "__main__":
    main()
