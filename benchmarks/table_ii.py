"""What the nominal trap predicts for the paper's fidelities: mean and scatter over many runs.

Each row is simulated once with many times the paper's shots, and cut into runs of the paper's size.
"""

import numpy as np

import analysis
from analysis.channels.metrics import process_fidelity
from analysis.mle.likelihood import maximize_likelihood
from iontomo.paper.published import GM, TABLE_II
from iontomo.standalone.runner import Request, simulate

RUNS = 40


def main() -> None:
    print("| Method | Process | Published, % | Simulated, % | Distance |\n|---|---|---|---|---|")
    for seed, row in enumerate((*TABLE_II, *GM)):
        arguments = {**row.arguments, "shots": RUNS * row.shots}
        record = simulate(Request(row.experiment, arguments, "nominal", seed=seed)).record
        counts = np.zeros((RUNS, *record.effects.shape[:2]), int)
        run = np.arange(len(record.valid)) * RUNS // len(record.valid)
        np.add.at(counts, (run, record.configuration, record.outcomes()), 1)
        design = analysis.Design(record.states, record.effects, record.qubits)
        fidelities = process_fidelity(maximize_likelihood(design, counts).chi, record.target)
        mean, scatter = fidelities.mean(), fidelities.std(ddof=1)
        print(
            f"| {row.experiment.upper()} | {row.process} "
            f"| {100 * row.value:.4g} ± {100 * row.error:.2g} "
            f"| {100 * mean:.1f} ± {100 * scatter:.1f} | {row.distance(mean, scatter):+.1f} σ |",
            flush=True,
        )


if __name__ == "__main__":
    main()
