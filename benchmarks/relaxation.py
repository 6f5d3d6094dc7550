"""Whether DCRT, Ramsey, decay and the wait scan return the simulator's values, with honest errors.

    python -m benchmarks.relaxation [pulls] [time] [verdicts] [scan] [whole] [realistic]

A pull is (fitted − true)/σ. Most parts play a case once, and draw the counts of many runs from its
exact probabilities. `whole` plays every shot of every run, and `realistic` does so on drawn traps,
each after its own `calibrate`.
"""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np

import analysis
from analysis.dynamics.relaxation import time_text
from iontomo.standalone.pilot import pilot
from iontomo.standalone.runner import Request, simulate
from sim_backend.profile import load_profile
from tests.redraw import planned_shots, redraw, trap_seconds

RUNS = 60
SHORT = {"t1": 0.05, "t2": 0.04}
GUESSES = {"t1_guess": 0.05, "t2_guess": 0.04}
INDEPENDENT = {"dephasing": "independent"}
#: Experiment, its arguments, and the changes to the nominal trap.
GAUSSIAN = {"t2": "inf", "static_noise": 11.6}
CASES = [
    ("dcrt", {}, {}),
    ("dcrt", {"readout": "pmt", "measurement": "paper"}, {}),
    ("dcrt", INDEPENDENT, INDEPENDENT),
    ("dcrt", {"equilibrium": 0.2}, {"equilibrium_population": 0.2}),
    ("dcrt", GUESSES, SHORT),
    ("dcrt", {}, {"decay_leak": 0.4}),
    ("dcrt", {}, {"laser_detuning": 20}),
    ("ramsey", {}, {}),
    ("ramsey", {}, GAUSSIAN),
    ("decay", {}, {}),
]
OFF_GUESS = [{"t1": 1.16 * factor, "t2": 0.0194 * factor} for factor in (3, 1 / 3)]
TIMED = [
    (experiment, arguments, changes)
    for experiment in ("decay", "dcrt")
    for arguments, changes in [({"placement": "paper"}, {}), *(({}, c) for c in OFF_GUESS)]
]
SCANS = [("scan", {}, {"laser_detuning": hertz}) for hertz in (20, -300)]
WHOLE = [("dcrt", {}, {}), ("dcrt", GUESSES, SHORT), ("ramsey", {}, {}), ("decay", {}, {})]
PILOTS = {}


def request(case, seed=None):
    experiment, arguments, changes = case
    return Request(experiment, arguments, "nominal", {k: str(v) for k, v in changes.items()}, seed)


def piloted(case):
    if repr(case) not in PILOTS:
        PILOTS[repr(case)] = pilot(request(case))
    return PILOTS[repr(case)]


def drawn(case, runs, stream=0):
    method, record = piloted(case)
    shots, name = planned_shots(request(case)), int.from_bytes(repr(case).encode())
    for seed in range(runs):
        yield redraw(record, method.probabilities, shots, [seed, stream, name])


def played(case, runs):
    return (simulate(request(case, seed)).record for seed in range(runs))


def title(case):
    experiment, arguments, changes = case
    words = [experiment, *(f"{key}={value}" for key, value in arguments.items())]
    return "`" + " ".join([*words, *(f"--set {k}={v}" for k, v in changes.items())]) + "`"


def summaries(records):
    return [analysis.analyze(record, bootstrap=0).summary() for record in records]


def true_values(profile):
    """T2 is the time in which the coherence falls to 1/e."""
    spread = (2 * np.pi * profile.static_noise) ** 2
    t2 = 2 / (1 / profile.t2 + np.sqrt(profile.t2**-2 + 2 * spread))
    return {"t1": profile.t1, "t2": t2, "detuning": profile.laser_detuning}


