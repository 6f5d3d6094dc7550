"""One maximum-likelihood χ with its errors and its goodness of fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from analysis.checks import fit_p_value
from analysis.counts import Counts
from analysis.likelihood import log_likelihood, maximize_likelihood
from analysis.metrics import process_fidelity
from analysis.uncertainty import Resampler, fidelity_interval


@dataclass(frozen=True, eq=False)
class Estimate:
    """χ in one model of the apparatus. Without a bootstrap the errors are None."""

    chi: np.ndarray
    fidelity: float
    fidelity_interval: tuple[float, float] | None  #: 95%
    fidelity_error: float | None  #: the standard deviation of the bootstrap
    chi_error: np.ndarray | None  #: that of Re χ in the real part, that of Im χ in the imaginary
    log_likelihood: float  #: Σ n ln p
    p_value: float
    converged: bool
    unconverged_resamples: int  #: these stay in the statistics, at their last iterate
    resamples: np.ndarray = field(repr=False)  #: the bootstrap's χ, shape (B, 4ⁿ, 4ⁿ)

    def summary(self) -> dict[str, Any]:
        error = self.chi_error
        return {
            "chi_real": self.chi.real.tolist(),
            "chi_imag": self.chi.imag.tolist(),
            "chi_real_error": None if error is None else error.real.tolist(),
            "chi_imag_error": None if error is None else error.imag.tolist(),
            "fidelity": self.fidelity,
            "fidelity_interval": self.fidelity_interval and list(self.fidelity_interval),
            "fidelity_error": self.fidelity_error,
            "log_likelihood": self.log_likelihood,
            "p_value": self.p_value,
            "converged": self.converged,
            "unconverged_resamples": self.unconverged_resamples,
        }


def estimate(
    counts: Counts, target: np.ndarray, resamples: int, rng: np.random.Generator
) -> Estimate:
    """Fit counts in a complete design, and bootstrap the fit."""
    fit = maximize_likelihood(counts.design, counts.counts[None])
    chi = fit.chi[0]
    resampler = Resampler(counts.design, counts.shots, rng)
    interval = fidelity_error = chi_error = None
    chis, deviances = fit.chi[:0], fit.deviance[:0]
    if resamples:
        refits = resampler.bootstrap(chi, resamples)
        chis, deviances = refits.chi, refits.deviance
        fidelities = process_fidelity(chis, target)
        fidelity_error = float(fidelities.std(ddof=1))
        chi_error = chis.real.std(axis=0, ddof=1) + 1j * chis.imag.std(axis=0, ddof=1)
        interval = fidelity_interval(resampler, counts.counts, fit, target, fidelities)
    return Estimate(
        chi=chi,
        fidelity=float(process_fidelity(chi, target)),
        fidelity_interval=interval,
        fidelity_error=fidelity_error,
        chi_error=chi_error,
        log_likelihood=log_likelihood(counts.counts, counts.design.probabilities(chi)),
        p_value=fit_p_value(counts, float(fit.deviance[0]), deviances),
        converged=bool(fit.converged[0]),
        unconverged_resamples=resampler.unconverged,
        resamples=chis,
    )
