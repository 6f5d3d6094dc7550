"""Keeps a run's shots in memory and on disk, and finds them a second home if the disk fails."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np

from analysis.data.journal import Journal, ShotLog, read_journal
from analysis.data.record import Record
from iontomo.errors import RunError
from iontomo.interfaces import Scheduler
from iontomo.worker import in_worker


class RunJournal:
    """A `ShotLog` and its `Journal`, kept in step."""

    def __init__(self, log: ShotLog, scheduler: Scheduler) -> None:
        self.log = log
        self._failure: str | None = None
        template = log.record()
        if in_worker():  # beside the master's result file, and named like it
            folder, stem = Path.cwd(), f"{scheduler.rid:09}-{template.experiment}"
        else:
            folder = getattr(scheduler, "journal_folder", Path.cwd() / "results")
            stem = f"{datetime.now():%Y%m%d-%H%M%S}-{template.experiment}"
        try:
            self._journal = _create(folder, stem, template)
        except OSError as error:
            raise RunError(f"Cannot write a journal in {folder}: {error.strerror}.") from None

    @property
    def path(self) -> Path:
        return self._journal.path

    @property
    def kept(self) -> int:
        """The valid shots on the disk, which after a failed write can be fewer than the log's."""
        return int(read_journal(self.path).valid.sum()) if self._failure else self.log.valid

    def add(self, **columns: np.ndarray) -> None:
        self.log.add(**columns)
        self._write(lambda: self._journal.add(**columns))

    def set_aside(self, latest: int) -> np.ndarray:
        """Mark the latest shots as invalid. Returns the configurations that lost one."""
        start = max(0, self.log.taken - latest)
        lost = self.log.set_aside(start)
        self._write(lambda: self._journal.set_aside(start))
        return lost

    def sync(self) -> None:
        self._write(self._journal.sync)

    def finish(self) -> None:
        self._write(lambda: self._journal.finish(self.log.settings))

    def require_writable(self) -> None:
        """End the run after a failed write, because its HDF5 file is bound for the same disk."""
        if self._failure:
            raise RunError(self._failure)

    def close(self) -> None:
        self._journal.close()

    def _write(self, write: Callable[[], None]) -> None:
        try:
            write()
        except OSError as error:
            if self._failure:
                return
            self._failure = f"Cannot write to {self.path.parent}: {error.strerror}."
            # The first line of a journal can hold shots too, so one line saves them all.
            with suppress(OSError):
                shared = Path(tempfile.gettempdir())
                rescue = _create(shared, self.path.stem, self.log.record(), 0o600)
                self._journal.close()
                self._journal = rescue


def _create(folder: Path, stem: str, record: Record, mode: int = 0o666) -> Journal:
    folder.mkdir(exist_ok=True)
    name, attempt = stem, 1
    while True:
        try:
            return Journal(folder / f"{name}.journal", record, mode)
        except FileExistsError:
            attempt += 1
            name = f"{stem}-{attempt}"
