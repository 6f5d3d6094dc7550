"""`iontomo plan`: the shots and the time that each method needs for a wanted uncertainty."""

import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

from analysis.output import check_output, check_picture, save_picture
from iontomo.cli import options
from iontomo.cli.show import show
from iontomo.standalone.simulator import assignments


def plan(
    process: Annotated[str, typer.Argument(help="Such as x or 'ms(pi/2, 0)'")] = "identity",
    uncertainty: Annotated[float, typer.Option(help="The wanted 1σ of the fidelity")] = 0.01,
    trap: options.Trap = None,
    set_: options.Set = None,
    readout: Annotated[str, typer.Option(help="camera or pmt")] = "camera",
    seed: Annotated[int, typer.Option(min=0, help="Of the planner's simulated runs")] = 0,
    as_json: options.Json = False,
    plot: Annotated[
        Path | None, typer.Option(help="Save uncertainty against shots, as FILE.png")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Predict the shots, time and bias of SQPT, DCQD, GM and gate_error, by simulation."""
    from threadpoolctl import threadpool_limits

    from iontomo.standalone.planner import plan_for

    if plot:
        check_output(plot, overwrite=overwrite)
        check_picture(plot)
    # `iontomo run` spells it this way.
    process = process.removeprefix("process=")
    # The notices that the pilot runs log are printed with the plan.
    logging.getLogger("iontomo.runtime.session").setLevel(logging.ERROR)
    with threadpool_limits(1):
        result = plan_for(process, uncertainty, readout, trap, assignments(set_), seed)
        show(result, as_json, {"simulated": True})
        if plot:
            save_picture(result.figure(), plot)
            print(f"Picture: {plot}", file=sys.stderr)
