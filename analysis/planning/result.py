"""A shot plan: the forecasts side by side, and which method to use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.amplified.experiment import FEW_SHOTS
from analysis.data.record import MAX_SHOTS
from analysis.planning.prediction import (
    SAMPLES,
    Forecast,
    Method,
    Scatter,
    check_uncertainty,
    forecast,
    scaling,
)
from analysis.planning.repetition import expected_run
from analysis.report.page import Table
from analysis.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NEAR_ENOUGH = 1.5


@dataclass(frozen=True, eq=False)
class Plan(Result):
    """The forecasts of all methods for one process, and which to use."""

    process: str
    target: np.ndarray
    uncertainty: float
    own_fidelity: float
    forecasts: Sequence[Forecast]
    notices: tuple[str, ...] = ()
    title: str = "Shot plan"
    record: None = None

    @property
    def simulated(self) -> bool:
        return True

    @property
    def recommended(self) -> Forecast:
        """The quickest method whose apparatus bias is within the uncertainty, or the truest."""
        fair = [f for f in self.forecasts if _lasting(f) <= self.uncertainty and self._reaches(f)]
        return min(fair, key=lambda f: f.seconds) if fair else min(self.forecasts, key=_lasting)

    @property
    def quickest_for_chi(self) -> Forecast:
        plain = [f for f in self.forecasts if f.method.repeats is None]
        return min(plain, key=lambda f: f.chi_seconds)

    @property
    def _digits(self) -> int:
        return max(4, 1 - math.floor(math.log10(self.uncertainty)))

    def _reaches(self, found: Forecast) -> bool:
        return found.run.fidelity < _NEAR_ENOUGH * self.uncertainty

    def reason(self) -> str:
        best, quickest = self.recommended, min(self.forecasts, key=lambda f: f.seconds)
        if best.method.repeats is not None and not self._reaches(best):
            return (
                "No method reaches that uncertainty on this trap. This one has no bias from gates "
                f"or readout, and reaches {best.run.fidelity:.1g}."
            )
        if _lasting(best) > self.uncertainty:
            return (
                "Gate and readout errors shift every method by more than the uncertainty, and "
                "this one the least. Its reference corrects that, and adds to its shots and error."
            )
        if best is quickest:
            return "It is the quickest, and its gate and readout bias is within the uncertainty."
        return (
            f"{quickest.method.label} is quicker, but its gate and readout errors shift "
            f"the fidelity by {quickest.gate_bias + quickest.readout_bias:+.2g}."
        )

    def values(self) -> dict[str, Any]:
        return {
            "process": self.process,
            "uncertainty": self.uncertainty,
            "process_fidelity": self.own_fidelity,
            "methods": {f.method.name: f.summary() for f in self.forecasts},
            "recommendation": self.recommended.method.name,
            "reason": self.reason(),
            "quickest_for_chi": self.quickest_for_chi.method.name,
        }

    def headline(self) -> list[tuple[str, str]]:
        best, own = self.recommended, f"{self.own_fidelity:.{self._digits}f}"
        arguments = f"shots={best.run.shots}"
        if best.method.repeats is not None:
            arguments += f" longest={best.method.longest}"
        elif _lasting(best) <= self.uncertainty:
            arguments += " reference=false"
        return [
            ("Process", f"{self.process}, with a fidelity of {own} on this trap"),
            ("Wanted 1σ", f"{self.uncertainty:g}"),
            ("Recommendation", f"{best.method.label} with {arguments}"),
            ("Why", self.reason()),
            ("Quickest for all of χ", self.quickest_for_chi.method.label),
        ]

    def tables(self) -> list[Table]:
        digits = self._digits
        columns = [
            {
                "Configurations": str(f.method.configurations),
                "Most repetitions": str(f.method.longest),
                "Shots in each": str(f.run.shots),
                "Shots in all": str(f.shots),
                "Time": _duration(f.seconds),
                "1σ of the fidelity": f"{f.run.fidelity:.{digits}f}",
                "Fidelity that it reads": f"{f.run.mean_fidelity:.{digits}f}",
                "Bias from gates": f"{f.gate_bias:+z.{digits}f}",
                "Bias from readout": f"{f.readout_bias:+z.{digits}f}",
                "Bias from few shots": f"{f.shot_bias:+z.{digits}f}",
                "1σ of χ as a whole": f"{f.run.chi:.{digits}f}",
                f"Shots for {self.uncertainty:g} in χ": str(f.summary()["chi_shots"]),
                f"Time for {self.uncertainty:g} in χ": _duration(f.chi_seconds),
            }
            for f in self.forecasts
        ]
        rows = [(label, *(column[label] for column in columns)) for label in columns[0]]
        header = ("", *(f.method.label for f in self.forecasts))
        return [Table(rows, header, "What each method needs, with no reference")]

    def figure(self) -> "Figure":
        """Simulates every method at seven shot numbers, which takes longer than the plan did."""
        figure = self.new_figure(9, 3.8)
        left, right = figure.subplots(1, 2)
        rng = np.random.default_rng(0)
        shots = [f.shots for f in self.forecasts]
        totals = np.geomspace(min(shots) / 10, max(shots) * 100, 7)
        for f in self.forecasts:
            samples = SAMPLES["fidelity"][f.method.design.qubits] // 5
            if f.method.repeats is None:
                runs = scaling(f.method, self.target, totals, samples, rng)
            else:
                each = np.maximum(totals[::2] // f.method.configurations, FEW_SHOTS)
                runs = [expected_run(f.method, self.target, int(n)) for n in np.unique(each)]
            draw_scaling((left, right), f.method, runs)
        for axes in (left, right):
            axes.axhline(self.uncertainty, color="0.5", linestyle=":", label="wanted")
        left.legend()
        figure.suptitle(self.process[:80], parse_math=False)
        return figure


def make_plan(
    process: str,
    target: np.ndarray,
    methods: Sequence[Method],
    own: float,
    uncertainty: float,
    notices: Sequence[str] = (),
    seed: int = 0,
    others: Sequence[Forecast] = (),
) -> Plan:
    """Forecast each method, beside the `others`. `own` is the fidelity of the process itself."""
    check_uncertainty(uncertainty)
    rng = np.random.default_rng(seed)
    forecasts = [*(forecast(method, target, own, uncertainty, rng) for method in methods), *others]
    too_long = [
        f"{f.method.label} needs more than the {MAX_SHOTS} shots that one run holds."
        for f in forecasts
        if f.shots > MAX_SHOTS
    ]
    plan = Plan(process, target, uncertainty, own, forecasts, (*notices, *too_long))
    best = plan.recommended
    if best.shot_bias < -uncertainty:
        notice = (
            f"With so few shots the raw fit of {best.method.label} reads {-best.shot_bias:.2g} too "
            "low on average, which is more than it scatters. Take more, or keep the reference."
        )
        return replace(plan, notices=(*plan.notices, notice))
    return plan


def draw_scaling(panels: Sequence["Axes"], method: Method, runs: Sequence[Scatter]) -> None:
    """The fidelity's uncertainty on the first panel, and that of χ on the second."""
    totals = [run.shots * method.configurations for run in runs]
    labels = {"fidelity": "1σ of the fidelity", "chi": "1σ of χ as a whole"}
    for axes, (quantity, label) in zip(panels, labels.items(), strict=True):
        values = [getattr(run, quantity) for run in runs]
        axes.loglog(totals, values, "o-", markersize=3, label=method.label)
        axes.set(xlabel="shots in all", ylabel=label)
        axes.grid(True, alpha=0.3)


def _lasting(found: Forecast) -> float:
    return abs(found.gate_bias + found.readout_bias)


def _duration(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s"
