"""χ against the wait, the generator behind it, and a test for non-Markovian noise."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr

from analysis.channels.forms import from_transfer, to_transfer
from analysis.dynamics.curves import Curve
from analysis.dynamics.data import Data
from analysis.dynamics.findings import TOO_FEW, Findings
from analysis.dynamics.fitting import Fit, Quantity, Values
from analysis.dynamics.lindblad import (
    FREQUENCIES,
    fit_lindblad,
    generator,
    response,
    spam,
    transfer,
)
from analysis.dynamics.relaxation import DynamicsResult, hertz_text, pairs, time_text
from analysis.dynamics.rivals import Contest
from analysis.errors import InputError
from analysis.mle.uncertainty import Resampler
from analysis.report.page import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLE = "Wait scan"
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
    """χ is given for the waits at which the settings measured so far are complete.

    `chi` is raw. `corrected` and the curves are free of errors in preparation and measurement.
    """

    title: str
    data: Data
    notices: tuple[str, ...]
    waits: np.ndarray  #: (T,)
    chi: np.ndarray  #: (T, 4, 4)
    chi_error: np.ndarray | None  #: of the real and imaginary parts; None without a bootstrap
    curves: Mapping[str, Curve]
    dynamics: Dynamics
    corrected: tuple[np.ndarray, np.ndarray] | None = None  #: as `chi` and `chi_error`
    flaws: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.withheld:
            found = self.dynamics
            tests = Dynamics(markov_p_value=found.markov_p_value, p_value=found.p_value)
            object.__setattr__(self, "dynamics", tests)
            object.__setattr__(self, "corrected", None)

    def values(self) -> dict[str, Any]:
        found = self.dynamics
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
            **_parts(self.chi, self.chi_error),
            "corrected": self.corrected and _parts(*self.corrected),
            **self.data.size(),
        }

    def headline(self) -> list[tuple[str, str]]:
        found = self.dynamics
        rows = [("T1", time_text(found.t1)), ("T2", time_text(found.t2))]
        if found.detuning:
            rows.append(("Laser detuning", hertz_text(found.detuning)))
        if found.markov_p_value is not None:
            verdict = "found" if found.non_markovian else "not found"
            test = f"p = {found.markov_p_value:.2g}; false alarms {FALSE_ALARM_RATE:.0%}"
            rows.append(("Non-Markovian noise", f"{verdict} ({test})"))
        if found.static_noise:
            rows.append(("Quasi-static noise", f"{hertz_text(found.static_noise)} rms"))
        return [*rows, *self.closing_rows(found.p_value)]

    def tables(self) -> list[Table]:
        rows = [(f"H/h along σ{a}/2", hertz_text(h)) for a, h in self.dynamics.hamiltonian.items()]
        rows += [(f"{name} rate", f"{rate:/s}") for name, rate in self.dynamics.rates.items()]
        return [Table(rows, caption="Hamiltonian and rates")] if rows else []

    def figure(self) -> "Figure":
        figure = self.new_figure(9.4, 3.8)
        elements, coherence = figure.subplots(1, 2)
        for index, (key, curve) in enumerate(self.curves.items()):
            curve.draw(coherence if key == "coherence" else elements, color=f"C{index}")
        elements.set(title="χ against time", ylim=(-0.55, 1.1))
        if len(self.waits):
            elements.legend(ncols=2, fontsize=8, loc="lower right")
        coherence.set(title=f"T2: {time_text(self.dynamics.t2)}", ylabel="coherence")
        coherence.set_ylim(np.clip(coherence.get_ylim(), -1.1, 1.1))
        return figure


def analyze_scan(data: Data, samples: int, rng: np.random.Generator) -> ScanResult:
    if data.ions != 1 or data.counts.counts.shape[1] != 2:
        raise InputError("A scan run has one ion and two outcomes, unlike this one.")
    found = Findings(data, samples, rng, "drift, or noise that is neither fast nor quasi-static")
    waits, chi, error = _tomography(data, min(samples, _MOST_RESAMPLES), rng, found.notices)
    dynamics, fit, corrected = Dynamics(), None, None
    if len(waits) < 3:
        found.doubts.append(TOO_FEW)
    else:
        dynamics, fit = _dynamics(found)
    free, changes = _without_spam(data, waits, fit)
    if fit:
        corrected = free, _size(changes.real) + 1j * _size(changes.imag)
    curves = {key: _curve(key, waits, free, changes, fit) for key in _CURVES}
    notices, doubts = tuple(found.notices), tuple(found.doubts)
    return ScanResult(_TITLE, data, notices, waits, chi, error, curves, dynamics, corrected, doubts)


def _without_spam(data: Data, waits: np.ndarray, fit: Fit | None) -> tuple[np.ndarray, np.ndarray]:
    """χ (T, 4, 4), and independent changes of it by 1σ (N, T, 4, 4).

    It is the linear inversion, with the fitted errors of preparation and measurement taken out.
    That is unbiased, where a fit within the physical processes reads low at short waits.
    """
    measured, counts, states, effects = data.measured()
    pairs, shots = response(states, effects[:, 0]), counts.sum(axis=1)
    smooth = (counts[:, 0] + 0.5) / (shots + 1)
    noise = np.sqrt(smooth * (1 - smooth) / shots)
    seen, changes = np.zeros((len(waits), 4, 4)), np.zeros((12, len(waits), 4, 4))
    seen[:, 0, 0] = 1
    for index, wait in enumerate(waits):
        rows = measured == wait
        inverse = np.linalg.pinv(pairs[rows, 4:] * np.sqrt(shots[rows, None])) * np.sqrt(
            shots[rows]
        )
        found = inverse @ (counts[rows, 0] / shots[rows] - pairs[rows, 0])
        seen[index, 1:] = found.reshape(3, 4)
        changes[:, index, 1:] = np.linalg.qr((inverse * noise[rows]).T).R.reshape(12, 3, 4)
    if fit:

        def undone(v: Values, matrices: np.ndarray = seen) -> np.ndarray:
            before, after = spam(v)
            return np.linalg.pinv(after) @ matrices @ np.linalg.pinv(before)

        free, shared = fit.changes(undone)
        return from_transfer(free), from_transfer(np.vstack([undone(fit.values, changes), shared]))
    return from_transfer(seen), from_transfer(changes)


def _size(changes: np.ndarray) -> np.ndarray:
    return np.sqrt((changes**2).sum(axis=0))


def _parts(chi: np.ndarray, error: np.ndarray | None) -> dict[str, Any]:
    return {
        "chi_real": chi.real.tolist(),
        "chi_imag": chi.imag.tolist(),
        "chi_real_error": None if error is None else error.real.tolist(),
        "chi_imag_error": None if error is None else error.imag.tolist(),
    }


def _curve(
    key: str, waits: np.ndarray, chi: np.ndarray, changes: np.ndarray, fit: Fit | None
) -> Curve:
    label, read = _CURVES[key]
    angles = waits * (fit["frequency"] if fit else 0)
    curve = Curve(label, waits, read(chi, angles), _size(read(changes, angles)))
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
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The complete waits (T,), their raw χ (T, 4, 4), and its errors by the bootstrap."""
    waits, stacks = [], []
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
        if not resampler.unconverged > 0.01 * samples:
            waits.append(wait)
            stacks.append(stack)
    if len(waits) < len(planned):
        notices.append(
            f"{len(planned) - len(waits)} waits have no χ, for lack of shots or settings."
        )
    chis = np.array(stacks, complex).reshape(len(waits), 1 + samples, 4, 4)
    again, error = chis[:, 1:], None
    if samples:
        error = again.real.std(axis=1, ddof=1) + 1j * again.imag.std(axis=1, ddof=1)
    return np.array(waits, float), chis[:, 0], error


