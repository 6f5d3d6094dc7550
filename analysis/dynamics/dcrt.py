"""DCRT: T1 and T2 from one Bell state. docs/relaxation.md explains the model and its outputs."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from analysis.dynamics.bell_decay import PHI_MINUS, PHI_PLUS, PSI, BellDecay
from analysis.dynamics.correlation import CORRELATIONS, compare
from analysis.dynamics.curves import Curve, mean_score
from analysis.dynamics.data import Data
from analysis.dynamics.fitting import Fit, Parameter, Quantity, Values
from analysis.dynamics.frequency import RIVAL_COST, rank_fits
from analysis.dynamics.ramsey import fit_ramsey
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
from analysis.dynamics.shapes import Shape, inverse_time, resolved, shape_summary
from analysis.errors import InputError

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
_OBJECTION = 11.0


def analyze_dcrt(
    data: Data, samples: int, rng: np.random.Generator, reference: Data | None
) -> RelaxationResult:
    dephasing, equilibrium = _assumptions(data)
    rows_measured = every_wait, every_count, _, direct = _bell_counts(data)
    waits, counts = every_wait[~direct], every_count[~direct]
    curves = {
        key: Curve(label, waits, *mean_score(counts, scores))
        for key, (label, scores) in _SIGNALS.items()
    }
    notices = list(data.counts.notices)
    if not enough(waits, counts):
        unknown = _summary(dephasing)
        return RelaxationResult("DCRT", data, (*notices, TOO_FEW), curves, extra_summary=unknown)

    model = BellDecay(*rows_measured, _detection_time(data))
    fit, rivals = _with_late_flips(*model.fit(equilibrium), notices)
    ramsey = single = verdict = correlation = None
    compared: list[str] = []
    if reference is not None:
        baseline, single = fit_ramsey(reference, samples, rng)
        new = (notice for notice in baseline.notices if notice not in data.counts.notices)
        notices += [f"In the Ramsey run: {notice}" for notice in new]
        ramsey = baseline.t2
    if single and resolved(fit, inverse_time):
        verdict, correlation = compare(fit, single, compared)
        if verdict in CORRELATIONS and verdict != dephasing:
            compared.append(
                f"The run was set up for {dephasing} dephasing, but the Ramsey run shows that it "
                f"is {verdict}. T2 allows for that."
            )
            dephasing = verdict
    fit, slow, doubts = _explained(fit, single, dephasing)
    p_value = fit.p_value(samples, rng)
    contrast = fit.estimate(lambda v: _signal(model, "coherence")(v, np.zeros(1)))
    washed_out = contrast.value + 2 * contrast.error < _LOW_CONTRAST
    if washed_out:
        notices.append(
            f"The contrast at zero wait is only {contrast}: the gates or the laser's detuning are "
            "far off, and a detuning can then pass for decay. Calibrate, and run again."
        )
    suspects = "drift, a large detuning, a field that jumps, or waits far beyond T1"
    notices += fit_notices(fit, p_value, suspects)
    fits, longest = [fit, *rivals], waits.max()

    t1 = t2 = detuning = limit = resonant = None
    found_shape = Shape(fit, partial(_one_ion, dephasing), slow, p_value)
    # Without a Bell state and without a model that fits, any number would be made up.
    misfit = p_value is not None and p_value < POOR_FIT
    usable = not (washed_out and misfit)
    if usable:
        # A model that does not fit cannot say why it finds no T1.
        t1 = lifetime("T1", lambda v: v["decay"], fits, longest, [] if misfit else notices)
        speed = 2 + 2 * CORRELATIONS[dephasing]
        t2 = lifetime("T2", found_shape.inverse_t2, fits, speed * longest, notices)
        detuning, limit = _detuning(fit, rivals, notices)
    if reference is not None and not (t2 and verdict):
        verdict, correlation = "undecided", None
        compared = ["Whether the dephasing is collective needs a T2 from both runs."]
    notices += compared
    shape = found_shape if t2 else None
    if shape:
        notices += [*shape.notices(), *doubts]
        if limit is not None and not slow:
            plain = fit.refit(spread=Parameter.fixed(0), bend=Parameter.fixed(0))
            resonant = plain.estimate(shape.inverse_t2).inverse()

    population = fit.estimate("equilibrium")
    summary = _summary(
        dephasing,
        verdict,
        limit if t2 else None,
        shape,
        t2_on_resonance=resonant,
        coherence_rate=fit.estimate("rate") if t2 else None,
        equilibrium=population,
        contrast=contrast,
        ramsey_t2=ramsey,
        dephasing_correlation=correlation,
    )
    rows = shape.rows() if shape else []
    if resonant and limit:
        noise = limit * math.sqrt(2 / (1 + CORRELATIONS[dephasing]))
        rows += [("Slow field noise", f"below {noise:.2g} Hz rms, and left out of T2")]
        rows += [("Laser detuning", f"below {limit:.2g} Hz")]
        rows += [("T2 if on resonance", time_text(resonant))]
    rows += [("Dephasing", f"taken as {dephasing}"), ("Contrast at zero wait", f"{contrast}")]
    if population.error:
        rows.append(("Equilibrium population of |0>", f"{population}"))
    if verdict:
        found = f"{verdict} (correlation {correlation})" if correlation else verdict
        rows += [("T2 by Ramsey", time_text(ramsey)), ("Dephasing found", found)]

    faded = longest
    if t2:
        faded = min(longest, 6 / (fit["rate"] + math.sqrt(2 * max(fit["spread"], 0))))
    for key, end in (("coherence", faded), ("population", longest)) if usable else ():
        curves[key] = curves[key].with_fit(fit, _signal(model, key), end, fit["frequency"])
    if t2 and shape:
        single_ion = Curve("one ion, from DCRT")
        curves["single_ion"] = single_ion.with_fit(fit, shape.coherence, 2.5 * t2.value)
    return RelaxationResult(
        "DCRT", data, tuple(notices), curves, t1, t2, detuning, p_value, summary, rows
    )


def _summary(
    dephasing: str,
    verdict: str | None = None,
    limit: float | None = None,
    shape: Shape | None = None,
    **found: Quantity | None,
) -> dict[str, Any]:
    """The same keys for every run, so that a script need not ask which are there."""
    named = {"dephasing": dephasing, "dephasing_found": verdict, "detuning_limit": limit}
    return named | shape_summary(shape) | pairs(**dict.fromkeys(_EXTRAS) | found)


def _one_ion(dephasing: str, v: Values) -> Values:
    """The decay of one ion's coherence, from the Bell state's."""
    c = CORRELATIONS[dephasing]
    return {"rate": (v["rate"] + c * v["decay"]) / (2 + 2 * c), "spread": v["spread"] / (2 + 2 * c)}


def _signal(model: BellDecay, key: str) -> Callable[[Values, np.ndarray], np.ndarray]:
    return lambda v, times: model.probabilities(v, times) @ _SIGNALS[key][1]


def _assumptions(data: Data) -> tuple[str, Parameter]:
    arguments = data.record and data.record.settings.get("arguments")
    arguments = arguments if isinstance(arguments, dict) else {}
    dephasing = arguments.get("dephasing", "collective")
    population = arguments.get("equilibrium", 0.0)
    if dephasing not in tuple(CORRELATIONS):
        raise InputError(f"dephasing is {dephasing!r}. Choose collective or independent.")
    if not isinstance(population, int | float) or not 0 <= population <= 1:
        raise InputError(f"equilibrium is {population!r}. Give a population from 0 to 1.")
    free = arguments.get("fit_equilibrium")
    return dephasing, _free_equilibrium(population) if free else Parameter.fixed(population)


def _detection_time(data: Data) -> float | None:
    calibration = data.record and data.record.settings.get("calibration")
    if not (data.record and isinstance(calibration, dict)):
        return None
    seconds = calibration.get(f"{data.record.readout}_time")
    return seconds if isinstance(seconds, float) and 0 < seconds < 1 else None


def _free_equilibrium(population: float) -> Parameter:
    """Bell counts are the same for a0 and 1 − a0, so the fit stays on the side that was given."""
    low, high = (0.0, 0.5) if population <= 0.5 else (0.5, 1.0)
    start = min(max(population, low + 0.1), high - 0.1)
    return Parameter(start, width=0.5, centre=start, low=low, high=high)


def _with_late_flips(fit: Fit, rivals: list[Fit], notices: list[str]) -> tuple[Fit, list[Fit]]:
    """The fits, with another equilibrium or a warming gate if the long waits ask for either.

    Both leave too many ions flipped, and spoil T1 long before the overall p-value shows it.
    """
    scale = fit.parameters["decay"].scale
    causes = {"warming": Parameter(fit["decay"] / 10, scale, low=0)}
    if not fit.estimate("equilibrium").error:
        causes["equilibrium"] = _free_equilibrium(fit["equilibrium"])
    costs = {name: fit.refit(**{name: cause}).cost for name, cause in causes.items()}
    least = min(costs.values())
    if least > fit.cost - _OBJECTION:
        return fit, rivals
    freed = {name: causes[name] for name, cost in costs.items() if cost < least + _OBJECTION / 2}
    best, rivals = rank_fits([each.refit(**freed) for each in (fit, *rivals)])
    found = {
        "equilibrium": f"an equilibrium population of {best.estimate('equilibrium')} instead of "
        f"{fit['equilibrium']:g}",
        "warming": "a last MS gate that fails as the ions heat up, because axial_frequency is off",
    }
    notices.append(
        f"The counts show {', or '.join(found[name] for name in sorted(freed))}, and T1 allows "
        "for that. Set equilibrium if you know it. A decay run needs no MS gate."
    )
    return best, rivals


def _bell_counts(data: Data) -> tuple[np.ndarray, np.ndarray, int, np.ndarray]:
    """The arguments of `BellDecay`, from the configurations that have shots."""
    problem = InputError("A DCRT run must prepare Φ+ on two ions and make a Bell measurement.")
    design, tally = data.counts.design, data.counts.counts
    if data.ions != 2 or not np.allclose(design.states, np.outer(_PHI[0], _PHI[0]), atol=1e-6):
        raise problem
    ends = np.array([np.diag([1, 0, 0, 0]), np.diag([0, 0, 0, 1])])
    direct = np.isclose(design.effects[:, [0, -1]], ends, atol=1e-6).all(axis=(1, 2, 3))
    shares = np.einsum("bi,ckij,bj->ckb", _PHI, design.effects[~direct], _PHI).real
    if not np.allclose(shares, shares.round(), atol=1e-6) or (shares.sum(axis=2) > 1.5).any():
        raise problem
    classes = np.select([shares[..., 0] > 0.5, shares[..., 1] > 0.5], [PHI_PLUS, PHI_MINUS], PSI)
    if direct.all():
        raise problem
    if (classes[:, 1:-1] != PSI).any() or (classes != classes[0]).any():
        raise problem
    counts = tally @ np.eye(3, dtype=int)[classes[0]]
    used = counts.any(axis=1)
    return data.waits[used], counts[used], int(classes[0, -1]), direct[used]


def _explained(fit: Fit, single: Fit | None, dephasing: str) -> tuple[Fit, bool, list[str]]:
    """The fit with a steep decay put down to slow noise or to a small detuning.

    With it come whether there is slow noise, and any doubt of that. `single` is a Ramsey run's
    fit. One ion shows slow noise better than a Bell state does, while its detuning may differ.
    """
    if fit["frequency"]:
        return fit, resolved(fit, "spread"), []
    scale = fit.parameters["rate"].scale ** 2
    bend = Parameter(max(fit["spread"], 0), scale, low=0)
    detuned = fit.refit(spread=Parameter.fixed(0), bend=bend) if fit["spread"] > 0 else fit
    if detuned.cost > fit.cost + RIVAL_COST:
        return fit, True, []
    if single and resolved(single, "spread"):
        known = single.estimate("spread").scaled(2 + 2 * CORRELATIONS[dephasing])
        spread = Parameter(known.value, scale, known.error, known.value, low=known.value / 100)
        joint = fit.refit(spread=spread, bend=replace(bend, start=bend.start / 2))
        if joint.cost < fit.cost + RIVAL_COST:
            return joint, True, ["The size of the slow noise rests on the Ramsey run."]
    rate = detuned.estimate(lambda v: _one_ion(dephasing, v)["rate"])
    if single or not resolved(fit, "spread"):
        return detuned, False, []
    doubt = (
        f"A laser that is {math.sqrt(detuned['bend']) * _HERTZ:.0f} Hz off would give the same "
        f"counts without slow noise, and T2 would then be {time_text(rate.inverse())}. Give a "
        "Ramsey run as the reference, which tells the two apart."
    )
    return fit, True, [doubt] if rate.value > 0 else []


def _detuning(
    fit: Fit, rivals: list[Fit], notices: list[str]
) -> tuple[Quantity | None, float | None]:
    """The size of a resolved detuning in Hz, or else its upper limit at 2σ."""
    detuning = fit.estimate("frequency").scaled(_HERTZ)
    spread = fit.estimate(lambda v: v["spread"] + v["bend"])
    if not detuning.error:
        return None, _HERTZ * math.sqrt(max(spread.value, 0) + 2 * spread.error)
    notices.append(
        f"The laser is detuned by {detuning:Hz}, of unknown sign, and T2 allows for that. Two "
        "frequencies twice as far apart look the same; a Ramsey run tells them from a detuning."
    )
    notices += alias_notices(fit, rivals, _HERTZ)
    return detuning, None
