"""What the short form saves after the qubit line and the axial mode have jumped.

    python -m benchmarks.jumps FOLDER [--first 7000] [--traps 5] [--runs 20]

Each trap is calibrated in full once, and FOLDER keeps that. A run then draws a jump of the line
within ±100 kHz and one of the mode within ±10 kHz, or no jump, and plays `steps=short`. Every value
that it leaves stored is set against the simulator's truth, in units of the σ that it reports.
"""

import argparse
import json
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.truth import true_calibration
from iontomo.standalone.runner import Request, Run, simulate
from sim_backend.profile import load_profile

#: Development used draws and seeds below this one.
FIRST_DRAW = 7000
LINE, MODE = 100e3, 10e3
BENCHES = {
    "C, one ion": (1, Path(__file__).parents[1] / "examples" / "bench_c" / "device_db.py"),
    "Standard, two ions": (2, None),
}


@dataclass(frozen=True)
class Trap:
    bench: str
    stock: str
    draw: int

    def overrides(self, line: float = 0.0, mode: float = 0.0) -> dict[str, str]:
        own = {"draw": str(self.draw)} if self.stock == "realistic" else {}
        profile = load_profile(self.stock, own)
        return own | {
            "laser_detuning": str(profile.laser_detuning + line),
            "axial_frequency": str(profile.axial_frequency + mode),
        }

    def run(self, steps: str, overrides: dict[str, str], seed: int, stored: dict[str, Any]) -> Run:
        ions, device_db = BENCHES[self.bench]
        arguments = {"ions": ions, "steps": steps}
        return simulate(
            Request("calibrate", arguments, self.stock, overrides, seed, {}, stored, device_db)
        )

    def calibrated(self, folder: Path) -> dict[str, Any]:
        path = folder / f"{BENCHES[self.bench][0]}-{self.stock}-{self.draw}.json"
        if not path.exists():
            job = self.run("all", self.overrides(), self.draw, {})
            result = job.analyze()
            print(self, f"in full: {job.report.timeline_seconds:.0f} s", *result.causes, flush=True)
            kept = {key: np.asarray(value).tolist() for key, value in job.datasets.kept.items()}
            path.write_text(json.dumps(kept))
        return json.loads(path.read_text())


def misses(
    truth: dict[str, Any], datasets: dict[str, Any], errors: dict[str, Any]
) -> Iterator[tuple[str, float]]:
    """How many σ each value that has an error lies from the truth."""
    stored = {k.rpartition(".")[2]: v for k, v in datasets.items() if ".calibration." in k}
    for name in errors.keys() & truth.keys():
        true = np.array(truth[name])
        if "pi_time" in name:  # it holds whatever dead time was not allowed for
            true = true + truth["pulse_offset"] - stored.get("pulse_offset", 0)
        if name == "ms_light_shift" and "ms_amplitude" in stored:  # it is that at the stored one
            true = true * (stored["ms_amplitude"] / truth["ms_amplitude"]) ** 2
        for miss in np.ravel((stored[name] - true) / errors[name]):
            yield name, float(miss)


def study(traps: list[Trap], folder: Path, runs: int, jumping: bool) -> str:
    """One row of the table."""
    found: list[tuple[str, float]] = []
    seconds, refused, widened = [], 0, 0
    for trap, index in product(traps, range(runs)):
        seed, stored = 1000 * trap.draw + 2 * index + jumping, trap.calibrated(folder)
        jumps = jumping * np.random.default_rng(seed).uniform(-1, 1, 2) * (LINE, MODE)
        overrides = trap.overrides(*jumps)
        job = trap.run("short", overrides, seed, stored)
        result = job.analyze()
        truth = true_calibration(load_profile(trap.stock, overrides), BENCHES[trap.bench][0])
        own = list(misses(truth, stored | job.datasets.kept, result.summary()["errors"]))
        full = [notice for notice in result.notices if "full ones" in notice]
        far = [f"{name} is {miss:+.1f}σ off." for name, miss in own if abs(miss) > 4]
        if remarks := [*result.causes, *full, *far]:
            print(trap, f"seed {seed}, jumps {jumps.round()}:", *remarks, flush=True)
        found += own
        seconds.append(job.report.timeline_seconds)
        refused += not result.ok
        widened += bool(full)
    sizes = np.abs([miss for _, miss in found])
    cells = (
        *(traps[0].bench, traps[0].stock, "yes" if jumping else "no", len(seconds), refused),
        *(widened, f"{sum(sizes > 5)} of {len(sizes)}", f"{sizes.max():.1f}"),
        *(f"{np.sqrt(np.mean(sizes**2)):.2f}", f"{np.median(seconds):.0f}"),
    )
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--first", type=int, default=FIRST_DRAW)
    parser.add_argument("--traps", type=int, default=5, help="full calibrations for each row")
    parser.add_argument("--runs", type=int, default=10, help="of the short form after each")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    options.folder.mkdir(parents=True, exist_ok=True)
    draws = range(options.first, options.first + options.traps)
    rows = [
        study([Trap(bench, stock, draw) for draw in draws], options.folder, options.runs, jumping)
        for bench, stock, jumping in product(BENCHES, ("nominal", "realistic"), (False, True))
    ]
    header = (
        "| Bench | Trap | Jumps | Runs | Refused | Needed full scans | Values over 5σ off "
        "| Largest miss, σ | rms miss, σ | Median trap time, s |"
    )
    print(header, "|---" * 10 + "|", *rows, sep="\n")


if __name__ == "__main__":
    main()
