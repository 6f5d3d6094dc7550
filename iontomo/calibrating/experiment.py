"""The stages of `calibrate`, whose arguments are in repository/calibrate.py."""

import logging
import math
from contextlib import suppress
from dataclasses import fields
from typing import Any

from analysis.calibration.result import CalibrationResult
from analysis.calibration.run import IMPLIED, CalibrationRun
from analysis.errors import InputError
from iontomo.apparatus.loading import load_apparatus
from iontomo.calibrating.procedure import Procedure
from iontomo.calibrating.scanner import broadcast_scan
from iontomo.calibrating.steps import Options, chosen_steps, measured_values, shortened_steps
from iontomo.calibration.names import GIVEN
from iontomo.experiment import RESULT_PREFIX, Sequencer
from iontomo.protocols.protocol import Configuration, Protocol
from iontomo.runtime.live import PROGRESS, SECONDS_LEFT, duration_statement
from iontomo.worker import in_worker, require_no_master

__all__ = ["Calibrator"]

logger = logging.getLogger(__name__)

#: No measured value depends on these.
_HARMLESS = {"stale_after", "least_bell_fidelity", "event_time", "camera_readout_time"}
#: Other values are kept relative to these, so they are more than their own step's starting point.
_FOLLOWED = {"pulse_offset", "ms_amplitude"}


class Calibrator(Sequencer):
    """Plays a series of scans, each planned from the fits of those before."""

    _procedure: Procedure | None = None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        managers = args[0] if args else None
        datasets = managers[1] if isinstance(managers, tuple) else None
        #: What keeps the datasets, if it is in this process, as it is not under a master.
        self._keeper: Any = getattr(datasets, "ddb", datasets)
        super().__init__(*args, **kwargs)

    def protocol(self) -> Protocol:
        """Checks the arguments. The scans themselves cannot be known before the run."""
        self._options = Options(*(getattr(self, field.name) for field in fields(Options)))
        chosen_steps(self.steps, self._options)
        return Protocol("calibration", self.ions, (Configuration("no pulse"),))

    def prepare(self) -> None:
        super().prepare()
        steps, _ = chosen_steps(self.steps, self._options, self._crate.apparatus)
        if self.save:
            self._require_only_starting_points(set(steps) - shortened_steps(self.steps))
            if hasattr(self._keeper, "persist_file"):  # artiq_run's
                require_no_master(self._keeper.persist_file)

    def save_datasets(self) -> None:
        """Bring the persistent datasets to the disk now. A master does so every 30 s."""
        if hasattr(self._keeper, "save"):
            self._keeper.save()

    def run(self) -> None:
        session = self._open_session(self.ions)
        self._procedure = Procedure(
            session, self.steps, self._options, self._arguments, self.set_dataset
        )
        self.set_dataset(PROGRESS, 0.0, broadcast=True, archive=False)
        if in_worker():
            print(duration_statement(self._procedure.seconds))
        self._procedure.run()
        # Each scan has a journal, tens of megabytes in all for four ions. The values are safe now.
        while self.run_report.journals:
            self.run_report.journals.pop().unlink(missing_ok=True)

    def analyze(self, bootstrap: int | None = None) -> None:
        """Works from the datasets alone, so also on a stored file in the browser."""
        # Raising would stop artiq_run from writing the shots.
        try:
            run = CalibrationRun.from_datasets(lambda key: self.get_dataset(key, archive=False))
            self.run_report.result = result = CalibrationResult(run)
        except InputError as error:
            logger.warning("The shots are kept, but were not analysed. %s", error)
            return
        except Exception:
            logger.exception("The shots are kept, but their analysis failed.")
            return
        in_browser = self._procedure is None
        self.set_dataset(RESULT_PREFIX + "ok", result.ok, broadcast=in_browser)
        if in_browser:
            for scan, fit, _ in result.scans[-1:]:
                broadcast_scan(self.set_dataset, scan, fit)
            for notice in result.notices:
                logger.warning("%s", notice)
        if in_worker():  # a worker's prints reach the log at every logging level
            print(result.heading)
            for table in result.tables():
                for name, before, after, status in table.rows:
                    print(f"  {name}: {before} → {after} ({status})")

    def set_dataset(self, key: str, value: Any, **options: Any) -> None:
        """Every scan reports as if it were a whole run, and this sets that right."""
        if key == PROGRESS and self._procedure:
            value = self._procedure.percent(value)
            left = math.ceil(self._procedure.seconds * (1 - value / 100))
            super().set_dataset(SECONDS_LEFT, left, **options)
        if key.rpartition(".")[2] not in IMPLIED:
            super().set_dataset(key, value, **options)

    def _require_only_starting_points(self, whole_steps: set[str]) -> None:
        """What is measured under a value of `--calibration` may not hold without that value."""
        given = self.get_dataset(GIVEN, {}, archive=False).keys() - _HARMLESS
        measured = {name for step in whole_steps for name in measured_values(step)}
        if lasting := sorted(given - (measured - _FOLLOWED)):
            raise InputError(
                f"--calibration sets {', '.join(lasting)} for this run alone, and what calibrate "
                "would save might not hold without that. Store the value as a dataset, as "
                "docs/calibration.md shows, or measure only, with save=false."
            )

    def _usual_ions(self) -> int:
        """Two, unless the bench can do nothing with two."""
        with suppress(InputError):  # `prepare` reports it
            bench = load_apparatus(self._devices.lab.get_device_db())
            return 1 if bench.lacks("addressing", 2) and bench.lacks("entangling", 2) else 2
        return 2
