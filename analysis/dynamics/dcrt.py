"""DCRT: T1 and T2 from one Bell state. docs/relaxation.md explains the model and its outputs."""

import math
from collections.abc import Callable
from dataclasses import astuple
from typing import Any

import numpy as np

from analysis.dynamics.baselines import analyze_ramsey
from analysis.dynamics.bell_decay import PHI_MINUS, PHI_PLUS, PSI, BellDecay
from analysis.dynamics.curves import Curve, mean_score
from analysis.dynamics.data import Data
from analysis.dynamics.fitting import Fit, Parameter, Quantity, Values
from analysis.dynamics.frequency import rank_fits
from analysis.dynamics.relaxation import (
    POOR_FIT,
    TOO_FEW,
    RelaxationResult,
    alias_notices,
    enough,
    fit_notices,
    lifetime,
    pairs,
    time_text,
)
from analysis.errors import InputError

#: 1/T2 of one ion, from the Bell state's rate of decoherence and 1/T1.
_DEPHASING: dict[str, Callable[[Values], np.ndarray]] = {
    "collective": lambda v: (v["rate"] + v["decay"]) / 4,
    "independent": lambda v: v["rate"] / 2,
}
_SPEEDS = {"collective": 4, "independent": 2}
#: The Bell state turns at twice the detuning.
_HERTZ = 1 / (2 * math.tau)
_PHI = np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / math.sqrt(2)
#: Eqs. (3) and (4) as scores of the outcomes Φ+, Φ− and Ψ.
_SIGNALS = {
    "coherence": ("P(Φ+) − P(Φ−)", np.array([1.0, -1.0, 0.0])),
    "population": ("1 − 2 P(Ψ±)", np.array([1.0, 1.0, -1.0])),
}
_EXTRAS = (
    "t2_on_resonance",
    "coherence_rate",
    "equilibrium",
    "contrast",
    "ramsey_t2",
    "dephasing_correlation",
)
_LOW_CONTRAST = 0.8
#: In χ², a little over 3σ.
_WRONG_EQUILIBRIUM = 11.0


