"""One fit of the gate, the states and the effects to the counts of all trains."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import chdtri, exprel

from analysis.amplified import cone
from analysis.amplified.gate import GateModel, Plan
from analysis.amplified.spam import Side
from analysis.amplified.trains import Trains
from analysis.amplified.transfer import resting
from analysis.mle.checks import SIGNIFICANCE

#: The widths of the priors. That of the gate only keeps what no count decides from running away.
_GATE_WIDTH, _CONTRAST_WIDTH, _CREEP_WIDTH = 1.0, 0.1, 0.01
#: Those of the lead as an angle, which two quarter turns may give, and of a joint's two errors.
_LEAD_WIDTH, _JOINT_WIDTH, _LOSS_WIDTH = 2.0, 0.1, 0.02
#: Those of the leakage, of the noise's variance in rad², and of the logarithm of the saturation.
_LEAKAGE_WIDTH, _NOISE_WIDTH, _SATURATION_WIDTH = 0.01, 0.02, 2.0
#: The misalignment of states and measurements, in radians: at first, and the values then weighed.
_FIRST_MISALIGNMENT, _MISALIGNMENTS = 0.1, np.geomspace(0.002, 0.5, 60)
#: The weight of the barrier that keeps the gate physical. The last shifts a rate by 0.03σ.
_BARRIERS = (0.1, 0.01, 0.001)
#: The width that holds a parameter at 0.
_HELD = 1e-12
_MAX_STEPS = 60
#: Of one step, in radians. A longer one may leap to a mirror image of the gate that fits as well.
_LONGEST_TURN = 0.5
#: More shots make the likelihood too narrow a ridge to climb from afar.
_MOST_SHOTS_AT_FIRST = 1e7
#: A search ends after a step that gains less log-likelihood than this. What is left is far less.
_ROUGH, _FINE = 8.0, 0.05
#: How far the angle may be off before any count, and the 1σ of a train's phase beyond which its
#: turns may be miscounted, in radians.
_FIRST_ANGLE, _AMBIGUOUS_PHASE = 0.1, 1.2
#: An outcome is given the variance of at least this many expected counts, and this probability.
_FEWEST_COUNTS, _RAREST = 0.5, 1e-4


@dataclass(frozen=True, eq=False)
class Problem:
    """The parameters are the gate's, then those of the states, then those of the effects."""

    gate: GateModel
    states: Side
    effects: Side
    trains: Trains  #: of each configuration
    counts: np.ndarray  #: (C, K)
    misalignment: float = _FIRST_MISALIGNMENT
    creep: float = _CREEP_WIDTH
    noise: float = _NOISE_WIDTH
    #: How many parts of the noise are fitted, if not all.
    noises: int | None = None

    @property
    def size(self) -> int:
        """The number of the gate's parameters."""
        return self.gate.coherent + len(self.gate.cone)

    @cached_property
    def shots(self) -> np.ndarray:
        return self.counts.sum(axis=1, keepdims=True)

    @cached_property
    def plan(self) -> tuple[Plan, np.ndarray]:
        """That of the distinct trains, and each configuration's among them."""
        rows, which = np.unique(self.trains.rows, axis=0, return_inverse=True)
        return Plan(self.gate, Trains.of(rows)), which.ravel()

    @cached_property
    def _brighter(self) -> np.ndarray:
        """How an ion in a bright level moves the outcomes' chances from those of a mixed ion."""
        size, outcomes = 2**self.gate.errors.qubits, self.counts.shape[1]
        bright = np.array([pattern.bit_count() for pattern in range(size)])
        excess = (2 * bright / bright.max() - 1) / size
        if outcomes != size:  # a PMT, which counts the bright ions
            excess = np.bincount(bright, excess, outcomes)[:outcomes]
        return np.outer(self.trains.lengths, excess - excess.mean())

    @cached_property
    def _fewest(self) -> np.ndarray:
        return np.maximum(_FEWEST_COUNTS, _RAREST * self.shots)

    @cached_property
    def turning(self) -> np.ndarray:
        return np.concatenate(
            [np.zeros(self.size, bool), self.states.turning, self.effects.turning]
        )

    @cached_property
    def precision(self) -> np.ndarray:
        """Of each parameter's prior."""
        widths = np.where(self.turning, self.misalignment, _CONTRAST_WIDTH)
        model, places = self.gate, self.gate.places
        widths[: self.size] = _GATE_WIDTH
        widths[places.joints] = _JOINT_WIDTH
        # The phase of a joint's pulse defines x, unless it comes too seldom to show the gate's.
        kinds = np.flatnonzero(model.joint_kinds[0]) // model.errors.qubits
        phases = (kinds == 3) & (model.design.parts.max() > 2)
        widths[places.joints][phases] = _HELD
        widths[places.losses] = _LOSS_WIDTH
        widths[places.creep] = self.creep
        widths[places.saturation] = _SATURATION_WIDTH if model.saturation > 1 else _HELD
        angle = np.linalg.norm(model.errors.rotation)
        widths[places.leads] = _LEAD_WIDTH / max(angle or np.pi, 0.1)
        widths[places.leakage] = _LEAKAGE_WIDTH
        widths[places.noise] = max(self.noise * model.longest, _GATE_WIDTH)
        if self.noises is not None:
            widths[model.of_noise(self.noises)] = _HELD
        return widths**-2

    def select(self, kept: np.ndarray) -> "Problem":
        return replace(
            self,
            states=replace(self.states, which=self.states.which[kept]),
            effects=replace(self.effects, which=self.effects.which[kept]),
            trains=self.trains.select(kept),
            counts=self.counts[kept],
        )

    def spam(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each configuration's state, shape (C, 4ⁿ), and effects, shape (C, K, 4ⁿ)."""
        states, effects = np.split(parameters[self.size :], [len(self.states.turning)])
        return self.states.vectors(states)[:, 0], self.effects.vectors(effects)

    def probabilities(self, parameters: np.ndarray) -> np.ndarray:
        plan, which = self.plan
        states, effects = self.spam(parameters)
        trains = self.gate.trains(parameters[: self.size], plan)[which]
        return (effects @ trains @ states[..., None])[..., 0] + self._leaked(parameters)[0]

    def expansion(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`probabilities`, and their Jacobian of the shape (C, K, parameters)."""
        plan, which = self.plan
        states, effects = self.spam(parameters)
        trains, slopes = self.gate.expansion(parameters[: self.size], plan)
        trains = trains[which]
        pairs = (effects[..., None] * states[:, None, None]).reshape(*self.counts.shape, -1)
        jacobian = np.empty((*self.counts.shape, len(parameters)))
        of_gate, of_states, of_effects = np.split(
            jacobian, [self.size, self.size + len(self.states.turning)], axis=-1
        )
        for index in range(len(plan.trains.lengths)):
            rows = which == index
            of_gate[rows] = pairs[rows] @ slopes[:, index].reshape(self.size, -1).T
        seen, sent = effects @ trains, (trains @ states[..., None])[..., 0]
        for index, slope in enumerate(self.states.slopes):
            rows = self.states.which == index
            of_states[rows] = seen[rows] @ slope[0]
        for index, slope in enumerate(self.effects.slopes):
            rows = self.effects.which == index
            of_effects[rows] = (sent[rows] @ slope).swapaxes(0, 1)
        leaked, of_gate[..., self.gate.places.leakage.start] = self._leaked(parameters)
        return (effects @ sent[..., None])[..., 0] + leaked, jacobian

    def _leaked(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What leakage does beside a loss of contrast, and the derivative of that.

        An ion that has left the qubit levels looks the same in every basis, which no qubit can.
        """
        rate = self.gate.leakage(parameters)
        lost = np.abs(rate) * self.trains.lengths[:, None]
        return self._brighter * rate * exprel(-lost), self._brighter * np.exp(-lost)

    def weights(self, probabilities: np.ndarray) -> np.ndarray:
        """The weight of each squared error of a frequency."""
        return self.shots / np.maximum(probabilities, self._fewest / self.shots)

    def cost(self, parameters: np.ndarray, probabilities: np.ndarray, barrier: float) -> float:
        """Minus the logarithm of likelihood, prior and barrier.

        The likelihood goes on as a parabola below the fewest counts, so that an outcome which
        never came up pulls its probability to 0 and not past it.
        """
        expected = self.shots * probabilities
        floor = np.maximum(expected, self._fewest)
        excess, below = floor - self.counts, expected - floor
        seen = np.maximum(self.counts, self._fewest)
        misfit = excess - self.counts * np.log1p((floor - seen) / seen)
        misfit += below * (excess + below / 2) / floor
        inside = cone.log_determinant(self.gate.cone, parameters[: self.size])
        return float(misfit.sum() + self.precision @ parameters**2 / 2 - barrier * inside)


class Linear:
    """The problem near one point, where its cost is a quadratic form."""

    def __init__(self, problem: Problem, parameters: np.ndarray) -> None:
        self.problem, self.parameters = problem, parameters
        self.probabilities, jacobian = problem.expansion(parameters)
        self.roots = np.sqrt(problem.weights(self.probabilities))
        #: Residuals and Jacobian in units of the noise, one row for each outcome.
        self.residuals = (
            self.roots * (problem.counts / problem.shots - self.probabilities)
        ).ravel()
        self.rows = jacobian.reshape(len(self.residuals), -1)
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

    def cost(self, barrier: float) -> float:
        return self.problem.cost(self.parameters, self.probabilities, barrier)

    def step(self, barrier: float) -> np.ndarray:
        best = cone.minimise(
            self.curvature, self.gradient, self.gate, self.problem.gate.cone, barrier
        )
        step = np.concatenate([best - self.gate, -self._settle - self._follow @ (best - self.gate)])
        return step / max(np.abs(step[: self.problem.gate.angles]).max() / _LONGEST_TURN, 1)


@dataclass(frozen=True, eq=False)
class Fit:
    linear: Linear  #: at the most likely parameters
    converged: bool
    ambiguous: int | None  #: a length whose turns the shorter ones could not count
    least_misalignment: float  #: with 99% confidence

    @property
    def misfit(self) -> float:
        return float(self.linear.residuals @ self.linear.residuals)


def fit(problem: Problem, creeping: bool = False) -> Fit:
    """A long train fits many angles equally well, so the lengths are taken in one after another.

    A creep that is fitted to few shots of short trains misleads about the next length. So it is
    held at 0 until all are in, unless `creeping`. Long parts undo the angle but not its creep, so
    the trains with such parts come after that, again by their length.
    """
    model = problem.gate
    parameters = np.zeros(len(problem.precision))
    inside = np.einsum("kii->k", model.cone).real
    parameters[model.coherent : problem.size] = inside * 1e-2 / inside.sum()
    ambiguous, before = None, _FIRST_ANGLE
    staged = replace(
        problem,
        counts=problem.counts * min(_MOST_SHOTS_AT_FIRST / problem.counts.sum(), 1),
        creep=problem.creep if creeping else _HELD,
        noise=0,  # or the barrier would raise what no train has shown yet, and blur the next
    )
    repeats, dense = problem.trains.lengths, ~problem.trains.sparse
    for length in _stages(repeats[dense]):
        part = staged.select(dense & (repeats <= length))
        parameters, linear, _ = _descend(part, parameters, _BARRIERS[0], _ROUGH)
        length = part.trains.lengths[~part.trains.jointed].max(initial=0)
        after = _angle_uncertainty(linear)
        # A train that has lost its contrast neither narrows the angle nor misfits.
        telling = after < before / 2 or np.mean(linear.residuals**2) > 1
        if length * before > _AMBIGUOUS_PHASE and telling and not ambiguous:
            ambiguous = int(length)
        before = min(after, _FIRST_ANGLE)
    for length in _stages(np.append(repeats[~dense], 0))[:-1]:
        part = replace(staged, creep=problem.creep).select(dense | (repeats <= length))
        parameters, _, _ = _descend(part, parameters, _BARRIERS[0], _ROUGH)
    parameters, linear, _ = _descend(problem, parameters, _BARRIERS[0], _ROUGH)
    misalignment, least = _misalignment(linear)
    problem = replace(problem, misalignment=misalignment)
    for barrier in _BARRIERS:
        tolerance = _FINE if barrier == _BARRIERS[-1] else np.inf
        parameters, _, converged = _descend(problem, parameters, barrier, tolerance)
    return Fit(Linear(problem, parameters), converged, ambiguous, least)


def without_noise(found: Fit, kept: int = 0) -> tuple[Linear | None, float]:
    """The fit with only the first `kept` parts of the noise.

    With none, the gate is the same in every shot, as gate-set tomography takes it to be. Returns
    the fit, or None if the search failed, and how much log-likelihood it loses.
    """
    problem, parameters = replace(found.linear.problem, noises=kept), found.linear.parameters.copy()
    noise = problem.gate.of_noise(kept)
    parameters[noise] *= _HELD / np.abs(parameters[noise]).max(initial=_HELD)
    parameters, _, _ = _descend(problem, parameters, _BARRIERS[0], _ROUGH)
    parameters, _, converged = _descend(problem, parameters, _BARRIERS[1], 1.0)
    plain = Linear(problem, parameters)
    return plain if converged else None, plain.cost(0) - found.linear.cost(0)


def clear_gain(model: GateModel, kept: int = 0) -> float:
    """The gain in log-likelihood that further noise reaches by chance in at most 1% of runs.

    Positivity leaves Σ about half of its parameters.
    """
    parameters = model.of_noise(kept).stop - model.of_noise(kept).start
    return float(chdtri((parameters + 1) / 2, SIGNIFICANCE)) / 2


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
    return [*stages, repeats.max(initial=0)]


def _descend(
    problem: Problem, parameters: np.ndarray, barrier: float, tolerance: float
) -> tuple[np.ndarray, Linear, bool]:
    """Gauss-Newton steps, until a whole one gains less than `tolerance` in log-likelihood.

    Returns the parameters, the form that gave the last step, and whether that was reached.
    """
    for _ in range(_MAX_STEPS):
        linear = Linear(problem, parameters)
        step, cost = linear.step(barrier), linear.cost(barrier)
        for halvings in range(20):
            trial = parameters + step / 2**halvings
            found = problem.cost(trial, problem.probabilities(trial), barrier)
            if found > cost and not halvings:  # it may have left a curved ridge; step back onto it
                trial += Linear(problem, trial).step(barrier)
                found = problem.cost(trial, problem.probabilities(trial), barrier)
            if found <= cost:
                break
        else:
            return parameters, linear, True
        parameters = trial
        if (cost - found) * 2**halvings < tolerance:
            return parameters, linear, True
    return parameters, linear, False


def _misalignment(linear: Linear) -> tuple[float, float]:
    """The rms misalignment of states and measurements, from the part that the gauge cannot hide.

    Returns the posterior rms over `_MISALIGNMENTS`, and their first percentile.
    """
    problem = linear.problem
    turning, others = problem.turning, ~problem.turning
    others[problem.gate.places.losses.start : problem.size] = False
    information = linear.information - np.diag(problem.precision * turning)
    slope = linear.slope - problem.precision * turning * linear.parameters
    # The rates may move by as much as their positivity allows, which is about their trace.
    rates = np.arange(problem.size)[problem.gate.places.rates]
    information[rates, rates] += np.trace(problem.gate.rates(linear.gate)).real ** -2
    coupling = information[np.ix_(others, turning)]
    follow = np.linalg.solve(information[np.ix_(others, others)], coupling)
    own = information[np.ix_(turning, turning)] - coupling.T @ follow
    pull = own @ linear.parameters[turning] - slope[turning] + slope[others] @ follow
    values, vectors = np.linalg.eigh(own)
    variances = _MISALIGNMENTS[:, None] ** 2
    gains = 1 + variances * np.maximum(values, 0)
    evidence = ((pull @ vectors) ** 2 * variances / gains - np.log(gains)).sum(axis=1) / 2
    weights = np.exp(evidence - evidence.max())
    weights /= weights.sum()
    least = _MISALIGNMENTS[np.searchsorted(weights.cumsum(), 0.01)]
    return float(np.sqrt(weights @ _MISALIGNMENTS**2)), float(least)
