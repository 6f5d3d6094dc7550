"""The result of `gate_error`, as numbers, text and pictures."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.amplified.budget import CAUSES
from analysis.amplified.checks import Checks
from analysis.amplified.estimate import Interval
from analysis.amplified.selection import trains_of
from analysis.amplified.trains import Trains
from analysis.channels.forms import to_transfer
from analysis.channels.metrics import average_gate_fidelity
from analysis.data.counts import Counts
from analysis.data.record import Record
from analysis.mle.checks import residuals
from analysis.output import printable
from analysis.report.page import Section, Table
from analysis.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _ORANGE, _GREEN, _PURPLE = "#4a90d9", "#f09a38", "#2e8b57", "#8e5bb5"
_LARGEST_ROTATIONS = 4
#: A cause with a 1σ below this has no parameter in the fit.
_UNFITTED = 1e-15


@dataclass(frozen=True, eq=False)
class Contrast:
    """How much of an ideal gate's signal is left in each train: 1 for all of it, 0 for none."""

    trains: Trains
    measured: np.ndarray
    errors: np.ndarray  #: 1σ
    fitted: np.ndarray


@dataclass(frozen=True, eq=False)
class GateErrorResult(Result):
    """Both infidelities are 1 − process fidelity, of one repetition with its dead time."""

    title: str
    notices: tuple[str, ...] = field(repr=False)
    record: Record | None = field(repr=False)
    counts: Counts = field(repr=False)  #: of the configurations that have shots
    target_name: str
    chi: np.ndarray = field(repr=False)
    infidelity: float
    infidelity_interval: Interval  #: 95%
    #: The trains do not amplify every error, so the infidelity's interval reaches to 1.
    lower_bound: bool
    spectral_infidelity: float
    spectral_infidelity_interval: Interval
    #: Of a fit without noise from shot to shot, to compare with gate-set tomography.
    markovian_spectral_infidelity: float | None
    budget: dict[str, float]  #: the infidelity by cause
    budget_error: dict[str, float] = field(repr=False)  #: 1σ
    rotation: dict[str, float] = field(repr=False)  #: less the target's; radians about each Pauli
    rotation_error: dict[str, float] = field(repr=False)  #: 1σ
    angle_noise: float  #: from shot to shot, rms radians a gate
    correlated_noise: float  #: the infidelity from the slow noise that changes within a train
    angle_creep: float  #: how much the gate's angle changes over the longest train, in radians
    misalignment: float  #: of the states and measurements, rms radians
    #: The mean infidelity of the states, and the mean chance that a measurement errs.
    spam: dict[str, float] = field(repr=False)
    spam_error: dict[str, float] = field(repr=False)  #: 1σ
    contrast: Contrast = field(repr=False)
    probabilities: np.ndarray = field(repr=False)  #: (C, K), as fitted
    checks: Checks
    drift_p_value: float | None
    converged: bool
    objections: tuple[str, ...] = field(repr=False)

    def doubts(self) -> tuple[str, ...]:
        return self.objections

    def without_numbers(self) -> "GateErrorResult":
        """With NaN for all that it says of the gate."""
        nan = math.nan
        return replace(
            self,
            chi=self.chi * nan,
            infidelity=nan,
            infidelity_interval=(nan, nan),
            spectral_infidelity=nan,
            spectral_infidelity_interval=(nan, nan),
            markovian_spectral_infidelity=None,
            budget=dict.fromkeys(self.budget, nan),
            budget_error=dict.fromkeys(self.budget, nan),
            rotation=dict.fromkeys(self.rotation, nan),
            rotation_error=dict.fromkeys(self.rotation, nan),
            spam=dict.fromkeys(self.spam, nan),
            angle_noise=nan,
            correlated_noise=nan,
            angle_creep=nan,
        )

    @property
    def qubits(self) -> int:
        return self.counts.design.qubits

    @property
    def lengths(self) -> np.ndarray:
        """Of the trains without joints."""
        trains = trains_of(self.counts)
        return np.unique(trains.lengths[~trains.jointed])

    @property
    def longest(self) -> int:
        return int(np.asarray(self.counts.repeats).max())

    @property
    def p_value(self) -> float:
        return self.checks.misfit.p_value

    @property
    def average_gate_infidelity(self) -> float:
        return 1 - average_gate_fidelity(1 - self.infidelity, self.qubits)

    @property
    def period(self) -> float | None:
        """Seconds from one repetition to the next, if the data say."""
        return self.record.period or None if self.record else None

    def transfer_matrix(self) -> np.ndarray:
        return to_transfer(self.chi)

    def values(self) -> dict[str, Any]:
        return {
            "infidelity": self.infidelity,
            "infidelity_interval": list(self.infidelity_interval),
            "lower_bound": self.lower_bound,
            "spectral_infidelity": self.spectral_infidelity,
            "spectral_infidelity_interval": list(self.spectral_infidelity_interval),
            "markovian_spectral_infidelity": self.markovian_spectral_infidelity,
            "average_gate_infidelity": self.average_gate_infidelity,
            "budget": self.budget,
            "budget_error": self.budget_error,
            "rotation": self.rotation,
            "rotation_error": self.rotation_error,
            "angle_noise": self.angle_noise,
            "correlated_noise": self.correlated_noise,
            "angle_creep": self.angle_creep,
            "misalignment": self.misalignment,
            "spam": self.spam,
            "spam_error": self.spam_error,
            "chi_real": self.chi.real.tolist(),
            "chi_imag": self.chi.imag.tolist(),
            "p_value": self.p_value,
            "drift_p_value": self.drift_p_value,
            "leakage_p_value": self.checks.leakage_p_value,
            "converged": self.converged,
            "lengths": self.lengths.tolist(),
            "period": self.period,
            "configurations": len(self.counts.labels),
            "shots": int(self.counts.shots.sum()),
            "qubits": self.qubits,
            "target": self.target_name,
        }

    def headline(self) -> list[tuple[str, str]]:
        spectral = _with_interval(self.spectral_infidelity, self.spectral_infidelity_interval)
        noisy = self.markovian_spectral_infidelity != self.spectral_infidelity
        trains = f"up to {self.longest} repetitions"
        if self.period:
            trains += f", one every {self.period * 1e6:.4g} µs"
        rows = [
            ("Target", self.target_name),
            ("Infidelity", self._infidelity_text()),
            ("Spectral infidelity", f"{spectral}, which leaves out the tilt of the axis"),
            (
                "Average gate infidelity",
                f"{self.average_gate_infidelity:.2e}" + ", a lower bound" * self.lower_bound,
            ),
            ("Rotation less the target's", self._rotation_text()),
            (
                "Slow noise of the angle",
                f"{self.angle_noise:.1e} rad rms" if noisy else "none seen",
            ),
            ("Angle change along a train", f"{self.angle_creep:.1e} rad"),
            *(
                (f"Error of {name}", _as_known(error, self.spam_error[name]))
                for name, error in self.spam.items()
            ),
            ("Goodness of fit", f"p = {self.p_value:.2g}"),
            ("Leakage test", f"p = {self.checks.leakage_p_value:.2g}"),
        ]
        if self.drift_p_value is not None:
            rows.append(("Drift test", f"p = {self.drift_p_value:.2g}"))
        shots = f"{self.counts.shots.sum()} in {len(self.counts.labels)} configurations"
        return [*rows, ("Trains", trains), ("Shots", shots)]

    def tables(self) -> list[Table]:
        rows = [
            (name, _as_known(self.budget[key], self.budget_error[key]))
            for key, name in CAUSES.items()
        ]
        return [Table(rows, ("", "Infidelity, with 1σ"), "Where the error comes from")]

    def figure(self) -> "Figure":
        figure = self.new_figure(10, 3.9)
        left = figure.add_subplot(1, 1 if self.withheld else 2, 1)
        contrast, trains = self.contrast, self.contrast.trains
        plain, undoing = ~trains.jointed, self._undoing()
        left.plot(
            trains.lengths[plain], contrast.fitted[plain], "_-", c=_ORANGE, lw=0.8, label="fit"
        )
        left.plot(trains.lengths[~plain], contrast.fitted[~plain], "_", c=_ORANGE, ms=10)
        for own, mark, color, label in (
            (plain, "o", _BLUE, "plain trains"),
            (~plain & ~undoing, "^", _PURPLE, "joints that amplify a tilt"),
            (undoing, "s", _GREEN, "joints that undo slow noise"),
        ):
            if own.any():
                points = trains.lengths[own], contrast.measured[own], contrast.errors[own]
                left.errorbar(*points, fmt=mark, c=color, ms=4, label=label)
        left.set_xscale("symlog", linthresh=1, linscale=0.4)
        left.set(xlabel="repetitions", ylabel="contrast against an ideal gate")
        left.set_xlim(-0.3, 1.5 * self.longest)
        left.legend()
        heading = printable(self.title[:60])
        if not self.withheld:
            self._draw_budget(figure.add_subplot(1, 2, 2))
            full = self._infidelity_text()
            spectral = _with_interval(self.spectral_infidelity, self.spectral_infidelity_interval)
            heading += f"\ninfidelity {full}, spectral {spectral}"
        figure.suptitle(heading, parse_math=False, fontsize=11)
        return figure

    def _draw_budget(self, axes: "Axes") -> None:
        shares, errors = (np.array(list(d.values())) for d in (self.budget, self.budget_error))
        reach = [np.minimum(errors, shares), errors]
        axes.barh(list(CAUSES.values()), shares, xerr=reach, color=_BLUE, ecolor="0.3")
        axes.invert_yaxis()
        axes.ticklabel_format(axis="x", scilimits=(0, 0))
        axes.set_xlabel("share of the infidelity, with 1σ")

    def figures(self) -> dict[str, "Figure"]:
        from analysis.report.plots import draw_histograms

        figures = {"The error along the trains, and its causes": self.figure()}
        figures["Residuals of the fit, in binomial σ"] = self._residuals()
        if self.record is not None:
            figure = figures["Photon counts and thresholds"] = self.new_figure(9, 2.8)
            draw_histograms(figure, self.record)
        return figures

    def details(self) -> list[Section]:
        rotation = [
            (label, f"{angle:+.2e}", f"{self.rotation_error[label]:.0e}")
            for label, angle in self.rotation.items()
        ]
        counts = [
            [label, *map(str, row)]
            for label, row in zip(self.counts.labels, self.counts.counts, strict=True)
        ]
        return [
            Section(
                "Rotation less the target's",
                ["The gate is exp(−i/2 Σ angle · P), over the Pauli products P."],
                [Table(rotation, ("P", "Angle in rad", "1σ"))],
            ),
            Section("Counts", tables=[Table(counts, ["configuration", *self.counts.outcomes])]),
        ][self.withheld :]

    def _undoing(self) -> np.ndarray:
        """Which of the contrast's trains have long parts, or the very joints of one that has."""
        trains = self.contrast.trains
        kinds = trains.rows[:, 1:]
        return (kinds[:, None] == kinds[trains.sparse]).all(axis=2).any(axis=1) | (
            trains.parts == 2
        )

    def _infidelity_text(self) -> str:
        if self.lower_bound:
            low = self.infidelity_interval[0]
            return f"{self.infidelity:.2e}, a lower bound (95%: above {low:.2e})"
        return _with_interval(self.infidelity, self.infidelity_interval)

    def _rotation_text(self) -> str:
        """The terms that stand out of their noise."""
        errors = {label: max(error, 1e-9) for label, error in self.rotation_error.items()}
        clear = [label for label, angle in self.rotation.items() if abs(angle) > 3 * errors[label]]
        clear.sort(key=lambda label: -abs(self.rotation[label]))
        terms = [
            f"{_with_error(self.rotation[label], self.rotation_error[label])} rad about {label}"
            for label in clear[:_LARGEST_ROTATIONS]
        ]
        return ", ".join(terms) or "none beyond 3σ"

    def _residuals(self) -> "Figure":
        figure = self.new_figure(9, 3.2)
        axes = figure.add_subplot()
        lengths = np.unique(np.asarray(self.counts.repeats))
        deviations = residuals(self.counts.counts, np.clip(self.probabilities, 0, 1))
        axes.axhspan(-2, 2, color="0.93")
        for place, length in enumerate(lengths):
            own = deviations[self.counts.repeats == length]
            own = own[:, -1] if own.shape[1] == 2 else own.ravel()
            axes.plot(place + np.linspace(-0.3, 0.3, len(own)), own, "o", color=_BLUE, ms=2.5)
        every = slice(None, None, len(lengths) // 16 + 1)
        axes.set_xticks(np.arange(len(lengths))[every], map(str, lengths[every]))
        axes.set(xlabel="repetitions", ylabel="(measured − fit) / σ")
        return figure


def _with_interval(value: float, interval: Interval) -> str:
    return f"{value:.2e} (95%: {interval[0]:.2e} to {interval[1]:.2e})"


def _as_known(share: float, error: float) -> str:
    """A share to the digit of its 1σ, such as 1.04(3)e-04, or a bound if it is within its noise."""
    if share <= 2 * error:
        return f"below {share + 2 * error:.0e}" if error > _UNFITTED else "not fitted"
    exponent = math.floor(math.log10(share))
    return f"{_with_error(share / 10**exponent, error / 10**exponent)[1:]}e{exponent:03}"


def _with_error(value: float, error: float) -> str:
    """A value with its 1σ in the last digits, such as +0.0157(3)."""
    digits = min(max(-math.floor(math.log10(max(error / 2, 1e-12))), 1), 9)
    return f"{value:+.{digits}f}({error * 10**digits:.0f})"
