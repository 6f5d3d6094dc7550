"""χ against the wait, the generator behind it, and a test for non-Markovian noise."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr

from analysis.channels.forms import from_transfer, to_transfer
from analysis.dynamics.curves import Curve
from analysis.dynamics.data import Data
from analysis.dynamics.fitting import Fit, Quantity, Values
from analysis.dynamics.lindblad import FREQUENCIES, fit_lindblad, generator, transfer
from analysis.dynamics.relaxation import (
    TOO_FEW,
    DynamicsResult,
    alias_notices,
    closing_rows,
    fit_notices,
    lifetime,
    pairs,
    time_text,
)
from analysis.mle.uncertainty import Resampler
from analysis.report.page import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: How often Markovian noise is flagged. Each of the two tests gets half of it.
FALSE_ALARM_RATE = 0.01
#: Enough for error bars good to 5%, at each of the waits.
_MOST_RESAMPLES = 200
#: The rates in 1/s of the jumps |1><0|, |0><1| and of pure dephasing, 1/T2 − 1/(2 T1).
_RATES: dict[str, Callable[[Values], np.ndarray]] = {
    "decay": lambda v: (v["decay"] - v["drift_z"]) / 2,
    "excitation": lambda v: (v["decay"] + v["drift_z"]) / 2,
    "dephasing": lambda v: v["rate"] - v["decay"] / 2,
}


def _coherence(chi: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """What is left along the fitted rotation about z. Unlike its size, noise does not bias that."""
    matrix = to_transfer(chi)
    along, across = matrix[..., 1, 1] + matrix[..., 2, 2], matrix[..., 1, 2] - matrix[..., 2, 1]
    return (along * np.cos(angles) + across * np.sin(angles)) / 2


#: Functions of χ and of the angle by which the detuning has turned the qubit.
_Reading = Callable[[np.ndarray, np.ndarray], np.ndarray]
_CURVES: dict[str, tuple[str, _Reading]] = {
    "II": ("χ II", lambda chi, _: chi[..., 0, 0].real),
    "ZZ": ("χ ZZ", lambda chi, _: chi[..., 3, 3].real),
    "IZ": ("Im χ IZ", lambda chi, _: chi[..., 0, 3].imag),
    "XX+YY": ("χ XX + χ YY", lambda chi, _: (chi[..., 1, 1] + chi[..., 2, 2]).real),
    "coherence": ("coherence", _coherence),
}


@dataclass(frozen=True, eq=False)
class Dynamics:
    """What the fit of all waits found, free of errors in preparation and measurement."""

    detuning: Quantity | None = None  #: Hz, laser minus ion
    t1: Quantity | None = None
    t2: Quantity | None = None
    hamiltonian: Mapping[str, Quantity] = field(default_factory=dict)  #: Hz: H/h = Σ value σ/2
    rates: Mapping[str, Quantity] = field(default_factory=dict)  #: 1/s
    generator: tuple[np.ndarray, np.ndarray] | None = None  #: L in 1/s, and its errors
    static_noise: Quantity | None = None  #: Hz rms, if it was found
    markov_p_value: float | None = None
    p_value: float | None = None

    @property
    def non_markovian(self) -> bool | None:
        return None if self.markov_p_value is None else self.markov_p_value < FALSE_ALARM_RATE


@dataclass(frozen=True, eq=False)
class ScanResult(DynamicsResult):
    """χ is raw, and given for the waits at which the settings measured so far are complete."""

    title: str
    data: Data
    notices: tuple[str, ...]
    waits: np.ndarray  #: (T,)
    chi: np.ndarray  #: (T, 4, 4)
    chi_error: np.ndarray | None  #: of the real and imaginary parts; None without a bootstrap
    curves: Mapping[str, Curve]
    dynamics: Dynamics

    def values(self) -> dict[str, Any]:
        found, error = self.dynamics, self.chi_error
        return {
            **pairs(detuning=found.detuning, t1=found.t1, t2=found.t2),
            **_tabulated("hamiltonian", found.hamiltonian),
            **_tabulated("rates", found.rates),
            "generator": found.generator and found.generator[0].tolist(),
            "generator_error": found.generator and found.generator[1].tolist(),
            "non_markovian": found.non_markovian,
            "markov_p_value": found.markov_p_value,
            "false_alarm_rate": FALSE_ALARM_RATE,
            **pairs(static_noise=found.static_noise),
            "p_value": found.p_value,
            "waits": self.waits.tolist(),
            "chi_real": self.chi.real.tolist(),
            "chi_imag": self.chi.imag.tolist(),
            "chi_real_error": None if error is None else error.real.tolist(),
            "chi_imag_error": None if error is None else error.imag.tolist(),
            **self.data.size(),
        }

    def headline(self) -> list[tuple[str, str]]:
        found = self.dynamics
        rows = [("T1", time_text(found.t1)), ("T2", time_text(found.t2))]
        if found.detuning:
            rows.append(("Laser detuning", f"{found.detuning:Hz}"))
        if found.markov_p_value is not None:
            verdict = "found" if found.non_markovian else "not found"
            test = f"p = {found.markov_p_value:.2g}; false alarms {FALSE_ALARM_RATE:.0%}"
            rows.append(("Non-Markovian noise", f"{verdict} ({test})"))
        if found.static_noise:
            rows.append(("Quasi-static noise", f"{found.static_noise:Hz} rms"))
        return [*rows, *closing_rows(self.data, found.p_value)]

    def tables(self) -> list[Table]:
        rows = [(f"H/h along σ{a}/2", f"{h:Hz}") for a, h in self.dynamics.hamiltonian.items()]
        rows += [(f"{name} rate", f"{rate:/s}") for name, rate in self.dynamics.rates.items()]
        return [Table(rows, caption="Hamiltonian and rates")] if rows else []

    def figure(self) -> "Figure":
        figure = self.new_figure(9.4, 3.8)
        elements, coherence = figure.subplots(1, 2)
        for index, (key, curve) in enumerate(self.curves.items()):
            curve.draw(coherence if key == "coherence" else elements, color=f"C{index}")
        elements.set(title="χ against time", ylim=(-0.55, 1.05))
        if len(self.waits):
            elements.legend(ncols=2, fontsize=8, loc="lower right")
        static = self.dynamics.static_noise
        title = (
            f"Quasi-static noise: {static:Hz}" if static else f"T2: {time_text(self.dynamics.t2)}"
        )
        coherence.set(title=title, ylabel="coherence")
        coherence.set_ylim(np.clip(coherence.get_ylim(), -1.1, 1.1))
        return figure


def analyze_scan(data: Data, samples: int, rng: np.random.Generator) -> ScanResult:
    notices = list(data.counts.notices)
    waits, chi, resampled = _tomography(data, min(samples, _MOST_RESAMPLES), rng, notices)
    dynamics, fit = Dynamics(), None
    if len(waits) < 3:
        notices.append(TOO_FEW)
    else:
        dynamics, fit = _dynamics(data, samples, rng, notices)
    error = None
    if resampled.shape[1]:
        error = resampled.real.std(axis=1, ddof=1) + 1j * resampled.imag.std(axis=1, ddof=1)
    curves = {key: _curve(key, waits, chi, resampled, fit) for key in _CURVES}
    return ScanResult("Wait scan", data, tuple(notices), waits, chi, error, curves, dynamics)


def _curve(
    key: str, waits: np.ndarray, chi: np.ndarray, resampled: np.ndarray, fit: Fit | None
) -> Curve:
    label, read = _CURVES[key]
    angles = waits * (fit["frequency"] if fit else 0)
    errors = np.zeros(len(waits))
    if resampled.shape[1]:
        errors = read(resampled, angles[:, None]).std(axis=1, ddof=1)
    curve = Curve(label, waits, read(chi, angles), errors)
    if fit is None:
        return curve
    # Past a few dozen turns the fringes would only fill the picture.
    turning = math.hypot(*(fit[name] for name in FREQUENCIES.values()))
    if key != "coherence" and turning * waits[-1] > 200:
        return curve
    return curve.with_fit(
        fit, lambda v, t: read(from_transfer(transfer(v, t)), v["frequency"] * t), waits[-1]
    )


def _tabulated(name: str, estimates: Mapping[str, Quantity]) -> dict[str, Any]:
    return {
        name: {key: estimate.value for key, estimate in estimates.items()} or None,
        f"{name}_error": {key: estimate.error for key, estimate in estimates.items()} or None,
    }


def _tomography(
    data: Data, samples: int, rng: np.random.Generator, notices: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The complete waits (T,), their χ (T, 4, 4), and its bootstrap (T, samples, 4, 4)."""
    waits, stacks, failed = [], [], 0
    planned, counts = np.unique(data.waits), data.counts.counts
    for wait in planned:
        chosen = (data.waits == wait) & counts.any(axis=1)
        design = data.counts.design.select(chosen)
        if not (chosen.any() and design.complete):
            continue
        resampler = Resampler(design, counts[chosen].sum(axis=1), rng)
        stack = resampler.fit(counts[chosen][None]).chi
        if samples:
            stack = np.concatenate([stack, resampler.fit(resampler.draw(stack[0], samples)).chi])
        waits.append(wait)
        stacks.append(stack)
        failed += resampler.unconverged
    if len(waits) < len(planned):
        notices.append(f"{len(planned) - len(waits)} waits have no χ, for lack of some settings.")
    if failed:
        notices.append(f"{failed} fits of χ did not converge; their last estimates are used.")
    chis = np.array(stacks, complex).reshape(len(waits), 1 + samples, 4, 4)
    return np.array(waits, float), chis[:, 0], chis[:, 1:]


