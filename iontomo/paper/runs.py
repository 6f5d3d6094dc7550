"""The paper's runs, on the nominal simulated trap."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import analysis
from iontomo.paper.published import GM, TABLE_II, TIMES
from iontomo.standalone import lab
from iontomo.standalone.runner import Request, simulate

_RUNS = {row.run_name: (row.experiment, row.arguments) for row in (*TABLE_II, *GM, *TIMES)}
_REFERENCES = {f"{name}-reference": _RUNS[f"{name}-identity"] for name in ("dcqd", "sqpt", "gm")}
FILES = [f"{name}.h5" for name in _RUNS | _REFERENCES]


def reproduce(folder: Path, seed: int, percent: Callable[[float], None]) -> dict[str, Any]:
    """Write `FILES`, and return the result of each run by its name."""
    records, results = {}, {}
    for index, (name, (experiment, arguments)) in enumerate((_RUNS | _REFERENCES).items()):
        run = simulate(_request(experiment, arguments, (seed * len(FILES) + index) % 2**31))
        run.datasets.write_hdf5(folder / f"{name}.h5")
        records[name] = run.record
        percent(100 * (index + 1) / (len(FILES) + len(_RUNS)))
    for index, (name, (experiment, _)) in enumerate(_RUNS.items()):
        reference = records.get("ramsey" if name == "dcrt" else f"{experiment}-reference")
        results[name] = analysis.analyze(records[name], reference=reference)
        percent(100 * (len(FILES) + index + 1) / (len(FILES) + len(_RUNS)))
    return results


def _request(experiment: str, arguments: dict[str, Any], seed: int) -> Request:
    """With iontomo's own files, whatever a lab has made of its copies."""
    shipped = lab.shipped_lab()
    path = str(shipped / "repository" / f"{experiment}.py")
    return Request(path, arguments, "nominal", seed=seed, device_db=shipped / "device_db.py")
