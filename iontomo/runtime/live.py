"""What a run broadcasts while it goes, and the applets that draw it.

The kernel waits while the host fits, so each redraw is paid for by a pause in proportion to what
it cost. Nothing here may raise into a run.
"""

import logging
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.resources import files

import analysis
from analysis.data.journal import ShotLog
from analysis.data.record import Record
from analysis.errors import InputError
from iontomo.applets import pictures
from iontomo.interfaces import Environment
from iontomo.worker import in_worker

logger = logging.getLogger(__name__)

PREFIX = "iontomo.live."
PROGRESS = PREFIX + "progress"
#: The trap time that the run still needs. Its first value comes before the first shot.
SECONDS_LEFT = PREFIX + "seconds_left"

#: The share of a run's time that pictures may take: on a crate, and in a simulation.
_SHARES = {False: 0.003, True: 0.05}
_SHORTEST_PAUSE = 0.5
#: The picture of each kind of run, where it is not "curves". Calibrate broadcasts its own.
_PICTURES = {
    "tomography": "chi",
    "pauli": "chi",
    "calibration": "calibration",
    "gate_error": "gate",
}
_APPLETS = {
    "chi": "Process matrix",
    "curves": "Relaxation",
    "gate": "Gate error",
    "photons": "Photon counts",
    "calibration": "Calibration",
}
_GROUP = "iontomo"


def preload() -> None:
    """Import the fits while an earlier run still has the crate."""
    if in_worker():
        with _harmless():
            import analysis.dispatch
            import analysis.dynamics  # noqa: F401


def show_result(experiment: Environment, record: Record, result: "analysis.Result") -> None:
    """Draw an analysed run. It requests no applet, because that would end a browser's worker."""
    with _harmless():
        _broadcast(experiment, "photons", pictures.of_photons(record))
        _broadcast(experiment, _picture_of(record), pictures.of_result(result))


def duration_text(seconds: float) -> str:
    """Such as "40 s", "28 min" or "2.1 h"."""
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def duration_statement(seconds: float) -> str:
    return f"This run needs about {duration_text(seconds)} of trap time."


class LiveView:
    """Broadcasts the progress towards `wanted` shots, and pictures if anybody could see them."""

    def __init__(self, experiment: Environment, log: ShotLog, wanted: int) -> None:
        self._experiment = experiment
        self._log = log
        self._wanted = wanted
        record = log.record()
        #: A simulation spends about half of its time on the first shot of each of so many trains.
        self._trains = len(record.labels) if record.simulated and record.period else 0
        #: When the next pictures may be drawn. None if nobody watches, or after a failure.
        self._due: float | None = None
        self._reporting = True
        self._seconds_left: Callable[[], float] | None = None
        with _harmless():
            self._report_progress()
            if in_worker():
                self._begin(record)
                self._due = time.monotonic() + _SHORTEST_PAUSE

    def announce(self, seconds_left: Callable[[], float]) -> None:
        """State how long the run will take, and from now on broadcast the time left."""
        with _harmless():
            self._seconds_left = seconds_left
            self._report_progress()
            statement = duration_statement(seconds_left())
            if not in_worker():
                logger.info("%s", statement)
                return
            print(statement)  # a worker's prints reach the log at every logging level
            if self._due is not None:
                ccb = self._experiment.get_device("ccb")
                command = "${artiq_applet}big_number " + SECONDS_LEFT
                ccb.issue("create_applet", "Seconds left", command, _GROUP)

    def update(self, final: bool = False) -> None:
        """Call it between blocks. After the final one, `show_result` draws the fit."""
        with _harmless():
            self._report_progress()
            start = time.monotonic()
            if self._due is None or not self._log.valid or not (final or start >= self._due):
                return
            self._due = None
            record = self._log.record()
            _broadcast(self._experiment, "photons", pictures.of_photons(record))
            if not final and record.kind != "calibration":
                _broadcast(self._experiment, _picture_of(record), _fitted(record))
            cost = time.monotonic() - start
            self._due = start + max(cost / _SHARES[record.simulated], _SHORTEST_PAUSE)

    def _begin(self, record: Record) -> None:
        ccb = self._experiment.get_device("ccb")
        ccb.issue("create_applet", "Progress", "${artiq_applet}progress_bar " + PROGRESS, _GROUP)
        code = files("iontomo.applets").joinpath("viewer.py").read_text(encoding="utf-8")
        for name in ("photons", _picture_of(record)):
            ccb.issue("create_applet", _APPLETS[name], name, _GROUP, code=code)
            if record.kind != "calibration":
                _broadcast(self._experiment, name, pictures.blank(record, ""))

    def _report_progress(self) -> None:
        if self._reporting:
            self._reporting = False  # so that a failure is logged once
            percent = 100 * self._log.valid / self._wanted
            if self._trains:
                met, all_ = (math.expm1(-n / self._trains) for n in (self._log.valid, self._wanted))
                percent = percent / 2 + 50 * (met / all_)
            self._experiment.set_dataset(PROGRESS, percent, broadcast=True, archive=False)
            if self._seconds_left:
                left = math.ceil(self._seconds_left())
                self._experiment.set_dataset(SECONDS_LEFT, left, broadcast=True, archive=False)
            self._reporting = True


def _picture_of(record: Record) -> str:
    return _PICTURES.get(record.kind, "curves")


def _fitted(record: Record) -> pictures.Picture:
    with warnings.catch_warnings(action="ignore"):  # the first few shots make odd fits
        try:
            return pictures.of_result(analysis.analyze(record, bootstrap=0))
        except InputError:
            return pictures.blank(record, "Too few shots for a fit")


def _broadcast(experiment: Environment, name: str, picture: pictures.Picture) -> None:
    rid = experiment.get_device("scheduler").rid
    if rid is not None:
        picture = picture | {"title": f"RID {rid}: {picture['title']}"}
    experiment.set_dataset(PREFIX + name, picture, broadcast=True, archive=False)


@contextmanager
def _harmless() -> Iterator[None]:
    try:
        yield
    except Exception:
        logger.warning("The live view failed. The shots are not affected.", exc_info=True)