def analyze_dcrt(
    data: Data, samples: int, rng: np.random.Generator, reference: Data | None
) -> RelaxationResult:
    dephasing, equilibrium = _assumptions(data)
    waits, counts, bright = _bell_counts(data)
    curves = {
        key: Curve(label, waits, *mean_score(counts, scores))
        for key, (label, scores) in _SIGNALS.items()
    }
    notices = list(data.counts.notices)
    if not enough(waits, counts):
        unknown = _summary(dephasing)
        return RelaxationResult("DCRT", data, (*notices, TOO_FEW), curves, extra_summary=unknown)

    model = BellDecay(waits, counts, bright)
    fit, rivals = _with_equilibrium(*model.fit(equilibrium), notices)
    p_value = fit.p_value(samples, rng)
    contrast = fit.estimate(lambda v: _signal(model, "coherence")(v, np.zeros(1)))
    washed_out = contrast.value + 2 * contrast.error < _LOW_CONTRAST
    if washed_out:
        notices.append(
            f"The contrast at zero wait is only {contrast}: the gates or the laser's detuning are "
            "far off, and a detuning can then pass for decay. Calibrate, and run again."
        )
    notices += fit_notices(fit, p_value, "drift, slow field noise or a large detuning")
    fits, longest = [fit, *rivals], waits.max()

    def coherence_time(model: str, notices: list[str]) -> Quantity | None:
        return lifetime("T2", _DEPHASING[model], fits, _SPEEDS[model] * longest, notices)

    ramsey = verdict = correlation = None
    if reference is not None:
        baseline = analyze_ramsey(reference, samples, rng)
        notices += [f"In the Ramsey run: {notice}" for notice in baseline.notices]
        ramsey = baseline.t2
    t1 = t2 = detuning = limit = resonant = None
    # Without a Bell state and without a model that fits, any number would be made up.
    usable = not (washed_out and p_value is not None and p_value < POOR_FIT)
    if usable:
        t1 = lifetime("T1", lambda v: v["decay"], fits, longest, notices)
        t2 = coherence_time(dephasing, notices)
        detuning, limit = _detuning(fit, rivals, notices)
    if reference is not None:
        verdict, correlation = _compare(fit if t2 else None, ramsey, notices)
        if verdict in _DEPHASING and verdict != dephasing:
            notices.append(
                f"The run was set up for {dephasing} dephasing, but the Ramsey run shows that it "
                f"is {verdict}. T2 allows for that."
            )
            dephasing, t2 = verdict, coherence_time(verdict, notices)
    if t2 and limit is not None:
        resonant = fit.refit(bend=Parameter.fixed(0)).estimate(_DEPHASING[dephasing]).inverse()

    population = fit.estimate("equilibrium")
    summary = _summary(
        dephasing,
        verdict,
        limit if t2 else None,
        t2_on_resonance=resonant,
        coherence_rate=fit.estimate("rate") if t2 else None,
        equilibrium=population,
        contrast=contrast,
        ramsey_t2=ramsey,
        dephasing_correlation=correlation,
    )
    rows = []
    if resonant:
        rows += [("Laser detuning", f"below {limit:.2g} Hz")]
        rows += [("T2 if on resonance", time_text(resonant))]
    rows += [("Dephasing", f"taken as {dephasing}"), ("Contrast at zero wait", f"{contrast}")]
    if population.error:
        rows.append(("Equilibrium population of |0>", f"{population}"))
    if verdict:
        found = f"{verdict} (correlation {correlation})" if correlation else verdict
        rows += [("T2 by Ramsey", time_text(ramsey)), ("Dephasing found", found)]

    fading = min(longest, 6 / fit["rate"]) if t2 else longest
    for key, end in (("coherence", fading), ("population", longest)) if usable else ():
        curves[key] = curves[key].with_fit(fit, _signal(model, key), end, fit["frequency"])
    if t2:
        curves["single_ion"] = Curve("one ion, from DCRT").with_fit(
            fit, lambda v, times: np.exp(-_DEPHASING[dephasing](v) * times), 2.5 * t2.value
        )
    return RelaxationResult(
        "DCRT", data, tuple(notices), curves, t1, t2, detuning, p_value, summary, rows
    )


def _summary(
    dephasing: str, verdict: str | None = None, limit: float | None = None, **found: Quantity | None
) -> dict[str, Any]:
    """The same keys for every run, so that a script need not ask which are there."""
    named = {"dephasing": dephasing, "dephasing_found": verdict, "detuning_limit": limit}
    return named | pairs(**dict.fromkeys(_EXTRAS) | found)


def _signal(model: BellDecay, key: str) -> Callable[[Values, np.ndarray], np.ndarray]:
    return lambda v, times: model.probabilities(v, times) @ _SIGNALS[key][1]


def _assumptions(data: Data) -> tuple[str, Parameter]:
    arguments = data.record and data.record.settings.get("arguments")
    arguments = arguments if isinstance(arguments, dict) else {}
    dephasing = arguments.get("dephasing", "collective")
    population = arguments.get("equilibrium", 0.0)
    if dephasing not in tuple(_DEPHASING):
        raise InputError(f"dephasing is {dephasing!r}. Choose collective or independent.")
    if not isinstance(population, int | float) or not 0 <= population <= 1:
        raise InputError(f"equilibrium is {population!r}. Give a population from 0 to 1.")
    free = arguments.get("fit_equilibrium")
    return dephasing, _free_equilibrium(population) if free else Parameter.fixed(population)


def _free_equilibrium(population: float) -> Parameter:
    """The counts are the same for a0 and 1 − a0, so the fit stays on the side that was given."""
    low, high = (0.0, 0.5) if population <= 0.5 else (0.5, 1.0)
    start = min(max(population, low + 0.1), high - 0.1)
    return Parameter(start, width=0.5, centre=start, low=low, high=high)


