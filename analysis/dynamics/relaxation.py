"""What DCRT, Ramsey and decay runs return."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.data.record import Record
from analysis.dynamics.curves import UNITS, Curve, time_unit
from analysis.dynamics.data import Data
from analysis.dynamics.fitting import Quantity
from analysis.report.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Each time, and the curves that show it.
_PANELS = {"T2": ("coherence", "ramsey"), "T1": ("population", "decay")}


class DynamicsResult(Result):
    data: Data
    flaws: tuple[str, ...]

    @property
    def record(self) -> Record | None:  # type: ignore[override]
        return self.data.record

    def doubts(self) -> tuple[str, ...]:
        return self.flaws

    def closing_rows(self, p_value: float | None) -> list[tuple[str, str]]:
        shots = f"{self.data.size()['shots']} at {len(np.unique(self.data.waits))} waits"
        tested = "not tested" if p_value is None else f"{p_value:.2g}"
        return [("Fit p-value", tested), ("Shots", shots)]


@dataclass(frozen=True, eq=False)
class RelaxationResult(DynamicsResult):
    """Times are those of one ion, in seconds. What the run does not fix is None.

    `curves` holds "coherence" (DCRT, Ramsey) and "population" (DCRT, decay). DCRT adds
    "single_ion", the Ramsey contrast that its Bell state implies, and its own "ramsey" and "decay".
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
        return [*rows, *self.extra_rows, *self.closing_rows(self.p_value)]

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


def time_text(time: Quantity | None) -> str:
    if time is None:
        return "not determined"
    unit = time_unit(time.value)
    return format(time.scaled(1 / UNITS[unit]), unit)


def hertz_text(frequency: Quantity) -> str:
    power = min(max(int(math.log10(abs(frequency.value) + frequency.error + 1e-9) // 3), 0), 3)
    return format(frequency.scaled(1e-3**power), ("Hz", "kHz", "MHz", "GHz")[power])
