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
#: The level is the mean of about so many shots, and of ten times those that an alarm takes.
_MEMORY = 50
#: How far an ion's light may be from its calibration. Any brighter, and two could pass for three.
_DIMMEST, _BRIGHTEST = 0.5, 1.45
#: During a run, a step of this share of an ion is a lost one, whatever a camera shows.
_LARGEST_STEP = 0.75
#: A probe has at least 8 shots, and enough for half an ion to be 4.5 standard errors.
_PROBE_SHOTS, _PROBE_SIGMAS = 8, 4.5


class IonWatch:
    """Page's cumulative-sum test for one ion fewer, against a level that follows slow changes.

    Shots enter the level only once the test has cleared them, so a loss cannot drag it along.
    """

    def __init__(self, calibration: Calibration) -> None:
        self.ions = calibration.ions
        self._calibrated = calibration.cooling_rate * cooling_window(calibration)
        self._background = calibration.cooling_background * cooling_window(calibration)
        self._level = self._background + self.ions * self._calibrated
        self._memory = max(_MEMORY, 20 * _ALARM * self._level / self._calibrated**2)
        needed = self._level * (2 * _PROBE_SIGMAS / self._calibrated) ** 2
        self.probe_shots = max(math.ceil(needed), _PROBE_SHOTS)
        self._shots_in_level = 0.0
        self._following = False
        self.reset()

    def reset(self) -> None:
        self._evidence = 0.0
        self._since_clear = 0
        self._uncleared_counts = 0

    @property
    def suspects(self) -> int:
        """How many of the latest shots to set aside if an ion turns out to be missing."""
        return self._since_clear + _MARGIN

    def alarmed_by(self, cooling_counts: np.ndarray) -> bool:
        """Take in a block of shots. True if an ion was missing at any time in it."""
        # Light beyond the calibration's may be stray light, which a lost ion would leave behind.
        one = min(self._one, self._calibrated)
        weight = math.log(max(self._level - one, 0.1) / max(self._level, 0.2))
        steps = np.clip(one + weight * cooling_counts, -_MOST_PER_SHOT, _MOST_PER_SHOT)
        # A flash of stray light must not raise the level.
        counts = np.minimum(cooling_counts, self._level + one + 4 * math.sqrt(self._level))
        shots, total = 0, 0
        for index, (step, count) in enumerate(zip(steps.tolist(), counts.tolist(), strict=True)):
            self._evidence += step
            self._since_clear += 1
            self._uncleared_counts += count
            if self._evidence <= 0:
                shots, total = shots + self._since_clear, total + self._uncleared_counts
                self.reset()
            elif self._evidence > _ALARM:
                self._since_clear += len(steps) - 1 - index
                return True
        if self._following and shots:
            self._follow(total / shots, shots)
        return False

    def ions_seen(self, cooling_counts: np.ndarray) -> float:
        return max(0.0, (float(cooling_counts.mean()) - self._background) / self._one)

    def passes(self, cooling_counts: np.ndarray) -> bool:
        """Whether a probe has the light of the whole string."""
        seen = self.ions_seen(cooling_counts)
        # A string that returns part-way through the probe must not pass for whole too early.
        if self.alarmed_by(cooling_counts) or abs(seen - self.ions) >= 0.5:
            return False
        # Few photons cannot tell dim ions from a missing one. The test then starts from the
        # calibration.
        noise = math.sqrt(self._level / len(cooling_counts)) / self._one
        if not self._following and seen - (self.ions - 1) > 5 * noise:
            self._follow(float(cooling_counts.mean()), len(cooling_counts))
        elif not self._following:
            self._follow(self._level, self._memory)
        return True

    def adopts(self, cooling_counts: np.ndarray) -> bool:
        """Start again from a probe in which a camera saw every ion, if its light is plausible."""
        level = float(np.median(cooling_counts))
        brightness = (level - self._background) / (self.ions * self._calibrated)
        stepped = self._following and self._level - level > _LARGEST_STEP * self._one
        if stepped or not _DIMMEST <= brightness <= _BRIGHTEST:
            return False
        self._shots_in_level = 0.0
        self._follow(level, len(cooling_counts))
        return True

    @property
    def _one(self) -> float:
        return (self._level - self._background) / self.ions

    def _follow(self, mean: float, shots: float) -> None:
        level = self._level + (mean - self._level) * shots / (self._shots_in_level + shots)
        self._level = max(level, self._background + _DIMMEST * self.ions * self._calibrated)
        self._shots_in_level = min(self._shots_in_level + shots, self._memory)
        self._following = True
