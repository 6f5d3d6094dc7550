"""Drift and quasi-static noise, drawn on grids so that shots share their propagation."""

import math
from functools import lru_cache

from sim_backend.physics.chance import Uniform
from sim_backend.physics.light import Program
from sim_backend.physics.steps import Environment, susceptibility
from sim_backend.profile import Profile

#: Neighbouring points of a drift's grid differ by at most this many turns of any fringe.
DRIFT_STEP = 0.02
QUIET = Environment()


class Surroundings:
    """Draws the environment of each shot."""

    def __init__(self, profile: Profile, ions: int, uniform: Uniform) -> None:
        self._profile = profile
        self._uniform = uniform
        self._quiet = not (profile.static_noise or profile.detuning_drift or profile.rabi_drift)
        self._susceptibility = lru_cache(1024)(lambda p: susceptibility(profile, p, ions))

    def draw(self, program: Program, seconds: float) -> Environment:
        if self._quiet:
            return QUIET
        per_hz, per_rabi = self._susceptibility(program)
        if not per_hz:
            return QUIET
        profile = self._profile
        rabi = 1 + self._dither(profile.rabi_drift * seconds, per_rabi)
        return Environment(
            self._dither(profile.detuning_drift * seconds, per_hz),
            self._gaussian(profile.static_noise, per_hz),
            min(max(rabi, 0.0), 10.0),
        )

    def _dither(self, value: float, turns_per_unit: float) -> float:
        """One of the two nearest grid points, with `value` as the mean."""
        if not (value and turns_per_unit):
            return 0.0
        step = 2.0 ** math.floor(math.log2(DRIFT_STEP / turns_per_unit))
        return step * math.floor(value / step + self._uniform())

    def _gaussian(self, rms: float, turns_per_hz: float) -> float:
        """A Gaussian on a grid so fine that the fastest fringe aliases by under 1e-5."""
        if not rms:
            return 0.0
        step = 2.0 ** (math.floor(-4 * math.log2(turns_per_hz + 0.8 / rms)) / 4)
        reach = math.ceil(5 * rms / step)
        while True:
            value = step * (math.floor(self._uniform() * (2 * reach + 1)) - reach)
            if self._uniform() < math.exp(-((value / rms) ** 2) / 2):
                return value
