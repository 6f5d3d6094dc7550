"""Propagates each distinct program once, and each distinct beginning of a program once."""

import math
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from sim_backend.physics.cache import Cache
from sim_backend.physics.internal import Internal
from sim_backend.physics.light import Program
from sim_backend.physics.sidebands import Sidebands
from sim_backend.physics.state import MAX_ELEMENTS, State
from sim_backend.physics.steps import Environment, Step, plan_steps
from sim_backend.profile import Profile

STATE_BYTES = 48 << 20
REMEMBERED_SPANS = 400_000
MAX_PHONONS = 1e5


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


class Solver:
    """The dynamics of a string of `ions` ions, of which a task may drive fewer."""

    def __init__(self, profile: Profile, ions: int) -> None:
        self._profile = profile
        eta = profile.lamb_dicke / math.sqrt(ions)
        self._internal = Internal(profile, eta)
        self._sidebands = Sidebands(profile, eta, self._internal)
        self._outcomes: Cache[Outcome] = Cache(REMEMBERED_SPANS)
        #: (label of a state, step) -> (label, state) after it
        self._states: Cache[tuple[int, State]] = Cache(STATE_BYTES)
        self._labels = count()

    def outcome(self, task: Task) -> Outcome:
        outcome = self._outcomes.get(task)
        if outcome is None:
            state = self.state(task, keep_levels=False)
            probabilities = state.brightness().ravel()
            outcome = Outcome(probabilities, probabilities.cumsum()[:-1].tolist(), state.phonons)
            self._outcomes.put(task, outcome, len(task.program.spans) + 10)
        return outcome

    def state(self, task: Task, keep_levels: bool) -> State:
        program, bright, phonons, environment = task
        label: object = (bright, phonons)
        state = State.after_fluorescence(bright, phonons)
        for step in plan_steps(self._profile, program, len(bright), environment, keep_levels):
            known = self._states.get((label, step))
            if known is None:
                state = self._take(state, step)
                known = next(self._labels), state
                self._states.put((label, step), known, state.rho.nbytes + 2000)
            label, state = known
        return state

    def _take(self, state: State, step: Step) -> State:
        other_lines = any(drive.line for drive in step.drives)
        if other_lines and 16 ** len(state.elements) * state.cutoff**2 > MAX_ELEMENTS:
            state = state.without_motion()
        if not step.drives:
            state = self._internal.wait(state, step)
        elif step.repump:
            state = self._internal.quenched(state, step)
        elif step.moves_ions:
            state = self._sidebands.pulse(state, step)
        else:
            state = self._internal.carrier(state, step)
        if state.phonons > MAX_PHONONS:
            state = replace(state, phonons=MAX_PHONONS)
        return state if step.keep_levels else state.without_level_coherences()
