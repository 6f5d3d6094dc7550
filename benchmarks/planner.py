"""The planner's predictions beside the scatter of runs whose every shot was simulated.

    python -m benchmarks.planner

Each method and process is played once with many shots, and cut into runs of the planned size. The
runs share nothing with the plan but the simulator. The plans for gate_error are compared with the
intervals of 24 runs drawn from the pilot's probabilities.
"""

import numpy as np

from analysis import Counts, analyze
from analysis.channels.metrics import process_fidelity
from analysis.data.design import Design
from analysis.mle.likelihood import maximize_likelihood
from iontomo.standalone.planner import plan_for
from iontomo.standalone.runner import Request, simulate

#: The wanted uncertainties for each process.
PLANS = {
    "identity": (0.02, 0.01, 0.005),
    "ry(pi/2)": (0.04, 0.02, 0.01),
    "amplitude_damping(0.6)": (0.04, 0.025),
}
REPEATED = (("x", 5e-4), ("rx(pi/2)", 1e-4), ("u(1, 0.5)", 1e-4))
SHOTS = 240_000
#: With fewer runs, their scatter is itself too uncertain for a comparison.
FEWEST_RUNS, MOST_RUNS = 140, 3000


def cut_into_runs(record, shots):
    """Count tables with `shots` consecutive shots of each configuration."""
    configurations, outcomes = record.effects.shape[:2]
    read = record.outcomes()
    columns = [read[record.valid & (record.configuration == c)] for c in range(configurations)]
    runs = min(min(map(len, columns)) // shots, MOST_RUNS)
    read = np.stack([column[: runs * shots].reshape(runs, shots) for column in columns], axis=1)
    return (read[..., None] == np.arange(outcomes)).sum(axis=2)


def interval_widths(forecast, process):
    """Of gate_error's infidelity, in runs of the planned size."""
    method, rng = forecast.method, np.random.default_rng(1)
    shots = np.ceil(forecast.run.shots * method.weights).astype(int)
    tables = (
        Counts(
            method.design, tally, repeats=method.repeats, echoes=method.echoes, joints=method.joints
        )
        for tally in rng.multinomial(shots, method.probabilities, (24, len(shots)))
    )
    return np.array([np.ptp(analyze(t, target=process).infidelity_interval) for t in tables])


def main() -> None:
    print(
        "| Process | Method | Shots | Runs | Planned 1σ "
        "| Scatter / planned | Mean − planned | Time / planned |"
    )
    print("|---" * 8 + "|")
    for seed, (process, uncertainties) in enumerate(PLANS.items()):
        plans = [plan_for(process, uncertainty, trap="nominal") for uncertainty in uncertainties]
        for forecasts in zip(*(plan.forecasts for plan in plans), strict=True):
            method = forecasts[0].method
            if method.repeats is not None:
                continue
            arguments = {"process": process, "shots": SHOTS // method.configurations}
            arguments["reference"] = False
            record = simulate(Request(method.name, arguments, "nominal", seed=seed)).record
            design = Design(record.states, record.effects, record.qubits)
            pace = record.settings["timeline_seconds"] / SHOTS / method.seconds_per_shot
            for found in forecasts:
                counts = cut_into_runs(record, found.run.shots)
                if len(counts) < FEWEST_RUNS:
                    continue
                values = process_fidelity(maximize_likelihood(design, counts).chi, record.target)
                squares = (values - values.mean()) ** 2
                ratio = values.std(ddof=1) / found.run.fidelity
                error = ratio * squares.std() / squares.mean() / (2 * np.sqrt(len(values)))
                print(
                    f"| `{process}` | {method.name.upper()} | {found.shots} | {len(values)} "
                    f"| {found.run.fidelity:.4f} | {ratio:.2f} ± {error:.2f} "
                    f"| {values.mean() - found.run.mean_fidelity:+z.4f} | {pace:.2f} |",
                    flush=True,
                )
    print("\n| Process | Shots | Planned 1σ | Width / 3.92 / planned |\n" + "|---" * 4 + "|")
    for process, uncertainty in REPEATED:
        found = plan_for(process, uncertainty, trap="nominal").forecasts[-1]
        ratios = interval_widths(found, process) / 3.92 / found.run.fidelity
        print(
            f"| `{process}` | {found.shots} | {found.run.fidelity:.1e} "
            f"| {ratios.mean():.2f} ± {ratios.std() / np.sqrt(len(ratios) - 1):.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
