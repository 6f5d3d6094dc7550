"""One fit of the gate, the states and the effects to the counts of all trains."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from analysis.amplified import cone
from analysis.amplified.gate import GateModel, resting
from analysis.amplified.spam import Side

#: The widths of the priors. That of the gate only keeps what no count decides from running away.
_GATE_WIDTH, _CONTRAST_WIDTH = 1.0, 0.1
#: The misalignment of states and measurements, in radians: at first, and the values then weighed.
_FIRST_MISALIGNMENT, _MISALIGNMENTS = 0.1, np.geomspace(0.002, 0.5, 60)
#: The weight of the barrier that keeps the gate physical. The last shifts a rate by 0.03σ.
_BARRIERS = (0.1, 0.01, 0.001)
_MAX_STEPS = 40
#: How far the angle may be off before any count, and the 1σ of a train's phase beyond which its
#: turns may be miscounted, in radians.
_FIRST_ANGLE, _AMBIGUOUS_PHASE = 0.1, 1.2
#: An outcome is given the variance of at least this many expected counts.
_FEWEST_COUNTS = 0.5


@dataclass(frozen=True, eq=False)
class Problem:
    """The parameters are the gate's, then those of the states, then those of the effects."""

    gate: GateModel
    states: Side
    effects: Side
    repeats: np.ndarray  #: (C,)
    counts: np.ndarray  #: (C, K)
    misalignment: float = _FIRST_MISALIGNMENT

    @property
    def size(self) -> int:
        """The number of the gate's parameters."""
        return self.gate.angles + len(self.gate.cone)

    @cached_property
    def shots(self) -> np.ndarray:
        return self.counts.sum(axis=1, keepdims=True)

    @cached_property
    def turning(self) -> np.ndarray:
        return np.concatenate(
            [np.zeros(self.size, bool), self.states.turning, self.effects.turning]
        )

    @cached_property
    def precision(self) -> np.ndarray:
        """Of each parameter's prior."""
        widths = np.where(self.turning, self.misalignment, _CONTRAST_WIDTH)
        widths[: self.size] = _GATE_WIDTH
        return widths**-2

    def up_to(self, length: int) -> "Problem":
        kept = self.repeats <= length
        return replace(
            self,
            states=replace(self.states, which=self.states.which[kept]),
            effects=replace(self.effects, which=self.effects.which[kept]),
            repeats=self.repeats[kept],
            counts=self.counts[kept],
        )

    def spam(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each configuration's state, shape (C, 4ⁿ), and effects, shape (C, K, 4ⁿ)."""
        states, effects = np.split(parameters[self.size :], [len(self.states.turning)])
        return self.states.vectors(states)[:, 0], self.effects.vectors(effects)

    def probabilities(self, parameters: np.ndarray) -> np.ndarray:
        lengths, which = np.unique(self.repeats, return_inverse=True)
        states, effects = self.spam(parameters)
        trains = self.gate.trains(parameters[: self.size], lengths)[which]
        return (effects @ trains @ states[..., None])[..., 0]

    def jacobian(self, parameters: np.ndarray) -> np.ndarray:
        """Of `probabilities`, shape (C, K, parameters)."""
        lengths, which = np.unique(self.repeats, return_inverse=True)
        states, effects = self.spam(parameters)
        own = parameters[: self.size]
        trains, slopes = self.gate.trains(own, lengths)[which], self.gate.slopes(own, lengths)
        pairs = (effects[..., None] * states[:, None, None]).reshape(*self.counts.shape, -1)
        jacobian = np.empty((*self.counts.shape, len(parameters)))
        of_gate, of_states, of_effects = np.split(
            jacobian, [self.size, self.size + len(self.states.turning)], axis=-1
        )
        for index in range(len(lengths)):
            rows = which == index
            of_gate[rows] = np.tensordot(pairs[rows], slopes[:, index].reshape(self.size, -1).T, 1)
        seen, sent = effects @ trains, (trains @ states[..., None])[..., 0]
        for index, slope in enumerate(self.states.slopes):
            rows = self.states.which == index
            of_states[rows] = np.tensordot(seen[rows], slope[0], 1)
        for index, slope in enumerate(self.effects.slopes):
            rows = self.effects.which == index
            of_effects[rows] = np.tensordot(sent[rows], slope, (1, 1))
        return jacobian

    def weights(self, probabilities: np.ndarray) -> np.ndarray:
        """The weight of each squared error of a frequency."""
        return self.shots / np.maximum(probabilities, _FEWEST_COUNTS / self.shots)

    def cost(self, parameters: np.ndarray, barrier: float) -> float:
        """Minus the logarithm of likelihood, prior and barrier.

        The likelihood goes on as a parabola below `_FEWEST_COUNTS`, so that an outcome which
        never came up pulls its probability to 0 and not past it.
        """
        expected = self.shots * self.probabilities(parameters)
        floor = np.maximum(expected, _FEWEST_COUNTS)
        excess, below = floor - self.counts, expected - floor
        seen = np.maximum(self.counts, _FEWEST_COUNTS)
        misfit = excess - self.counts * np.log1p((floor - seen) / seen)
        misfit += below * (excess + below / 2) / floor
        inside = cone.log_determinant(self.gate.cone, parameters[: self.size])
        return float(misfit.sum() + self.precision @ parameters**2 / 2 - barrier * inside)


class Linear:
    """The problem near one point, where its cost is a quadratic form."""

    def __init__(self, problem: Problem, parameters: np.ndarray) -> None:
        self.problem, self.parameters = problem, parameters
        self.probabilities = problem.probabilities(parameters)
        self.roots = np.sqrt(problem.weights(self.probabilities))
        #: Residuals and Jacobian in units of the noise, one row for each outcome.
        self.residuals = (
            self.roots * (problem.counts / problem.shots - self.probabilities)
        ).ravel()
        self.rows = problem.jacobian(parameters).reshape(len(self.residuals), -1)
        self.rows *= self.roots.reshape(-1, 1)
        self.information = self.rows.T @ self.rows + np.diag(problem.precision)
        self.slope = problem.precision * parameters - self.residuals @ self.rows
        gate, spam = slice(problem.size), slice(problem.size, None)
        factor = cho_factor(self.information[spam, spam], check_finite=False)
        self._follow = cho_solve(factor, self.information[spam, gate], check_finite=False)
        self._settle = cho_solve(factor, self.slope[spam], check_finite=False)
        #: The form over the gate's parameters alone, with SPAM at its best for each gate.
        self.curvature = self.information[gate, gate] - self.information[gate, spam] @ self._follow
        self.gradient = self.slope[gate] - self.slope[spam] @ self._follow

    @property
    def gate(self) -> np.ndarray:
        return self.parameters[: self.problem.size]

    def step(self, barrier: float) -> np.ndarray:
        best = cone.minimise(
            self.curvature, self.gradient, self.gate, self.problem.gate.cone, barrier
        )
        return np.concatenate([best - self.gate, -self._settle - self._follow @ (best - self.gate)])


@dataclass(frozen=True, eq=False)
class Fit:
    linear: Linear  #: at the most likely parameters
    converged: bool
    ambiguous: int | None  #: a length whose turns the shorter ones could not count


def fit(problem: Problem) -> Fit:
    """A long train fits many angles equally well, so the lengths are taken in one after another."""
    model = problem.gate
    parameters = np.zeros(len(problem.precision))
    inside = np.einsum("kii->k", model.cone).real
    parameters[model.angles : problem.size] = inside * 1e-2 / inside.sum()
    ambiguous, before = None, _FIRST_ANGLE
    for length in _stages(problem.repeats):
        parameters, linear, _ = _descend(problem.up_to(length), parameters, _BARRIERS[0], 1.0)
        after = _angle_uncertainty(linear)
        if length * before > _AMBIGUOUS_PHASE and after < before / 2 and not ambiguous:
            ambiguous = int(length)
        before = after
    problem = replace(problem, misalignment=_misalignment(linear))
    for barrier in _BARRIERS:
        tolerance = 0.01 if barrier == _BARRIERS[-1] else np.inf
        parameters, _, converged = _descend(problem, parameters, barrier, tolerance)
    return Fit(Linear(problem, parameters), converged, ambiguous)


def _angle_uncertainty(linear: Linear) -> float:
    """The largest 1σ among the rotations that a train amplifies."""
    model = linear.problem.gate
    covariance = np.linalg.inv(linear.curvature[: model.angles, : model.angles])
    return float(np.sqrt(np.abs(np.linalg.eigvals(covariance @ resting(model.start))).max()))


def _stages(repeats: np.ndarray) -> list[int]:
    """Lengths that each are at least twice the last, and the longest."""
    stages: list[int] = []
    for length in np.unique(repeats)[1:-1]:
        if not stages or length >= 2 * stages[-1]:
            stages.append(length)
    return [*stages, repeats.max()]


def _descend(
    problem: Problem, parameters: np.ndarray, barrier: float, tolerance: float
) -> tuple[np.ndarray, Linear, bool]:
    """Gauss-Newton steps, until a whole one gains less than `tolerance` in log-likelihood.

    Returns the parameters, the form that gave the last step, and whether that was reached.
    """
    cost = problem.cost(parameters, barrier)
    for _ in range(_MAX_STEPS):
        linear = Linear(problem, parameters)
        step = linear.step(barrier)
        for halvings in range(20):
            trial = parameters + step / 2**halvings
            if (found := problem.cost(trial, barrier)) <= cost:
                break
        else:
            return parameters, linear, True
        parameters, cost, gain = trial, found, cost - found
        if gain * 2**halvings < tolerance:
            return parameters, linear, True
    return parameters, linear, False


def _misalignment(linear: Linear) -> float:
    """The rms misalignment of states and measurements, from the part that the gauge cannot hide.

    It is the posterior rms over `_MISALIGNMENTS`, with the gate's rates held.
    """
    problem = linear.problem
    turning, others = problem.turning, ~problem.turning
    others[problem.gate.angles : problem.size] = False
    information = linear.information - np.diag(problem.precision * turning)
    slope = linear.slope - problem.precision * turning * linear.parameters
    coupling = information[np.ix_(others, turning)]
    follow = np.linalg.solve(information[np.ix_(others, others)], coupling)
    own = information[np.ix_(turning, turning)] - coupling.T @ follow
    pull = own @ linear.parameters[turning] - slope[turning] + slope[others] @ follow
    values, vectors = np.linalg.eigh(own)
    variances = _MISALIGNMENTS[:, None] ** 2
    gains = 1 + variances * np.maximum(values, 0)
    evidence = ((pull @ vectors) ** 2 * variances / gains - np.log(gains)).sum(axis=1) / 2
    weights = np.exp(evidence - evidence.max())
    return float(np.sqrt(weights @ _MISALIGNMENTS**2 / weights.sum()))
