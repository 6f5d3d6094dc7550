"""The result of a tomography run, as numbers, text and pictures."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.channels import forms, metrics
from analysis.channels.pauli import pauli_labels
from analysis.data.counts import Counts
from analysis.data.evolution import Error
from analysis.data.record import Record
from analysis.mle.likelihood import linear_inversion
from analysis.output import printable
from analysis.report.page import Section, Table
from analysis.report.result import Result
from analysis.tomography.error_model import ErrorModel
from analysis.tomography.estimate import Estimate
from analysis.tomography.readings import Damping, Rotation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LARGEST_ELEMENTS = 10
READOUT, SPAM = "readout", "preparation and measurement"
_ASSUMPTIONS = {
    READOUT: "The readout correction takes the confusion matrix as exact and as constant.",
    SPAM: (
        "The correction for preparation and measurement takes all error of the identity run to "
        "be theirs, half before the process and half after it, to act on the system alone, and "
        "to be the same in both runs. The corrected error bars include the reference's noise, "
        "and the fidelity's interval also what the ancillas may have added."
    ),
}
_MODELLED = (
    "The correction for preparation and measurement follows the gates that were played, with the "
    "errors below, which were fitted to the reference and are taken to hold for the process. "
    "It also takes out what those errors do to the ancillas during the process, and leaves in what "
    "they do to the system. The corrected error bars include all that the reference leaves open."
)


@dataclass(frozen=True, eq=False)
class TomographyResult(Result):
    """`chi`, `fidelity` and everything derived from them are raw: see `corrected` for the rest."""

    title: str
    notices: tuple[str, ...] = field(repr=False)
    record: Record | None = field(repr=False)
    counts: Counts = field(repr=False)  #: of the configurations that have shots
    target: np.ndarray | None = field(repr=False)
    target_name: str | None
    raw: Estimate
    adjusted: Estimate | None = field(repr=False)  #: `corrected`, even if it is withheld
    corrections: tuple[str, ...]  #: what `corrected` is corrected for
    drift_p_value: float | None
    #: The errors that were fitted to the reference run, if the correction rests on them.
    error_model: ErrorModel | None = field(default=None, repr=False)
    reference_shots: int = 0
    objections: tuple[str, ...] = ()  #: the `doubts`

    def doubts(self) -> tuple[str, ...]:
        return self.objections

    @property
    def corrected(self) -> Estimate | None:
        return self.adjusted if self.ok else None

    @property
    def with_spam(self) -> bool:
        """Whether no reference has taken the errors of preparation and measurement out."""
        return SPAM not in self.corrections

    @property
    def leading(self) -> Estimate:
        """The estimate that every output leads with: the corrected one, unless `with_spam`."""
        return self.raw if self.with_spam or self.adjusted is None else self.adjusted

    @property
    def chi(self) -> np.ndarray:
        return self.raw.chi

    @property
    def fidelity(self) -> float | None:
        """None without a target, and NaN if the result is withheld."""
        return self.raw.fidelity if self.ok else math.nan

    @property
    def fidelity_interval(self) -> tuple[float, float] | None:
        return self.raw.fidelity_interval if self.ok else None

    @property
    def fidelity_error(self) -> float | None:
        return self.raw.fidelity_error if self.ok else None

    @property
    def chi_error(self) -> np.ndarray | None:
        return self.raw.chi_error

    @property
    def log_likelihood(self) -> float:
        return self.raw.log_likelihood

    @property
    def p_value(self) -> float:
        return self.raw.p_value

    @property
    def qubits(self) -> int:
        return self.counts.design.qubits

    @property
    def average_gate_fidelity(self) -> float | None:
        return self.raw.average_gate_fidelity if self.ok else None

    @property
    def nearest_unitary(self) -> Rotation:
        return self.raw.nearest_unitary

    @property
    def damping(self) -> Damping | None:
        return self.raw.damping if self.ok else None

    @property
    def generator(self) -> metrics.Generator | None:
        return self.raw.generator

    def linear_inversion(self) -> np.ndarray:
        """χ from Eq. (2): unbiased, but not always positive."""
        return linear_inversion(self.counts.design, self.counts.counts)

    def kraus(self) -> list[np.ndarray]:
        return self.raw.kraus()

    def choi(self) -> np.ndarray:
        return self.raw.choi()

    def transfer_matrix(self) -> np.ndarray:
        return self.raw.transfer_matrix()

    def to_qiskit(self) -> Any:
        return self.raw.to_qiskit()

    def to_qutip(self) -> Any:
        return self.raw.to_qutip()

    def values(self) -> dict[str, Any]:
        return self.raw.summary() | {
            "configurations": len(self.counts.labels),
            "shots": int(self.counts.shots.sum()),
            "reference_shots": self.reference_shots,
            "qubits": self.qubits,
            "basis": pauli_labels(self.qubits),
            "target": self.target_name,
            "bootstrap": len(self.raw.resamples),
            "drift_p_value": self.drift_p_value,
            "corrections": list(self.corrections),
            "corrected": self.corrected and self.corrected.summary(),
            "error_model": self.error_model and self.error_model.summary(),
        }

    def headline(self) -> list[tuple[str, str]]:
        leading, rows = self.leading, self._fidelity_rows()
        spam = " with SPAM" * self.with_spam
        if leading.average_gate_fidelity is not None:
            rows.append((f"Average gate fidelity{spam}", f"{leading.average_gate_fidelity:.4f}"))
        if found := leading.damping:
            text = _uncertain(found.probability, found.probability_error)
            rows.append((f"{found.kind.capitalize()} damping{spam}", f"probability {text}"))
        else:
            rows.append((f"Nearest unitary{spam}", _rotation(leading.nearest_unitary)))
        if self.error_model:
            rows.append(("Error model", _model_row(self.error_model)))
        configurations, outcomes = self.counts.counts.shape
        spare = configurations * (outcomes - 1) > self.counts.design.slopes.shape[1]
        scope = "" if spare else " (this design can test positivity only)"
        rows.append(("Goodness of fit", f"p = {leading.p_value:.2g}{scope}"))
        if self.drift_p_value is not None:
            rows.append(("Drift test", f"p = {self.drift_p_value:.2g}"))
        shots = f"{self.counts.shots.sum()} in {configurations} configuration"
        shots += "s" * (configurations > 1)
        shots += f", and {self.reference_shots} of the reference" * bool(self.reference_shots)
        resamples = len(self.raw.resamples)
        bars = f"{resamples} resamples" if resamples else "not computed"
        return [*rows, ("Shots", shots), ("Error bars", bars)]

    def tables(self) -> list[Table]:
        return self._chi_tables(self.leading)

    def figure(self) -> "Figure":
        return self._picture(self.leading)

    def figures(self) -> dict[str, "Figure"]:
        from analysis.report.plots import draw_histograms, draw_residuals

        caption = "χ as measured (solid) and as intended (outline)"
        if self.target is None:
            caption = "χ as measured"
        elif self.qubits == 2:
            caption = "χ as measured, and its distance from the target"
        figures = {caption: self.figure()}
        figure = figures["Residuals of the fit, in binomial σ"] = self.new_figure(9, 3.2)
        draw_residuals(figure.add_subplot(), self.counts, self.leading.probabilities)
        if self.record is not None:
            figure = figures["Photon counts and thresholds"] = self.new_figure(9, 2.8)
            draw_histograms(figure, self.record)
        return figures

    def details(self) -> list[Section]:
        sections = []
        if self.adjusted:
            other = self.adjusted if self.with_spam else self.raw
            tables, assumptions = self._chi_tables(other), map(_ASSUMPTIONS.get, self.corrections)
            texts = [_MODELLED] if self.error_model else list(filter(None, assumptions))
            if self.error_model:
                tables.insert(0, _model_table(self.error_model))
            picture = {f"χ {self._state(other)}": self._picture(other)}
            sections.append(Section("Corrections", texts, tables, picture))
        labels = pauli_labels(self.qubits)
        transfer = [
            [label, *(f"{value:z.3f}" for value in row)]
            for label, row in zip(labels, self.leading.transfer_matrix(), strict=True)
        ]
        counts = [
            [label, *map(str, row)]
            for label, row in zip(self.counts.labels, self.counts.counts, strict=True)
        ]
        return [
            *sections,
            self._generator_section(),
            Section("Pauli transfer matrix", tables=[Table(transfer, ["out \\ in", *labels])]),
            Section("Counts", tables=[Table(counts, ["configuration", *self.counts.outcomes])]),
        ]

    def _state(self, estimate: Estimate) -> str:
        if estimate is self.raw:
            return "with SPAM"
        return "corrected for readout alone" if self.with_spam else "corrected for SPAM"

    def _fidelity_rows(self) -> list[tuple[str, str]]:
        if self.target is None:
            return [("Target", "none given")]
        rows = [("Process fidelity with SPAM", _fidelity(self.raw))]
        if self.adjusted and self.with_spam:
            rows.append(("Corrected for readout alone", _fidelity(self.adjusted)))
        elif self.adjusted:
            rows.insert(0, ("Process fidelity", f"{_fidelity(self.adjusted)}, corrected for SPAM"))
        return [("Target", str(self.target_name)), *rows]

    def _picture(self, estimate: Estimate) -> "Figure":
        from analysis.report.plots import draw_process

        figure = self.new_figure(11, 3.9)
        draw_process(figure, estimate.chi, self.target)
        heading = f"{printable(self.title[:60])}, {self._state(estimate)}"
        if self.target is not None and not self.withheld:
            heading += f": F = {_fidelity(estimate)}"
        figure.suptitle(heading, parse_math=False)
        return figure

    def _chi_tables(self, estimate: Estimate) -> list[Table]:
        name = f"χ, {self._state(estimate)}"
        if self.qubits == 1:
            return [_chi_table(estimate, part, name) for part in ("Re", "Im")]
        labels, aims = pauli_labels(self.qubits), [] if self.target is None else [self.target]
        size = np.triu(np.abs([estimate.chi, *aims]).max(axis=0))
        order = np.argsort(-size, axis=None)[:_LARGEST_ELEMENTS]
        rows = [
            [
                f"{labels[m]}, {labels[n]}",
                *(_element(estimate, part, m, n) for part in ("Re", "Im")),
                *(f"{aim[m, n].real:z.3f} {aim[m, n].imag:+z.3f}i" for aim in aims),
            ]
            for m, n in zip(*np.unravel_index(order, size.shape), strict=True)
        ]
        header = ["", "Re", "Im", *["target"] * len(aims)]
        return [Table(rows, header, f"The largest elements of {name}")]

    def _generator_section(self) -> Section:
        generator = self.leading.generator
        if generator is None:
            return Section("Generator", ["No Lindblad equation gives this process."])
        rows = [
            ("Hamiltonian × duration", _terms(generator.hamiltonian)),
            ("Rates × duration", ", ".join(f"{rate:z.4f}" for rate in generator.rates)),
        ]
        text = "The constant Lindblad equation that would give this process."
        if not generator.simultaneous:
            text = (
                "The rotation is too close to π for a constant Lindblad equation to be found. "
                "These give the process if the Hamiltonian acts first and the rates after it."
            )
        return Section("Generator", [text], [Table(rows)])


def _fidelity(estimate: Estimate) -> str:
    if estimate.fidelity_interval is None:
        return f"{estimate.fidelity:.4f}"
    low, high = estimate.fidelity_interval
    digits = max(4, 1 - math.floor(math.log10(max(high - low, 1e-9))))
    return f"{estimate.fidelity:.{digits}f} (95%: {low:.{digits}f} to {high:.{digits}f})"


def _rotation(unitary: Rotation) -> str:
    error = None if unitary.angle_error is None else unitary.angle_error / math.pi
    text = f"{_uncertain(unitary.angle / math.pi, error)} π about {_terms(unitary.axis)}"
    if unitary.axis_error is not None:
        text += f" ± {unitary.axis_error:.3f}"
    return text


def _model_row(model: ErrorModel) -> str:
    """Its test, and the errors that the reference shows clearly."""
    clear = [
        f"{error.name} {_rough(value)} {error.unit}".strip()
        for error, value, sigma in zip(model.errors, model.values, model.uncertainties, strict=True)
        if abs(value) > 2 * sigma
    ]
    return "; ".join([f"fits the reference with p = {model.p_value:.2g}", *clear[:4]])


def _model_table(model: ErrorModel) -> Table:
    rows = [
        [error.name, _rough(value), _rough(sigma), error.unit, _prior(error)]
        for error, value, sigma in zip(model.errors, model.values, model.uncertainties, strict=True)
    ]
    header = ["", "value", "1σ", "unit", "known beforehand"]
    return Table(rows, header, "Errors fitted to the reference")


def _prior(error: Error) -> str:
    source = "measured" if error.measured else "assumed"
    return f"{_rough(error.expected)} ± {_rough(error.scale)}, {source}"


def _rough(value: float) -> str:
    """Two digits, with 400 written as such."""
    return f"{float(f'{value:.2g}'):zg}"


def _chi_table(estimate: Estimate, part: str, name: str) -> Table:
    labels = pauli_labels(forms.qubits_of(estimate.chi))
    rows = [
        [label, *(_element(estimate, part, m, n) for n in range(len(labels)))]
        for m, label in enumerate(labels)
    ]
    return Table(rows, ["", *labels], f"{part} {name}")


def _element(estimate: Estimate, part: str, m: int, n: int) -> str:
    take = np.real if part == "Re" else np.imag
    errors = None if part == "Im" and m == n else estimate.chi_error
    error = None if errors is None else take(errors[m, n])
    return _uncertain(take(estimate.chi[m, n]), error, " ")


def _uncertain(value: float, error: float | None, sign: str = "") -> str:
    """A value with its 1σ error in the last digits, such as 0.975(6)."""
    if error is None:
        return f"{value:{sign}z.3f}"
    digits = min(max(3, -math.floor(math.log10(max(error / 2, 1e-12)))), 6)
    return f"{value:{sign}z.{digits}f}({error * 10**digits:.0f})"


def _terms(weights: dict[str, float]) -> str:
    """The three largest terms of a sum of Paulis, in the order of the basis."""
    kept = sorted(sorted(weights, key=lambda label: -abs(weights[label]))[:3])
    text = " ".join(f"{weights[label]:+z.3f} {label}" for label in kept)
    return text.removeprefix("+") + " …" * (len(weights) > 3)
