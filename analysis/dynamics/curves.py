"""Measured points with their fitted curve, as plain arrays that can draw themselves."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from analysis.dynamics.fitting import Fit, Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

UNITS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}


def time_unit(seconds: float) -> str:
    """The unit in which a time of that size reads best."""
    return next((unit for unit, size in UNITS.items() if seconds >= 0.5 * size), "ns")


def _nothing() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Curve:
    """Times are in seconds and errors are 1σ. Without a fit, the last three arrays are empty."""

    label: str
    waits: np.ndarray = field(default_factory=_nothing)
    values: np.ndarray = field(default_factory=_nothing)
    errors: np.ndarray = field(default_factory=_nothing)
    fit_waits: np.ndarray = field(default_factory=_nothing)
    fit_values: np.ndarray = field(default_factory=_nothing)
    fit_errors: np.ndarray = field(default_factory=_nothing)

    @property
    def unit(self) -> str:
        """The unit of time that `draw` uses unless told otherwise."""
        return time_unit(np.concatenate([self.waits, self.fit_waits]).max(initial=0) or 1)

    def with_fit(
        self,
        fit: Fit,
        function: Callable[[Values, np.ndarray], np.ndarray],
        end: float,
        frequency: float = 0.0,
    ) -> "Curve":
        """The curve up to the wait `end`, fine enough for `frequency` in rad/s."""
        grid = np.linspace(0, end, int(np.clip(3 * abs(frequency) * end, 200, 4000)))
        grid = np.union1d(grid, np.geomspace(end / 1000, end / 10, 40))
        values, errors = fit.propagate(lambda parameters: function(parameters, grid))
        shown = self.waits <= end
        points = (self.waits[shown], self.values[shown], self.errors[shown])
        return Curve(self.label, *points, grid, values, np.minimum(errors, 1))

    def draw(
        self,
        axes: "Axes",
        *,
        color: str = "C0",
        marker: str = "o",
        linestyle: str = "-",
        label: str | None = None,
        unit: str | None = None,
    ) -> None:
        """Draw the points, the fit and its 1σ band. `unit` is one of `UNITS`."""
        unit = unit or self.unit
        label = self.label if label is None else label
        times = self.fit_waits / UNITS[unit]
        low, high = self.fit_values - self.fit_errors, self.fit_values + self.fit_errors
        axes.fill_between(times, low, high, color=color, alpha=0.25, linewidth=0)
        (line,) = axes.plot(times, self.fit_values, color=color, linestyle=linestyle, linewidth=1.2)
        if len(self.waits):
            axes.errorbar(
                self.waits / UNITS[unit],
                self.values,
                self.errors,
                fmt=marker,
                color=color,
                markersize=3,
                elinewidth=0.7,
                label=label,
            )
        else:
            line.set_label(label)
        axes.set_xlabel(f"wait ({unit})")

    def spread_out(self, axes: "Axes") -> None:
        """Make the axis of time logarithmic, if nearly all points would crowd at its start."""
        if len(self.waits) and np.quantile(self.waits, 0.9) < self.waits.max() / 10:
            end = self.waits.max() / UNITS[self.unit]
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(end / 30)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.set_xlim(right=1.3 * end)


def mean_score(counts: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mean of a score given to the outcomes. Its error does not vanish at the limits."""
    shots = counts.sum(axis=1)
    smooth = (counts + 0.5) / (counts + 0.5).sum(axis=1, keepdims=True)
    variance = smooth @ scores**2 - (smooth @ scores) ** 2
    return counts @ scores / shots, np.sqrt(variance / shots)
