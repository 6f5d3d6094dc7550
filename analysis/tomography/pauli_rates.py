"""The diagonal of χ from Bell pairs and a Bell measurement: DCQD with one configuration."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from analysis.channels.forms import to_transfer
from analysis.channels.pauli import pauli_labels
from analysis.channels.targets import Target
from analysis.data.counts import Counts
from analysis.data.record import Record
from analysis.errors import InputError
from analysis.report.page import Table
from analysis.report.result import Result
from analysis.tomography.correction import Uncorrectable
from analysis.tomography.measured import Measured, run_and_reference
from analysis.tomography.reference import modelled, require_usable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The 95% quantile of χ² with one degree of freedom, and the tail on each side.
_CRITICAL, _TAIL = 3.841, 0.025
_BISECTIONS = 14
_MAX_ITERATIONS = 5000


class Rates(NamedTuple):
    rates: np.ndarray  #: (4ⁿ,) in the order of `pauli_labels`
    intervals: np.ndarray  #: (4ⁿ, 2), 95%


@dataclass(frozen=True, eq=False)
class PauliResult(Result):
    """`rates` and `intervals` are raw, with the errors of preparation and measurement in them."""

    title: str
    notices: tuple[str, ...]
    record: Record | None
    counts: Counts
    target: np.ndarray | None  #: (4ⁿ,) the diagonal of the intended χ
    raw: Rates | None = None
    adjusted: Rates | None = None  #: `corrected`, even if it is withheld
    reference_shots: int = 0
    objections: tuple[str, ...] = ()  #: the `doubts`

    def doubts(self) -> tuple[str, ...]:
        return self.objections

    @property
    def labels(self) -> list[str]:
        return pauli_labels(self.counts.design.qubits)

    @property
    def rates(self) -> np.ndarray | None:
        return self.raw.rates if self.raw and self.ok else None

    @property
    def intervals(self) -> np.ndarray | None:
        return self.raw.intervals if self.raw and self.ok else None

    @property
    def corrected(self) -> Rates | None:
        return self.adjusted if self.ok else None

    @property
    def with_spam(self) -> bool:
        return self.adjusted is None

    @property
    def leading(self) -> Rates | None:
        """The rates that every output leads with: the corrected ones, unless `with_spam`."""
        return (self.adjusted or self.raw) if self.ok else None

    def values(self) -> dict[str, Any]:
        return {
            "paulis": self.labels,
            **self._values(self.raw),
            "corrected": self.adjusted and self._values(self.adjusted),
            "target_diagonal": None if self.target is None else self.target.tolist(),
            "configurations": len(self.counts.labels),
            "shots": int(self.counts.shots.sum()),
            "reference_shots": self.reference_shots,
        }

    def headline(self) -> list[tuple[str, str]]:
        rows = [("Process fidelity", "not determined")]
        if self.raw and (index := _pauli_target(self.target)) is not None:
            rows = [("Process fidelity with SPAM", _text(self.raw, index))]
            if self.adjusted:
                text = f"{_text(self.adjusted, index)}, corrected for SPAM"
                rows.insert(0, ("Process fidelity", text))
        shots = str(self.counts.shots.sum())
        shots += f", and {self.reference_shots} of the reference" * bool(self.reference_shots)
        return [*rows, ("Configurations", str(len(self.counts.labels))), ("Shots", shots)]

    def tables(self) -> list[Table]:
        columns = {"Pauli": self.labels}
        for name, found in (("corrected for SPAM", self.adjusted), ("with SPAM", self.raw)):
            if found:
                columns[name] = [_text(found, index) for index in range(len(self.labels))]
        if self.target is not None:
            columns["target"] = [f"{aim:z.4f}" for aim in self.target]
        rows = list(zip(*columns.values(), strict=True))
        return [Table(rows, list(columns), "Diagonal of χ")] if self.raw else []

    def figure(self) -> "Figure":
        figure = self.new_figure(4 + 0.3 * len(self.labels), 3.8)
        axes = figure.subplots()
        if self.target is not None:
            axes.bar(self.labels, self.target, fill=False, edgecolor="C1", label="target", zorder=3)
        if found := self.leading:
            errors = np.abs(found.intervals.T - found.rates)
            label = f"{'with' if self.with_spam else 'corrected for'} SPAM, 95% interval"
            axes.bar(self.labels, found.rates, 0.6, yerr=errors, color="C0", label=label)
        axes.set_yscale("symlog", linthresh=0.01, linscale=0.5)
        axes.set(ylim=(0, 1.2), ylabel="diagonal of χ")
        axes.set_yticks([0, 0.01, 0.1, 1], ["0", "0.01", "0.1", "1"])
        if axes.containers:
            figure.legend(loc="outside upper center", ncols=2, frameon=False)
        return figure

    def _values(self, found: Rates | None) -> dict[str, Any]:
        rates, intervals = (array.round(12).tolist() for array in found) if found else (None, None)
        index = _pauli_target(self.target)
        return {
            "chi_diagonal": rates,
            "chi_diagonal_intervals": intervals,
            "fidelity": None if index is None else rates and rates[index],
            "fidelity_interval": None if index is None else intervals and intervals[index],
        }


def analyze_pauli(
    data: Record | Counts, target: Target | None, reference: Record | Counts | None
) -> PauliResult:
    run, baseline, notices = run_and_reference(data, reference, None)
    record, counts = run.record, run.counts
    name, chi = (record.process, record.target) if record else (None, None)
    if target:
        name, chi = target.name, target.chi
    aim = None if chi is None else chi.diagonal().real.round(12)
    if aim is None:
        notices.append("No target was given, so there is no fidelity. Name one with --target.")
    elif _pauli_target(aim) is None:
        notices.append(
            "The target is not a Pauli operator, so the diagonal of χ does not give the fidelity. "
            "For a gate's own error rates, follow it by its inverse."
        )
    title = f"Pauli error rates of {name}" if name else "Pauli error rates"
    shots = int(baseline.counts.shots.sum()) if baseline else 0
    result = PauliResult(title, tuple(notices), record, counts, aim, reference_shots=shots)
    matrix = counts.design.matrix
    response = np.einsum("ckmm->ckm", matrix).real
    if not np.allclose(np.abs(matrix).sum(axis=(2, 3)), response.sum(axis=2), atol=1e-6):
        raise InputError(
            "These counts depend on more than the diagonal of χ. The one-configuration mode "
            "needs Bell pairs and the default Bell measurement."
        )
    used = counts.shots > 0
    response = np.maximum(response[used].reshape(-1, response.shape[-1]), 0)
    if not used.any() or np.linalg.matrix_rank(response, tol=1e-6) < response.shape[1]:
        cause = "The configurations that have shots do not fix the diagonal of χ."
        return replace(result, objections=(cause,))
    raw = Rates(*(array.round(12) for array in _estimate(response, counts.counts[used].ravel())))
    try:
        adjusted = _corrected(run, baseline, raw) if baseline else None
    except Uncorrectable as error:
        return replace(result, raw=raw, objections=(str(error),))
    return replace(result, raw=raw, adjusted=adjusted)


def _pauli_target(diagonal: np.ndarray | None) -> int | None:
    return int(diagonal.argmax()) if diagonal is not None and diagonal.max() > 1 - 1e-9 else None


def _text(found: Rates, index: int) -> str:
    return "{:.4f} (95%: {:.4f} to {:.4f})".format(found.rates[index], *found.intervals[index])


def _corrected(run: Measured, reference: Measured, raw: Rates) -> Rates:
    """The rates by linear inversion in the error model, which is unbiased.

    Their intervals add, in squares, the raw ones and what the reference leaves open. That includes
    the rest of χ, which a coherent error of the gates lets into the counts: it is taken as large as
    the rates allow, with random phases.
    """
    require_usable(reference)
    if (found := modelled(run, reference)) is None:
        raise Uncorrectable(
            "As a table or a file of format 1 or 2, the run does not say how its gates respond to "
            "errors, so a reference cannot correct its Pauli error rates. Leave the reference out."
        )
    model, counts, size = found.model, run.taken().counts, len(raw.rates)
    response, slopes = (a.reshape(*a.shape[:-3], -1, size**2) for a in model.responses(found.run))
    paulis = _coordinates(np.eye(size))
    inverse = np.linalg.pinv(response @ paulis.T)
    rates = np.clip(inverse @ (counts.counts / counts.shots[:, None]).ravel(), 0, 1)
    others = np.arange(size) != rates.argmax()
    rates[others] *= (1 - rates.max()) / max(rates[others].sum(), 1e-300)

    phases = np.random.default_rng(0).uniform(size=(len(model.draws), size))
    processes = _coordinates(np.sqrt(rates) * np.exp(2j * np.pi * phases))
    seen = np.einsum("de,ekd->dk", model.draws - model.values, slopes @ processes.T)
    misses = (seen + processes @ response.T) @ inverse.T - rates
    ideal = np.linalg.pinv(counts.design.response.reshape(response.shape) @ paulis.T)
    gain = np.linalg.norm(inverse, axis=1) / np.linalg.norm(ideal, axis=1)
    own = (gain[:, None] * (raw.intervals - raw.rates[:, None])) ** 2
    reach = np.sqrt(own + _CRITICAL * np.mean(misses**2, axis=0)[:, None]) * model.misfit.widening
    return Rates(rates, np.clip(rates[:, None] + reach * (-1, 1), 0, 1))


def _coordinates(vectors: np.ndarray) -> np.ndarray:
    """Those that `Design.response` acts on, of χ = v v† for each row v."""
    transfer = to_transfer(vectors[:, :, None] * vectors[:, None].conj())
    return transfer.reshape(len(vectors), -1) / np.sqrt(vectors.shape[1])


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
