"""How often the fit test and the drift test reject good data: python -m benchmarks.false_alarms"""

import numpy as np

from analysis.data.counts import Counts
from analysis.mle.checks import drift_p_value, fit_p_value
from benchmarks.coverage import SHOTS, UNITARIES, sampler, true_process
from tests.analysis.support import make_record

RUNS = 1000
RESAMPLES = 99
LEVELS = (0.05, 0.01)
#: The last is the hardest for the fit test: a unitary process under which no outcome is rare.
CASES = [*((*case, 0.97) for case in UNITARIES[:2]), ("u(1, 2)", "coherent", 0.90)]


def rates(p_values: list[float]) -> str:
    return ", ".join(f"{np.mean(np.array(p_values) <= level):.1%}" for level in LEVELS)


def main() -> None:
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
            fits, resampled, cautious = source.fit(tables), [], []
            for table, chi, deviance in zip(tables, fits.chi, fits.deviance, strict=True):
                counts = Counts(source.design, table)
                deviances = source.bootstrap(chi, RESAMPLES).deviance
                resampled.append(fit_p_value(counts, deviance, deviances))
                cautious.append(fit_p_value(counts, deviance, deviances[:0]))
            columns = map(rates, (resampled, cautious, list(map(drift_p_value, records))))
            print(f"| {method.upper()} | {target}, {error} |", " | ".join(columns), "|", flush=True)


if __name__ == "__main__":
    main()
