"""How the uncertainty of the fidelity scales with the shots, for SQPT, DCQD and GM.

python -m benchmarks.scaling [docs/images/scaling.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from analysis.planning.prediction import own_fidelity, scaling
from iontomo.standalone.pilot import pilot
from iontomo.standalone.runner import Request

PROCESSES = ("identity", "ry(pi/2)", "u(1, 0.5)", "amplitude_damping(0.6)")
TRAPS = ("ideal", "nominal")
METHODS = ("sqpt", "dcqd", "gm")
TOTALS = np.geomspace(1e2, 1e6, 9)
SAMPLES = 1000
BARE = {"reference": False}


def main() -> None:
    figure = Figure(figsize=(11.5, 6.4), layout="constrained")
    grid = figure.subplots(len(TRAPS), len(PROCESSES), sharex=True, sharey=True)
    rng = np.random.default_rng(0)
    print(
        "| Trap | Process | Method | 1σ at 10³ shots | at 10⁵ | Exponent "
        "| Bias at 10³ | at 10⁵ | 1σ of χ at 10⁵ |"
    )
    print("|---" * 9 + "|")
    for trap, row in zip(TRAPS, grid, strict=True):
        identity, _ = pilot(Request("sqpt", {"process": "identity", **BARE}, trap))
        for process, axes in zip(PROCESSES, row, strict=True):
            pilots = [pilot(Request(name, {"process": process, **BARE}, trap)) for name in METHODS]
            target = pilots[0][1].target
            own = own_fidelity(pilots[0][0], identity, target)
            for index, (method, _) in enumerate(pilots):
                runs = scaling(method, target, TOTALS, SAMPLES, rng)
                totals = np.array([run.shots * method.configurations for run in runs])
                spread = np.array([run.fidelity for run in runs])
                bias = np.array([run.mean_fidelity - own for run in runs])
                name, color = method.name.upper(), f"C{index}"
                axes.loglog(totals, spread, "o-", color=color, markersize=3, label=name)
                axes.loglog(totals, np.hypot(spread, bias), ":", color=color)
                exponent = np.polyfit(np.log(totals[2:7]), np.log(spread[2:7]), 1)[0]
                print(
                    f"| {trap} | `{process}` | {name} | {spread[2]:.1e} | {spread[6]:.1e} "
                    f"| {exponent:.2f} | {bias[2]:+.1e} | {bias[6]:+.1e} | {runs[6].chi:.1e} |",
                    flush=True,
                )
            axes.set_title(f"{process}, {trap}", fontsize=10)
            axes.grid(True, alpha=0.3)
        row[0].set_ylabel("error of the fidelity")
    for axes in grid[-1]:
        axes.set_xlabel("shots in all")
    corner = grid[-1, -1]
    corner.plot([], [], "o-", color="0.3", markersize=3, label="scatter, 1σ")
    corner.plot([], [], ":", color="0.3", label="rms error, with the bias")
    corner.legend(loc="lower left", fontsize=9, title="simulated")
    if sys.argv[1:]:
        figure.savefig(sys.argv[1], dpi=110)


if __name__ == "__main__":
    main()
