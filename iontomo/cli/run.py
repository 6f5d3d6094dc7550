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
from rich.progress import BarColumn, Progress, TaskProgressColumn

from analysis.errors import InputError
from analysis.output import check_outputs, check_picture, save_picture
from iontomo.apparatus.loading import FILE
from iontomo.cli import options
from iontomo.cli.show import show, show_notice
from iontomo.errors import RunError
from iontomo.runtime.live import PROGRESS, SECONDS_LEFT, duration_statement, duration_text
from iontomo.standalone import lab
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

    dataset_file = DatasetFile()
    files = lab.find_experiment(experiment), lab.find_device_db(device_db), dataset_file.path
    inputs = (*files, files[1].with_name(FILE), Path(trap) if trap else None)
    check_outputs((output, plot), inputs, overwrite=overwrite)
    check_picture(plot)
    if bootstrap and not MIN_RESAMPLES <= bootstrap <= MAX_RESAMPLES:
        raise InputError(f"--bootstrap is 0, or from {MIN_RESAMPLES} to {MAX_RESAMPLES}.")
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
    failure: BaseException | None = None
    with (
        progress_bar("Shots") as on_broadcast,
        prepared(request, folder, None, on_broadcast) as job,
    ):
        if job.calibrates:
            dataset_file.require_writable()
        # A failure does not end the run: the last attempt reports it.
        job.datasets.on_save = lambda kept: _attempt(dataset_file.update, kept)
        told = list(job.report.notices)
        for notice in told:
            show_notice(notice)
        try:
            with _stop_on_interrupt(job.scheduler):
                job.run()
        except (Exception, KeyboardInterrupt) as error:
            failure = error
    if dataset_file.stand_in and not isinstance(failure, InputError):
        print("ARTIQ is not installed; iontomo's stand-in ran the experiment.", file=sys.stderr)
    output = output or _new_name(folder, experiment)
    if output.exists() and not overwrite:  # it has appeared during the run
        output = _new_name(folder, output.stem)
    # The shots go first, then the calibration, and neither is lost with the other.
    problems = [_attempt(_save, job, output), _attempt(dataset_file.update, job.datasets.kept)]
    saved = bool(job.datasets.archived) and not problems[0]
    if saved:
        print(f"Saved: {output}", file=sys.stderr)
        # They stay if a message names them.
        while job.report.journals and not failure:
            job.report.journals.pop().unlink(missing_ok=True)
    if saved and isinstance(failure, RunError | None):
        problems.append(_analyze(job, bootstrap, output))
        problems.append(_attempt(_present, job, output, as_json, plot, told))
    if not isinstance(failure, RunError | None):
        for problem in filter(None, problems):
            show_notice(problem)
        raise failure
    if failure or any(problems):
        raise RunError(" ".join(filter(None, [str(failure or ""), *problems])))
    if job.scheduler.stopping and not job.report.result:
        raise RunError("The run was stopped before it had a result.")
    if job.report.result and not job.report.result.ok:
        raise RunError("The result cannot be relied on. The notices say why.")


def _attempt(action: Callable[..., None], *arguments: Any) -> str | None:
    """Returns what went wrong, so that the next action is still tried."""
    try:
        action(*arguments)
    except (InputError, RunError) as error:
        return str(error)
    return None


def _analyze(job: Run, bootstrap: int | None, output: Path) -> str | None:
    try:
        job.analyze(bootstrap)
        job.datasets.write_hdf5(output)
    except KeyboardInterrupt:
        print(f"Interrupted. `iontomo analyze {output}` analyses the shots.", file=sys.stderr)
        raise
    except OSError as error:
        return f"{output} holds the shots, but not their analysis: {error.strerror or error}."
    return None


def _present(job: Run, output: Path, as_json: bool, plot: Path | None, told: list[str]) -> None:
    if (result := job.report.result) is None:
        if as_json or plot or job.report.expects_result:
            raise RunError(f"There is no result to show. The datasets are in {output}.")
        return
    extra = {
        "timeline_seconds": job.report.timeline_seconds,
        "run_seconds": job.run_seconds,
        "file": str(output),
    }
    show(result, as_json, extra, told)
    if plot:
        save_picture(result.figure(), plot)
        print(f"Picture: {plot}", file=sys.stderr)


def _save(job: Run, output: Path) -> None:
    try:
        if job.datasets.archived:
            output.parent.mkdir(exist_ok=True)
            job.datasets.write_hdf5(output)
    except OSError as error:
        journals = job.report.journals
        kept = "".join(f" `iontomo analyze {path}` reads the shots." for path in journals)
        raise RunError(f"Cannot write {output}: {error.strerror or error}.{kept}") from None


def _new_name(folder: Path, experiment: str) -> Path:
    return folder / f"{datetime.now():%Y%m%d-%H%M%S}-{os.getpid()}-{Path(experiment).stem}.h5"


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[str, Any], None]]:
    console = Console(stderr=True)
    bar = Progress(
        *(label, BarColumn(), TaskProgressColumn(), "{task.description}"),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=100)

    def on_broadcast(key: str, value: Any) -> None:
        if key == PROGRESS:
            bar.update(task, completed=value)
        elif key == SECONDS_LEFT:
            if not bar.tasks[0].description:
                print(duration_statement(value), file=sys.stderr)
            bar.update(task, description=f"{duration_text(value)} of trap time left")

    with bar:
        yield on_broadcast


@contextmanager
def _stop_on_interrupt(scheduler: Scheduler) -> Iterator[None]:
    """Ctrl-C or a request to terminate ends the run after its block. A second breaks it off."""

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler)

    def stop(*_: Any) -> None:
        scheduler.stopping = True
        restore()

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        restore()