def pull_table(cases, source, runs):
    print(f"\n{runs} runs, {source.__name__}\n")
    print("| Run | Trap time, s | Value | Runs with it | σ, median | Pull | Notices |")
    print("|---" * 7 + "|")
    for case in cases:
        records = list(source(case, runs))
        results = [analysis.analyze(record, bootstrap=0) for record in records]
        seconds = trap_seconds(piloted(case)[1], planned_shots(request(case)))
        for key, true in true_values(load_profile("nominal", case[2])).items():
            found = [(r[key], r[f"{key}_error"]) for r in (x.summary() for x in results) if r[key]]
            if not (true and found):
                continue
            values, errors = np.array(found).T
            pulls = (values - true) / errors
            sizes, unit = (errors, " Hz") if key == "detuning" else (100 * errors / values, "%")
            print(
                f"| {title(case)} | {seconds:.0f} | {key} | {len(found)} "
                f"| {np.median(sizes):.2f}{unit} | {pulls.mean():+z.2f} ± {pulls.std():.2f} "
                f"| {sum(bool(result.notices) for result in results)} |",
                flush=True,
            )


def verdicts():
    print(f"\n| Trap | Verdicts of {RUNS} pairs of runs | Shapes | Runs with a detuning |")
    print("|---" * 4 + "|")
    for changes in (GAUSSIAN, {"static_noise": 10}, {}, INDEPENDENT):
        dcrt, ramsey = (drawn((e, {}, changes), RUNS, 1) for e in ("dcrt", "ramsey"))
        found = [
            analysis.analyze(run, reference=reference, bootstrap=0).summary()
            for run, reference in zip(dcrt, ramsey, strict=True)
        ]
        tallies = (
            dict(Counter(r[key] for r in found)) for key in ("dephasing_found", "decay_shape")
        )
        detuned = sum(r["detuning"] is not None for r in found)
        print(f"| {changes} |", " | ".join(map(str, tallies)), f"| {detuned} |", flush=True)


def realistic(draws=range(1000, 1002)):
    print(
        "\n| Draw | Run | Trap time, s | T1 | T2 | True | Verdict | Notices |\n" + "|---" * 8 + "|"
    )
    for draw in draws:
        profile, runs = load_profile("realistic", {"draw": str(draw)}), {}
        trap = Request("calibrate", {}, "realistic", {"draw": str(draw)}, draw)
        stored = {ions: calibration(trap, ions) for ions in (1, 2)}
        for experiment, ions in (("decay", 1), ("ramsey", 1), ("dcrt", 2)):
            run = simulate(replace(trap, experiment=experiment, stored=stored[ions]))
            runs[experiment] = record = run.record
            reference = runs["ramsey"] if experiment == "dcrt" else None
            result = analysis.analyze(record, reference=reference, bootstrap=0)
            truth = true_values(profile)
            if experiment == "dcrt" and not result.summary()["static_noise"]:
                truth["t2"] = profile.t2
            print(
                f"| {draw} | {experiment} | {record.settings['timeline_seconds']:.0f} "
                f"| {time_text(result.t1)} | {time_text(result.t2)} "
                f"| {truth['t1']:.3g} s, {1e3 * truth['t2']:.1f} ms "
                f"| {result.summary().get('dephasing_found', '')} | {' '.join(result.notices)} |",
                flush=True,
            )


def calibration(trap, ions):
    return simulate(replace(trap, arguments={"ions": ions})).datasets.kept


def scan():
    pull_table(SCANS, drawn, 100)
    print("\n| Run | Flagged as not Markovian | Quasi-static noise found, Hz |\n|---|---|---|")
    noisy = [(("scan", {}, {"static_noise": hertz}), played, 6) for hertz in (10, 30)]
    for case, source, runs in [(("scan", {}, {}), drawn, 600), *noisy]:
        results = summaries(source(case, runs))
        sizes = [r["static_noise"] for r in results if r["static_noise"]]
        size = f"{np.mean(sizes):.1f} ± {np.std(sizes):.1f}" if case[2] and sizes else ""
        flagged = sum(r["non_markovian"] for r in results)
        print(f"| {title(case)} | {flagged} of {runs} | {size} |", flush=True)


PARTS = {
    "pulls": lambda: pull_table(CASES, drawn, RUNS),
    "time": lambda: pull_table(TIMED, drawn, RUNS // 3),
    "verdicts": verdicts,
    "scan": scan,
    "whole": lambda: pull_table(WHOLE, played, 8),
    "realistic": realistic,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