def _dynamics(found: Findings) -> tuple[Dynamics, Fit]:
    """The values come from the fit that allows for slow noise, whether or not it finds any."""
    waits, counts, states, effects = found.data.measured()
    fits = fit_lindblad(waits, states, effects[:, 0], counts)
    # The Gaussian decay is that of a qubit which turns about z.
    contest = found.judge(Contest(fits.static if fits.axial else fits.markovian))
    fit, general = contest.best, replace(fits.general, widening=contest.best.widening)

    # One test looks for the Gaussian decay that slow noise gives, the other for any misfit.
    gain = max(fits.markovian.cost - fits.static.cost, 0)
    gaussian = float(ndtr(-math.copysign(math.sqrt(gain), fits.static["spread"])))
    (misfit,) = fits.markovian.misfits([np.ones(len(waits), bool)], found.samples, found.rng)
    markov_p_value = min(1.0, 2 * gaussian, 2 * misfit.p_value if misfit else 1.0)
    static_noise = None
    if fits.axial and 2 * gaussian < FALSE_ALARM_RATE:
        static_noise = fit.estimate(lambda v: np.sqrt(v["spread"]) / math.tau)
    if not fits.axial:
        found.notices.append(
            "The evolution is not symmetric about z, as under stray resonant light. T1, T2 and "
            "the rates are those without that rotation; the JSON output has the whole generator."
        )

    t2 = found.time("T2", _inverse_t2, contest, waits.max())
    found.notices += [] if found.doubts else found.unfixed.values()
    # A scan is placed for T2, and the rates say what it knows of T1: no need for a notice.
    t1 = found.time("T1", "decay", contest, waits.max())
    detuning = found.detuning(replace(fits.search, best=fit) if fits.axial else contest)
    hamiltonian = {
        axis: general.estimate(FREQUENCIES[axis]).scaled(-1 / math.tau) for axis in "xy"
    } | ({"z": detuning.scaled(-1)} if detuning else {})
    dynamics = Dynamics(
        detuning=detuning,
        t1=t1,
        t2=t2,
        hamiltonian=hamiltonian,
        rates={name: fit.estimate(rate) for name, rate in _RATES.items()},
        generator=general.propagate(generator) if detuning else None,
        static_noise=static_noise,
        markov_p_value=markov_p_value,
        p_value=found.p_value,
    )
    return dynamics, fit


def _inverse_t2(v: Values) -> np.ndarray:
    """The inverse of the time in which the coherence falls to 1/e."""
    return (v["rate"] + np.sqrt(np.maximum(v["rate"] ** 2 + 2 * v["spread"], 0))) / 2