def _with_equilibrium(fit: Fit, rivals: list[Fit], notices: list[str]) -> tuple[Fit, list[Fit]]:
    """The fits, with the equilibrium freed if the counts object to the one that was given.

    A wrong equilibrium spoils T1 long before the overall p-value shows it.
    """
    if fit.estimate("equilibrium").error:
        return fit, rivals
    parameter = _free_equilibrium(fit["equilibrium"])
    free = fit.refit(equilibrium=parameter)
    if free.cost > fit.cost - _WRONG_EQUILIBRIUM:
        return fit, rivals
    notices.append(
        f"The counts show an equilibrium population of {free.estimate('equilibrium')} instead of "
        f"{fit['equilibrium']:g}, and T1 allows for that. A decay run measures it directly."
    )
    return rank_fits([free, *(rival.refit(equilibrium=parameter) for rival in rivals)])


def _bell_counts(data: Data) -> tuple[np.ndarray, np.ndarray, int]:
    """The waits with shots, their counts of Φ+, Φ− and Ψ, and which of these is all-bright."""
    problem = InputError("A DCRT run must prepare Φ+ on two ions and make a Bell measurement.")
    design = data.counts.design
    if data.ions != 2 or not np.allclose(design.states, np.outer(_PHI[0], _PHI[0]), atol=1e-6):
        raise problem
    shares = np.einsum("bi,ckij,bj->ckb", _PHI, design.effects, _PHI).real
    if not np.allclose(shares, shares.round(), atol=1e-6) or (shares.sum(axis=2) > 1.5).any():
        raise problem
    classes = np.select([shares[..., 0] > 0.5, shares[..., 1] > 0.5], [PHI_PLUS, PHI_MINUS], PSI)
    if (classes[:, 1:-1] != PSI).any() or (classes != classes[0]).any():
        raise problem
    counts = np.einsum("ck,ckb->cb", data.counts.counts, np.eye(3, dtype=int)[classes])
    used = counts.any(axis=1)
    return data.waits[used], counts[used], int(classes[0, -1])


def _detuning(
    fit: Fit, rivals: list[Fit], notices: list[str]
) -> tuple[Quantity | None, float | None]:
    """The size of a resolved detuning in Hz, or else its upper limit at 2σ."""
    bend = fit.estimate("bend")
    if bend.error:
        if bend.value < -3.5 * bend.error:
            notices.append("The coherence has a slower tail than an exponential, so T2 is rough.")
        return None, _HERTZ * math.sqrt(max(bend.value, 0) + 2 * bend.error)
    detuning = fit.estimate("frequency").scaled(_HERTZ)
    notices.append(
        f"The laser is detuned by {detuning:Hz}, of unknown sign, and T2 allows for that. Slow "
        "field noise can look like a small detuning; a Ramsey run tells them apart."
    )
    notices += alias_notices(fit, rivals, _HERTZ)
    return detuning, None


def _compare(
    fit: Fit | None, ramsey: Quantity | None, notices: list[str]
) -> tuple[str, Quantity | None]:
    """Which dephasing agrees with the Ramsey T2 within 3σ, and the noise's correlation.

    The Bell state decays at 2/T2 + c (2/T2 − 1/T1), where c is the correlation between the
    noise on the two ions: 1 if collective, 0 if independent.
    """
    if fit is None or ramsey is None:
        notices.append("Whether the dephasing is collective needs a T2 from both runs.")
        return "undecided", None
    single, spread = astuple(ramsey.inverse())
    rates = {name: fit.estimate(rate) for name, rate in _DEPHASING.items()}
    agreeing = [
        n for n, r in rates.items() if abs(r.value - single) < 3 * math.hypot(r.error, spread)
    ]
    if len(agreeing) == 2:
        notices.append(
            "These runs cannot tell collective from independent dephasing. Take more shots; "
            "if T2 is near 2 T1, there is no dephasing to tell."
        )
        return "undecided", None

    def correlation(rate: float) -> Quantity:
        return fit.estimate(lambda v: (v["rate"] - 2 * rate) / (2 * rate - v["decay"]))

    middle = correlation(single)
    slope = (correlation(single + 1e-3 * spread).value - middle.value) * 1e3
    found = Quantity(middle.value, math.hypot(middle.error, slope))
    if not agreeing:
        notices.append(
            f"Neither collective nor independent dephasing agrees with the Ramsey run: the noise "
            f"on the two ions has the correlation {found}. Take T2 from the Ramsey run."
        )
        return "neither", found
    return agreeing[0], found
