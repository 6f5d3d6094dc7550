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
from analysis.mle.estimate import Estimate
from analysis.mle.likelihood import linear_inversion
from analysis.output import printable
from analysis.report.page import Section, Table
from analysis.report.result import Result
from analysis.tomography.error_model import ErrorModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LARGEST_ELEMENTS = 10
_ASSUMPTIONS = {
    "readout": "The readout correction takes the confusion matrix as exact and as constant.",
    "preparation and measurement": (
        "The correction for preparation and measurement takes all error of the identity run to "
        "be theirs, half before the process and half after it, to act on the system alone, and "
        "to be the same in both runs. The corrected error bars include the reference's noise, "
        "but not errors that an identity run cannot see."
    ),
}
_MODELLED = (
    "The correction for preparation and measurement follows the gates that were played, with the "
    "errors below, which were fitted to the identity run and are taken to hold in both runs. "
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
    target: np.ndarray = field(repr=False)
    target_name: str
    raw: Estimate
    corrected: Estimate | None
    corrections: tuple[str, ...]  #: what `corrected` is corrected for
    drift_p_value: float | None
    #: The errors that were fitted to the reference run, if the correction rests on them.
    error_model: ErrorModel | None = field(default=None, repr=False)

    @property
    def chi(self) -> np.ndarray:
        return self.raw.chi

    @property
    def fidelity(self) -> float:
        return self.raw.fidelity

    @property
    def fidelity_interval(self) -> tuple[float, float] | None:
        return self.raw.fidelity_interval

    @property
    def fidelity_error(self) -> float | None:
        return self.raw.fidelity_error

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
        return self.raw.average_gate_fidelity

    @property
    def nearest_unitary(self) -> metrics.Unitary:
        return self.raw.nearest_unitary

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
        rows = [("Target", self.target_name), ("Process fidelity", _fidelity(self.raw))]
        if self.corrected:
            cause = ", ".join(self.corrections)
            rows.append(("Process fidelity, corrected", f"{_fidelity(self.corrected)}; {cause}"))
        if self.error_model:
            rows.append(("Error model", _model_row(self.error_model)))
        if self.average_gate_fidelity is not None:
            text = f"{self.average_gate_fidelity:.4f}"
            if self.corrected:
                text += f"; corrected {self.corrected.average_gate_fidelity:.4f}"
            rows.append(("Average gate fidelity", text))
        unitary = self.nearest_unitary
        rotation = f"{unitary.angle / math.pi:.3f} π about {_terms(unitary.axis)}"
        rows.append(("Nearest unitary", f"{rotation} (fidelity {unitary.fidelity:.4f})"))
        configurations, outcomes = self.counts.counts.shape
        spare = configurations * (outcomes - 1) > self.counts.design.slopes.shape[1]
        scope = "" if spare else " (this design can test positivity only)"
        rows.append(("Goodness of fit", f"p = {self.raw.p_value:.2g}{scope}"))
        if self.drift_p_value is not None:
            rows.append(("Drift test", f"p = {self.drift_p_value:.2g}"))
        plural = "s" * (configurations > 1)
        rows.append(
            ("Shots", f"{self.counts.shots.sum()} in {configurations} configuration{plural}")
        )
        resamples = len(self.raw.resamples)
        rows.append(("Error bars", f"{resamples} resamples" if resamples else "not computed"))
        return rows

    def tables(self) -> list[Table]:
        if self.qubits == 2:
            return [self._largest_elements()]
        return [_chi_table(self.raw, part, "χ") for part in ("Re", "Im")]

    def figure(self) -> "Figure":
        return self._picture(self.raw, "F")

    def figures(self) -> dict[str, "Figure"]:
        from analysis.report.plots import draw_histograms, draw_residuals

        caption = "χ as measured (solid) and as intended (outline)"
        if self.qubits == 2:
            caption = "χ as measured, and its distance from the target"
        figures = {caption: self.figure()}
        figure = figures["Residuals of the fit, in binomial σ"] = self.new_figure(9, 3.2)
        draw_residuals(figure.add_subplot(), self.counts, self.chi)
        if self.record is not None:
            figure = figures["Photon counts and thresholds"] = self.new_figure(9, 2.8)
            draw_histograms(figure, self.record)
        return figures

    def details(self) -> list[Section]:
        sections = []
        if self.corrected:
            tables = [_chi_table(self.corrected, part, "χ, corrected") for part in ("Re", "Im")]
            assumptions = [_ASSUMPTIONS[name] for name in self.corrections]
            if self.error_model:
                assumptions = [_MODELLED]
                tables.append(_model_table(self.error_model))
            picture = {"χ as corrected": self._picture(self.corrected, "corrected F")}
            sections.append(Section("Corrections", assumptions, tables, picture))
        labels = pauli_labels(self.qubits)
        transfer = [
            [label, *(f"{value:z.3f}" for value in row)]
            for label, row in zip(labels, self.transfer_matrix(), strict=True)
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

    def _picture(self, estimate: Estimate, name: str) -> "Figure":
        from analysis.report.plots import draw_process

        figure = self.new_figure(11, 3.9)
        draw_process(figure, estimate.chi, self.target)
        heading = f"{printable(self.title[:60])}"
        heading += "" if self.withheld else f": {name} = {_fidelity(estimate)}"
        figure.suptitle(heading, parse_math=False)
        return figure

    def _largest_elements(self) -> Table:
        labels = pauli_labels(self.qubits)
        size = np.triu(np.maximum(np.abs(self.chi), np.abs(self.target)))
        order = np.argsort(-size, axis=None)[:_LARGEST_ELEMENTS]
        rows = [
            [
                f"{labels[m]}, {labels[n]}",
                *(_element(self.raw, part, m, n) for part in ("Re", "Im")),
                f"{self.target[m, n].real:z.3f} {self.target[m, n].imag:+z.3f}i",
            ]
            for m, n in zip(*np.unravel_index(order, size.shape), strict=True)
        ]
        return Table(rows, ["", "Re", "Im", "target"], "The largest elements of χ")

    def _generator_section(self) -> Section:
        if self.generator is None:
            return Section("Generator", ["No Lindblad equation gives this process."])
        rows = [
            ("Hamiltonian × duration", _terms(self.generator.hamiltonian)),
            ("Rates × duration", ", ".join(f"{rate:z.4f}" for rate in self.generator.rates)),
        ]
        text = "The constant Lindblad equation that would give this process."
        if not self.generator.simultaneous:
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
    """A value with its 1σ error in the last digits, such as 0.975(6)."""
    take = np.real if part == "Re" else np.imag
    value = take(estimate.chi[m, n])
    if estimate.chi_error is None or (part == "Im" and m == n):
        return f"{value: z.3f}"
    error = take(estimate.chi_error[m, n])
    digits = min(max(3, -math.floor(math.log10(max(error / 2, 1e-12)))), 6)
    return f"{value: z.{digits}f}({error * 10**digits:.0f})"


def _terms(weights: dict[str, float]) -> str:
    """The three largest terms of a sum of Paulis, in the order of the basis."""
    kept = sorted(sorted(weights, key=lambda label: -abs(weights[label]))[:3])
    text = " ".join(f"{weights[label]:+z.3f} {label}" for label in kept)
    return text.removeprefix("+") + " …" * (len(weights) > 3)
