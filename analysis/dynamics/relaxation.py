"""What DCRT, Ramsey and decay runs return, and when a fitted value may be reported."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.data.record import Record
from analysis.dynamics.curves import UNITS, Curve, time_unit
from analysis.dynamics.data import Data
from analysis.dynamics.fitting import Derived, Quantity
from analysis.dynamics.rivals import Contest
from analysis.report.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Past this relative error a rate's inverse is too skewed to have a meaningful error bar.
MAX_RELATIVE_ERROR = 0.25
#: A scan must last this share of a lifetime, or a slow drift could pass for the decay.
LEAST_SHARE = 0.1
TOO_FEW = "There are too few shots or different waits for a fit."
#: Each time, and the curves that show it.
_PANELS = {"T2": ("coherence", "ramsey"), "T1": ("population", "decay")}


class DynamicsResult(Result):
    data: Data

    @property
    def record(self) -> Record | None:  # type: ignore[override]
        return self.data.record


@dataclass(frozen=True, eq=False)
class RelaxationResult(DynamicsResult):
    """Times are those of one ion, in seconds. What the run does not fix is None.

    `curves` holds "coherence" (DCRT, Ramsey) and "population" (DCRT, decay). DCRT adds
    "single_ion", the Ramsey contrast that its fit implies, and its own "ramsey" and "decay".
    """

    title: str
    data: Data
    notices: tuple[str, ...]
    curves: Mapping[str, Curve]
    t1: Quantity | None = None
    t2: Quantity | None = None
    detuning: Quantity | None = None  #: Hz, laser minus ion; DCRT sees only its size
    p_value: float | None = None
    extra_summary: Mapping[str, Any] = field(default_factory=dict)
    extra_rows: Sequence[tuple[str, str]] = ()
    flaws: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("t1", "t2", "detuning") if self.withheld else ():
            object.__setattr__(self, name, None)

    def doubts(self) -> tuple[str, ...]:
        return self.flaws

    def values(self) -> dict[str, Any]:
        return {
            **pairs(t1=self.t1, t2=self.t2, detuning=self.detuning),
            **self.extra_summary,
            "p_value": self.p_value,
            **self.data.size(),
        }

    def headline(self) -> list[tuple[str, str]]:
        times = {"population": ("T1", self.t1), "coherence": ("T2", self.t2)}
        rows = [
            (name, time_text(time)) for key, (name, time) in times.items() if key in self.curves
        ]
        if self.detuning:
            rows.append(("Laser detuning", hertz_text(self.detuning)))
        return [*rows, *self.extra_rows, *closing_rows(self.data, self.p_value)]

    def figure(self) -> "Figure":
        panels = {name: keys for name, keys in _PANELS.items() if keys[0] in self.curves}
        figure = self.new_figure(1 + 4.2 * len(panels), 3.8)
        for name, axes in zip(
            panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True
        ):
            first, *others = (self.curves[key] for key in panels[name] if key in self.curves)
            first.draw(axes)
            for curve in others:
                curve.draw(axes, color="C3", marker="D", unit=first.unit)
                axes.legend()
            time = time_text(self.t1 if name == "T1" else self.t2)
            axes.set(ylabel="signal" if others else first.label, title=f"{name}: {time}")
            first.spread_out(axes)
            axes.set_ylim(np.clip(axes.get_ylim(), -1.1, 1.1))
        return figure


def pairs(**estimates: Quantity | None) -> dict[str, float | None]:
    """`name` and `name_error` for each estimate."""
    summary: dict[str, float | None] = {}
    for name, estimate in estimates.items():
        summary[name] = estimate.value if estimate else None
        summary[f"{name}_error"] = estimate.error if estimate else None
    return summary


def closing_rows(data: Data, p_value: float | None) -> list[tuple[str, str]]:
    shots = f"{data.size()['shots']} at {len(np.unique(data.waits))} waits"
    return [
        ("Fit p-value", "not tested" if p_value is None else f"{p_value:.2g}"),
        ("Shots", shots),
    ]


def time_text(time: Quantity | None) -> str:
    if time is None:
        return "not determined"
    unit = time_unit(time.value)
    return format(time.scaled(1 / UNITS[unit]), unit)


def hertz_text(frequency: Quantity) -> str:
    power = min(max(int(math.log10(abs(frequency.value) + frequency.error + 1e-9) // 3), 0), 3)
    return format(frequency.scaled(1e-3**power), ("Hz", "kHz", "MHz", "GHz")[power])


def judged(
    contest: Contest,
    groups: Sequence[np.ndarray],
    samples: int,
    rng: np.random.Generator,
    suspects: str,
    notices: list[str],
    doubts: list[str],
) -> tuple[Contest, float | None]:
    """The fits with their errors widened by the worst misfit, and the p-value of all rows.

    :param groups: masks of rows that are also tested on their own.
    """
    best = contest.best
    misfits = best.misfits([np.ones(len(best.counts), bool), *groups], samples, rng)
    tested = [misfit for misfit in misfits if misfit]
    worst = max(tested, key=lambda misfit: (misfit.gross, misfit.widening), default=None)
    if worst and worst.gross:
        doubts.append(
            f"The model does not describe the counts (p = {worst.p_value:.1g}). Suspect {suspects}."
        )
    elif not (best.converged or best.refit().cost > best.cost - 1):
        doubts.append(f"The fit did not converge. Suspect {suspects}.")
    elif worst and worst.widening > 1:
        notices.append(
            f"The counts scatter more than the model allows (p = {worst.p_value:.1g}), so every "
            f"error is widened {worst.widening:.2f} times."
        )
    p_value = misfits[0].p_value if misfits[0] else None
    return contest.widened(worst.widening if worst else 1.0), p_value


def lifetime(
    name: str, rate: Derived, contest: Contest, longest: float, notices: list[str]
) -> Quantity | None:
    """1/rate, or None and a notice.

    :param longest: the longest wait, times the speed of the signal relative to `rate`.
    """
    found = contest.estimate(rate, profiled=True)
    rough = not found.error <= MAX_RELATIVE_ERROR * found.value
    if found.value * longest < LEAST_SHARE or (rough and found.value * longest < 1):
        fastest = max(found.value, 0) + 2 * found.error
        bound = f" It is above {_rough(1 / fastest)} s." if 0 < fastest * longest < 1 else ""
        notices.append(
            f"The scan is too short to fix {name}.{bound} Use waits up to about {name}; in a run, "
            f"{name.lower()}_guess places them."
        )
    elif rough:
        notices.append(
            f"The data do not fix {name} to within {MAX_RELATIVE_ERROR:.0%}. Take more shots, or "
            f"use waits on both sides of the decay; in a run, {name.lower()}_guess places them."
        )
    else:
        return found.inverse()
    return None


def _rough(value: float) -> str:
    return format(float(f"{value:.2g}"), "g")


def detuning_of(contest: Contest, data: Data, signed: bool, notices: list[str]) -> Quantity | None:
    """The detuning in Hz, unless another fits as well.

    Evenly spaced waits cannot tell it from its aliases. A table's waits are taken to have been
    chosen for its fringe, so the slowest counts. A run knows of no such choice.
    """
    best = contest.best.estimate("frequency")
    apart = max(5 * best.error, contest.best.parameters["frequency"].scale)
    others = [f["frequency"] for f, _ in contest.rivals if abs(f["frequency"] - best.value) > apart]
    if data.record:
        others += contest.aliases
    if others:
        notices.append(
            f"These waits cannot tell a detuning of {best.value / math.tau:z.4g} Hz from one of "
            f"{min(others, key=abs) / math.tau:z.4g} Hz, so none is given. Add short, unevenly "
            "spaced waits."
        )
        return None
    if contest.aliases:
        notices.append(
            "The waits are taken to sample the fringe finely enough. A detuning of "
            f"{min(contest.aliases, key=abs) / math.tau:.4g} Hz would give the same counts."
        )
    if not signed:
        notices.append("These counts show the size of the detuning, but not its sign.")
    return contest.estimate("frequency").scaled(1 / math.tau)
