"""Propagates each distinct program once, and each distinct beginning of a program once."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from sim_backend.physics.cache import Cache
from sim_backend.physics.environment import (
    CALM,
    Ensemble,
    Environment,
    Susceptibility,
    ensembles,
    susceptibility,
)
from sim_backend.physics.internal import Internal
from sim_backend.physics.light import Program
from sim_backend.physics.sidebands import Sidebands
from sim_backend.physics.state import MAX_ELEMENTS, State, summed
from sim_backend.physics.steps import Planner, Step
from sim_backend.physics.trains import MAX_TRAIN_IONS, Train, play_train, with_trains
from sim_backend.profile import Profile

STATE_BYTES = 48 << 20
#: More than the longest pulse table has, since its shots come round in turn.
REMEMBERED_SPANS = 800_000
MAX_PHONONS = 1e5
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


class Plan(NamedTuple):
    preparation: list[Step]  #: before the first superposition; it knows no environment
    steps: Sequence[Step | Train]
    susceptibility: Susceptibility


class Solver:
    """The dynamics of a string of `ions` ions, of which a task may drive fewer."""

    def __init__(self, profile: Profile, ions: int) -> None:
        self._profile = profile
        self._eta = eta = profile.lamb_dicke / math.sqrt(ions)
        self._planners = {n: Planner(profile, n) for n in range(1, ions + 1)}
        self._internal = Internal(profile, eta, ions)
        self._sidebands = Sidebands(profile, eta, self._internal)
        self._plans: Cache[Plan] = Cache(REMEMBERED_SPANS)
        self._susceptibilities: Cache[Susceptibility] = Cache(REMEMBERED_SPANS)
        self._outcomes: Cache[Outcome] = Cache(REMEMBERED_SPANS)
        #: (label of a state, step, ensemble) -> (label, state) after it
        self._states: Cache[tuple[int, State]] = Cache(STATE_BYTES)
        self._labels = count()

    def plan(self, program: Program, ions: int, for_state: bool = False) -> Plan:
        plan = self._plans.get((program, ions, for_state))
        if plan is None:
            steps = self._planners[ions].steps(program, for_state)
            first = next((i for i, step in enumerate(steps) if step.coherent), len(steps))
            rest = with_trains(steps[first:]) if ions <= MAX_TRAIN_IONS else steps[first:]
            plan = Plan(steps[:first], rest, susceptibility(self._profile, steps, ions, for_state))
            self._plans.put((program, ions, for_state), plan, len(program.spans) + 10 * len(rest))
        return plan

    def susceptibility(self, program: Program, ions: int) -> Susceptibility:
        """Each shot asks for it, so it is kept for longer than the plan."""
        known = self._susceptibilities.get((program, ions))
        if known is None:
            known = self.plan(program, ions).susceptibility
            self._susceptibilities.put((program, ions), known, len(program.spans) + 10)
        return known

    def outcome(self, task: Task) -> Outcome:
        outcome = self._outcomes.get(task)
        if outcome is None:
            state = self.state(task, keep_levels=False)
            probabilities = np.maximum(state.brightness(), 0)
            probabilities /= probabilities.sum()
            outcome = Outcome(probabilities, probabilities.cumsum()[:-1].tolist(), state.phonons)
            self._outcomes.put(task, outcome, len(task.program.spans) + 10)
        return outcome

    def state(self, task: Task, keep_levels: bool) -> State:
        """The mean over the noise that is new in each shot."""
        plan = self.plan(task.program, len(task.bright), keep_levels)
        size = ENSEMBLE_SIZE[len(task.bright)]
        parts = [
            self._propagate(task, plan, ensemble).without_motion().mean(ensemble.weights)
            for ensemble in ensembles(task.environment, plan.susceptibility, size)
        ]
        return summed(parts, [1.0] * len(parts))

    def _propagate(self, task: Task, plan: Plan, ensemble: Ensemble) -> State:
        def course() -> Iterator[tuple[Step | Train, Ensemble]]:
            yield from ((step, CALM) for step in plan.preparation)
            yield from ((step, ensemble) for step in plan.steps)

        label: object = (task.bright, task.phonons)
        state = State.after_fluorescence(task.bright, task.phonons)
        for step, nodes in course():
            known = self._states.get((label, step, nodes))
            if known is None:
                known = next(self._labels), self._take(state, step, nodes)
                self._states.put((label, step, nodes), known, known[1].rho.nbytes + 2000)
            label, state = known
        return state

    def _take(self, state: State, step: Step | Train, ensemble: Ensemble) -> State:
        if isinstance(step, Train):
            take, profile = partial(self._take, ensemble=ensemble), self._profile
            eta = self._eta * profile.higher_orders
            return play_train(state, step, take, profile.heating_rate, eta)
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
