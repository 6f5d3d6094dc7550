"""`iontomo paper`: every result of the paper, on the simulated trap."""

import json
import secrets
import sys
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import typer

import analysis
from analysis.errors import InputError
from analysis.output import check_output, write_text
from iontomo.cli import options
from iontomo.cli.run import progress_bar
from iontomo.cli.show import show_table
from iontomo.paper.published import GM, TABLE_II, TIMES
from iontomo.runtime.live import PROGRESS
from iontomo.standalone import lab
from iontomo.standalone.runner import Request, simulate

PAGE = "index.html"


def paper(
    output: Annotated[
        Path | None, typer.Option("-o", "--output", help="By default a new folder in results/")
    ] = None,
    seed: options.Seed = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Reproduce the paper's tables and figures in simulation, as one page with its data."""
    from iontomo.paper import page

    folder = output or Path("results", f"paper-{datetime.now():%Y%m%d-%H%M%S}")
    seed = secrets.randbits(31) if seed is None else seed
    runs = {row.run_name: (row.experiment, row.arguments) for row in (*TABLE_II, *GM, *TIMES)}
    references = {f"{name}-reference": runs[f"{name}-identity"] for name in ("dcqd", "sqpt", "gm")}
    files = [f"{name}.h5" for name in runs | references]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    for name in (PAGE, *files):
        check_output(folder / name, overwrite=overwrite)

    records, results = {}, {}
    with progress_bar("Runs") as report:
        for index, (name, (experiment, arguments)) in enumerate((runs | references).items()):
            run = simulate(_request(experiment, arguments, (seed * len(files) + index) % 2**31))
            run.datasets.write_hdf5(folder / f"{name}.h5")
            records[name] = run.record
            report(PROGRESS, 100 * (index + 1) / (len(files) + len(runs)))
        for index, (name, (experiment, _)) in enumerate(runs.items()):
            reference = records.get("ramsey" if name == "dcrt" else f"{experiment}-reference")
            results[name] = analysis.analyze(records[name], reference=reference)
            report(PROGRESS, 100 * (len(files) + index + 1) / (len(files) + len(runs)))
    write_text(folder / PAGE, page.page(results, files, seed), overwrite=overwrite)

    if as_json:
        groups = {"table_ii": TABLE_II, "gm": GM, "relaxation": TIMES}
        rows = {
            key: [page.comparison(row, results) for row in rows] for key, rows in groups.items()
        }
        print(json.dumps({"simulated": True, "seed": seed, "page": str(folder / PAGE), **rows}))
    else:
        print(f"Nigg et al., PRL 110, 060403, beside simulated runs (seed {seed})")
        for table in page.tables(results):
            show_table(table)
    print(f"\nχ, the Bloch ellipsoids and the decay curves: {folder / PAGE}", file=sys.stderr)


def _request(experiment: str, arguments: dict[str, Any], seed: int) -> Request:
    """With iontomo's own files, whatever a lab has made of its copies."""
    shipped = lab.shipped_lab()
    path = str(shipped / "repository" / f"{experiment}.py")
    return Request(path, arguments, "nominal", seed=seed, device_db=shipped / "device_db.py")
