"""`iontomo paper`: every result of the paper, on the simulated trap."""

import json
import secrets
import sys
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from analysis.errors import InputError
from analysis.output import check_output, write_text
from iontomo.cli import options
from iontomo.cli.run import progress_bar
from iontomo.cli.show import show_table
from iontomo.paper.published import GM, TABLE_II, TIMES
from iontomo.paper.runs import FILES, reproduce
from iontomo.runtime.live import PROGRESS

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
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    for name in (PAGE, *FILES):
        check_output(folder / name, overwrite=overwrite)

    with progress_bar("Runs") as report:
        results = reproduce(folder, seed, partial(report, PROGRESS))
    write_text(folder / PAGE, page.page(results, FILES, seed), overwrite=overwrite)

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
