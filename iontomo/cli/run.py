"""`iontomo run`: one experiment, from arguments to a result file."""

import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import Progress

from analysis.errors import InputError
from analysis.output import check_output
from analysis.report.result import Result
from iontomo.cli import options
from iontomo.cli.show import show
from iontomo.errors import RunError
from iontomo.runtime.live import PROGRESS
from iontomo.standalone.dataset_file import DatasetFile
from iontomo.standalone.managers import Scheduler
from iontomo.standalone.runner import Request, Run, prepared
from iontomo.standalone.simulator import assignments


def run(
    experiment: options.Experiment,
    arguments: options.Arguments = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", help="By default a new file in results/")
    ] = None,
    trap: options.Trap = None,
    set_: options.Set = None,
    seed: options.Seed = None,
    as_json: options.Json = False,
    calibration: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A calibration value for this run; may repeat"),
    ] = None,
    bootstrap: Annotated[
        int | None, typer.Option(min=0, help="Resamples for the error bars; 0 for none")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Save the main picture, as FILE.png")] = None,
    device_db: options.DeviceDB = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run an experiment, save its HDF5 file and analyse it. Ctrl-C stops it and keeps the shots."""
    from analysis.dispatch import MAX_RESAMPLES, MIN_RESAMPLES

    for path in filter(None, (output, plot)):
        check_output(path, overwrite=overwrite)
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"The picture {plot} must end in .png, .pdf or .svg.")
    if bootstrap and not MIN_RESAMPLES <= bootstrap <= MAX_RESAMPLES:
        raise InputError(f"--bootstrap is 0, or from {MIN_RESAMPLES} to {MAX_RESAMPLES}.")
    dataset_file = DatasetFile()
    request = Request(
        experiment,
        assignments(arguments),
        trap,
        assignments(set_),
        seed,
        assignments(calibration),
        dataset_file.read(),
        device_db,
    )
    folder = output.parent if output else Path("results")
    # The notices that a run logs at its start are printed with its result.
    logging.getLogger("iontomo.runtime.session").setLevel(logging.ERROR)
    failure = None
    with (
        progress_bar("Shots") as on_broadcast,
        prepared(request, folder, None, on_broadcast) as job,
    ):
        try:
            with _stop_on_interrupt(job.scheduler):
                job.run()
        except RunError as error:
            failure = error
        finally:
            dataset_file.update(job.datasets.kept)
    if dataset_file.stand_in:
        print("ARTIQ is not installed; iontomo's stand-in ran the experiment.", file=sys.stderr)
    if job.datasets.archived:
        result = job.analyze(bootstrap)
        output = _save(
            job, _new_name(folder, experiment) if output is None else output, overwrite, failure
        )
        _present(job, result, output, as_json, plot)
        if not failure and result and not result.ok:
            failure = RunError("The result cannot be relied on. The notices say why.")
    if failure:
        raise failure


def _present(
    job: Run, result: Result | None, output: Path, as_json: bool, plot: Path | None
) -> None:
    if result is None:
        if as_json:
            raise RunError(f"There is no result to print. The datasets are in {output}.")
    else:
        extra = {
            "timeline_seconds": job.report.timeline_seconds,
            "run_seconds": job.run_seconds,
            "file": str(output),
        }
        show(result, as_json, extra)
        if plot:
            result.figure().savefig(plot, dpi=130)
            print(f"Picture: {plot}", file=sys.stderr)
    print(f"Saved: {output}", file=sys.stderr)


def _save(job: Run, output: Path, overwrite: bool, failure: RunError | None) -> Path:
    """Write the result file. The journals go once it is there, unless a message names them."""
    if output.exists() and not overwrite:  # it has appeared during the run
        output = _new_name(output.parent, output.stem)
    journals = job.report.journals
    try:
        output.parent.mkdir(exist_ok=True)
        job.datasets.write_hdf5(output)
    except OSError as error:
        kept = "".join(f" `iontomo analyze {path}` reads the shots." for path in journals)
        raise RunError(f"Cannot write {output}: {error.strerror or error}.{kept}") from None
    for path in [] if failure else journals:
        path.unlink(missing_ok=True)
    return output


def _new_name(folder: Path, experiment: str) -> Path:
    return folder / f"{datetime.now():%Y%m%d-%H%M%S}-{os.getpid()}-{Path(experiment).stem}.h5"


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[str, Any], None]]:
    console = Console(stderr=True)
    bar = Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    )
    task = bar.add_task(label, total=100)
    with bar:
        yield lambda key, value: bar.update(task, completed=value) if key == PROGRESS else None


@contextmanager
def _stop_on_interrupt(scheduler: Scheduler) -> Iterator[None]:
    """The first Ctrl-C ends the run after its block. A second one breaks it off."""

    def stop(*_: Any) -> None:
        scheduler.stopping = True
        signal.signal(signal.SIGINT, previous)

    previous = signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
