"""What is constant within a shot but not from one to the next: drift, and quasi-static noise.

Noise that is new in each shot shows in the counts only through the mean of the outcome's
probabilities. So that mean is found once, by quadrature, and no shot draws its own noise. Drift is
drawn on a grid, so that shots share their propagation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from sim_backend.physics.chance import Uniform
from sim_backend.physics.levels import BRIGHT, LINE_SENSITIVITY, SENSITIVITY
from sim_backend.physics.steps import Drive, Step
from sim_backend.profile import Profile

#: Neighbouring points of a drift's grid differ by at most this many radians of any fringe.
DRIFT_STEP = 0.125
#: By the number of ions: the error allowed in the mean of the fastest fringe that a program could
#: have. With more ions, real fringes are much slower than that bound.
TOLERANCE = (0.0, 1e-5, 1e-4, 3e-3, 1e-2)
HERMITE_NODES = (2, 3, 4, 6, 8, 12)
MAX_PHASE_NODES = 31
#: Where a mean would take more nodes than this, each shot draws its noise.
MAX_NODES = 4096


class Environment(NamedTuple):
    """What a shot has drawn."""

    laser: float = 0.0  #: Hz
    rabi: float = 1.0  #: factor on the global beam
    field: float = 0.0  #: Hz on the qubit line
    power: float = 1.0  #: factor on the Rabi frequencies of both beams


class Rule(NamedTuple):
    """Nodes for a Gaussian: Gauss-Hermite's, or with a `spacing` in units of rms, a grid."""

    rms: float = 0.0
    nodes: int = 1
    spacing: float = 0.0

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        if self.spacing:
            values = self.spacing * (np.arange(self.nodes) - self.nodes // 2)
            weights = np.exp(-(values**2) / 2)
        else:
            values, weights = np.polynomial.hermite_e.hermegauss(self.nodes)
        return self.rms * values, weights / weights.sum()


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

    weights: np.ndarray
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
CALM = Ensemble(np.ones(1), np.zeros((1, 4)), np.ones((1, 2)), _NO_PHASE)


def susceptibility(
    profile: Profile, steps: Sequence[Step], ions: int, for_state: bool
) -> Susceptibility:
    """`for_state` covers the coherences at the end too, which no detection sees."""
    coherent = [index for index, step in enumerate(steps) if step.coherent]
    if not coherent:
        return Susceptibility(0.0, 0.0)
    steps = steps[coherent[0] : None if for_state else coherent[-1] + 1]
    drives = [drive for step in steps if step.coherent for drive in step.drives]
    seconds = sum(s.duration for s in steps if s.drives or s.duration < 12 * profile.t2)
    sensitivity = sum(abs(LINE_SENSITIVITY[line]) for line in {drive.line for drive in drives})
    per_hz = math.tau * ions * seconds * sensitivity
    per_rabi = sum(_area(step, profile.lamb_dicke / math.sqrt(ions)) for step in steps)

    # The addressed beam's phase is a gauge, unless the global beam drives the same line.
    both = {drive.line for drive in drives if for_state or not drive.addressed}
    pulses = sum(drive.addressed and drive.line in both for drive in drives)
    phases = min(2 * pulses * min(ions, 3) + 1, MAX_PHASE_NODES)
    phases = phases if profile.random_addressed_phase else 1
    field = _rule(profile.static_noise, per_hz, TOLERANCE[ions])
    power = _rule(profile.rabi_noise, per_rabi, TOLERANCE[ions])
    rules, drawn = [field, power], [0.0, 0.0]
    while rules[0].nodes * rules[1].nodes * phases > MAX_NODES:
        widest = int(rules[1].nodes > rules[0].nodes)
        drawn[widest], rules[widest] = rules[widest].rms, Rule()
    return Susceptibility(per_hz, per_rabi, rules[0], rules[1], phases, (drawn[0], drawn[1]))


def _area(step: Step, eta: float) -> float:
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


def _rule(rms: float, radians: float, tolerance: float) -> Rule:
    """Few rules serve all programs, so that programs which begin alike share their beginning."""
    if not (rms and radians):
        return Rule()
    frequency = rms * radians
    for nodes in HERMITE_NODES:
        if frequency ** (2 * nodes) / math.perm(2 * nodes, nodes) < tolerance:
            return Rule(rms, nodes)
    reach = math.sqrt(-2 * math.log(tolerance))
    spacing = 2.0 ** (math.floor(4 * math.log2(math.tau / (frequency + reach))) / 4)
    return Rule(rms, 2 * math.floor(reach / spacing) + 1, spacing)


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
            ensemble = Ensemble(
                powers.weights[i] * weights[j] / phases,
                powers.levels[i] + np.outer(math.tau * fields[j], SENSITIVITY),
                powers.factors[i],
                math.tau * turns[j],
                powers,
                math.tau * fields[j],
            )
            result.append(ensemble if len(fields) > 1 else powers)
    return result


@lru_cache(256)
def _powers(environment: Environment, power: Rule, part: range) -> Ensemble:
    if environment == QUIET and power.nodes == 1:
        return CALM
    values, weights = (column[part] for column in power.points())
    levels = math.tau * (environment.field * SENSITIVITY - environment.laser * ~BRIGHT)
    factors = np.outer(abs(environment.power + values), (environment.rabi, 1))
    return Ensemble(weights, np.tile(levels, (len(part), 1)), factors, _NO_PHASE)


def _parts(count: int, size: int) -> list[range]:
    edges = np.linspace(0, count, math.ceil(count / size) + 1).round().astype(int).tolist()
    return [range(start, end) for start, end in pairwise(edges)]


def draw(profile: Profile, wanted: Susceptibility, seconds: float, uniform: Uniform) -> Environment:
    """The environment of a shot that begins `seconds` after loading."""
    if not (profile.detuning_drift or profile.rabi_drift or any(wanted.drawn)):
        return QUIET
    laser = _dither(profile.detuning_drift * seconds, wanted.per_hz, uniform)
    rabi = 1 + _dither(profile.rabi_drift * seconds, wanted.per_rabi, uniform)
    field, power = (rms and rms * float(ndtri(max(uniform(), 1e-16))) for rms in wanted.drawn)
    return Environment(laser, min(max(rabi, 0.0), 10.0), field, 1 + power)


def _dither(value: float, radians: float, uniform: Uniform) -> float:
    """One of the two nearest grid points, with `value` as the mean."""
    if not (value and radians):
        return 0.0
    step = 2.0 ** math.floor(math.log2(DRIFT_STEP / radians))
    return step * math.floor(value / step + uniform())
