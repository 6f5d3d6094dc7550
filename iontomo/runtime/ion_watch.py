"""Catches a lost or dark ion from the fluorescence during Doppler cooling."""

import math

import numpy as np

from iontomo.calibration.values import Calibration
from iontomo.pulses.compiler import cooling_window

#: The log-likelihood ratio at which the alarm is raised: with Poisson counts, less than once in
#: e^20 = 5e8 shots by chance. One shot adds at most 8, so that no single glitch raises it.
_ALARM, _MOST_PER_SHOT = 20.0, 8.0
#: An ion can go after a shot's cooling, and its first shots away can look bright by chance.
_MARGIN = 3


class IonWatch:
    """Page's cumulative-sum test for one ion fewer."""

    def __init__(self, calibration: Calibration) -> None:
        self.ions = calibration.ions
        self._one = calibration.cooling_rate * cooling_window(calibration)
        self._background = calibration.cooling_background * cooling_window(calibration)
        expected = self._background + self.ions * self._one
        self._weight = math.log(max(expected - self._one, 0.1) / expected)
        self.reset()

    def reset(self) -> None:
        self._evidence = 0.0
        self._since_clear = 0

    @property
    def suspects(self) -> int:
        """How many of the latest shots to set aside if an ion turns out to be missing."""
        return self._since_clear + _MARGIN

    def alarmed_by(self, cooling_counts: np.ndarray) -> bool:
        """Take in a block of shots. True if an ion was missing at any time in it."""
        steps = np.clip(self._one + self._weight * cooling_counts, -_MOST_PER_SHOT, _MOST_PER_SHOT)
        for index, step in enumerate(steps.tolist()):
            self._evidence = max(0.0, self._evidence + step)
            self._since_clear = self._since_clear + 1 if self._evidence else 0
            if self._evidence > _ALARM:
                self._since_clear += len(steps) - 1 - index
                return True
        return False

    def ions_seen(self, cooling_counts: np.ndarray) -> float:
        return max(0.0, (float(cooling_counts.mean()) - self._background) / self._one)
