"""How often the checks reject good data: python -m benchmarks.false_alarms [fits] [readout] [loss]

`fits` is for the fit test and the drift test. `readout` plays healthy runs for the ion watch, the
probes of the detectors and the check of the thresholds. `loss` is how soon a lost ion is caught.
"""

import logging
import sys

import numpy as np

from analysis.data.counts import Counts
from analysis.mle.checks import drift_p_value, fit_p_value
from analysis.readout import reviewed
from benchmarks.coverage import SHOTS, UNITARIES, sampler, true_process
from iontomo.calibration.values import Calibration
from iontomo.runtime.ion_watch import IonWatch
from iontomo.standalone.runner import Request, simulate
from tests.analysis.support import make_record

RUNS = 1000
RESAMPLES = 99
LEVELS = (0.05, 0.01)
#: The last is the hardest for the fit test: a unitary process under which no outcome is rare.
CASES = [*((*case, 0.97) for case in UNITARIES[:2]), ("u(1, 2)", "coherent", 0.90)]


def rates(p_values: list[float]) -> str:
    return ", ".join(f"{np.mean(np.array(p_values) <= level):.1%}" for level in LEVELS)


def fits() -> None:
    print(f"Share of {RUNS} runs with p ≤", ", ".join(map(str, LEVELS)))
    print("| Method | Process | Fit test | Fit test, no bootstrap | Drift test |")
    print("|---" * 5 + "|")
    rng = np.random.default_rng(0)
    for method, shots in SHOTS.items():
        source = sampler(method, rng)
        for target, error, fidelity in CASES:
            truth = true_process(target, error, fidelity)
            records = [make_record(source.design, truth, shots, rng) for _ in range(RUNS)]
            tables = np.array([record.tally() for record in records])
            found, resampled, cautious = source.fit(tables), [], []
            for table, chi, deviance in zip(tables, found.chi, found.deviance, strict=True):
                counts = Counts(source.design, table)
                deviances = source.bootstrap(chi, RESAMPLES).deviance
                resampled.append(fit_p_value(counts, deviance, deviances))
                cautious.append(fit_p_value(counts, deviance, deviances[:0]))
            columns = map(rates, (resampled, cautious, list(map(drift_p_value, records))))
            print(f"| {method.upper()} | {target}, {error} |", " | ".join(columns), "|", flush=True)


#: Experiment, its arguments, and how many runs on each trap.
HEALTHY = [
    ("dcqd", {"process": "x"}, 30),
    ("dcqd", {"diagonal": True}, 40),
    ("dcqd", {"diagonal": True, "process": "z"}, 30),
    ("dcqd", {"diagonal": True, "shots": 3000}, 3),
    ("sqpt", {"process": "x", "readout": "pmt"}, 42),
    ("decay", {}, 3),
    ("gm", {"shots": 2000}, 2),
]
#: An EMCCD with an offset on each pixel, and light that swings by a fifth within five minutes.
NOISY = {"camera_offset": 100, "camera_excess_noise": 2, "fluorescence_drift": 0.2}


def added_time(record) -> float:
    """The share of the time from the first shot to the last that went to anything but shots."""
    gaps, lengths = np.diff(record.times), np.full(len(record.labels), np.inf)
    np.minimum.at(lengths, record.configuration[:-1], gaps)
    return gaps.sum() / lengths[record.configuration[:-1]].sum() - 1


def readout() -> None:
    print(
        "| Run | Trap | Runs | With an alarm | Added trap time, mean (most) |\n" + "|---" * 5 + "|"
    )
    rng = np.random.default_rng(0)
    for experiment, arguments, runs in HEALTHY:
        for trap in ({}, NOISY):
            ions = {"dcqd": 2, "gm": 4}.get(experiment, 1)
            calibration = {"camera_thresholds": [19 + 12**2 * trap.get("camera_offset", 0)] * ions}
            alarms, added = 0, []
            for _ in range(runs):
                keys = trap | {"fluorescence_phase": rng.uniform(0, 2 * np.pi)}
                keys, seed = {k: str(v) for k, v in keys.items()}, int(rng.integers(2**31))
                request = Request(experiment, arguments, "nominal", keys, seed, calibration)
                record = simulate(request).record
                alarms += bool(record.settings["faults"]) or reviewed(record) is not record
                added.append(added_time(record))
            print(
                f"| {experiment} {arguments} | {'noisy' if trap else 'nominal'} | {runs} "
                f"| {alarms} | {np.mean(added):.2%} ({max(added):.2%}) |",
                flush=True,
            )


def loss() -> None:
    print("| Ions | Brightness | Shots until the alarm, mean (most) |\n|---|---|---|")
    rng = np.random.default_rng(0)
    for ions in (1, 2, 4):
        for brightness in (0.8, 1.0, 1.2):
            delays, one = [], 45 * brightness
            for _ in range(200):
                watch = IonWatch(Calibration.for_ions(ions))
                watch.adopts(rng.poisson(2.25 + ions * one, 8))
                for _ in range(3):
                    watch.alarmed_by(rng.poisson(2.25 + ions * one, 40))
                dark = rng.poisson(2.25 + (ions - 1) * one, (100, 1))
                delays.append(1 + next(n for n, shot in enumerate(dark) if watch.alarmed_by(shot)))
            print(f"| {ions} | {brightness:.0%} | {np.mean(delays):.1f} ({max(delays)}) |")


PARTS = {"fits": fits, "readout": readout, "loss": loss}

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