def _dynamics(
    data: Data, samples: int, rng: np.random.Generator, notices: list[str]
) -> tuple[Dynamics, Fit]:
    waits, counts, states, effects = data.measured()
    fits = fit_lindblad(waits, states, effects[:, 0], counts)

    # One test looks for the Gaussian decay that slow noise gives, the other for any misfit.
    spread = fits.static.estimate("spread")
    gain = max(fits.markovian.cost - fits.static.cost, 0)
    gaussian = float(ndtr(-math.copysign(math.sqrt(gain), spread.value)))
    misfit = fits.markovian.p_value(samples, rng)
    markov_p_value = min(1.0, 2 * gaussian, 1.0 if misfit is None else 2 * misfit)
    fit, p_value, static_noise = fits.markovian, misfit, None
    if 2 * gaussian < FALSE_ALARM_RATE:
        fit, p_value = fits.static, fits.static.p_value(samples, rng)
        static_noise = fit.estimate(lambda v: np.sqrt(v["spread"]) / math.tau)
        notices.append(
            f"The noise is not Markovian: the coherence decays as under quasi-static noise of "
            f"{static_noise:Hz} rms. T2 and the rates are those of the Markovian rest."
        )
    elif markov_p_value < FALSE_ALARM_RATE:
        notices.append("No constant Lindblad equation gives these counts: the noise has a memory.")
    if not fits.axial:
        notices.append(
            "The evolution is not symmetric about z, as under stray resonant light. T1, T2 and "
            "the rates describe only its symmetric part; the JSON output has the whole generator."
        )

    t2 = lifetime("T2", lambda v: v["rate"], [fit], waits.max(), [] if static_noise else notices)
    if static_noise and not t2:
        notices.append("The quasi-static noise hides the Markovian rest, so there is no T2.")
    # A scan is placed for T2, and the rates say what it knows of T1: no need for a warning.
    t1 = lifetime("T1", lambda v: v["decay"], [fit], waits.max(), [])
    notices += alias_notices(fit, fits.rivals, 1 / math.tau)
    notices += fit_notices(fit, p_value, "drift, or noise that is neither fast nor quasi-static")
    hamiltonian = {
        axis: (fit if axis == "z" else fits.general).estimate(name).scaled(-1 / math.tau)
        for axis, name in FREQUENCIES.items()
    }
    dynamics = Dynamics(
        detuning=hamiltonian["z"].scaled(-1),
        t1=t1,
        t2=t2,
        hamiltonian=hamiltonian,
        rates={name: fit.estimate(rate) for name, rate in _RATES.items()},
        generator=fits.general.propagate(generator),
        static_noise=static_noise,
        markov_p_value=markov_p_value,
        p_value=p_value,
    )
    return dynamics, fit
