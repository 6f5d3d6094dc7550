"""T1 and T2 from a decay, Ramsey or DCRT run. docs/relaxation.md explains the outputs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from analysis.dynamics.curves import Curve
from analysis.dynamics.data import Data
from analysis.dynamics.fitting import Fit, Parameter, Quantity, Values
from analysis.dynamics.relaxation import (
    MAX_RELATIVE_ERROR,
    TOO_FEW,
    RelaxationResult,
    detuning_of,
    hertz_text,
    judged,
    lifetime,
    pairs,
    time_text,
)
from analysis.dynamics.rivals import RIVAL_COST, Contest
from analysis.dynamics.rows import BELL, DECAY, GROUND, POOLED, POPULATIONS, RAMSEY, Rows
from analysis.dynamics.search import Search
from analysis.dynamics.signals import signals
from analysis.errors import InputError

CORRELATIONS = {"collective": 1.0, "independent": 0.0}

_TITLES = {"decay": "Decay", "ramsey": "Ramsey", "dcrt": "DCRT"}
_SUSPECTS = {
    "decay": "two rates of decay, drift, or stray 854 nm light that comes and goes",
    "ramsey": "drift, or a field that takes a few distinct values",
    "dcrt": "drift, a field that jumps, or gates that are far off",
}
#: The keys of each kind beside t1, t2 and detuning: plain values, and values with an error.
_SHAPE = ("static_noise", "t2_exponential")
_KEYS = {
    "decay": ((), ("equilibrium",)),
    "ramsey": (("decay_shape",), _SHAPE),
    "dcrt": (
        ("decay_shape", "dephasing", "dephasing_found", "detuning_limit"),
        (
            *(*_SHAPE, "equilibrium", "dephasing_correlation", "contrast", "coherence_rate"),
            *("bell_t1", "decay_t1", "bell_t2", "ramsey_t2"),
            *("t2_collective", "t2_independent", "t2_on_resonance"),
        ),
    ),
}
_SHAPE_WORDS = {
    "exponential": "exponential",
    "gaussian": "Gaussian",
    "mixed": "partly Gaussian",
    "none": "neither exponential nor Gaussian",
}
_MEASURED_CORRELATION = {
    "correlation": Parameter(0.8, width=2, centre=0.5, low=-0.9, high=3),
    "slow_excess": Parameter.near(0, 0.5),
}
#: Below this contrast a state need not be entangled at all.
_LEAST_CONTRAST = 0.5
#: A population that decays with a power of t this far from 1 has no T1.
_MOST_STRETCH = 0.15
_HARDLY_DECAYED = 0.8


@dataclass
class _Findings:
    """What the result will say, as it is gathered."""

    notices: list[str]
    doubts: list[str] = field(default_factory=list)
    unfixed: list[str] = field(default_factory=list)  #: why a time is missing
    values: dict[str, Any] = field(default_factory=dict)
    rows: list[tuple[str, str]] = field(default_factory=list)


def analyze_times(
    data: Data,
    samples: int,
    rng: np.random.Generator,
    reference: Data | None = None,
    dephasing: str | None = None,
) -> RelaxationResult:
    kind, rows, found = data.counts.kind, Rows.of(data), _Findings(list(data.counts.notices))
    dephasing, known = _assumptions(data, dephasing) if kind == "dcrt" else (None, {})
    if len(np.unique(rows.waits)) < 3 or rows.shots.sum() < 30:
        found.doubts.append(TOO_FEW)
        return _result(data, found, curves=signals(kind, rows))
    baseline = None
    if reference is not None:
        if rows.has(RAMSEY):
            raise InputError("This run has Ramsey shots of its own. Leave the reference out.")
        baseline = _baseline(reference, samples, rng)
    measured = bool(baseline) or (kind == "dcrt" and rows.has(RAMSEY))
    if kind == "dcrt":
        assumed = {"correlation": Parameter.fixed(CORRELATIONS[dephasing or "collective"])}
        known |= _MEASURED_CORRELATION | (baseline or {}) if measured else assumed

    search = Search(rows, known)
    contest, p_value = _judged(search, kind, samples, rng, found)
    rows, t1, t2, detuning = search.rows, None, None, None
    if kind != "ramsey":
        contest = _one_rate(contest, found) if rows.has(DECAY) else contest
        t1 = lifetime("T1", "decay", contest, rows.waits.max(), found.unfixed)
        found.values["equilibrium"] = population = contest.estimate("equilibrium")
        found.rows += [("Equilibrium population of |0>", f"{population}")] * bool(t1)
    if kind != "decay":
        t2 = _t2(search, contest, found.unfixed)
        if search.signed or contest.best["frequency"]:
            detuning = detuning_of(contest, data, search.signed, found.notices if t2 else [])
    if kind == "dcrt":
        _bell_state(search, contest, found)
        if measured:
            verdict = _side_by_side(search, contest, baseline, found)
            dephasing = {"undecided": dephasing, "neither": None}.get(verdict, verdict)
        elif t2 and not dephasing:
            other = Search(Rows.of(data), known | {"correlation": Parameter.fixed(0)})
            _both_cases(t2, _t2(other, other.fit().widened(contest.best.widening), []), found)
            t2 = None
        found.values["dephasing"] = dephasing
        found.rows += [("Dephasing", f"{dephasing}, as given")] * bool(dephasing and not measured)
        if t2 and not (search.signed or detuning):
            _on_resonance(contest, CORRELATIONS.get(dephasing or ""), found)
    if t2:
        _shape(contest, found)
    curves = signals(kind, Rows.of(data), search, contest.best, t2)
    if not found.doubts:
        steady = any(map(_hardly_decays, curves.values()))
        fixed = t1 or t2 or steady or found.values.get("t2_collective")
        (found.notices if fixed else found.doubts).extend(found.unfixed)
    return _result(data, found, curves=curves, t1=t1, t2=t2, detuning=detuning, p_value=p_value)


def _hardly_decays(curve: Curve) -> bool:
    """Such a signal gives a bound on its time, which is a result too."""
    errors = np.minimum(curve.fit_errors, curve.errors.max(initial=0) or 1)
    return len(errors) > 0 and bool((curve.fit_values - 2 * errors).min() > _HARDLY_DECAYED)


def _result(data: Data, found: _Findings, **fields: Any) -> RelaxationResult:
    """Every run of a kind has the same keys, so that a script need not ask which are there."""
    kind = data.counts.kind
    plain, measured = ({key: found.values.get(key) for key in keys} for keys in _KEYS[kind])
    return RelaxationResult(
        _TITLES[kind],
        data,
        tuple(found.notices),
        flaws=tuple(found.doubts),
        extra_summary=plain | pairs(**measured),
        extra_rows=found.rows,
        **fields,
    )


def _assumptions(data: Data, dephasing: str | None) -> tuple[str | None, dict[str, Parameter]]:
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


def _baseline(reference: Data, samples: int, rng: np.random.Generator) -> dict[str, Parameter]:
    """What a Ramsey run knows of one ion's decay, as priors. Its detuning may have been another."""
    rows, found = Rows.of(reference), _Findings([])
    if len(np.unique(rows.waits)) >= 3:
        search = Search(rows, {})
        contest, _ = _judged(search, "ramsey", samples, rng, found)
        if _t2(search, contest, found.doubts) and not found.doubts:
            speed, shape = contest.estimate("speed"), contest.estimate("shape")
            return {
                "speed": Parameter(speed.value, speed.value, speed.error, speed.value, low=0),
                "shape": Parameter.near(shape.value, shape.error),
            }
    raise InputError(f"The Ramsey run gives no T2 to compare with. {(*found.doubts, TOO_FEW)[0]}")


