"""Steps that couple the ions to the mode: which method serves, and the way into its frame."""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np

from sim_backend.physics import mode
from sim_backend.physics.environment import Ensemble
from sim_backend.physics.fock import Fock, Stretch, completed
from sim_backend.physics.force import Force, find_force, find_frame
from sim_backend.physics.gate_noise import GateNoise
from sim_backend.physics.internal import SPLITTING_ERROR, Internal, occupation
from sim_backend.physics.levels import LINE_SENSITIVITY, LINES, dephasing_rate
from sim_backend.physics.state import MAX_ELEMENTS, State
from sim_backend.physics.steps import Step
from sim_backend.physics.thermal_gate import thermal_gate
from sim_backend.profile import Profile

#: Limit on (2^ions x Fock states). A hotter mode or a wider loop is left to `thermal_gate`.
MAX_DIMENSION = 512
#: Past this dimension, so is a closed loop on a warm mode whose noise and skew are weak.
CHEAP_DIMENSION = 80
WARM = 0.3
WEAK_NOISE, WEAK_SKEW = 0.15, 0.05
#: A loop that misses its start by less than this, in units of √phonons, is closed.
CLOSED = 0.015
#: By the number of ions: a loop that changes the phonon number with less than this probability
#: leaves the mode apart from the ions.
APART = (0.0, 1e-4, 1e-4, 1e-3, 1e-3)
#: Noise is sliced into a pulse where its angle times the pulse's distance from a closed loop
#: exceeds this, if it is strong or the nodes x dimension³ are within the budget.
SLICED_FROM, SLICING_BUDGET = 5e-3, 4e6
#: The population that a state may lose at the top of its Fock space.
TAIL = 3e-6


