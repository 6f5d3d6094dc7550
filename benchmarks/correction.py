"""The fidelity of default runs against the simulator's own: python -m benchmarks.correction

Every run is a whole one, from the experiment file to the analysis, at the default arguments and
with the trap's drift on. The truth is `benchmarks.true_channel` of the very pulses that the method
plays as its process. Calibrations and finished runs are kept in --folder, so a study can go on.
"""

import argparse
import json
import logging
import zlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, product
from math import acos, sqrt
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from analysis import analyze
from analysis.channels.language import process_chi
from analysis.channels.metrics import process_fidelity
from benchmarks.true_channel import Setup, true_channel
from iontomo import protocols
from iontomo.standalone.runner import Request, simulate
from sim_backend import standin
from sim_backend.profile import load_profile

PLAIN = ("x", "y", "z", "h", "u(1, 2)", "amplitude_damping(0.6)", "phase_damping(0.6)")
MS = "ms(pi/2, 0)"
SIZES = (0.01, 0.03, 0.1)
#: Of each method: its experiment, its processes, and the gate that errors are put into.
METHODS = {
    "dcqd": ("dcqd", PLAIN, "x"),
    "sqpt": ("sqpt", PLAIN, "x"),
    "gm": ("gm", PLAIN, "x"),
    "ms": ("dcqd", (MS,), MS),
}


class Case(NamedTuple):
    group: str
    name: str
    target: str
    process: str
    rabi: float = 1.0  #: a factor on the field of both beams, after the calibration


def cases(method: str) -> Iterator[Case]:
    _, plain, gate = METHODS[method]
    yield from (Case("plain", process, process, process) for process in plain)
    for size in SIZES:
        angle, loss = 2 * acos(sqrt(1 - size)), 1 - (1 - 2 * size) ** 2
        yield Case("spoilt", f"{size:.0%} coherent", gate, f"{gate}; ry({angle:.6f})")
        yield Case("spoilt", f"{size:.0%} dephasing", gate, f"{gate}; phase_damping({loss:.6f})")
    yield from (Case("rabi", f"Rabi × {factor}", gate, gate, factor) for factor in (0.95, 1.05))


def setup_of(trap: str, ions: int, folder: Path) -> Setup:
    """The nominal trap as it comes, or the realistic one that a number draws, after `calibrate`."""
    if trap == "nominal":
        return Setup(trap)
    setup, path = Setup("realistic", {"draw": trap}), folder / f"{trap}-ions{ions}.json"
    if not path.exists():
        run = simulate(Request("calibrate", {"ions": ions}, setup.trap, setup.overrides, int(trap)))
        path.write_text(json.dumps(run.datasets.kept, default=lambda v: np.asarray(v).tolist()))
    return replace(setup, stored=json.loads(path.read_text()))


def measure(method: str, case: Case, trap: str, runs: range, folder: Path) -> Iterator[Any]:
    experiment = METHODS[method][0]
    protocol = getattr(protocols, experiment)(case.process)
    setup = setup_of(trap, protocol.ions, folder)
    if case.rabi != 1:
        profile = dict(load_profile(setup.trap, setup.overrides))
        fields = {key: repr(profile[key] * case.rabi) for key in ("rabi_scale", "stark_scale")}
        setup = replace(setup, overrides={**setup.overrides, **fields})
    # The mean over the noise from shot to shot takes four channels. Two qubits make do with one.
    quiet = dict.fromkeys(("rabi_noise", "static_noise"), "0") if protocol.qubits == 2 else {}
    chi = true_channel(protocol, replace(setup, overrides={**setup.overrides, **quiet}))
    truth = float(process_fidelity(chi, process_chi(case.target, protocol.qubits)))
    for number in runs:
        key = [method, case.name, trap, number]
        seed, arguments = zlib.crc32(repr(key).encode()) // 2, {"process": case.process}
        request = Request(
            experiment, arguments, setup.trap, setup.overrides, seed, {}, setup.stored
        )
        record = simulate(request).record
        result: Any = analyze(record, target=case.target)
        row = {"key": key, "truth": truth, "seconds": record.settings["timeline_seconds"]}
        if found := result.corrected:
            row |= {"raw": result.fidelity, "value": found.fidelity}
            row |= {"interval": found.fidelity_interval}
        yield row | {"causes": result.causes}


def summary(rows: list[Any]) -> str:
    given = [row for row in rows if "value" in row]
    if not given:
        return f"{len(rows)} | all withheld | | | | | |"
    truth, raw, value = (np.array([row[k] for row in given]) for k in ("truth", "raw", "value"))
    low, high = np.transpose([row["interval"] for row in given])
    errors, withheld = value - truth, len(rows) - len(given)
    cells = [
        f"{len(rows)}{f' ({withheld} withheld)' * bool(withheld)}",
        f"{truth.mean():.3f}",
        f"{raw.mean():.3f}",
        f"{errors.mean():+.4f} ± {errors.std() / sqrt(max(len(given) - 1, 1)):.4f}",
        f"{np.abs(errors).mean():.4f}",
        f"{np.mean((low <= truth) & (truth <= high)):.0%} ({np.median(high - low):.3f})",
        f"{max(row['seconds'] for row in rows):.0f} s",
    ]
    return " | ".join(cells) + " |"


def report(rows: list[Any]) -> None:
    print("| Method | Process | Runs | Truth | With SPAM | Mean error | Its mean size |", end=" ")
    print("Coverage (width) | Trap time |\n" + "|---" * 9 + "|")
    for method in METHODS:
        for group, members in groupby(cases(method), lambda case: case.group):
            names = [case.name for case in members]
            for label, chosen in [*((name, [name]) for name in names), (f"All {group}", names)]:
                if found := [r for r in rows if r["key"][0] == method and r["key"][1] in chosen]:
                    print(f"| {method} | {label} | {summary(found)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traps", nargs="*", default=["nominal", *map(str, range(5100, 5110))])
    parser.add_argument("--methods", nargs="+", default=list(METHODS))
    parser.add_argument("--groups", nargs="+", default=["plain", "spoilt", "rabi"])
    parser.add_argument("--runs", type=int, default=2, help="of each process on each trap")
    parser.add_argument("--folder", type=Path, default=Path("results/correction"))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    standin.register()
    options.folder.mkdir(parents=True, exist_ok=True)
    with open(options.folder / "runs.jsonl", "a+", buffering=1) as log:
        log.seek(0)
        rows = [json.loads(line) for line in log]
        for trap, method in product(options.traps, options.methods):
            for case in cases(method):
                done = sum(row["key"][:3] == [method, case.name, trap] for row in rows)
                if case.group in options.groups and (runs := range(done, options.runs)):
                    for row in measure(method, case, trap, runs, options.folder):
                        rows.append(row)
                        print(json.dumps(row), file=log)
    report(rows)


if __name__ == "__main__":
    main()
