"""The stages of `calibrate`, whose arguments are in repository/calibrate.py."""

import logging
from dataclasses import fields
from typing import Any

from analysis.calibration.result import CalibrationResult
from analysis.calibration.run import IMPLIED, CalibrationRun
from analysis.errors import InputError
from iontomo.calibrating.procedure import Procedure
from iontomo.calibrating.steps import Options, chosen_steps
from iontomo.experiment import RESULT_PREFIX, Sequencer
from iontomo.live import PROGRESS
from iontomo.protocols.protocol import Configuration, Protocol

logger = logging.getLogger(__name__)


class Calibrator(Sequencer):
    """Plays a series of scans, each planned from the fits of those before."""

    _procedure: Procedure | None = None

    def protocol(self) -> Protocol:
        """Checks the arguments. The scans themselves cannot be known before the run."""
        self._options = Options(*(getattr(self, field.name) for field in fields(Options)))
        self._steps = chosen_steps(self.steps, self._options)
        return Protocol("calibration", self.ions, (Configuration("no pulse"),))

    def run(self) -> None:
        session = self._open_session(self.ions)
        self._procedure = Procedure(
            session, self._steps, self._options, self._arguments, self.set_dataset
        )
        self._procedure.run()

    def analyze(self) -> None:
        """Works from the datasets alone, so also on a stored file in the browser."""
        try:
            run = CalibrationRun.from_datasets(lambda key: self.get_dataset(key, archive=False))
            self._result = result = CalibrationResult(run)
        except InputError as error:  # raising would stop artiq_run from writing the shots
            logger.warning("The shots are kept, but were not analysed. %s", error)
            return
        self.set_dataset(RESULT_PREFIX + "ok", result.ok)
        rows = [": ".join(row) for row in result.rows()]
        rows += ["{}: {} → {} ({})".format(*row) for table in result.tables() for row in table.rows]
        logger.info("%s", "\n".join(rows))

    def set_dataset(self, key: str, value: Any, **options: Any) -> None:
        """Every scan reports as if it were a whole run, and this sets that right."""
        if key == PROGRESS and self._procedure:
            value = self._procedure.percent(value)
        if key.rpartition(".")[2] not in IMPLIED:
            super().set_dataset(key, value, **options)
