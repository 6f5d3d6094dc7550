"""The shape of a coherence's decay, and what T2 means for each.

Fast noise gives exp(−rate · t). Noise that is constant during a shot and Gaussian from shot to
shot, of σ Hz rms, gives exp(−spread · t²/2) with spread = (2πσ)². Both may act at once.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from analysis.dynamics.fitting import Fit, Quantity, Values
from analysis.dynamics.relaxation import MAX_RELATIVE_ERROR, POOR_FIT, pairs, time_text

EXPONENTIAL, GAUSSIAN, MIXED, NO_SHAPE = "exponential", "gaussian", "mixed", "none"
#: What a fit that swings through zero must gain in χ² over a Gaussian decay, to be believed.
SWING_COST = 6.0
#: Decay, and slow noise during the gates, add a small exponential part to any Gaussian.
_LEAST_FAST = 0.15


def fading(v: Values, times: np.ndarray) -> np.ndarray:
    """The envelope. A negative `spread` gives a slow tail, so that no bound at zero biases T2."""
    angles, decay = np.sqrt(np.abs(v["spread"])) * times, v["rate"] * times
    tail = (np.exp(np.minimum(angles - decay, 0)) + np.exp(-angles - decay)) / 2
    return np.where(v["spread"] < 0, tail, np.exp(-decay - angles**2 / 2))


def inverse_time(v: Values) -> np.ndarray:
    """The inverse of the time at which the envelope falls to 1/e."""
    return (v["rate"] + np.sqrt(v["rate"] ** 2 + 2 * np.maximum(v["spread"], 0))) / 2


def resolved(fit: Fit, quantity: str | Callable[[Values], np.ndarray]) -> bool:
    found = fit.estimate(quantity)
    return found.value > 3 * found.error


class Shape:
    """What a fit found. `single` turns its parameters into the `rate` and `spread` of one ion."""

    def __init__(
        self, fit: Fit, single: Callable[[Values], Values], slow: bool, p_value: float | None
    ) -> None:
        self._single, self._slow = single, slow
        spread, rate = fit.estimate("spread"), fit.estimate(lambda v: single(v)["rate"])
        self._tail = spread.value < -3.5 * spread.error
        self.noise: Quantity | None = None  #: Hz rms
        self.fast_t2: Quantity | None = None  #: that of the exponential part alone
        self.name = EXPONENTIAL
        if slow:
            self.noise = fit.estimate(lambda v: np.sqrt(single(v)["spread"]) / math.tau)
            least = _LEAST_FAST * fit.estimate(self.inverse_t2).value
            self.name = MIXED if rate.value > max(3 * rate.error, least) else GAUSSIAN
            if self.name == MIXED and rate.error < MAX_RELATIVE_ERROR * rate.value:
                self.fast_t2 = rate.inverse()
        if self._tail or (p_value is not None and p_value < POOR_FIT):
            self.name = NO_SHAPE

    def inverse_t2(self, v: Values) -> np.ndarray:
        return inverse_time(self._single(v)) if self._slow else self._single(v)["rate"]

    def coherence(self, v: Values, times: np.ndarray) -> np.ndarray:
        """That of one ion."""
        single = self._single(v)
        return fading(single, times) if self._slow else np.exp(-single["rate"] * times)

    def notices(self) -> list[str]:
        if self._tail:
            return [
                "The decay is neither exponential nor Gaussian: it has a slower tail, so T2 is "
                "rough. Suspect noise whose strength changed during the run."
            ]
        if self.name not in (GAUSSIAN, MIXED):
            return []
        rest = f" Without it, T2 would be {time_text(self.fast_t2)}." if self.fast_t2 else ""
        return [
            f"The decay is {_WORDS[self.name]}, as under slow field noise of {self.noise:Hz} rms. "
            f"T2 is the time in which one ion's coherence falls to 1/e, often called T2*.{rest}"
        ]

    def rows(self) -> list[tuple[str, str]]:
        noise = [("Slow field noise", f"{self.noise:Hz} rms")] if self.noise else []
        return [("Shape of the decay", _WORDS[self.name]), *noise]


def shape_summary(shape: Shape | None) -> dict[str, Any]:
    noise, fast_t2 = (shape.noise, shape.fast_t2) if shape else (None, None)
    found = pairs(static_noise=noise, t2_exponential=fast_t2)
    return {"decay_shape": shape and shape.name, **found}


_WORDS = {
    EXPONENTIAL: "exponential",
    GAUSSIAN: "Gaussian",
    MIXED: "partly Gaussian",
    NO_SHAPE: "none that fits",
}
