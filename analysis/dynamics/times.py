"""T1 and T2 from a decay, Ramsey or DCRT run. docs/relaxation.md explains the outputs."""

import math
from typing import Any

import numpy as np

from analysis.dynamics import dcrt
from analysis.dynamics.curves import Curve
from analysis.dynamics.data import Data
from analysis.dynamics.findings import MAX_RELATIVE_ERROR, TOO_FEW, Findings
from analysis.dynamics.fitting import Parameter, Quantity
from analysis.dynamics.model import coherence
from analysis.dynamics.relaxation import RelaxationResult, hertz_text, pairs, time_text
from analysis.dynamics.rivals import RIVAL_COST, Contest
from analysis.dynamics.rows import BELL, DECAY, RAMSEY, Rows
from analysis.dynamics.search import Search
from analysis.dynamics.signals import implied, signals
from analysis.errors import InputError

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
#: A population that decays with a power of t this far from 1 has no T1.
_MOST_STRETCH = 0.15
_HARDLY_DECAYED, _FAINT = 0.8, 0.08


def analyze_times(
    data: Data, samples: int, rng: np.random.Generator, reference: Data | None, given: str | None
) -> RelaxationResult:
    """`reference` is a Ramsey run and `given` the dephasing, both for DCRT."""
    kind, rows = data.counts.kind, Rows.of(data)
    found = Findings(data, samples, rng, _SUSPECTS[kind])
    dephasing, known = dcrt.assumptions(data, given) if kind == "dcrt" else (None, {})
    if not rows.fittable:
        found.doubts.append(TOO_FEW)
        return _result(found, curves=signals(kind, rows))
    if reference and rows.has(RAMSEY):
        raise InputError("This run has Ramsey shots of its own. Leave the reference out.")
    measured = kind == "dcrt" and bool(reference or rows.has(RAMSEY))
    known["correlation"] = Parameter.fixed(dcrt.CORRELATIONS[dephasing or "collective"])
    known |= _MEASURED_CORRELATION if measured else {}
    known |= _baseline(Findings(reference, samples, rng, _SUSPECTS["ramsey"])) if reference else {}

    search = Search(rows, known)
    # The rows behind T1 and those behind T2 are also tested apart, or one would hide the other.
    coherent = np.isin(search.rows.kinds, (RAMSEY, BELL))
    contest = found.judge(search.fit(), [coherent, ~coherent] if kind == "dcrt" else [])
    t1 = t2 = detuning = None
    apart = contest.best
    if kind != "ramsey":
        contest = _one_rate(contest, found) if rows.has(DECAY) else contest
        t1 = found.time("T1", "decay", contest, search.rows.waits.max())
        found.values["equilibrium"] = population = contest.estimate("equilibrium")
        found.rows += [("Equilibrium population of |0>", f"{population}")] * bool(t1)
    if kind != "decay":
        t2 = _t2(search, contest, found)
    if search.signed or contest.best["frequency"]:
        detuning = found.detuning(contest)
        if detuning and not search.signed:
            found.notices.append("These counts show the size of the detuning, but not its sign.")
    if kind == "dcrt":
        dcrt.bell_state(search, contest, found)
        if measured:
            verdict, apart = dcrt.side_by_side(search, contest, found)
            dephasing = {"undecided": dephasing, "neither": None}.get(verdict, verdict)
        elif dephasing:
            found.rows.append(("Dephasing", f"{dephasing}, as given"))
        elif t2:
            other = Search(rows, known | {"correlation": Parameter.fixed(0)})
            dcrt.both_cases(
                t2, _t2(other, other.fit().widened(contest.best.widening), found), found
            )
            t2 = None
        found.values["dephasing"] = dephasing
        if t2 and not (search.signed or contest.best["frequency"]):
            dcrt.on_resonance(contest, dcrt.CORRELATIONS.get(dephasing or ""), found)
    if t2:
        _shape(contest, found)
    curves = signals(kind, rows, search, contest.best)
    if t2 and kind == "dcrt":
        curves["single_ion"] = Curve("one ion, from DCRT").with_fit(apart, implied, 2.5 * t2.value)
    if not found.doubts:
        steady = any(map(_hardly_decays, curves.values()))
        fixed = t1 or t2 or steady or found.values.get("t2_collective")
        (found.notices if fixed else found.doubts).extend(found.unfixed.values())
    return _result(found, curves=curves, t1=t1, t2=t2, detuning=detuning, p_value=found.p_value)


