"""What a poor fit does to a result: it widens the error bars, or withholds the numbers.

A p-value alone cannot decide, because enough shots reject any model. So a misfit is gross only if
it is both certain and large.
"""

import math
from dataclasses import dataclass

from scipy.special import chdtrc

#: Below this p-value the error bars are widened.
SIGNIFICANT = 0.01
#: Below this one the misfit is no chance. It is the share of healthy runs that may be withheld.
CERTAIN = 1e-4
#: The `size` of a gross misfit. It moves a probability of 1/2 by 0.025 rms.
LARGE = 0.05


@dataclass(frozen=True)
class Misfit:
    """A fit's deviance (or χ²), its degrees of freedom, and the shots behind it."""

    deviance: float
    freedom: float
    shots: float
    #: From resamples, where the deviance does not follow a χ² distribution.
    resampled_p_value: float | None = None

    @property
    def p_value(self) -> float:
        if self.resampled_p_value is not None:
            return self.resampled_p_value
        return float(chdtrc(self.freedom, self.deviance)) if self.freedom > 0 else 1.0

    @property
    def size(self) -> float:
        """The rms distance from the model beyond the noise, in σ of one shot (Cohen's w)."""
        return math.sqrt(max(self.deviance - self.freedom, 0) / max(self.shots, 1))

    @property
    def widening(self) -> float:
        """The factor on every error bar (the Birge ratio)."""
        if self.p_value >= SIGNIFICANT:
            return 1.0
        return math.sqrt(max(self.deviance / max(self.freedom, 1), 1))

    @property
    def gross(self) -> bool:
        return self.p_value < CERTAIN and self.size > LARGE
