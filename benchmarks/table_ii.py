"""What simulated traps predict for the paper's fidelities: mean and scatter over many runs.

Counts of the paper's size are drawn from each trap's exact probabilities. Each realistic trap is
as one `calibrate` left it.

    python -m benchmarks.table_ii FOLDER

FOLDER keeps the calibrations.
"""

import logging
import sys
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.calibration import probabilities, raw_fidelities, readout_of, trial
from benchmarks.true_channel import Setup
from iontomo import protocols
from iontomo.paper.published import GM, TABLE_II

RUNS, TRAPS, FIRST_DRAW = 100, 5, 5100


def main(folder: Path) -> None:
    @cache
    def trap(draw: int | None, ions: int) -> tuple[Setup, np.ndarray]:
        setup = Setup()
        if draw is not None:
            stored = trial(folder, draw, ions)["stored"]
            setup = Setup("realistic", {"draw": str(draw)}, stored=stored)
        return setup, readout_of(ions, setup)

    logging.disable(logging.WARNING)
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    print("| Method | Process | Published, % | Nominal, % | Distance | Realistic, % | Distance |")
    print("|---" * 7 + "|")
    for row in (*TABLE_II, *GM):
        arguments = {key: value for key, value in row.arguments.items() if key != "shots"}
        protocol = getattr(protocols, row.experiment)(**arguments)
        published = f"{100 * row.value:.4g} ± {100 * row.error:.2g}"
        cells = [row.experiment.upper(), row.process, published]
        for draws in ([None], range(FIRST_DRAW, FIRST_DRAW + TRAPS)):
            fidelities = []
            for draw in draws:
                record, exact = probabilities(protocol, *trap(draw, protocol.ions))
                counts = rng.multinomial(row.shots, exact, (RUNS // len(draws), len(exact)))
                fidelities += raw_fidelities(record, counts).tolist()
            mean, scatter = float(np.mean(fidelities)), float(np.std(fidelities, ddof=1))
            cells.append(f"{100 * mean:.1f} ± {100 * scatter:.1f}")
            cells.append(f"{row.distance(mean, scatter):+.1f} σ".replace("-", "−"))
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