class Sidebands:
    """Evolves ions and mode together."""

    def __init__(self, profile: Profile, eta: float, internal: Internal) -> None:
        self._profile = profile
        self._internal = internal
        self._fock = Fock()
        self._noise = GateNoise(internal)
        self._force = lru_cache(64)(lambda *key: find_force(profile, eta, *key))
        self._transitions = lru_cache(64)(self._find_transitions)

    def pulse(self, state: State, step: Step, ensemble: Ensemble) -> State:
        spin_phase, loop_phase, shape = find_frame(step)
        force = self._force(shape, ensemble)
        upper = occupation(LINES[force.line][0])
        spin = (spin_phase + ensemble.phase(step.drives[0]))[:, None, None]
        state = _mode_turned(state.shifted(-spin * upper), -loop_phase)
        state = self._evolve(completed(state, force.line), step, force)
        state = state.shifted((spin + force.spin_detuning * step.duration) * upper)
        return _mode_turned(state, loop_phase + force.loop_detuning * step.duration)

    def _evolve(self, state: State, step: Step, force: Force) -> State:
        nodes, ions = force.blue.shape
        amplitude, reach = math.sqrt(9 * (state.phonons + 0.35)), min(force.reach, 100)
        wanted = (amplitude + reach) ** 2 if len(step.drives) == 2 else amplitude**2 + ions
        cutoff = _rounded_up(max(wanted, state.cutoff, 8))
        dimension, size = cutoff << ions, math.prod(state.rho.shape[1:-2]) * nodes
        noise = self._noise_rate(step, force) * step.exposure
        skew = force.detuning + amplitude * force.imbalance
        turns = max(abs(force.loop_detuning), force.strengths.max()) * step.duration / math.tau

        closed = force.miss < CLOSED and state.cutoff == 1
        simple = closed and noise < WEAK_NOISE and skew < WEAK_SKEW
        exact = simple and not noise and skew < 1e-3 and not force.kicks.any()
        too_large = (
            dimension > (CHEAP_DIMENSION if step.shared else MAX_DIMENSION)
            or size * cutoff**2 > MAX_ELEMENTS
            or self._profile.heating_rate * step.exposure > mode.MAX_COHERENT_HEATING
        )
        if exact or too_large or (simple and dimension > CHEAP_DIMENSION and state.phonons > WARM):
            # The hotter the mode, the more sharply the weights of the slices peak.
            slices = 0 if exact else step.slices(max(turns, 1) * min(3 + amplitude, 16))
            return thermal_gate(state.without_motion(), step, force, slices, self._internal)

        slices = 0
        affordable = noise > WEAK_NOISE or nodes * dimension**3 < SLICING_BUDGET
        if noise * min(force.miss + skew + noise, 1) > SLICED_FROM and affordable:
            density = max(math.sqrt(noise * 0.05 / SPLITTING_ERROR), 1.5 + amplitude / 2)
            wanted = max(turns, skew / math.tau, 0.5) * density
            slices = step.slices(min(wanted, max(8, MAX_ELEMENTS / 2 / (size * cutoff**2))))
        elif noise:
            state = completed(self._noise.applied(state, step, force), force.line)
        return self._integrate(state, step, force, max(cutoff, _rounded_up(state.cutoff)), slices)

    def _noise_rate(self, step: Step, force: Force) -> float:
        profile, ions = self._profile, force.blue.shape[1]
        field = ions * (dephasing_rate(profile) + self._internal.collective_rate * (ions - 1))
        jumps = ions / profile.t1 + profile.heating_rate + step.pumping * profile.pumping_rate
        return field * LINE_SENSITIVITY[force.line] ** 2 + jumps

    def _integrate(self, state: State, step: Step, force: Force, cutoff: int, slices: int) -> State:
        """Exact unitary pieces in Fock space, with the noise of each slice at its middle."""
        entangled, heat = state.cutoff > 1, state.phonons
        if not entangled:
            state = state.with_motion(min(mode.thermal_cutoff(state.phonons), cutoff))
        whole = Stretch(0.0, force.duration, cutoff, min(_rounded_up(max(state.cutoff, 3)), cutoff))
        # [m, n]: the probability to start with n phonons and end with m
        joint = self._transitions(force, whole)[:, : state.cutoff] * state.phonon_populations()
        moved = joint.sum() - joint.trace()
        apart = not entangled and moved < min(APART[len(state.elements)], force.reach**2 / 100)
        if slices:
            middles = (np.arange(slices) + 0.5) / slices * force.duration
            for start, end in pairwise([0.0, *middles.tolist(), force.duration]):
                if start:
                    state = self._internal.noise(state, step, 1 / slices).with_motion(cutoff)
                stretch = Stretch(start, end, cutoff, cutoff)
                state = self._fock.applied(completed(state, force.line), force, stretch, cutoff)
        else:
            rows = max(_occupied(joint.sum(axis=1) * 2 ** len(state.elements)), state.cutoff)
            state = self._fock.applied(state, force, whole, rows)

        populations = state.phonon_populations()
        phonons = max(float(populations @ np.arange(state.cutoff)), heat if apart else 0.0)
        if apart or not step.keep_motion:
            state = state.without_motion()
        else:
            state = state.with_motion(_occupied(populations))
        # What the top of Fock space has lost is within `TAIL` of each step.
        state = state.holding(state.rho / state.phonon_populations().sum())
        watching = 1 - sum(map(occupation, LINES[force.line]))
        state = state.shifted(force.angles(0, force.duration) * watching)
        return state._replace(phonons=phonons)

    def _find_transitions(self, force: Force, stretch: Stretch) -> np.ndarray:
        """The probability [m, n] that n phonons become m, over all nodes and states of the ions."""
        u = self._fock.propagator(force, tuple(range(force.blue.shape[1])), stretch)
        return (u.real**2 + u.imag**2).sum(axis=1).mean(axis=(0, 2))


def _occupied(populations: np.ndarray) -> int:
    return max(int((populations[::-1].cumsum() > TAIL).sum()), 2)


def _rounded_up(count: float) -> int:
    """To three binary digits, so that few sizes serve all pulses. From 8 on they are even."""
    step = 1 << max(math.ceil(count).bit_length() - 3, 0)
    return step * math.ceil(count / step)


def _mode_turned(state: State, angle: float) -> State:
    if state.cutoff == 1:
        return state
    phases = np.exp(-1j * angle * np.arange(state.cutoff))
    return state.holding(state.rho * np.outer(phases, phases.conj()))
