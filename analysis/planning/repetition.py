"""The forecast for gate_error, from fits of the expected counts and of a few drawn ones.

Its uncertainty is read from its own interval, since the scatter of repeated runs would leave out
the slow noise that they all allow for.
"""

import math
from dataclasses import replace

import numpy as np

from analysis.amplified.estimate import estimate
from analysis.amplified.experiment import FEW_SHOTS
from analysis.amplified.fit import Linear, fit
from analysis.amplified.selection import problem_of
from analysis.data.counts import Counts
from analysis.planning.prediction import Forecast, Method, Scatter

_ENDLESS_SHOTS = 1e7
_SEARCH_STEPS = 5
#: By qubit number. With the many parameters of two qubits, one draw is much like the next.
_DRAWS = {1: 8, 2: 1}
_SIGMAS_IN_INTERVAL = 3.92


def useful_length(uncertainty: float) -> int:
    """A train with which some thousands of shots reach that uncertainty."""
    return math.ceil(6 / math.sqrt(uncertainty))


def _fitted(method: Method, target: np.ndarray, counts: np.ndarray) -> Linear:
    """The counts need not be whole."""
    nothing = np.zeros(method.probabilities.shape)
    blank = Counts(
        method.design, nothing, repeats=method.repeats, echoes=method.echoes, joints=method.joints
    )
    return fit(replace(problem_of(blank, target, pumped_to_bright=True), counts=counts)).linear


def expected_run(method: Method, target: np.ndarray, shots: int) -> Scatter:
    linear = _fitted(method, target, shots * method.weights[:, None] * method.probabilities)
    found = estimate(linear)
    slopes = linear.problem.gate.mean_slopes(linear.gate).reshape(len(linear.gate), -1)
    chi = math.sqrt((found.covariance @ slopes * slopes).sum() / len(target))
    low, high = found.infidelity_interval
    return Scatter(shots, 1 - found.infidelity, (high - low) / _SIGMAS_IN_INTERVAL, chi)


def endless_run(method: Method, target: np.ndarray) -> Scatter:
    """Its fidelity is the process's own."""
    return expected_run(method, target, round(_ENDLESS_SHOTS / method.configurations))


def forecast_repetition(
    method: Method, target: np.ndarray, endless: Scatter, uncertainty: float
) -> Forecast:
    """The shortest run with that uncertainty, or the best that more shots can do."""
    most = 10 * endless.shots
    run = _search(method, target, endless, uncertainty, most)
    widening = _widening(method, target, run)
    run = _search(method, target, run, uncertainty / widening, most)
    run = replace(run, fidelity=run.fidelity * widening)
    # A lower bound, because no number of shots lifts the gauge.
    needed = max(one.shots * (one.chi / uncertainty) ** 2 for one in (run, endless))
    chi_shots = max(math.ceil(needed), FEW_SHOTS)
    return Forecast(method, run, chi_shots, 0.0, 0.0, run.mean_fidelity - endless.mean_fidelity)


def _search(
    method: Method, target: np.ndarray, run: Scatter, uncertainty: float, most: int
) -> Scatter:
    exponent = 0.5
    for _ in range(_SEARCH_STEPS):
        wanted = run.shots * (run.fidelity / uncertainty) ** (1 / exponent)
        shots = min(max(math.ceil(wanted), FEW_SHOTS), most)
        if 0.85 < shots / run.shots < 1.18:
            break
        before, run = run, expected_run(method, target, shots)
        fall = math.log(before.fidelity / run.fidelity, run.shots / before.shots)
        exponent = float(np.clip(fall, 0.3, 1.0))
    return run


def _widening(method: Method, target: np.ndarray, run: Scatter) -> float:
    """How much wider the interval of drawn counts is, in which noise looks like an error."""
    shots, rng = np.ceil(run.shots * method.weights).astype(int), np.random.default_rng(0)
    fits = (
        _fitted(method, target, rng.multinomial(shots, method.probabilities))
        for _ in range(_DRAWS[method.design.qubits])
    )
    width = np.mean([np.ptp(estimate(linear).infidelity_interval) for linear in fits])
    return float(width / _SIGMAS_IN_INTERVAL / run.fidelity)
