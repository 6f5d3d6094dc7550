"""What a DCRT run assumes, and what its fit says beside T1 and T2."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from analysis.dynamics.data import Data
from analysis.dynamics.findings import LEAST_SHARE, MAX_RELATIVE_ERROR, Findings
from analysis.dynamics.fitting import Fit, Parameter, Quantity, Values
from analysis.dynamics.relaxation import hertz_text, time_text
from analysis.dynamics.rivals import RIVAL_COST, Contest
from analysis.dynamics.rows import BELL, DECAY, GROUND, POOLED, POPULATIONS, RAMSEY
from analysis.dynamics.search import SHAPE_RANGE, Search
from analysis.errors import InputError

CORRELATIONS = {"collective": 1.0, "independent": 0.0}
#: Below this contrast a state need not be entangled at all.
_LEAST_CONTRAST = 0.5


def assumptions(data: Data, dephasing: str | None) -> tuple[str | None, dict[str, Parameter]]:
    """What the user has said of the dephasing and the equilibrium.

    An experiment file with no argument `reference` has the defaults collective and 0, which
    nobody need have chosen.
    """
    arguments = data.record and data.record.settings.get("arguments")
    arguments = arguments if isinstance(arguments, dict) else {}
    chosen = "reference" in arguments
    stated = arguments.get("dephasing", "unknown")
    if dephasing is None and stated != "unknown" and (chosen or stated != "collective"):
        dephasing = stated
    if dephasing not in (None, *CORRELATIONS):
        raise InputError(f"dephasing is {dephasing!r}. Choose collective or independent.")
    population = arguments.get("equilibrium", 0.0)
    if not isinstance(population, int | float) or not 0 <= population <= 1:
        raise InputError(f"equilibrium is {population!r}. Give a population from 0 to 1.")
    if (chosen or population) and not arguments.get("fit_equilibrium", True):
        return dephasing, {"equilibrium": Parameter.fixed(population)}
    above = Parameter(1, width=0.3, centre=1, low=0.5, high=1)
    return dephasing, {"equilibrium": above} if population > 0.5 else {}


def bell_state(search: Search, contest: Contest, found: Findings) -> None:
    def at_zero(v: Values) -> np.ndarray:
        row = search.rows.only(BELL).like_first(np.zeros(1))
        return search.model(v, row) @ np.array([1, 0, -1]) * row.patterns.real

    if not search.rows.has(BELL):
        return
    found.values["contrast"] = contrast = contest.best.estimate(at_zero)
    found.rows.append(("Bell contrast at zero wait", f"{contrast}"))
    if contrast.value + 2 * contrast.error < _LEAST_CONTRAST:
        found.doubts.insert(
            0,
            f"The Bell state's contrast at zero wait is only {contrast}, so the gates or the "
            "laser's detuning are far off. Calibrate, and run again.",
        )
    rate = contest.estimate(
        lambda v: (
            (2 + 2 * v["correlation"]) * (1 - v["shape"]) * v["speed"]
            - v["correlation"] * v["decay"]
        )
    )
    found.values["coherence_rate"] = rate if rate.error < abs(rate.value) else None
    if contest.best["gradient"]:
        gradient = contest.estimate("gradient").scaled(1 / math.tau)
        found.rows.append(("The ions' frequencies differ by", hertz_text(gradient)))


def side_by_side(search: Search, contest: Contest, found: Findings) -> tuple[str, Fit]:
    """How collective the noise is, and the fit in which each method has its own times."""
    correlation = contest.estimate(
        lambda v: v["correlation"] + v["slow_excess"] * np.clip(v["shape"], 0, 1)
    )
    # Every error of the model is in the correlation too, so a million shots cannot show 1.000.
    reach = 3.3 * math.hypot(correlation.error, 0.01)
    agreeing = [name for name, c in CORRELATIONS.items() if abs(correlation.value - c) < reach]
    verdict = agreeing[0] if agreeing else "neither"
    if len(agreeing) == 2 or "T2" in found.unfixed:
        verdict = "undecided"
    found.values["dephasing_found"] = verdict
    words = "partly collective" if verdict == "neither" else verdict
    if verdict != "undecided":
        found.values["dephasing_correlation"] = correlation
        words += f" (correlation {correlation})"

    rows, own = search.rows, Parameter(0, width=3, low=-0.99)
    apart = {"bell_speed": own} | ({"bell_decay": own} if rows.has(DECAY) else {})
    if not rows.has(RAMSEY) and verdict in CORRELATIONS:
        # One ion cannot show the correlation, which the Bell state's own T2 needs.
        apart["correlation"] = Parameter.fixed(CORRELATIONS[verdict])
        apart["slow_excess"] = Parameter.fixed(0)
    fit = _with_shape(contest.best, **apart)
    for key, label, rate, kinds in _METHODS[0 if rows.has(DECAY) else 2 :]:
        estimate, longest = fit.estimate(rate), rows.only(*kinds).waits.max(initial=0)
        if key == "ramsey_t2" and not rows.has(RAMSEY):
            prior = fit.parameters["speed"]  # from the reference
            estimate, longest = Quantity(prior.centre, prior.width), np.inf
        sharp = estimate.error < MAX_RELATIVE_ERROR * estimate.value
        if sharp and estimate.value * longest > LEAST_SHARE and label[:2] not in found.unfixed:
            found.values[key] = estimate.inverse()
            found.rows.append((label, time_text(estimate.inverse())))
    found.rows.insert(0, ("Dephasing found", words))
    return verdict, fit


def _with_shape(fit: Fit, **changes: Parameter) -> Fit:
    return fit.refit(shape=replace(fit.parameters["shape"], **SHAPE_RANGE), **changes)


def _own(rate: str) -> Callable[[Values], np.ndarray]:
    return lambda v: v[rate] * (1 + v[f"bell_{rate}"])


_METHODS = (
    ("bell_t1", "T1 by the Bell state", _own("decay"), (POPULATIONS, BELL, POOLED)),
    ("decay_t1", "T1 by decay", lambda v: v["decay"], (DECAY, GROUND)),
    ("bell_t2", "T2 by the Bell state", _own("speed"), (BELL,)),
    ("ramsey_t2", "T2 by Ramsey", lambda v: v["speed"], (RAMSEY,)),
)


def both_cases(collective: Quantity, independent: Quantity | None, found: Findings) -> None:
    found.values |= {"t2_collective": collective, "t2_independent": independent}
    found.rows[:0] = [
        ("T2 if the noise is collective", time_text(collective)),
        ("T2 if it is independent", time_text(independent)),
    ]
    found.notices.append(
        "A Bell state alone does not show whether both ions see the same noise, and T2 depends on "
        "that. Analyse with --dephasing collective or independent if you know it, or with a Ramsey "
        "run as --reference. The default dcrt measures it."
    )


def on_resonance(contest: Contest, correlation: float | None, found: Findings) -> None:
    """The limit on an unseen detuning at 2σ, and the paper's fit, which assumes that there is
    neither a detuning nor slow noise."""
    best = contest.best
    bend = _with_shape(best).estimate(
        lambda v: (1 + v["correlation"]) * v["shape"] * v["speed"] ** 2
    )
    limit = math.sqrt(max(bend.value, 0) + 2 * bend.error) / math.tau
    found.values["detuning_limit"] = limit
    found.rows.insert(0, ("Laser detuning", f"below {limit:.2g} Hz"))
    if correlation is None:
        return
    held = {"shape": 0.0, "slow_excess": 0.0, "correlation": correlation}
    plain = best.refit(
        speed=replace(best.parameters["speed"], start=best["speed"], width=math.inf),
        **{name: Parameter.fixed(value) for name, value in held.items()},
    )
    if plain.cost < best.cost + RIVAL_COST:
        found.values["t2_on_resonance"] = t2 = plain.estimate("speed").inverse()
        found.rows.insert(1, ("T2 with no detuning or slow noise", time_text(t2)))
