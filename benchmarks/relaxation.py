"""Whether DCRT, Ramsey, decay and the wait scan return the true values, with honest errors.

    python -m benchmarks.relaxation [defaults] [others] [realistic] [whole] [made_up] [memory]

Most parts play a case once, and draw the counts of many runs from its exact probabilities, which
leaves drift out. `whole` plays every shot of every run, drift included. Both it and `realistic`
use drawn traps, each after its own `calibrate`. `made_up` analyses tables from closed forms.
"""

import sys
from functools import cache

import numpy as np

import analysis
from iontomo.standalone.pilot import pilot
from iontomo.standalone.runner import Request, simulate
from sim_backend.profile import load_profile
from tests.analysis.dynamics.made_up import random_scan
from tests.redraw import planned_shots, redraw, trap_seconds

DRAWS = range(5100, 5110)
ONE_CONFIGURATION = {"reference": False, "dephasing": "collective"}
#: Experiment, its arguments, and the changes to the nominal trap.
DEFAULTS = [
    ("dcrt", {}, {}),
    ("dcrt", {}, {"dephasing": "independent"}),
    ("dcrt", {}, {"dephasing": 0.5}),
    ("dcrt", {}, {"axial_frequency": 1.2002e6}),
    ("dcrt", {}, {"laser_detuning": 10}),
    ("dcrt", {"waits": "0,0.3,0.6,1,2,5,10"}, {}),
    ("decay", {}, {}),
    ("decay", {}, {"equilibrium_population": 0.1}),
    ("ramsey", {}, {}),
]
OTHERS = [
    ("dcrt", {}, {"t1": 3.48, "t2": 0.0582}),
    ("dcrt", {}, {"t1": 0.387, "t2": 0.00647}),
    ("dcrt", {"t1_guess": 0.05, "t2_guess": 0.04}, {"t1": 0.05, "t2": 0.04}),
    ("dcrt", {"readout": "pmt", "measurement": "paper"}, {"equilibrium_population": 0.2}),
    ("dcrt", ONE_CONFIGURATION, {}),
    ("dcrt", ONE_CONFIGURATION, {"axial_frequency": 1.2002e6, "laser_detuning": 10}),
    ("ramsey", {}, {"t2": "inf", "static_noise": 11.6}),
    ("scan", {}, {"laser_detuning": 20}),
]
HEADER = "| Run | Trap time, s | Value | Runs with it | σ, median | Bias | Within 1.96σ |"


def request(experiment, arguments, changes, seed=None):
    overrides = {key: str(value) for key, value in changes.items()}
    if "draw" not in changes:
        return Request(experiment, arguments, "nominal", overrides, seed)
    stored = calibration(changes["draw"], 2 if experiment == "dcrt" else 1)
    return Request(experiment, arguments, "realistic", overrides, seed, stored=stored)


@cache
def calibration(draw, ions):
    run = Request("calibrate", {"ions": ions}, "realistic", {"draw": str(draw)}, draw)
    return simulate(run).datasets.kept


def drawn(case, runs):
    """Each run's record and trap time."""
    (method, record), shots = pilot(request(*case)), planned_shots(request(*case))
    name, seconds = int.from_bytes(repr(case).encode()), trap_seconds(record, shots)
    for seed in range(runs):
        yield redraw(record, method.probabilities, shots, [seed, name]), seconds


def played(case, runs):
    for seed in range(runs):
        record = simulate(request(*case, seed=case[2].get("draw", 0) + seed)).record
        yield record, record.settings["timeline_seconds"]


def true_values(case):
    """T2 is the time in which the coherence falls to 1/e."""
    run = request(*case)
    profile = load_profile(run.trap, run.overrides)
    spread = (2 * np.pi * profile.static_noise) ** 2
    t2 = 2 / (1 / profile.t2 + np.sqrt(profile.t2**-2 + 2 * spread))
    return {"t1": profile.t1, "t2": t2, "bell_t1": profile.t1, "bell_t2": t2}


def title(experiment, arguments, changes):
    words = [experiment, *(f"{key}={value}" for key, value in arguments.items())]
    return "`" + " ".join([*words, *(f"--set {k}={v}" for k, v in changes.items())]) + "`"


def table(rows, source, runs):
    """`rows` maps each title to the cases that it pools."""
    print(f"\n{runs} runs of each case, {source.__name__}\n\n{HEADER}\n" + "|---" * 7 + "|")
    for name, cases in rows.items():
        found, times = {}, []
        for case in cases:
            truth = true_values(case)
            for record, seconds in source(case, runs):
                summary = analysis.analyze(record, bootstrap=0).summary()
                times.append(seconds)
                for key in (key for key in truth if summary.get(key)):
                    pair = summary[key] / truth[key], summary[f"{key}_error"] / truth[key]
                    found.setdefault(key, []).append(pair)
        for key, pairs in sorted(found.items(), key=lambda item: (len(item[0]), item[0])):
            ratios, errors = np.array(pairs).T
            print(
                f"| {name} | {np.mean(times):.0f} | {key} | {len(pairs)} of {len(times)} "
                f"| {np.median(errors):.2%} | {ratios.mean() - 1:+z.1%} "
                f"| {np.mean(abs(ratios - 1) < 1.96 * errors):.1%} |",
                flush=True,
            )


def nominal(cases, runs):
    table({title(*case): [case] for case in cases}, drawn, runs)


def realistic(source, runs):
    rows = {
        f"`{experiment}` on {len(DRAWS)} realistic traps": [
            (experiment, {}, {"draw": draw}) for draw in DRAWS
        ]
        for experiment in ("dcrt", "decay", "ramsey")
    }
    table(rows, source, runs)


def made_up(seeds=range(10_000, 11_000)):
    off = withheld = 0
    for seed in seeds:
        scan, truth = random_scan(seed)
        found = analysis.analyze(scan).summary()
        given = [key for key in truth if found[key] is not None]
        off += any(abs(found[key] - truth[key]) > 4 * found[f"{key}_error"] for key in given)
        withheld += not (found["t1"] or found["t2"])
    print(f"\nOf {len(seeds)} made-up scans, {off} have a number over 4σ off, {withheld} no time.")


def memory():
    print("\n| Run | Flagged as not Markovian | Quasi-static noise found, Hz |\n|---|---|---|")
    for hertz, runs in ((0, 200), (10, 20)):
        case = ("scan", {}, {"static_noise": hertz})
        results = [analysis.analyze(run, bootstrap=0).summary() for run, _ in drawn(case, runs)]
        sizes = [result["static_noise"] for result in results if result["static_noise"]]
        size = f"{np.mean(sizes):.1f} ± {np.std(sizes):.1f}" if hertz and sizes else ""
        flagged = sum(result["non_markovian"] for result in results)
        print(f"| {title(*case)} | {flagged} of {runs} | {size} |", flush=True)


PARTS = {
    "defaults": lambda: nominal(DEFAULTS, 200),
    "others": lambda: nominal(OTHERS, 60),
    "realistic": lambda: realistic(drawn, 40),
    "whole": lambda: realistic(played, 3),
    "made_up": made_up,
    "memory": memory,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
