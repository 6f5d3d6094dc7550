"""When a fitted value may be reported, and what is said when it may not."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from analysis.dynamics.data import Data
from analysis.dynamics.fitting import Derived, Quantity
from analysis.dynamics.rivals import Contest

#: Past this relative error a rate's inverse is too skewed to have a meaningful error bar.
MAX_RELATIVE_ERROR = 0.25
#: A scan must last this share of a lifetime, or a slow drift could pass for the decay.
LEAST_SHARE = 0.1
TOO_FEW = "There are too few shots or different waits for a fit."


class Findings:
    """What a result will say, as it is gathered. `suspects` are the likely causes of a misfit."""

    def __init__(self, data: Data, samples: int, rng: np.random.Generator, suspects: str) -> None:
        self.data, self.samples, self.rng, self.suspects = data, samples, rng, suspects
        self.notices, self.doubts = list(data.counts.notices), list[str]()
        self.unfixed: dict[str, str] = {}  #: why each time is missing
        self.values: dict[str, Any] = {}
        self.rows: list[tuple[str, str]] = []
        self.p_value: float | None = None

    def judge(self, contest: Contest, groups: Sequence[np.ndarray] = ()) -> Contest:
        """The fits, widened by the worst misfit of all rows or of one of the masks `groups`."""
        best, suspicion = contest.best, f"Suspect {self.suspects}."
        misfits = best.misfits([np.ones(len(best.counts), bool), *groups], self.samples, self.rng)
        self.p_value = misfits[0].p_value if misfits[0] else None
        worst = max(filter(None, misfits), key=lambda m: (m.gross, m.widening), default=None)
        if worst and worst.gross:
            self.doubts.append(
                f"The model does not describe the counts (p = {worst.p_value:.1g}). {suspicion}"
            )
        elif not (best.converged or best.refit().cost > best.cost - 1):
            self.doubts.append(f"The fit did not converge. {suspicion}")
        elif worst and worst.widening > 1:
            self.notices.append(
                f"The counts scatter more than the model allows (p = {worst.p_value:.1g}), so "
                f"every error is widened {worst.widening:.2f} times."
            )
        return contest.widened(worst.widening if worst else 1.0)

    def time(self, name: str, rate: Derived, contest: Contest, longest: float) -> Quantity | None:
        """1/rate. `longest` is the longest wait, times the signal's speed relative to `rate`."""
        # T1 trades against the equilibrium and a warming gate, which lie at their bounds.
        found = contest.estimate(rate, profiled=name == "T1")
        rough = not found.error <= MAX_RELATIVE_ERROR * found.value
        advice = f"in a run, {name.lower()}_guess places them."
        if found.value * longest < LEAST_SHARE or (rough and found.value * longest < 1):
            fastest = max(found.value, 0) + 2 * found.error
            bound = (
                f" It is above {float(f'{1 / fastest:.2g}'):g} s."
                if 0 < fastest * longest < 1
                else ""
            )
            advice = f"Use waits up to about {name}; {advice}"
            self.unfixed[name] = f"The scan is too short to fix {name}.{bound} {advice}"
        elif rough:
            self.unfixed[name] = (
                f"The data do not fix {name} to within {MAX_RELATIVE_ERROR:.0%}. Take more shots, "
                f"or use waits on both sides of the decay; {advice}"
            )
        else:
            return found.inverse()
        return None

    def detuning(self, contest: Contest) -> Quantity | None:
        """The detuning in Hz, unless another fits as well.

        Evenly spaced waits cannot tell it from its aliases. A table's waits are taken to have been
        chosen for its fringe, so the slowest counts. A run knows of no such choice.
        """
        best = contest.best.estimate("frequency")
        apart = max(5 * best.error, contest.best.parameters["frequency"].scale)
        others = [f["frequency"] for f, _ in contest.rivals]
        others = [other for other in others if abs(other - best.value) > apart]
        if others := others + (list(contest.aliases) if self.data.record else []):
            self.notices.append(
                f"These waits cannot tell a detuning of {best.value / math.tau:z.4g} Hz from one "
                f"of {min(others, key=abs) / math.tau:z.4g} Hz, so none is given. Add short, "
                "unevenly spaced waits."
            )
            return None
        if contest.aliases:
            self.notices.append(
                "The waits are taken to sample the fringe finely enough. A detuning of "
                f"{min(contest.aliases, key=abs) / math.tau:.4g} Hz would give the same counts."
            )
        return contest.estimate("frequency").scaled(1 / math.tau)
