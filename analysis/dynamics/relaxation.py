"""What DCRT, Ramsey and decay runs return, and when a lifetime may be reported."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.data.record import Record
from analysis.dynamics.curves import UNITS, Curve, time_unit
from analysis.dynamics.data import Data
from analysis.dynamics.fitting import Fit, Quantity, Values
from analysis.report.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Below this p-value a fit gets a warning.
POOR_FIT = 1e-3
#: Past this relative error a rate's inverse is too skewed to have a meaningful error bar.
MAX_RELATIVE_ERROR = 0.25
#: A scan must last this share of a lifetime, or a slow drift could pass for the decay.
LEAST_SHARE = 0.1
_HARDLY_DECAYED = 0.8
TOO_FEW = "There are too few shots or different waits for a fit."


class DynamicsResult(Result):
    data: Data

    @property
    def record(self) -> Record | None:  # type: ignore[override]
        return self.data.record


@dataclass(frozen=True, eq=False)
class RelaxationResult(DynamicsResult):
    """Times are those of one ion, in seconds. What the run does not fix is None.

    `curves` holds "coherence" (DCRT, Ramsey), "population" (DCRT, decay) and "single_ion" (the
    Ramsey contrast that a DCRT fit implies).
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

    def doubts(self) -> tuple[str, ...]:
        """It is one that no time is found, unless a signal hardly decayed, which bounds one."""
        fitted = [curve.fit_values - 2 * curve.fit_errors for curve in self.curves.values()]
        steady = any(len(values) and values.min() > _HARDLY_DECAYED for values in fitted)
        fits = self.p_value is None or self.p_value >= POOR_FIT
        return () if self.t1 or self.t2 or (steady and fits) else ("The counts fix no time.",)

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
            rows.append(("Laser detuning", f"{self.detuning:Hz}"))
        return [*rows, *self.extra_rows, *closing_rows(self.data, self.p_value)]

    def figure(self) -> "Figure":
        panels = {"coherence": ("T2", self.t2), "population": ("T1", self.t1)}
        keys = [key for key in panels if key in self.curves]
        figure = self.new_figure(1 + 4.2 * len(keys), 3.8)
        for key, axes in zip(keys, figure.subplots(1, len(keys), squeeze=False)[0], strict=True):
            name, time = panels[key]
            self.curves[key].draw(axes)
            axes.set(ylabel=self.curves[key].label, title=f"{name}: {time_text(time)}")
            self.curves[key].spread_out(axes)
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


def enough(waits: np.ndarray, counts: np.ndarray) -> bool:
    return len(np.unique(waits)) >= 3 and counts.sum() >= 30


def lifetime(
    name: str,
    rate: Callable[[Values], np.ndarray],
    fits: Sequence[Fit],
    longest: float,
    notices: list[str],
) -> Quantity | None:
    """1/rate from the first fit, or None and a notice. The other fits are its rivals.

    :param longest: the longest wait, times the speed of the signal relative to `rate`.
    """
    best, *rivals = (fit.estimate(rate) for fit in fits)
    if best.value * longest < LEAST_SHARE or (
        best.error > MAX_RELATIVE_ERROR * best.value and best.value * longest < 1
    ):
        fastest = max(max(each.value, 0) + 2 * each.error for each in (best, *rivals))
        bound = f" It is above {_rough(1 / fastest)} s." if 0 < fastest * longest < 1 else ""
        notices.append(
            f"The scan is too short to fix {name}.{bound} Use waits up to about {name}; in a run, "
            f"{name.lower()}_guess places them."
        )
    elif not best.error <= MAX_RELATIVE_ERROR * best.value:
        notices.append(
            f"The data do not fix {name} to within {MAX_RELATIVE_ERROR:.0%}. Take more shots, or "
            f"use waits on both sides of the decay; in a run, {name.lower()}_guess places them."
        )
    elif any(abs(rival.value - best.value) > 3 * best.error for rival in rivals):
        notices.append(f"Very different values of {name} fit these waits alike. Use more waits.")
    else:
        return best.inverse()
    return None


def _rough(value: float) -> str:
    return format(float(f"{value:.2g}"), "g")


def fit_notices(fit: Fit, p_value: float | None, suspects: str) -> list[str]:
    notices = []
    if not fit.converged:
        notices.append("The fit did not converge, so its values and errors are rough.")
    if p_value is not None and p_value < POOR_FIT:
        notices.append(
            f"The model does not describe the counts (p = {p_value:.1g}), so do not rely on the "
            f"values or their errors. Suspect {suspects}."
        )
    return notices


def alias_notices(best: Fit, rivals: Sequence[Fit], hertz: float) -> list[str]:
    """A notice if a rival has another frequency. `hertz` is the detuning for 1 rad/s."""
    frequency = best.estimate("frequency")
    least = max(5 * frequency.error, best.parameters["rate"].scale)
    others = [fit["frequency"] for fit in rivals if abs(fit["frequency"] - frequency.value) > least]
    if not others:
        return []
    return [
        f"These waits cannot tell a detuning of {frequency.value * hertz:z.0f} Hz from one of "
        f"{min(others, key=abs) * hertz:z.0f} Hz. Add short, unevenly spaced waits."
    ]
