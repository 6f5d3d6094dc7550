"""Runs an experiment on the virtual core, and reports on its timing."""

import json
import os
import sys
import tempfile
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from analysis.errors import InputError
from iontomo.errors import RunError
from iontomo.standalone import lab
from iontomo.standalone.managers import DatasetManager
from iontomo.standalone.runner import Request, built
from iontomo.standalone.simulator import virtual_db
from sim_backend.virtual.launch import child_core
from sim_backend.virtual.report.budget import DEAD, budget, shots
from sim_backend.virtual.report.trace import MAX_EVENTS, Slack, Trace
from sim_backend.virtual.report.vcd import write_vcd
from sim_backend.virtual.settings import CoreError, Settings

REPORT, DIAGRAM, WAVEFORMS = "timing.json", "pulses.png", "light.vcd"

#: ARTIQ's, one for each kernel that ran: from return addresses to lines of source.
Symbolizers = list[Callable[[list[int]], Any]]


def require_free(folder: Path, overwrite: bool) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write into {folder}. Name a folder that you may write to.")
    for path in (folder / name for name in (REPORT, DIAGRAM, WAVEFORMS)):
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another folder, or pass --overwrite.")


def traced_run(
    request: Request, datasets: DatasetManager, settings: Settings
) -> tuple[Trace, Symbolizers, Exception | None]:
    """The run stage alone. Its shots and datasets are not kept."""
    from artiq.coredevice.core import CompileError

    path = lab.find_experiment(request.experiment)
    experiment_class = lab.load_experiment(path)
    failure = None
    with tempfile.TemporaryDirectory() as folder:
        trace_path = Path(folder) / "trace.json"
        try:
            with child_core(replace(settings, trace=str(trace_path))) as address:
                device_db = virtual_db(Path(settings.device_db), address)
                with built(experiment_class, request, device_db, datasets, Path(folder)) as job:
                    symbolizers = _collect_symbolizers(job.experiment.get_device("core"))
                    try:
                        job.run()
                    except (InputError, CompileError):
                        raise
                    except Exception as error:
                        failure = error
                    except KeyboardInterrupt:
                        print("Interrupted. The report is of what was played.", file=sys.stderr)
        except CoreError as error:
            raise InputError(str(error)) from None
        except CompileError:
            raise InputError(f"{path} does not compile. The compiler's message is above.") from None
        return Trace.read(trace_path), symbolizers, failure


def _collect_symbolizers(core: Any) -> Symbolizers:
    """Only the host has a kernel's debugging information, and only while it serves the kernel."""
    symbolizers: Symbolizers = []
    serve = core.comm.serve

    def serve_and_keep(embedding_map: Any, symbolizer: Any, demangler: Any) -> None:
        symbolizers.append(symbolizer)
        serve(embedding_map, symbolizer, demangler)

    core.comm.serve = serve_and_keep
    return symbolizers


def timing_report(
    trace: Trace, symbolizers: Symbolizers, settings: Settings, failure: Exception | None
) -> dict[str, Any]:
    totals = budget(trace)
    events = [shot.events for shot in shots(trace)] or [0]
    return {
        "ok": not (failure or trace.errors),
        "failure": failure and f"{type(failure).__name__}: {failure}",
        "errors": trace.errors,
        "least_slack": {
            source: _locate(slack, trace, symbolizers)
            for source, slack in trace.least_slack.items()
        },
        "shots": len(shots(trace)),
        "rtio_events": trace.rtio_events,
        "events_per_shot": {
            "least": min(events),
            "mean": sum(events) / len(events),
            "most": max(events),
        },
        "timeline_seconds": sum(totals.values()) / 1e9,
        "seconds": {use: time_mu / 1e9 for use, time_mu in totals.items()},
        "dead_fraction": sum(totals[use] for use in DEAD) / max(sum(totals.values()), 1),
        "host_seconds": trace.host_seconds,
        "complete": trace.complete,
        "costs_ns": vars(settings.costs),
        "lanes": settings.lanes,
        "kasli_soc": trace.soc,
    }


def _locate(slack: Slack, trace: Trace, symbolizers: Symbolizers) -> dict[str, Any]:
    from artiq import __artiq_dir__ as artiq_folder

    index = slack.kernel - (trace.kernels - len(symbolizers))
    frames = symbolizers[index](slack.calls) if index >= 0 else []
    calls = [call for frame in frames for call in (frame, *frame[5])]
    own = next(
        (call for call in calls if call[1] > 0 and not call[0].startswith(artiq_folder)), None
    )
    starts = [shot.start_mu for shot in shots(trace)]
    in_shot = slack.recording is not None and len(starts) < MAX_EVENTS
    return {
        "slack_ns": slack.slack_mu,
        "time_ns": slack.time_mu,
        "channel": slack.channel,
        "source": own and f"{own[0]}:{own[1]}",
        "recording": slack.recording,
        "offset_ns": slack.offset_mu,
        "shot": bisect_right(starts, slack.time_mu - (slack.offset_mu or 0)) - 1
        if in_shot
        else None,
    }


def save(folder: Path, report: dict[str, Any], trace: Trace, shot: int | None, name: str) -> None:
    from sim_backend.virtual.report.diagram import pulse_diagram

    played = shots(trace)
    if not trace.complete:
        traced_mu = trace.light[-1].time_mu if trace.light else 0
        played = [each for each in played if each.start_mu + each.duration_mu <= traced_mu]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / REPORT).write_text(json.dumps(report, indent=1) + "\n")
        with (folder / WAVEFORMS).open("w") as file:
            write_vcd(trace, file)
        (folder / DIAGRAM).unlink(missing_ok=True)
        if shot is not None and shot >= len(played):
            raise InputError(f"There is no shot {shot} to draw: {len(played)} were traced, from 0.")
        if played:
            busiest = max(range(len(played)), key=lambda index: played[index].events)
            shot = busiest if shot is None else shot
            title = f"{name}, shot {shot}: {played[shot].events} RTIO events on the virtual core"
            pulse_diagram(trace, played[shot], title).savefig(folder / DIAGRAM, dpi=110)
        else:
            print("No output was switched on, so there is no pulse diagram.", file=sys.stderr)
    except OSError as error:
        raise RunError(f"Cannot write into {folder}: {error.strerror or error}.") from None
    print(f"Saved: {folder}", file=sys.stderr)
