"""Whether DCRT, Ramsey, decay and the wait scan return the simulator's values, with honest errors.

    python -m benchmarks.relaxation [pulls] [verdicts] [scan] [whole]

A pull is (fitted − true)/σ. All parts but `whole` play a case once, and draw the counts of many
runs from its exact probabilities. `whole` plays every shot of every run.
"""

import sys
from collections import Counter

import numpy as np

import analysis
from iontomo.standalone.pilot import pilot
from iontomo.standalone.runner import Request, simulate
from sim_backend.profile import load_profile
from tests.redraw import redraw

SHOTS = 250
SHORT = {"t1": 0.05, "t2": 0.04}
GUESSES = {"t1_guess": 0.05, "t2_guess": 0.04}
INDEPENDENT = {"dephasing": "independent"}
#: Experiment, its arguments, and the changes to the nominal trap.
CASES = [
    ("dcrt", {}, {}),
    ("dcrt", {"readout": "pmt"}, {}),
    ("dcrt", {"measurement": "paper"}, {}),
    ("dcrt", INDEPENDENT, INDEPENDENT),
    ("dcrt", {"equilibrium": 0.2}, {"equilibrium_population": 0.2}),
    ("dcrt", GUESSES, SHORT),
    ("dcrt", {"t1_guess": 5}, {"t1": 5}),
    ("dcrt", {}, {"decay_leak": 0.4}),
    *(("dcrt", {}, {"laser_detuning": hertz}) for hertz in (8, 20, 200)),
    ("ramsey", {}, {}),
    ("ramsey", {"t2_guess": 0.04, "readout": "pmt"}, SHORT),
    ("ramsey", {}, {"laser_detuning": -20}),
    ("decay", {}, {}),
    ("decay", {"t1_guess": 0.05, "readout": "pmt"}, SHORT),
]
SCANS = [("scan", {}, {"laser_detuning": hertz}) for hertz in (20, -300)]
WHOLE = [("dcrt", {}, {}), ("dcrt", GUESSES, SHORT), ("ramsey", {}, {}), ("decay", {}, {})]


def request(case, seed=None):
    experiment, arguments, changes = case
    return Request(experiment, arguments, "nominal", {k: str(v) for k, v in changes.items()}, seed)


def drawn(case, runs, stream=0):
    method, record = pilot(request(case))
    name = int.from_bytes(repr(case).encode())
    for seed in range(runs):
        yield redraw(record, method.probabilities, SHOTS, [seed, stream, name])


def played(case, runs):
    return (simulate(request(case, seed)).record for seed in range(runs))


def title(case):
    experiment, arguments, changes = case
    words = [experiment, *(f"{key}={value}" for key, value in arguments.items())]
    return "`" + " ".join([*words, *(f"--set {k}={v}" for k, v in changes.items())]) + "`"


def summaries(records):
    return [analysis.analyze(record, bootstrap=0).summary() for record in records]


def pull_table(cases, source, runs):
    print(f"\n{runs} runs of {SHOTS} shots a point, {source.__name__}\n")
    print(
        "| Run | Value | Runs with it | σ, median (largest) | Pull | Past 3σ |\n" + "|---" * 6 + "|"
    )
    for case in cases:
        results, profile = summaries(source(case, runs)), load_profile("nominal", case[2])
        truth = {"t1": profile.t1, "t2": profile.t2, "detuning": profile.laser_detuning}
        for key, true in truth.items():
            found = [(r[key], r[f"{key}_error"]) for r in results if r[key] is not None]
            if not (true and found):
                continue
            values, errors = np.array(found).T
            pulls = (values - true) / errors
            sizes, unit = (errors, " Hz") if key == "detuning" else (100 * errors / values, "%")
            print(
                f"| {title(case)} | {key} | {len(found)} "
                f"| {np.median(sizes):.1f}{unit} ({sizes.max():.1f}) "
                f"| {pulls.mean():+z.2f} ± {pulls.std():.2f} | {(abs(pulls) > 3).sum()} |",
                flush=True,
            )


def verdicts():
    print("\n| True dephasing | Verdicts of 100 pairs of runs |\n|---|---|")
    for dephasing in ("collective", "independent"):
        dcrt, ramsey = (
            drawn((e, {}, {"dephasing": dephasing}), 100, 1) for e in ("dcrt", "ramsey")
        )
        found = Counter(
            analysis.analyze(run, reference=reference, bootstrap=0).summary()["dephasing_found"]
            for run, reference in zip(dcrt, ramsey, strict=True)
        )
        print(f"| {dephasing} | {dict(found)} |", flush=True)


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
    "pulls": lambda: pull_table(CASES, drawn, 100),
    "verdicts": verdicts,
    "scan": scan,
    "whole": lambda: pull_table(WHOLE, played, 8),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
