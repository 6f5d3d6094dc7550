"""Our kernel's compile time beside that of a minimal AD9910 kernel. Run it with ARTIQ's Python."""

import os
import statistics
import subprocess
import sys
from pathlib import Path

from artiq.experiment import EnvExperiment, kernel

from iontomo.standalone import lab
from iontomo.standalone.managers import DatasetManager
from iontomo.standalone.runner import Request, built
from iontomo.standalone.simulator import virtual_db

REPEATS = 5


class Minimal(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.dds = self.get_device("dds_global")

    def prepare(self):
        self.core.precompile(self.run)

    @kernel
    def run(self):
        self.core.reset()
        self.dds.cpld.init()
        self.dds.init()
        self.dds.set_att(10.0)
        self.dds.set(200e6)
        self.dds.sw.pulse(1e-6)


def prepare_seconds(shots: int) -> float:
    """The time of `prepare`, which compiles, for DCQD or with no shots for the minimal kernel."""
    device_db = virtual_db(lab.shipped_lab() / "device_db.py", "127.0.0.1")
    (experiment,) = lab.load_experiments(lab.find_experiment("dcqd")) if shots else [Minimal]
    request = Request("", defaults={"shots": shots})
    start = sum(os.times()[:4])  # CPU time, the linker's included
    with built(experiment, request, device_db, DatasetManager({}, print), Path()):
        return sum(os.times()[:4]) - start


def main() -> None:
    times: dict[int, list[float]] = {0: [], 250: [], 1_000_000: []}
    for _ in range(REPEATS):
        for shots, taken in times.items():  # a process each, so that nothing is cached
            command = [sys.executable, "-m", "benchmarks.compilation", str(shots)]
            taken.append(float(subprocess.check_output(command)))
    minimal = statistics.median(times.pop(0))
    print(f"Minimal AD9910 kernel: {minimal:.2f} s")
    for shots, taken in times.items():
        ours = statistics.median(taken)
        print(f"DCQD, {shots} shots: {ours:.2f} s, {ours / minimal:.2f} times (target 1.5)")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(prepare_seconds(int(sys.argv[1])))
    else:
        main()
