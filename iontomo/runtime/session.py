"""The run stage of an experiment: protocols in, records out, with the scheduler kept content."""

import logging
import time
import typing
from collections.abc import Sequence
from contextlib import closing
from datetime import UTC, datetime
from typing import Any

import numpy as np
from artiq.experiment import TerminationRequested

from analysis.data.journal import ShotLog
from analysis.data.record import PREFIX, Record
from iontomo.calibration.store import CalibrationStore
from iontomo.calibration.values import Calibration
from iontomo.errors import RunError
from iontomo.interfaces import Environment
from iontomo.protocols.protocol import Protocol
from iontomo.pulses.compiler import compile_table
from iontomo.runtime.acquisition import Acquisition, shuffled_order
from iontomo.runtime.crate import Crate
from iontomo.runtime.description import empty_record
from iontomo.runtime.ion_watch import IonWatch
from iontomo.runtime.journal import RunJournal
from iontomo.runtime.live import LiveView
from iontomo.runtime.report import RunReport
from iontomo.versions import installed

logger = logging.getLogger(__name__)

#: The scheduler is asked after this long on the computer's clock, or else on the trap's. Only a
#: simulation plays blocks faster.
_POLL_SECONDS, _POLL_TRAP_SECONDS = 0.1, 5.0
_MAINS_PERIOD = 0.02


class Host(Environment, typing.Protocol):
    """The experiment that a session runs in."""

    seed: int
    watch_ions: bool
    ion_timeout: float
    run_report: RunReport


class Session:
    """One string of ions, for one or more protocols in a row."""

    def __init__(
        self, experiment: Host, crate: Crate, ions: int, arguments: dict[str, Any]
    ) -> None:
        self._experiment = experiment
        self._crate = crate
        self._ions = ions
        self._arguments = arguments
        self._scheduler = experiment.get_device("scheduler")
        self._polled, self._poll_due = time.monotonic(), _POLL_TRAP_SECONDS
        self._logged: set[str] = set()
        self.apparatus = crate.apparatus if crate.simulated else crate.apparatus.on_real_aoms()
        self._trap = crate.load_ions(ions, experiment.seed if experiment.seed >= 0 else None)
        self._rng = np.random.default_rng([self._trap["seed"], 1])
        trap = self._trap.get("trap")
        self.store = CalibrationStore(experiment, ions, crate.simulated, self.apparatus, trap)
        self.store.require_understood()
        #: True once the user has asked the run to stop.
        self.terminated = False

    def measure(
        self,
        protocol: Protocol,
        calibration: Calibration,
        readout: str,
        shots: int,
        notices: Sequence[str] = (),
        prefix: str = PREFIX,
        watch_ions: bool = True,
    ) -> Record:
        """Play `shots` of each configuration, and archive the record under `prefix`.

        What was taken is archived also if the run is stopped or fails.
        """
        table = compile_table(protocol, calibration, readout, self.apparatus)
        notices = [
            *self._experiment.run_report.notices,
            *notices,
            *protocol.notices,
            *table.notices,
        ]
        for notice in notices:
            if notice not in self._logged:
                self._logged.add(notice)
                logger.warning("%s", notice)
        name, settings = type(self._experiment).__name__, self._settings(notices)
        simulated = self._crate.simulated
        log = ShotLog(
            empty_record(
                name, protocol, calibration, self.apparatus, table, readout, simulated, settings
            )
        )
        order = shuffled_order(protocol.shots(shots), self._rng)
        live = LiveView(self._experiment, log, len(order))
        with closing(RunJournal(log, self._scheduler)) as journal:
            acquisition: Acquisition = Acquisition(
                table,
                order,
                journal,
                IonWatch(calibration) if watch_ions and self._experiment.watch_ions else None,
                lambda: self._between_blocks(live, acquisition.timeline_seconds),
                self._experiment.ion_timeout,
                (_MAINS_PERIOD + calibration.mains_delay) * self._crate.mains,
            )
            if protocol.kind != "calibration":
                live.announce(lambda: acquisition.seconds_left)
            ending = "The run failed"
            try:
                self._play(acquisition, journal)
                ending = "The run was stopped on request"
            except RunError as error:
                ending = f"{error} The run ended"
                kept = f"{journal.kept} shots are kept in {journal.path}"
                raise RunError(f"{error} {kept}.") from None
            finally:
                record = self._archive(acquisition, journal, len(order), ending, prefix)
        live.update(final=True)
        return record

    def _play(self, acquisition: Acquisition, journal: RunJournal) -> None:
        while True:
            self._crate.play(acquisition)
            if acquisition.finished:
                return
            self._crate.release()
            journal.sync()
            try:
                self._scheduler.pause()
            except TerminationRequested:
                self.terminated = True
                return
            self._crate.load_ions(self._ions, int(self._rng.integers(2**31)))
            acquisition.recheck_ions()

    def _between_blocks(self, live: LiveView, played: float) -> bool:
        played += self._experiment.run_report.timeline_seconds
        if time.monotonic() - self._polled < _POLL_SECONDS and played < self._poll_due:
            return False
        live.update()
        self._polled, self._poll_due = time.monotonic(), played + _POLL_TRAP_SECONDS
        return self._scheduler.check_pause()

    def _archive(
        self, acquisition: Acquisition, journal: RunJournal, wanted: int, ending: str, prefix: str
    ) -> Record:
        log = journal.log
        notices = [
            f"Met {fault} {'once' if times == 1 else f'{times} times'}."
            for fault, times in acquisition.faults.items()
        ]
        if log.valid < wanted:
            notices.append(f"{ending} after {log.valid} of {wanted} shots.")
        if dropped := self._crate.dropped:
            log.settings["untrusted"] = dropped
            notices += [] if any(dropped in notice for notice in notices) else [dropped]
        log.settings.update(
            notices=[*log.settings["notices"], *notices],
            faults=dict(acquisition.faults),
            timeline_seconds=acquisition.timeline_seconds,
        )
        record = log.record()
        for key, value in record.to_datasets(prefix).items():
            self._experiment.set_dataset(key, value)
        journal.finish()
        self._experiment.run_report.journals.append(journal.path)
        self._experiment.run_report.timeline_seconds += acquisition.timeline_seconds
        return record

    def _settings(self, notices: list[str]) -> dict[str, Any]:
        return {
            "arguments": {key: _plain(value) for key, value in self._arguments.items()},
            "apparatus": self.apparatus.describe(),
            **self._trap,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "versions": {name: installed(name) for name in ("iontomo", "artiq")},
            "notices": notices,
        }


def _plain(value: Any) -> Any:
    return value if isinstance(value, str | int | float | None) else str(value)
