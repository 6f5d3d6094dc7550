"""Choosing among fits of the same counts, and errors that allow for those not chosen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from analysis.dynamics.fitting import Derived, Fit, Quantity
from analysis.dynamics.frequency import surprise

#: Fits whose costs differ by less than this are not told apart by the data.
RIVAL_COST = 9.0
#: Two fits that predict counts within this χ² of each other are aliases.
_SAME_COUNTS = 2.0


@dataclass(frozen=True, eq=False)
class Contest:
    """The fit to report, and its rivals, each with the χ² by which it is worse."""

    best: Fit
    rivals: Sequence[tuple[Fit, float]] = ()
    #: Faster frequencies in rad/s that would give the same counts, whatever the shots.
    aliases: Sequence[float] = ()

    @classmethod
    def among(cls, fits: Sequence[Fit], width: float) -> "Contest":
        """Of fits with a `frequency`, whose peaks are about `width` wide. Of aliases the slowest
        wins."""

        def score(fit: Fit) -> float:
            return fit.cost + float(surprise(fit["frequency"], width))

        top = min(fits, key=score)
        alike = [fit for fit in fits if _distance(fit, top) < _SAME_COUNTS]
        slowest = min(abs(fit["frequency"]) for fit in alike)
        best = min((f for f in alike if abs(f["frequency"]) <= slowest + width), key=score)
        aliases = [fit for fit in alike if abs(fit["frequency"] - best["frequency"]) > width]
        rivals = [(f, score(f) - score(best)) for f in fits if f is not best and f not in aliases]
        return cls(best, aliases=[fit["frequency"] for fit in aliases]).against(*rivals)

    def against(self, *rivals: tuple[Fit, float]) -> "Contest":
        near = [(fit, max(excess, 0)) for fit, excess in rivals if excess < RIVAL_COST]
        return replace(self, rivals=[*self.rivals, *near])

    def widened(self, factor: float) -> "Contest":
        rivals = [(replace(fit, widening=factor), cost / factor**2) for fit, cost in self.rivals]
        return replace(self, best=replace(self.best, widening=factor), rivals=rivals)

    def estimate(self, quantity: Derived, profiled: bool = False) -> Quantity:
        """The best value. A rival that is worse by k² in χ² lies within about k of its errors."""
        best = linear = self.best.estimate(quantity)
        if profiled and isinstance(quantity, str):
            best = self.best.profiled(quantity)
        errors, narrower = [best.error], min(best.error / (linear.error or 1), 1)
        for fit, excess in self.rivals:
            other = fit.estimate(quantity)
            distance = math.hypot(other.value - best.value, narrower * other.error)
            errors.append(distance / math.sqrt(excess + 2))
        return Quantity(best.value, max(errors))


def _distance(one: Fit, other: Fit) -> float:
    p, q = one.probabilities, other.probabilities
    return float(4 * one.counts.sum(axis=1) @ ((np.sqrt(p) - np.sqrt(q)) ** 2).sum(axis=1))
