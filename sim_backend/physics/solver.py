"""Propagates each distinct program once, and each distinct beginning of a program once."""

import math
from itertools import count
from typing import NamedTuple

import numpy as np

from sim_backend.physics.cache import Cache
from sim_backend.physics.chain import Chain, Series, unit_images
from sim_backend.physics.environment import (
    CALM,
    Ensemble,
    Environment,
    Susceptibility,
    Wander,
    ensembles,
    side_by_side,
)
from sim_backend.physics.internal import Internal
from sim_backend.physics.light import Program
from sim_backend.physics.noise import Exposure, reach
from sim_backend.physics.plan import Plan, make_plan
from sim_backend.physics.sidebands import Sidebands
from sim_backend.physics.state import MAX_ELEMENTS, State, summed
from sim_backend.physics.steps import Planner, Step
from sim_backend.profile import Profile

SERIES_BYTES = 384 << 20
STATE_BYTES = 40 << 20
REMEMBERED_LABELS = 100_000
#: More than the longest pulse table has, since its shots come round in turn.
REMEMBERED_SPANS = 800_000
MAX_PHONONS = 1e5
#: The MS gates of a chain share their maps, for phonon numbers in steps of this.
GATE_PHONONS = 0.1
#: By the number of ions: how many environments are propagated side by side.
ENSEMBLE_SIZE = (0, 1024, 128, 32, 16)


class Task(NamedTuple):
    """A program, the ions that it falls on, and the environment of the shot."""

    program: Program
    bright: tuple[bool, ...]
    phonons: float
    environment: Environment


class Outcome(NamedTuple):
    probabilities: np.ndarray  #: of each pattern of bright ions, the first ion the highest bit
    cumulative: list[float]
    phonons: float


def _outcome(probabilities: np.ndarray, phonons: float) -> Outcome:
    probabilities = np.maximum(probabilities, 0)
    probabilities /= probabilities.sum()
    return Outcome(probabilities, probabilities.cumsum()[:-1].tolist(), phonons)


