"""The environments in which a program is propagated, so that its shots can share the result.

Noise that is new in each shot shows in the counts only through the mean of the outcome's
probabilities. So that mean is found once, by quadrature, and no shot draws its own noise. Noise
with a memory moves the middle of that mean, and so gives each shot its own weights on the same
nodes. Drift is drawn on a grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import factorial, ndtri

from sim_backend.physics.chance import Uniform
from sim_backend.physics.levels import BRIGHT, LINE_SENSITIVITY, SENSITIVITY
from sim_backend.physics.steps import Drive, Step, Steps
from sim_backend.profile import Profile

#: Neighbouring points of a drift's grid differ by at most this many radians of any fringe.
DRIFT_STEP = 0.125
#: By the number of ions: the error allowed in the mean of the fastest fringe that a program could
#: have. With more ions, real fringes are much slower than that bound.
TOLERANCE = (0.0, 1e-5, 1e-4, 3e-3, 1e-2)
HERMITE_NODES = (2, 3, 4, 6, 8, 12)
#: Where each shot has its own weights, one of these is taken, and a tile spans at most this fringe.
SLOW_NODES, TILE_FRINGE = (3, 4, 6, 8, 12, 16), 6.0
MAX_PHASE_NODES = 31
#: Where a mean would take more nodes than this, each shot draws its noise.
MAX_NODES = 4096


class Environment(NamedTuple):
    """What a shot has drawn."""

    laser: float = 0.0  #: Hz
    rabi: float = 1.0  #: factor on the global beam
    field: float = 0.0  #: Hz on the qubit line
    power: float = 1.0  #: factor on the Rabi frequencies of both beams


class Wander(NamedTuple):
    """A shift of the qubit line in Hz, and a relative one of the Rabi frequencies. Or arrays."""

    field: Any
    power: Any
    phase: float = 0.0  #: of the addressed beam


class Rule(NamedTuple):
    """Nodes for a Gaussian: Gauss-Hermite's, or with a `spacing` in units of rms, a grid."""

    rms: float = 0.0
    nodes: int = 1
    spacing: float = 0.0
    slow: float = 0.0  #: the part of Gauss-Hermite's `rms` that is left for noise with a memory
    tile: float = 0.0  #: such noise moves the nodes in steps of this

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        if self.spacing:
            values = self.spacing * (np.arange(self.nodes) - self.nodes // 2)
            weights = np.exp(-(values**2) / 2)
        else:
            values, weights = np.polynomial.hermite_e.hermegauss(self.nodes)
        return self.rms * values, weights / weights.sum()

    def centre(self, value: float) -> float:
        return self.tile * round(value / self.tile) if self.tile else value

    def weights(self, offset: float) -> np.ndarray:
        """For the mean of a shot whose noise with a memory is `offset` from the nodes' centre."""
        if not self.tile:
            return _basis(self)[0]
        if self.spacing:
            weights = np.exp(-((self.points()[0] - offset) ** 2) / (2 * self.rms**2))
            return weights / weights.sum()
        # The means of the Hermite polynomials over the rest of the noise, by their recurrence.
        means = [1.0, offset / self.rms]
        for k in range(1, self.nodes - 1):
            means.append(means[1] * means[k] - k * (self.slow / self.rms) ** 2 * means[k - 1])
        return np.dot(means, _basis(self))


@lru_cache(256)
def _basis(rule: Rule) -> np.ndarray:
    """[degree, node]: what a node's value adds to the coefficient of a Hermite polynomial."""
    values, weights = rule.points()
    degrees = np.arange(rule.nodes if rule.tile else 1)
    polynomials = np.polynomial.hermite_e.hermevander(values / (rule.rms or 1), degrees[-1])
    return weights * (polynomials / factorial(degrees)).T


class Susceptibility(NamedTuple):
    """How fast an outcome can oscillate with the environment, and the rules that follow it."""

    per_hz: float  #: radians per Hz of the qubit line
    per_rabi: float  #: radians per unit of a factor on the Rabi frequencies
    field: Rule = Rule()
    power: Rule = Rule()
    phases: int = 1  #: values of the addressed beam's optical phase
    #: The rms of the field and of the power, if it has too many nodes and each shot must draw it.
    drawn: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Environments that are propagated side by side. The first axis runs over them."""

    weights: np.ndarray  #: [node, result]: one mean, or one for each field and power of the rules
    levels: np.ndarray  #: [node, level]: shifts by the field, and against the drifting laser
    factors: np.ndarray  #: [node, global or addressed beam]: on the Rabi frequency
    phases: np.ndarray  #: of the addressed beam
    #: The same with no quasi-static field and one phase. Each node stands for a run of ours.
    powers: "Ensemble | None" = None
    #: The quasi-static field's part of `levels`, on the qubit line.
    fields: np.ndarray | None = None

    def stark_shifts(self, step: Step, ions: int) -> np.ndarray:
        """[node, ion, level]"""
        if not step.shifts:
            return np.zeros((1, ions, 4))
        return (self.factors**2 @ np.reshape(step.shifts, (2, -1))).reshape(-1, ions, 4)

    def shifts(self, step: Step, ions: int) -> np.ndarray:
        """[node, ion, level]: by the light and the environment."""
        return self.stark_shifts(step, ions) + step.share * self.levels[:, None]

    def rabi(self, drive: Drive) -> np.ndarray:
        """[node, ion]"""
        return np.outer(self.factors[:, int(drive.addressed)], drive.rabi)

    def phase(self, drive: Drive) -> np.ndarray:
        """What each node adds to a drive's phase."""
        return self.phases if drive.addressed else _NO_PHASE


_NO_PHASE = np.zeros(1)
QUIET = Environment()
CALM = Ensemble(np.ones((1, 1)), np.zeros((1, 4)), np.ones((1, 2)), _NO_PHASE)


def susceptibility(
    profile: Profile, steps: Steps, ions: int, slow: Wander, for_state: bool
) -> Susceptibility:
    """Of the steps from the first superposition on. `slow` is the rms of noise with a memory."""
    drives = [drive for step in steps.kinds if step.coherent for drive in step.drives]
    if not drives:
        return Susceptibility(0.0, 0.0)
    seconds = steps.each(lambda s: s.duration * bool(s.drives or s.duration < 12 * profile.t2))
    sensitivity = sum(abs(LINE_SENSITIVITY[line]) for line in {drive.line for drive in drives})
    per_hz = math.tau * ions * float(seconds.sum()) * sensitivity
    per_rabi = float(steps.each(lambda s: area(s, profile.lamb_dicke / math.sqrt(ions))).sum())

    # The addressed beam's phase is a gauge, unless the global beam drives the same line.
    both = {drive.line for drive in drives if for_state or not drive.addressed}
    pulses = steps.each(
        lambda s: s.coherent * sum(d.addressed and d.line in both for d in s.drives)
    )
    phases = min(2 * int(pulses.sum()) * min(ions, 3) + 1, MAX_PHASE_NODES)
    phases = phases if profile.random_addressed_phase else 1
    field = _rule(profile.static_noise, slow.field, per_hz, TOLERANCE[ions])
    power = _rule(profile.rabi_noise, slow.power, per_rabi, TOLERANCE[ions])
    rules, drawn = [field, power], [0.0, 0.0]
    while rules[0].nodes * rules[1].nodes * phases > MAX_NODES:
        widest = int(rules[1].nodes > rules[0].nodes)
        drawn[widest], rules[widest] = (profile.static_noise, profile.rabi_noise)[widest], Rule()
    return Susceptibility(per_hz, per_rabi, rules[0], rules[1], phases, (drawn[0], drawn[1]))


def area(step: Step, eta: float) -> float:
    """The radians of a fringe that the step adds for each unit of a factor on its fields."""
    shifts = step.shifts
    area = 2 * step.duration * sum(abs(shifts[i] - shifts[i + 1]) for i in range(0, len(shifts), 4))
    if not step.coherent:
        return area
    turn = sum(sum(drive.rabi) for drive in step.drives) * step.duration
    if not step.moves_ions:
        return area + turn
    push = eta * turn / (2 * len(step.drives))
    loop = abs(step.drives[0].detuning - step.drives[-1].detuning) * step.duration / 2
    return area + 2 * push * (min(push / loop, 3) if loop else 3)


def _rule(rms: float, slow: float, radians: float, tolerance: float) -> Rule:
    """Few rules serve all programs, so that programs which begin alike share their beginning."""
    if not ((rms or slow) and radians):
        return Rule()
    tile = min(2.0 ** math.floor(math.log2(TILE_FRINGE / radians)), 10 * slow)
    slow = min(slow, tile / 5)
    total = math.hypot(rms, slow)
    for nodes in SLOW_NODES if slow else HERMITE_NODES:
        mean = (total * radians) ** (2 * nodes) / math.perm(2 * nodes, nodes)
        each = (slow * radians) ** nodes / math.sqrt(math.factorial(nodes))
        if mean < tolerance and each < 10 * tolerance:
            return Rule(total, nodes, slow=slow, tile=tile)
    reach = math.sqrt(-2 * math.log(tolerance))
    spacing = 2.0 ** (math.floor(4 * math.log2(math.tau / (rms * radians + reach))) / 4)
    return Rule(rms, 2 * math.floor((reach + tile / 2 / rms) / spacing) + 1, spacing, tile=tile)


def ensembles(environment: Environment, wanted: Susceptibility, size: int) -> list[Ensemble]:
    """All nodes around what a shot has drawn, in ensembles of at most `size`."""
    return _ensembles(environment, wanted.field, wanted.power, wanted.phases, size)


@lru_cache(256)
def _ensembles(
    environment: Environment, field: Rule, power: Rule, phases: int, size: int
) -> list[Ensemble]:
    fields, weights = (np.repeat(values, phases) for values in field.points())
    turns = np.tile(np.arange(phases) / phases, field.nodes)
    result = []
    for rest in _parts(len(fields), size):
        for part in _parts(power.nodes, size // len(rest)):
            powers = _powers(environment, power, part)
            i, j = np.indices((len(part), len(rest))).reshape(2, -1)
            j += rest.start
            shares = powers.weights[i] * weights[j, None] / phases
            if field.tile or power.tile:
                place = j // phases * power.nodes + part.start + i
                shares = (place[:, None] == np.arange(field.nodes * power.nodes)) / phases
            ensemble = Ensemble(
                shares,
                powers.levels[i] + np.outer(math.tau * fields[j], SENSITIVITY),
                powers.factors[i],
                math.tau * turns[j],
                powers,
                math.tau * fields[j],
            )
            result.append(ensemble if len(fields) > 1 or power.tile else powers)
    return result


@lru_cache(256)
def _powers(environment: Environment, power: Rule, part: range) -> Ensemble:
    if environment == QUIET and power.nodes == 1:
        return CALM
    values, weights = (column[part] for column in power.points())
    return replace(side_by_side(environment, 0 * values, values), weights=weights[:, None])


def side_by_side(
    environment: Environment, fields: np.ndarray, powers: np.ndarray, phase: float = 0.0
) -> Ensemble:
    """A node for each of these changes to an environment."""
    levels = np.outer(environment.field + fields, SENSITIVITY) - environment.laser * ~BRIGHT
    factors = np.outer(abs(environment.power + powers), (environment.rabi, 1))
    return Ensemble(np.ones((len(fields), 1)), math.tau * levels, factors, np.array([phase]))


def _parts(count: int, size: int) -> list[range]:
    edges = np.linspace(0, count, math.ceil(count / size) + 1).round().astype(int).tolist()
    return [range(start, end) for start, end in pairwise(edges)]


def draw(
    wanted: Susceptibility, drift: Sequence[float], sizes: Sequence[float], uniform: Uniform
) -> Environment:
    """With this drift of the laser and of the global beam, and this rms of the field and power."""
    if not (any(drift) or any(sizes)):
        return QUIET
    laser = _dither(drift[0], wanted.per_hz, uniform)
    rabi = 1 + _dither(drift[1], wanted.per_rabi, uniform)
    field, power = (rms and rms * float(ndtri(max(uniform(), 1e-16))) for rms in sizes)
    return Environment(laser, min(max(rabi, 0.0), 10.0), field, 1 + power)


def _dither(value: float, radians: float, uniform: Uniform) -> float:
    """One of the two nearest grid points, with `value` as the mean."""
    if not (value and radians):
        return 0.0
    step = 2.0 ** math.floor(math.log2(DRIFT_STEP / radians))
    return step * math.floor(value / step + uniform())
