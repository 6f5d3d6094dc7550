"""The diagonal of χ from Bell pairs and a Bell measurement: DCQD with one configuration."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import betaincinv

from analysis.channels.language import process_chi
from analysis.channels.pauli import pauli_labels
from analysis.dynamics.data import Data
from analysis.dynamics.relaxation import DynamicsResult
from analysis.errors import InputError
from analysis.report.page import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The 95% quantile of χ² with one degree of freedom, and the tail on each side.
_CRITICAL, _TAIL = 3.841, 0.025
_BISECTIONS = 14
_MAX_ITERATIONS = 5000


@dataclass(frozen=True, eq=False)
class PauliResult(DynamicsResult):
    """Raw rates, with the errors of preparation and measurement in them. None without data."""

    title: str
    data: Data
    notices: tuple[str, ...]
    target: np.ndarray  #: (4ⁿ,) the diagonal of the intended χ
    rates: np.ndarray | None = None  #: (4ⁿ,) in the order of `labels`
    intervals: np.ndarray | None = None  #: (4ⁿ, 2), 95%

    @property
    def labels(self) -> list[str]:
        return pauli_labels(self.data.counts.design.qubits)

    def values(self) -> dict[str, Any]:
        rates = None if self.rates is None else self.rates.tolist()
        intervals = None if self.intervals is None else self.intervals.tolist()
        index = _pauli_target(self.target)
        return {
            "paulis": self.labels,
            "chi_diagonal": rates,
            "chi_diagonal_intervals": intervals,
            "target_diagonal": self.target.tolist(),
            "fidelity": None if index is None else rates and rates[index],
            "fidelity_interval": None if index is None else intervals and intervals[index],
            **self.data.size(),
        }

    def headline(self) -> list[tuple[str, str]]:
        summary = self.values()
        fidelity = "not determined"
        if summary["fidelity"] is not None:
            fidelity = f"{summary['fidelity']:.4f}  (95%: {_span(summary['fidelity_interval'])})"
        return [
            ("Process fidelity", fidelity),
            ("Configurations", str(summary["configurations"])),
            ("Shots", str(summary["shots"])),
        ]

    def tables(self) -> list[Table]:
        if self.rates is None or self.intervals is None:
            return []
        columns = zip(self.labels, self.rates, self.intervals, self.target, strict=True)
        rows = [
            (name, f"{rate:.4f}", _span(ends), f"{aim:z.4f}") for name, rate, ends, aim in columns
        ]
        return [Table(rows, ("Pauli", "rate", "95% interval", "target"), "Diagonal of χ")]

    def figure(self) -> "Figure":
        figure = self.new_figure(4 + 0.3 * len(self.labels), 3.8)
        axes = figure.subplots()
        axes.bar(self.labels, self.target, fill=False, edgecolor="C1", label="target", zorder=3)
        if self.rates is not None and self.intervals is not None:
            errors = np.abs(self.intervals.T - self.rates)
            axes.bar(
                self.labels,
                self.rates,
                0.6,
                yerr=errors,
                color="C0",
                label="measured, 95% interval",
            )
        axes.set_yscale("symlog", linthresh=0.01, linscale=0.5)
        axes.set(ylim=(0, 1.2), ylabel="diagonal of χ")
        axes.set_yticks([0, 0.01, 0.1, 1], ["0", "0.01", "0.1", "1"])
        figure.legend(loc="outside upper center", ncols=2, frameon=False)
        return figure


def analyze_pauli(data: Data, target: tuple[str, np.ndarray] | None) -> PauliResult:
    design, record = data.counts.design, data.record
    own = (record.process, record.target) if record else ("identity", None)
    name, chi = target or own
    aim = (process_chi(name, design.qubits) if chi is None else chi).diagonal().real.round(12)
    title, notices = f"Pauli error rates of {name}", list(data.counts.notices)
    matrix = design.matrix
    response = np.einsum("ckmm->ckm", matrix).real
    if not np.allclose(np.abs(matrix).sum(axis=(2, 3)), response.sum(axis=2), atol=1e-6):
        raise InputError(
            "These counts depend on more than the diagonal of χ. The one-configuration mode "
            "needs Bell pairs and the default Bell measurement."
        )
    counts = data.counts.counts
    used = counts.any(axis=1)
    response = np.maximum(response[used].reshape(-1, response.shape[-1]), 0)
    if not used.any() or np.linalg.matrix_rank(response, tol=1e-6) < response.shape[1]:
        notices.append("The configurations that have shots do not fix the diagonal of χ.")
        return PauliResult(title, data, tuple(notices), aim)
    if _pauli_target(aim) is None:
        notices.append(
            "The target is not a Pauli operator, so the diagonal of χ does not give the fidelity. "
            "For a gate's own error rates, follow it by its inverse."
        )
    rates, intervals = _estimate(response, counts[used].ravel())
    return PauliResult(title, data, tuple(notices), aim, rates.round(12), intervals.round(12))


def _pauli_target(diagonal: np.ndarray) -> int | None:
    return int(diagonal.argmax()) if diagonal.max() > 1 - 1e-9 else None


def _span(ends: list[float]) -> str:
    return f"{ends[0]:.4f} to {ends[1]:.4f}"


def _estimate(response: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Maximum likelihood, with intervals from its profile.

    Those are too narrow at a few counts. So they are widened to the Clopper–Pearson interval,
    which is exact for a camera, and which no other readout of as many shots can beat.
    """
    size, shots = response.shape[1], counts.sum()
    response, counts = response[counts > 0], counts[counts > 0]
    uniform = np.full((1, size), 1 / size)
    (rates,), (best,) = _maximize(response, counts, uniform, np.zeros((1, size), bool))

    held = np.tile(np.eye(size, dtype=bool), (2, 1))
    inside, outside = np.tile(rates, 2), np.repeat([0.0, 1.0], size)
    # No rate is known worse than this, and a tight bracket saves bisections.
    reach = 10 * size / np.sqrt(shots)
    outside = np.clip(outside, inside - reach, inside + reach)
    others = np.where(held, 0, rates + 0.1 / shots)
    others /= others.sum(axis=1, keepdims=True)
    for _ in range(_BISECTIONS):
        middle = ((inside + outside) / 2)[:, None]
        start = np.where(held, middle, others * (1 - middle))
        rejected = 2 * (best - _maximize(response, counts, start, held)[1]) > _CRITICAL
        inside, outside = np.where(rejected, [inside, middle[:, 0]], [middle[:, 0], outside])

    hits = rates * shots
    low = betaincinv(np.maximum(hits, 1e-9), shots - hits + 1, _TAIL)
    high = betaincinv(hits + 1, np.maximum(shots - hits, 1e-9), 1 - _TAIL)
    return rates, np.stack([np.minimum(low, inside[:size]), np.maximum(high, inside[size:])], 1)


def _maximize(
    response: np.ndarray, counts: np.ndarray, rates: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Expectation maximisation from each row of `rates`, and the log-likelihoods reached."""
    room = np.where(held, 0, rates).sum(axis=1, keepdims=True)
    reached = np.full(len(rates), -np.inf)
    for _ in range(_MAX_ITERATIONS):
        probabilities = np.maximum(rates @ response.T, 1e-300)
        before, reached = reached, np.log(probabilities) @ counts
        if (reached - before).max() < 1e-5:
            break
        shares = np.where(held, 0, rates * ((counts / probabilities) @ response)) + 1e-200 * ~held
        rates = np.where(held, rates, room * shares / shares.sum(axis=1, keepdims=True))
    return rates, reached