def _hardly_decays(curve: Curve) -> bool:
    """Such a signal gives a bound on its time, which is a result too."""
    errors = np.minimum(curve.fit_errors, curve.errors.max(initial=0) or 1)
    return len(errors) > 0 and bool((curve.fit_values - 2 * errors).min() > _HARDLY_DECAYED)


def _result(found: Findings, **fields: Any) -> RelaxationResult:
    """Every run of a kind has the same keys, so that a script need not ask which are there."""
    kind, notices = found.data.counts.kind, tuple(found.notices)
    plain, measured = ({key: found.values.get(key) for key in keys} for keys in _KEYS[kind])
    fields |= {"extra_summary": plain | pairs(**measured), "extra_rows": found.rows}
    return RelaxationResult(_TITLES[kind], found.data, notices, flaws=(*found.doubts,), **fields)


def _baseline(found: Findings) -> dict[str, Parameter]:
    """What a Ramsey run knows of one ion's decay, as priors. Its detuning may have been another."""
    rows, record = Rows.of(found.data), found.data.record
    if record and record.settings.get("untrusted"):
        found.doubts.append(str(record.settings["untrusted"]))
    elif rows.fittable:
        search = Search(rows, {})
        contest = found.judge(search.fit())
        if _t2(search, contest, found) and not found.doubts:
            speed, shape = contest.estimate("speed"), contest.estimate("shape")
            return {
                "speed": Parameter(speed.value, speed.value, speed.error, speed.value, low=0),
                "shape": Parameter.near(shape.value, shape.error),
            }
    cause = (*found.doubts, *found.unfixed.values(), TOO_FEW)[0]
    raise InputError(f"The Ramsey run gives no T2 to compare with. {cause}")


def _one_rate(contest: Contest, found: Findings) -> Contest:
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


def _t2(search: Search, contest: Contest, found: Findings) -> Quantity | None:
    best, rows = contest.best, search.rows
    sooner = 1 if rows.has(RAMSEY) else 2 + 2 * best["correlation"]
    fringe = rows.only(RAMSEY if rows.has(RAMSEY) else BELL)
    longest = sooner * fringe.waits.max(initial=0)
    t2 = found.time("T2", "speed", contest, longest)
    # What the waits could tell of an exponential. With less, a steep shape may pass through noise.
    left = np.clip(coherence(best.values, fringe.waits)[0] ** sooner, 1e-9, 1)
    information = fringe.shots @ (left * np.log(left)) ** 2 / (1 + search.signed)
    seen = len(np.unique(fringe.waits[left > _FAINT]))
    if t2 and (seen < 3 or information * MAX_RELATIVE_ERROR**2 < 1):
        found.unfixed["T2"] = "Too few waits or shots show the coherence fall. Add some near T2."
        return None
    # A Bell state is gone before one ion's T2, so its early bend decides much of that.
    detuned = [fit["speed"] for fit, _ in contest.rivals if fit["frequency"] and not fit["shape"]]
    if not rows.has(RAMSEY) and min(detuned, default=math.inf) < 0.75 * best["speed"]:
        t2 = None
    if not t2 and not search.signed and found.time("T2", "speed", Contest(best), longest):
        found.unfixed["T2"] = (
            "A detuned laser and slow field noise fit these counts alike, and give different "
            "values of T2. Ramsey shots at four phases tell them apart, as in the default runs."
        )
    return t2


def _shape(contest: Contest, found: Findings) -> None:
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
