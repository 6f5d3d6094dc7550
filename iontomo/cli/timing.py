"""`iontomo timing`: run an experiment on the virtual core, and report on its timing."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from analysis.output import printable
from iontomo.calibration.ledger import LEDGER
from iontomo.calibration.names import prefix
from iontomo.cli import options
from iontomo.cli.core import Cost, CostScale, Lanes
from iontomo.cli.run import progress_bar
from iontomo.errors import RunError
from iontomo.standalone.dataset_file import DatasetFile
from iontomo.standalone.managers import DatasetManager
from iontomo.standalone.runner import Request, given_datasets, require_compiler
from iontomo.standalone.simulator import assignments, chosen_trap, core_settings
from iontomo.standalone.timing import (
    DEAD,
    DIAGRAM,
    REPORT,
    WAVEFORMS,
    require_free,
    save,
    timing_report,
    traced_run,
)


def timing(
    experiment: options.Experiment,
    arguments: options.Arguments = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", help=f"A folder for {REPORT}, {DIAGRAM} and {WAVEFORMS}"),
    ] = None,
    shot: Annotated[
        int | None, typer.Option(min=0, help="The shot to draw; by default the busiest")
    ] = None,
    trap: options.Trap = None,
    set_: options.Set = None,
    seed: options.Seed = None,
    as_json: options.Json = False,
    calibration: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A calibration value for this run; may repeat"),
    ] = None,
    cost: Cost = None,
    cost_scale: CostScale = 1.0,
    lanes: Lanes = 8,
    device_db: options.DeviceDB = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Report an experiment's slack, errors and dead time. Exits with 1 after a timing error.

    Ctrl-C ends the run, and reports on what was played.
    """
    chosen = chosen_trap(trap, assignments(set_), seed)
    settings = core_settings(chosen, device_db, cost or (), cost_scale, lanes)
    if output:
        require_free(output, overwrite)
    require_compiler("A timing report")
    request = Request(experiment, assignments(arguments), seed=seed)
    stored = DatasetFile().read()
    stored.pop(prefix(True) + LEDGER, None)  # the times are the same on whichever trap
    stored |= given_datasets(assignments(calibration))
    with redirect_stdout(sys.stderr), progress_bar("Shots") as on_broadcast:
        datasets = DatasetManager(stored, on_broadcast)
        trace, symbolizers, failure = traced_run(request, datasets, settings)
    report = timing_report(trace, symbolizers, settings, failure)
    print(json.dumps(report) if as_json else "\n".join(map(printable, _lines(report))))
    if output:
        save(output, report, trace, shot, Path(experiment).stem)
    if failure:
        raise RunError(f"The experiment failed: {report['failure']}")
    if trace.errors:
        raise RunError("The run had timing errors.")


def _lines(report: dict[str, Any]) -> list[str]:
    errors = [f"{e['error']} on {e['channel']} ({e['count']} times)" for e in report["errors"]]
    rows = [("Errors", error) for error in errors or ["none"]]
    for source, slack in report["least_slack"].items():
        where = f"at {slack['time_ns'] / 1e9:.6f} s"
        if slack["recording"] is not None:
            where += f", {slack['offset_ns'] / 1e3:.3f} µs into the DMA trace {slack['recording']}"
            where += "" if slack["shot"] is None else f" (shot {slack['shot']})"
        label = f"Least slack, {source.upper()}"
        rows += [(label, f"{slack['slack_ns'] / 1e3:.3f} µs on {slack['channel']}"), ("", where)]
        rows += [("", f"from {slack['source']}")] if slack["source"] else []
    events, total = report["events_per_shot"], report["timeline_seconds"] or 1
    rows += [
        ("Shots", f"{report['shots']}"),
        ("Events a shot", f"{events['least']} to {events['most']}, mean {events['mean']:.1f}"),
        ("Timeline", f"{report['timeline_seconds']:.4f} s"),
    ]
    for use, seconds in report["seconds"].items():
        label = f"  {'dead ' * (use in DEAD)}{use.replace('_', ' ')}"
        rows.append((label, f"{seconds:.4f} s {seconds / total:7.2%}"))
    rows.append(("Dead time", f"{report['dead_fraction']:.2%}"))
    host = f"{report['host_seconds']:.3f} s on this computer; a crate would wait for that as well"
    rows.append(("Host's time in RPCs", host))
    lines = [f"{label:<22}{text}" for label, text in rows]
    if not report["complete"]:
        lines.append(
            "Only the run's beginning was traced, and the shares of its time are from that."
        )
    if report["kasli_soc"]:
        lines.append(
            "This crate is a Kasli-SoC, and these are estimates with a Kasli's CPU and costs. Its "
            "own CPU is faster, but reaches RTIO over a slower bus."
        )
    return [*lines, "These times are modelled, and have not been compared with hardware."]
