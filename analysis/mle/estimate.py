"""One maximum-likelihood χ with its errors and its goodness of fit."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from analysis.channels import forms, metrics
from analysis.data.counts import Counts
from analysis.data.design import Design
from analysis.mle.checks import fit_p_value
from analysis.mle.likelihood import log_likelihood, maximize_likelihood
from analysis.mle.uncertainty import Blur, Resampler, fidelity_interval


@dataclass(frozen=True, eq=False)
class Estimate:
    """χ in one model of the apparatus. Without a bootstrap the errors are None."""

    chi: np.ndarray
    fidelity: float
    average_gate_fidelity: float | None  #: None unless the target is unitary
    fidelity_interval: tuple[float, float] | None  #: 95%
    fidelity_error: float | None  #: the standard deviation of the bootstrap
    chi_error: np.ndarray | None  #: that of Re χ in the real part, that of Im χ in the imaginary
    log_likelihood: float  #: Σ n ln p
    p_value: float
    converged: bool
    unconverged_resamples: int  #: these stay in the statistics, at their last iterate
    resamples: np.ndarray = field(repr=False)  #: the bootstrap's χ, shape (B, 4ⁿ, 4ⁿ)

    @cached_property
    def nearest_unitary(self) -> metrics.Unitary:
        return metrics.nearest_unitary(self.chi)

    @cached_property
    def generator(self) -> metrics.Generator | None:
        return metrics.generator(self.chi)

    def kraus(self) -> list[np.ndarray]:
        return forms.to_kraus(self.chi)

    def choi(self) -> np.ndarray:
        return forms.to_choi(self.chi)

    def transfer_matrix(self) -> np.ndarray:
        return forms.to_transfer(self.chi)

    def to_qiskit(self) -> Any:
        return forms.to_qiskit(self.chi)

    def to_qutip(self) -> Any:
        return forms.to_qutip(self.chi)

    def summary(self) -> dict[str, Any]:
        error, unitary, generator = self.chi_error, self.nearest_unitary, self.generator
        return {
            "chi_real": self.chi.real.tolist(),
            "chi_imag": self.chi.imag.tolist(),
            "chi_real_error": None if error is None else error.real.tolist(),
            "chi_imag_error": None if error is None else error.imag.tolist(),
            "fidelity": self.fidelity,
            "fidelity_interval": self.fidelity_interval and list(self.fidelity_interval),
            "fidelity_error": self.fidelity_error,
            "average_gate_fidelity": self.average_gate_fidelity,
            "log_likelihood": self.log_likelihood,
            "p_value": self.p_value,
            "converged": self.converged,
            "unconverged_resamples": self.unconverged_resamples,
            "transfer_matrix": self.transfer_matrix().tolist(),
            "nearest_unitary": {
                "angle": unitary.angle,
                "axis": unitary.axis,
                "fidelity": unitary.fidelity,
            },
            "generator": generator
            and {
                "hamiltonian": generator.hamiltonian,
                "rates": generator.rates.tolist(),
                "simultaneous": generator.simultaneous,
            },
        }


def estimate(
    counts: Counts,
    target: np.ndarray,
    resamples: int,
    rng: np.random.Generator,
    blur: Blur | None = None,
    design: Design | None = None,
    nuisance: np.ndarray | None = None,
) -> Estimate:
    """Fit counts in a complete design, and bootstrap the fit.

    `design` replaces that of the counts. With a `nuisance`, as in `maximize_likelihood`, its states
    need not be quite positive.
    """
    design = design or counts.design
    fit = maximize_likelihood(design, counts.counts[None], nuisance=nuisance)
    chi = fit.chi[0]
    fidelity = float(metrics.process_fidelity(chi, target))
    resampler = Resampler(design, counts.shots, rng, blur, nuisance)
    interval = fidelity_error = chi_error = None
    chis, deviances = fit.chi[:0], fit.deviance[:0]
    if resamples:
        refits = resampler.bootstrap(chi, resamples)
        chis, deviances = refits.chi, refits.deviance
        fidelities = metrics.process_fidelity(chis, target)
        fidelity_error = float(fidelities.std(ddof=1))
        chi_error = chis.real.std(axis=0, ddof=1) + 1j * chis.imag.std(axis=0, ddof=1)
        interval = fidelity_interval(resampler, counts.counts, fit, target, fidelities)
    return Estimate(
        chi=chi,
        fidelity=fidelity,
        average_gate_fidelity=metrics.average_gate_fidelity(fidelity, design.qubits)
        if metrics.is_unitary(target)
        else None,
        fidelity_interval=interval,
        fidelity_error=fidelity_error,
        chi_error=chi_error,
        log_likelihood=log_likelihood(counts.counts, fit.probabilities[0]),
        p_value=fit_p_value(counts, float(fit.deviance[0]), deviances),
        converged=bool(fit.converged[0]),
        unconverged_resamples=resampler.unconverged,
        resamples=chis,
    )