class Solver:
    """The dynamics of a string of `ions` ions, of which a task may drive fewer."""

    def __init__(self, profile: Profile, ions: int) -> None:
        self._profile = profile
        self._eta = eta = profile.lamb_dicke / math.sqrt(ions)
        self._planners = {n: Planner(profile, n) for n in range(1, ions + 1)}
        self._internal = Internal(profile, eta, ions)
        self._sidebands = Sidebands(profile, eta, self._internal)
        self._plans: Cache[Plan] = Cache(REMEMBERED_SPANS)
        self._exposures: Cache[Exposure] = Cache(REMEMBERED_SPANS)
        self._outcomes: Cache[Outcome] = Cache(REMEMBERED_SPANS)
        #: task -> the probabilities [node, pattern] and the phonons, if each shot has its weights
        self._tables: Cache[tuple[np.ndarray, float]] = Cache(REMEMBERED_SPANS)
        self._series: Cache[Series] = Cache(SERIES_BYTES)
        self._maps: Cache[State] = Cache(STATE_BYTES)
        self._reach = reach(profile)
        #: (label of a state, part, ensemble) -> the label of the state after it
        self._labels: Cache[int] = Cache(REMEMBERED_LABELS)
        self._count = count(1)
        #: By label. Those that hold the mode are kept apart, or they would push out all others.
        self._states: Cache[State] = Cache(STATE_BYTES)
        self._large: Cache[State] = Cache(STATE_BYTES)

    def plan(self, program: Program, ions: int, for_state: bool = False) -> Plan:
        plan = self._plans.get((program, ions, for_state))
        if plan is None:
            steps = self._planners[ions].steps(program, for_state)
            plan = make_plan(self._profile, steps, ions, self._eta, for_state)
            size = len(program.spans) + 10 * len(plan.parts)
            self._plans.put((program, ions, for_state), plan, size)
        return plan

    def exposure(self, program: Program, ions: int) -> Exposure:
        """Each shot asks for it, so it is kept for longer than the plan."""
        known = self._exposures.get((program, ions))
        if known is None:
            known = self.plan(program, ions).exposure
            self._exposures.put((program, ions), known, len(program.spans) + 10)
        return known

    def outcome(self, task: Task, wander: Wander | None = None) -> Outcome:
        """`wander` is the shot's noise with a memory: one value, or one for each segment."""
        if wander is None:
            outcome = self._outcomes.get(task)
            if outcome is None:
                state = self.state(task, keep_levels=False)
                outcome = _outcome(state.brightness()[0], state.phonons)
                self._outcomes.put(task, outcome, len(task.program.spans) + 10)
            return outcome
        exposure = self.exposure(task.program, len(task.bright))
        if exposure.alone:
            state = self._alone(task, wander, keep_levels=False)
            return _outcome(state.brightness()[0], state.phonons)
        task, weights = _centred(task, exposure.susceptibility, wander)
        table = self._tables.get(task)
        if table is None:
            state = self.state(task, keep_levels=False)
            table = state.brightness(), state.phonons
            self._tables.put(task, table, len(task.program.spans) + 10 + table[0].size // 20)
        return _outcome(weights @ table[0], table[1])

    def final_state(self, task: Task, wander: Wander | None) -> State:
        """The state behind `outcome`, with all its coherences."""
        if wander is None:
            return self.state(task, keep_levels=True)
        exposure = self.plan(task.program, len(task.bright), for_state=True).exposure
        if exposure.alone:
            return self._alone(task, wander, keep_levels=True)
        task, weights = _centred(task, exposure.susceptibility, wander)
        return self.state(task, keep_levels=True).mean(weights[:, None])

    def state(self, task: Task, keep_levels: bool) -> State:
        """The mean over the noise that is new in each shot, or the nodes of each shot's mean."""
        plan = self.plan(task.program, len(task.bright), keep_levels)
        size, results = ENSEMBLE_SIZE[len(task.bright)], []
        for ensemble in ensembles(task.environment, plan.exposure.susceptibility, size):
            course = [(part, ensemble) for part in plan.parts]
            results.append(self._shared(task, plan, course).without_motion().mean(ensemble.weights))
        return summed(results, [1.0] * len(results))

    def _shared(self, task: Task, plan: Plan, course: list[tuple[Step | Chain, Ensemble]]) -> State:
        """The state after the preparation and `course`, from the longest known beginning."""
        course = [(step, CALM) for step in plan.preparation] + course
        labels: list[object] = [(task.bright, task.phonons)]
        for part, nodes in course:
            key = labels[-1], part, nodes
            labels.append(self._labels.get(key) or self._labels.put(key, next(self._count), 1))
        done, state = len(course), None
        while done and not (
            state := self._states.get(labels[done]) or self._large.get(labels[done])
        ):
            done -= 1
        state = state or State.after_fluorescence(task.bright, task.phonons)
        for label, (part, nodes) in zip(labels[done + 1 :], course[done:], strict=True):
            state = self._take(state, part, nodes)
            cache = self._large if state.cutoff > 1 else self._states
            cache.put(label, state, state.rho.nbytes + 2000)
        return state

    def _alone(self, task: Task, wander: Wander, keep_levels: bool) -> State:
        """One shot, through a field and a power of its own in each segment."""
        plan = self.plan(task.program, len(task.bright), keep_levels)
        state, end = self._shared(task, plan, []), 0
        heating, far = self._profile.heating_rate, self._reach
        for part in plan.parts:
            start, end = end, end + (len(part.blocks) if isinstance(part, Chain) else 1)
            fields, powers = wander.field[start:end], wander.power[start:end]
            if not isinstance(part, Chain):
                ensemble = side_by_side(task.environment, fields, powers, wander.phase)
                state = self._take(state, part, ensemble)
                continue
            layout = tuple(own.tobytes() for own in state.elements)
            key = part.key, task.environment, layout, f"{state.phonons + 0.5:.3g}"
            series = self._series.get(key)
            if series is None:
                series = part.series(state, self._images, task.environment, far, heating)
                self._series.put(key, series, series.coefficients.nbytes + 2000)
            fields, powers = fields / (far.field or 1), powers / (far.power or 1)
            state = part.wandered(state, series, fields, powers, heating)
        return state.without_motion()

    def _images(self, layout: State, step: Step, ensemble: Ensemble) -> State:
        if not step.moves_ions:
            return unit_images(self._take, layout, step, ensemble)
        layout = layout._replace(phonons=GATE_PHONONS * round(layout.phonons / GATE_PHONONS))
        key = step, ensemble, layout.phonons, *(own.tobytes() for own in layout.elements)
        images = self._maps.get(key)
        if images is None:
            images = unit_images(self._take, layout, step, ensemble)
            self._maps.put(key, images, images.rho.nbytes + 2000)
        return images

    def _take(self, state: State, step: Step | Chain, ensemble: Ensemble) -> State:
        if isinstance(step, Chain):
            return step.played(state, self._images, ensemble, self._profile.heating_rate)
        widest = 16 ** len(state.elements) * state.cutoff**2 * len(ensemble.weights)
        if widest > MAX_ELEMENTS and any(drive.line for drive in step.drives):
            state = state.without_motion()
        if not step.drives:
            state = self._internal.wait(state, step, ensemble)
        elif step.repump:
            state = self._internal.quenched(state, step, ensemble)
        elif step.moves_ions:
            state = self._sidebands.pulse(state, step, ensemble)
        else:
            state = self._internal.carrier(state, step, ensemble)
        if state.phonons > MAX_PHONONS:
            state = state._replace(phonons=MAX_PHONONS)
        return state if step.keep_levels else state.without_level_coherences()


def _centred(task: Task, wanted: Susceptibility, wander: Wander) -> tuple[Task, np.ndarray]:
    """The task whose nodes lie around the shot's field and power, and their weights."""
    field, power = wanted.field.centre(wander.field), wanted.power.centre(wander.power)
    weights = np.ones(1)
    if wanted.field.tile or wanted.power.tile:
        weights = wanted.field.weights(wander.field - field)
        weights = (weights[:, None] * wanted.power.weights(wander.power - power)).ravel()
    laser, rabi, *drawn = task.environment
    environment = Environment(laser, rabi, drawn[0] + field, drawn[1] + power)
    return Task(*task[:3], environment), weights