def _judged(
    search: Search, kind: str, samples: int, rng: np.random.Generator, found: _Findings
) -> tuple[Contest, float | None]:
    """The rows behind T1 and those behind T2 are also tested apart, or one would hide the other."""
    coherent = np.isin(search.rows.kinds, (RAMSEY, BELL))
    groups = [coherent, ~coherent] if kind == "dcrt" else []
    return judged(search.fit(), groups, samples, rng, _SUSPECTS[kind], found.notices, found.doubts)


def _one_rate(contest: Contest, found: _Findings) -> Contest:
    """A decay of another shape passes the test of the whole fit long after it has moved T1."""
    best = contest.best
    bent = best.refit(stretch=Parameter(0, width=1, low=-0.9, high=3))
    gain = (best.cost - bent.cost) / best.widening**2
    if gain * best.widening > 2 * RIVAL_COST and abs(bent["stretch"]) > _MOST_STRETCH:
        found.doubts.insert(
            0,
            "The decay is not one exponential, so it has no T1: its exponent grows as the wait to "
            f"the power {1 + bent['stretch']:.2f}. Suspect {_SUSPECTS['decay']}.",
        )
    return contest.against((bent, 2 * RIVAL_COST - gain))


def _t2(search: Search, contest: Contest, notices: list[str]) -> Quantity | None:
    best, rows = contest.best, search.rows
    sooner = 1 if rows.has(RAMSEY) else 2 + 2 * best["correlation"]
    longest, why = sooner * rows.only(RAMSEY, BELL).waits.max(initial=0), list[str]()
    t2 = lifetime("T2", "speed", contest, longest, why)
    if not t2 and not search.signed and lifetime("T2", "speed", Contest(best), longest, []):
        why = [
            "A detuned laser and slow field noise fit these counts alike, and give different "
            "values of T2. Ramsey shots at four phases tell them apart, as in the default runs."
        ]
    notices += why
    return t2


