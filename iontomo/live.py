"""What a run broadcasts while it goes."""

from typing import Any

from analysis.journal import ShotLog

PROGRESS = "iontomo.live.progress"


class LiveView:
    def __init__(self, experiment: Any, log: ShotLog, wanted: int) -> None:
        self._experiment = experiment
        self._log = log
        self._wanted = wanted

    def update(self, final: bool = False) -> None:
        percent = 100 * self._log.valid / self._wanted
        self._experiment.set_dataset(PROGRESS, percent, broadcast=True, archive=False)
