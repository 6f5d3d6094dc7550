"""One maximum-likelihood χ with its errors and its goodness of fit."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from analysis.channels import forms, metrics
from analysis.data.counts import Counts
from analysis.data.design import Design
from analysis.mle.checks import fit_p_value
from analysis.mle.likelihood import log_likelihood, maximize_likelihood
from analysis.mle.uncertainty import Resampler, fidelity_interval, unbiased_fidelity
from analysis.report.misfit import Misfit
from analysis.tomography.readings import Damping, Rotation, damping, rotation

#: A corrected interval reaches so many of the bootstrap's σ above the fidelity, at the least. The
#: likelihood takes the reference's noise as Gaussian, and so trusts a few rare errors too much.
_REACH = 2.5


@dataclass(frozen=True, eq=False)
class Estimate:
    """χ in one model of the apparatus.

    Without a bootstrap the errors are None, and without a target the fidelities are.
    """

    chi: np.ndarray
    target: np.ndarray | None = field(repr=False)
    fidelity: float | None
    fidelity_interval: tuple[float, float] | None  #: 95%
    fidelity_error: float | None  #: the standard deviation of the bootstrap
    chi_error: np.ndarray | None  #: that of Re χ in the real part, that of Im χ in the imaginary
    log_likelihood: float  #: Σ n ln p
    probabilities: np.ndarray = field(repr=False)
    misfit: Misfit
    widening: float  #: the factor on every error, for a poor fit
    converged: bool
    unconverged_resamples: int  #: these stay in the statistics, at their last iterate
    resamples: np.ndarray = field(repr=False)  #: the bootstrap's χ, shape (B, 4ⁿ, 4ⁿ)

    @property
    def p_value(self) -> float:
        return self.misfit.p_value

    @property
    def average_gate_fidelity(self) -> float | None:
        """None unless the target is unitary."""
        if self.target is None or self.fidelity is None or not metrics.is_unitary(self.target):
            return None
        return metrics.average_gate_fidelity(self.fidelity, forms.qubits_of(self.chi))

    @cached_property
    def nearest_unitary(self) -> Rotation:
        return rotation(self.chi, self.resamples, self.widening)

    @cached_property
    def damping(self) -> Damping | None:
        """None unless the target is an amplitude or a phase damping."""
        return damping(self.chi, self.target, self.resamples, self.widening)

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
                "angle_error": unitary.angle_error,
                "axis": unitary.axis,
                "axis_error": unitary.axis_error,
                "fidelity": unitary.fidelity,
            },
            "damping": self.damping and self.damping._asdict(),
            "generator": generator
            and {
                "hamiltonian": generator.hamiltonian,
                "rates": generator.rates.tolist(),
                "simultaneous": generator.simultaneous,
            },
        }


def estimate(
    counts: Counts,
    target: np.ndarray | None,
    resamples: int,
    rng: np.random.Generator,
    design: Design | None = None,
    nuisance: np.ndarray | None = None,
    widening: float = 1.0,
) -> Estimate:
    """Fit counts in a complete design, and bootstrap the fit.

    :param design: in place of that of the counts, from a correction by a reference. The fidelity is
        then freed of its bias as well, and so lies above that of χ.
    :param nuisance: as in `maximize_likelihood`. With it, the states need not be quite positive.
    :param widening: the least factor on the errors, for a correction that is itself in doubt.
    """
    referenced, design = design is not None, design or counts.design
    fit = maximize_likelihood(design, counts.counts[None], nuisance=nuisance)
    chi, deviance = fit.chi[0], float(fit.deviance[0])
    resampler = Resampler(design, counts.shots, rng, nuisance)
    refits = resampler.bootstrap(chi, resamples) if resamples else fit.take(np.arange(0))
    chis, freedom = refits.chi, counts.counts.size - len(counts.counts)
    p_value = fit_p_value(counts, deviance, refits.deviance)
    misfit = Misfit(deviance, freedom, float(counts.shots.sum()), p_value)
    widening = max(widening, misfit.widening)

    fidelity = interval = fidelity_error = chi_error = None
    if resamples:
        chi_error = widening * (chis.real.std(axis=0, ddof=1) + 1j * chis.imag.std(axis=0, ddof=1))
    if target is not None:
        fidelity = float(metrics.process_fidelity(chi, target))
        if referenced:  # by draws of its own, so that the value does not depend on its error bars
            own = replace(resampler, rng=np.random.default_rng(counts.counts.ravel()))
            fidelity = unbiased_fidelity(own, chi, target)
        if resamples:
            fidelities = metrics.process_fidelity(chis, target)
            fidelity_error = widening * float(fidelities.std(ddof=1))
            low, high = fidelity_interval(resampler, counts.counts, fit, target, fidelities)
            if referenced:
                high = max(high, fidelity + _REACH * float(fidelities.std(ddof=1)))
            interval = (
                max(fidelity - widening * max(fidelity - low, 0), 0.0),
                min(fidelity + widening * max(high - fidelity, 0), 1.0),
            )
    return Estimate(
        chi=chi,
        target=target,
        fidelity=fidelity,
        fidelity_interval=interval,
        fidelity_error=fidelity_error,
        chi_error=chi_error,
        log_likelihood=log_likelihood(counts.counts, fit.probabilities[0]),
        probabilities=fit.probabilities[0],
        misfit=misfit,
        widening=widening,
        converged=bool(fit.converged[0]),
        unconverged_resamples=resampler.unconverged,
        resamples=chis,
    )