def _shape(contest: Contest, found: _Findings) -> None:
    shape, name = contest.estimate("shape"), "exponential"
    if shape.value < -3.5 * shape.error or shape.value > 1.15 + 3 * shape.error:
        name = "none"
    elif shape.value > 3 * shape.error:
        name = "mixed" if 1 - shape.value > max(3 * shape.error, 0.15) else "gaussian"
        found.values["static_noise"] = noise = contest.estimate(
            lambda v: v["speed"] * np.sqrt(2 * np.clip(v["shape"], 0, 1)) / math.tau
        )
        found.rows.insert(0, ("Slow field noise", f"{hertz_text(noise)} rms"))
    fast = contest.estimate(lambda v: v["speed"] * (1 - v["shape"]))
    if name == "mixed" and fast.error < MAX_RELATIVE_ERROR * fast.value:
        found.values["t2_exponential"] = fast.inverse()
        found.rows.insert(1, ("T2 of the fast noise alone", time_text(fast.inverse())))
    found.values["decay_shape"] = name
    meaning = "" if name == "exponential" else "; T2 is the time to 1/e"
    found.rows.insert(0, ("Shape of the decay", _SHAPE_WORDS[name] + meaning))


def _bell_state(search: Search, contest: Contest, found: _Findings) -> None:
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


def _side_by_side(
    search: Search, contest: Contest, baseline: dict[str, Parameter] | None, found: _Findings
) -> str:
    """How collective the noise is, and the times of each method on its own."""
    correlation = contest.estimate(
        lambda v: v["correlation"] + v["slow_excess"] * np.clip(v["shape"], 0, 1)
    )
    # Every error of the model is in the correlation too, so a million shots cannot show 1.000.
    reach = 3.3 * math.hypot(correlation.error, 0.01)
    agreeing = [name for name, c in CORRELATIONS.items() if abs(correlation.value - c) < reach]
    verdict = "undecided" if len(agreeing) == 2 else agreeing[0] if agreeing else "neither"
    found.values["dephasing_found"] = verdict
    words = "partly collective" if verdict == "neither" else verdict
    if verdict != "undecided":
        found.values["dephasing_correlation"] = correlation
        words += f" (correlation {correlation})"

    rows, own = search.rows, Parameter(0, width=3, low=-0.99)
    apart = {"bell_speed": own} | ({"bell_decay": own} if rows.has(DECAY) else {})
    if baseline and verdict in CORRELATIONS:
        # One ion cannot show the correlation, which the Bell state's own T2 needs.
        apart["correlation"] = Parameter.fixed(CORRELATIONS[verdict])
        apart["slow_excess"] = Parameter.fixed(0)
    fit = contest.best.refit(**apart)
    for key, label, rate, kinds in _METHODS:
        estimate, longest = fit.estimate(rate), rows.only(*kinds).waits.max(initial=0)
        if key == "ramsey_t2" and baseline:
            estimate, longest = Quantity(baseline["speed"].centre, baseline["speed"].width), np.inf
        if estimate.error < MAX_RELATIVE_ERROR * estimate.value and estimate.value * longest > 0.1:
            found.values[key] = estimate.inverse()
            found.rows.append((label, time_text(estimate.inverse())))
    found.rows.insert(0, ("Dephasing found", words))
    return verdict


def _own(rate: str) -> Callable[[Values], np.ndarray]:
    return lambda v: v[rate] * (1 + v[f"bell_{rate}"])


_METHODS = (
    ("bell_t1", "T1 by the Bell state", _own("decay"), (POPULATIONS, BELL, POOLED)),
    ("decay_t1", "T1 by decay", lambda v: v["decay"], (DECAY, GROUND)),
    ("bell_t2", "T2 by the Bell state", _own("speed"), (BELL,)),
    ("ramsey_t2", "T2 by Ramsey", lambda v: v["speed"], (RAMSEY,)),
)


def _both_cases(collective: Quantity, independent: Quantity | None, found: _Findings) -> None:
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


def _on_resonance(contest: Contest, correlation: float | None, found: _Findings) -> None:
    """The limit on an unseen detuning at 2σ, and the paper's fit, which assumes that there is
    neither a detuning nor slow noise."""
    best: Fit = contest.best
    shaped = best.refit(shape=replace(best.parameters["shape"], low=-20, high=4))
    bend = shaped.estimate(lambda v: (1 + v["correlation"]) * v["shape"] * v["speed"] ** 2)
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
