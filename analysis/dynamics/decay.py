"""T1 of one ion, from the population left in |0>."""

import math
from dataclasses import replace

import numpy as np

from analysis.dynamics.curves import Curve, mean_score
from analysis.dynamics.data import Data
from analysis.dynamics.fitting import Fit, Parameter, Quantity, Values, fit_counts
from analysis.dynamics.relaxation import (
    TOO_FEW,
    RelaxationResult,
    enough,
    fit_notices,
    lifetime,
    time_text,
)
from analysis.errors import InputError

#: A generous bound on a good apparatus, as a prior: the chance of reading a bright ion as dark.
_READOUT_ERROR = 0.005
#: The same for a table, whose readout nothing here has checked.
_FOREIGN_READOUT_ERROR = 0.05
#: In χ². A floor shortens the apparent rate, so a hint of one must widen the error of T1.
_FLOOR_HINTED, _FLOOR_FOUND = 2.0, 7.5
#: A run must exclude this floor at 2σ, or say that it does not.
_LARGE_FLOOR = 0.15


def analyze_decay(data: Data, samples: int, rng: np.random.Generator) -> RelaxationResult:
    """P(|0>) = floor + (top − floor) exp(−t/T1). The floor is near 0 unless the data object."""
    waits, counts, states, effects = data.measured()
    if not np.allclose([states, effects[:, 0]], np.diag([1, 0]), atol=1e-6):
        raise InputError("A decay run must prepare |0> and read it out without further pulses.")
    curve = Curve("population of |0>", waits, *mean_score(counts, np.array([1.0, 0.0])))
    notices = list(data.counts.notices)
    if not enough(waits, counts):
        return RelaxationResult("Decay", data, (*notices, TOO_FEW), {"population": curve})

    def population(v: Values, times: np.ndarray) -> np.ndarray:
        return v["floor"] + (v["top"] - v["floor"]) * np.exp(-v["rate"] * times)

    def model(v: Values) -> np.ndarray:
        dark = population(v, waits)
        return np.stack([dark, 1 - dark], axis=-1)

    rates = np.geomspace(0.01 / waits.max(), 3 / waits[waits > 0].min(), 60)
    misses = np.exp(-rates[:, None] * waits) - curve.values
    rate = rates[(misses**2 @ counts.sum(axis=1)).argmin()]
    parameters = {
        "rate": Parameter(rate, max(rate, 1 / waits.max()), low=0),
        "top": Parameter(0.99, width=0.3, centre=1, high=1),
        "floor": Parameter.near(0, _READOUT_ERROR if data.record else _FOREIGN_READOUT_ERROR),
    }
    fit, floor = _with_floor(fit_counts(model, parameters, counts), notices)
    p_value = fit.p_value(samples, rng)
    t1 = lifetime("T1", lambda v: v["rate"], [fit], waits.max(), notices)
    if t1 and data.record and fit.parameters["floor"].width < math.inf:
        notices += _doubt_of_floor(fit)
    notices += fit_notices(fit, p_value, "drift, or stray 854 nm light that comes and goes")
    curves = {"population": curve.with_fit(fit, population, waits.max())}
    settles = f"{floor}"
    if fit.parameters["floor"].width < math.inf:
        settles = f"taken as 0; the counts allow up to {min(floor.value + 2 * floor.error, 1):.2f}"
    rows = [("Equilibrium population of |0>", settles)] if t1 else []
    return RelaxationResult(
        "Decay", data, tuple(notices), curves, t1=t1, p_value=p_value, extra_rows=rows
    )


def _with_floor(fit: Fit, notices: list[str]) -> tuple[Fit, Quantity]:
    """The fit, with its floor free at the first hint of one, and the floor that the counts show."""
    free = fit.refit(floor=replace(fit.parameters["floor"], width=math.inf, low=0, high=1))
    gain, floor = fit.cost - free.cost, free.estimate("floor")
    if gain > _FLOOR_FOUND:
        notices.append(f"The population of |0> settles at {floor}, not at zero.")
    return free if gain > _FLOOR_HINTED else fit, floor


def _doubt_of_floor(fit: Fit) -> list[str]:
    other = fit.refit(floor=Parameter.fixed(_LARGE_FLOOR))
    if other.cost > fit.cost + 4 or other["rate"] <= 0:
        return []
    return [
        "T1 assumes that the population of |0> settles at zero, and the long waits have too few "
        f"shots to test that. If it settled at {_LARGE_FLOOR}, T1 would be "
        f"{time_text(other.estimate('rate').inverse())}. Take more shots, or set placement=paper."
    ]
