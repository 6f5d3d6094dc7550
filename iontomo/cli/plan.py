"""`iontomo plan`: the shots and the time that each method needs for a wanted uncertainty."""

import logging
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from analysis.channels.language import parse_process, process_qubits
from analysis.errors import InputError
from analysis.output import check_output
from iontomo.cli import options
from iontomo.cli.show import show

if TYPE_CHECKING:
    from analysis.planning.result import Plan

_METHODS = {1: ("sqpt", "dcqd", "gm"), 2: ("sqpt", "dcqd")}
#: The identity on one qubit, and on two.
_IDENTITIES = {1: "identity", 2: "identity@1"}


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
    """Predict the shots, time and bias of SQPT, DCQD and GM on the simulated trap."""
    from threadpoolctl import threadpool_limits

    if plot:
        check_output(plot, overwrite=overwrite)
        if plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"The picture {plot} must end in .png, .pdf or .svg.")
    # `iontomo run` spells it this way.
    process = process.removeprefix("process=")
    # The notices that the pilot runs log are printed with the plan.
    logging.getLogger("iontomo.runtime.session").setLevel(logging.ERROR)
    with threadpool_limits(1):
        result = plan_for(process, uncertainty, readout, trap, options.assignments(set_), seed)
        show(result, as_json, {"simulated": True})
        if plot:
            try:
                result.figure().savefig(plot, dpi=130)
            except OSError as error:
                raise InputError(f"Cannot write {plot}: {error.strerror}.") from None
            print(f"Picture: {plot}", file=sys.stderr)


def plan_for(
    process: str,
    uncertainty: float,
    readout: str = "camera",
    trap: str | None = None,
    overrides: Mapping[str, str] | None = None,
    seed: int = 0,
) -> "Plan":
    """Without a `trap`, the environment chooses it, as it does for a run."""
    from analysis.planning.prediction import check_uncertainty, own_fidelity
    from analysis.planning.result import make_plan
    from iontomo.standalone.pilot import STEADY, pilot
    from iontomo.standalone.runner import Request
    from sim_backend.profile import load_profile
    from sim_backend.wiring import trap_settings

    check_uncertainty(uncertainty)
    qubits = process_qubits(parse_process(process))
    try:
        if not trap:
            settings = trap_settings(os.environ)
            trap, overrides = settings["trap"], {**settings["overrides"], **(overrides or {})}
        profile = load_profile(trap or "nominal", overrides)
    except ValueError as error:
        raise InputError(str(error)) from None

    def request(experiment: str, text: str) -> Request:
        return Request(experiment, {"process": text, "readout": readout}, trap, overrides or {})

    methods, records = zip(
        *(pilot(request(name, process)) for name in _METHODS[qubits]), strict=True
    )
    identity, _ = pilot(request("sqpt", _IDENTITIES[qubits]))
    target = records[0].target
    notices = [
        f"{method.name.upper()}: {notice}"
        for method, record in zip(methods, records, strict=True)
        for notice in record.settings["notices"]
    ]
    ignored = [key for key, steady in STEADY.items() if getattr(profile, key) != float(steady)]
    if ignored:
        notices.append(f"The plan is for a steady trap, and leaves out {', '.join(ignored)}.")
    own = own_fidelity(methods[0], identity, target)
    return make_plan(process, target, methods, own, uncertainty, notices, seed)
