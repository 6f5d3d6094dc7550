"""Steps that couple the ions to the mode: which method serves, and the way into its frame."""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np

from sim_backend.physics import mode
from sim_backend.physics.environment import Ensemble
from sim_backend.physics.fock import Fock, Stretch, completed
from sim_backend.physics.force import Force, find_force, find_frame
from sim_backend.physics.gate_noise import GateNoise, in_field
from sim_backend.physics.internal import SPLITTING_ERROR, Internal, occupation
from sim_backend.physics.levels import LINE_SENSITIVITY, LINES, dephasing_rate, laser_rate
from sim_backend.physics.state import MAX_ELEMENTS, State, thermal_weights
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
SLICED_FROM, STRONG_NOISE, SLICING_BUDGET = 5e-3, 0.5, 4e6
#: A quasi-static field that turns the ions by less than this in a pulse is taken with the noise.
WEAK_FIELD = 0.15
#: By the number of ions: the population that may be lost at the top of Fock space.
TAIL = (0.0, 1e-6, 1e-6, 1e-5, 3e-5)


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
        line, fields = step.drives[0].line, ensemble.fields
        turn = len(state.elements) * abs(LINE_SENSITIVITY[line]) * step.exposure
        if fields is not None and ensemble.powers and abs(fields).max() * turn < WEAK_FIELD:
            force = self._force(shape, ensemble.powers)
        else:
            force, fields = self._force(shape, ensemble), None
        upper = occupation(LINES[line][0])
        spin = (spin_phase + ensemble.phase(step.drives[0]))[:, None, None]
        spin = np.broadcast_to(spin, (len(ensemble.weights), 1, 1))
        state = completed(_turned(mode.with_heat(state), -spin * upper, -loop_phase), line)
        state = self._internal.sideband_noise(self._evolve(state, step, force, fields), step)
        # The force leaves out the levels that only watch.
        watching = force.angles(0, force.duration) * (1 - upper - occupation(LINES[line][1]))
        angles = watching.repeat(len(spin) // len(watching), axis=0)
        angles += (spin + force.spin_detuning * step.duration) * upper
        return _turned(state, angles, loop_phase + force.loop_detuning * step.duration)

    def _evolve(self, state: State, step: Step, force: Force, fields: np.ndarray | None) -> State:
        """`fields` are the weak ones that `force` leaves out."""
        nodes, ions = len(state.rho), len(state.elements)
        amplitude, reach = math.sqrt(9 * (state.phonons + 0.35)), min(force.reach, 100)
        both = len(step.drives) == 2
        wanted = (amplitude + reach) ** 2 - ions / 2 if both else amplitude**2 + ions
        cutoff = _rounded_up(max(wanted, state.cutoff, 8))
        dimension, size = cutoff << ions, math.prod(state.rho.shape[1:-2]) * nodes
        noise = self._noise_rate(step, force) * step.exposure
        skew = force.detuning + amplitude * force.imbalance
        turns = max(abs(force.loop_detuning), force.strengths.max()) * step.duration / math.tau

        closed = force.miss < CLOSED and state.cutoff == 1
        simple = closed and noise < WEAK_NOISE and skew < WEAK_SKEW
        exact = simple and skew < 1e-3 and fields is None and not (noise or force.kicks.any())
        too_large = (
            dimension > (CHEAP_DIMENSION if step.shared else MAX_DIMENSION)
            or size * cutoff**2 > 2 * MAX_ELEMENTS
            or self._profile.heating_rate * step.exposure > mode.MAX_COHERENT_HEATING
        )
        if exact or too_large or (simple and dimension > CHEAP_DIMENSION and state.phonons > WARM):
            # The hotter the mode, the more sharply the weights of the slices peak.
            slices = 0 if exact else step.slices(max(turns, 1) * min(3 + amplitude, 16))
            force = force.repeated(nodes // len(force.blue))
            return thermal_gate(state.without_motion(), step, force, fields, slices, self._internal)

        affordable = noise > STRONG_NOISE or nodes * dimension**3 < SLICING_BUDGET
        if noise * min(force.miss + skew + noise, 1) > SLICED_FROM and affordable:
            density = max(math.sqrt(noise * 0.05 / SPLITTING_ERROR), 1.5 + amplitude / 2)
            wanted = max(turns, skew / math.tau, 0.5) * density
            slices = step.slices(min(wanted, max(8, MAX_ELEMENTS / 2 / (size * cutoff**2))))
            return self._sliced(state, step, force, fields, cutoff, slices)
        if noise or fields is not None:
            state = completed(self._noise.applied(state, step, force, fields), force.line)
        return self._whole(state, step, force, cutoff)

    def _noise_rate(self, step: Step, force: Force) -> float:
        profile, ions = self._profile, force.blue.shape[1]
        own = dephasing_rate(profile) * LINE_SENSITIVITY[force.line] ** 2 + laser_rate(profile)
        jumps = ions / profile.t1 + profile.heating_rate + step.pumping * profile.pumping_rate
        return ions * (own + self._internal.collective_rate(force.line) * (ions - 1)) + jumps

    def _whole(self, state: State, step: Step, force: Force, cutoff: int) -> State:
        """The unitary of the whole pulse, on as few Fock states as it needs."""
        entangled, ions = state.cutoff > 1, len(state.elements)
        weights = state.phonon_populations() if entangled else _thermal(state.phonons, cutoff)
        stretch = Stretch(0.0, force.duration, cutoff, _rounded_up(max(len(weights), 3)))
        # [m, n]: the probability to start with n phonons and end with m
        joint = self._transitions(force, stretch)[:, : len(weights)] * weights
        rows = _occupied(joint.sum(axis=1), ions)
        apart = joint.sum() - joint.trace() < min(APART[ions], force.reach**2 / 100)
        if step.keep_motion and (entangled or not apart):
            waiting = max(state.phonons - weights @ np.arange(len(weights)), 0.0)
            state = self._fock.applied(state.with_motion(len(weights)), force, stretch, rows)
            return mode.heated(_trimmed(state, True), waiting)
        gain = float((joint * np.subtract(*np.indices(joint.shape))).sum())
        state = self._fock.traced(state, force, stretch, rows, weights)
        return _normalised(state)._replace(phonons=max(state.phonons + gain, 0.0))

    def _sliced(
        self,
        state: State,
        step: Step,
        force: Force,
        fields: np.ndarray | None,
        cutoff: int,
        slices: int,
    ) -> State:
        """Exact unitary pieces, with the noise of each slice at its middle."""
        apart = state.cutoff == 1 and force.miss + force.detuning + force.imbalance < CLOSED
        state = state.with_motion(cutoff)
        middles = (np.arange(slices) + 0.5) / slices * force.duration
        for start, end in pairwise([0.0, *middles.tolist(), force.duration]):
            if start:
                state = mode.with_heat(
                    self._internal.noise(_counted(state), step, 1 / slices), cutoff
                )
                state = completed(in_field(state, fields, step.exposure / slices), force.line)
            state = self._fock.applied(state, force, Stretch(start, end, cutoff, cutoff), cutoff)
        return _trimmed(state, step.keep_motion and not (apart and force.reach > 10 * CLOSED))

    def _find_transitions(self, force: Force, stretch: Stretch) -> np.ndarray:
        """The probability [m, n] that n phonons become m, over all nodes and states of the ions."""
        u = self._fock.propagator(force, tuple(range(force.blue.shape[1])), stretch)
        return (u.real**2 + u.imag**2).sum(axis=1).mean(axis=(0, 2))


def _thermal(phonons: float, cutoff: int) -> np.ndarray:
    return thermal_weights(phonons, min(mode.thermal_cutoff(phonons), cutoff))


def _trimmed(state: State, keep_motion: bool) -> State:
    if not keep_motion:
        return _normalised(_counted(state).without_motion())
    cutoff = _occupied(state.phonon_populations(), len(state.elements))
    return _counted(_normalised(state.with_motion(cutoff)))


def _counted(state: State) -> State:
    phonons = float(state.phonon_populations() @ np.arange(state.cutoff))
    return state._replace(phonons=max(phonons, 0.0))


def _normalised(state: State) -> State:
    """Makes up for what has left the top of Fock space."""
    return state.holding(state.rho * (1 / state.phonon_populations().sum()))


def _occupied(populations: np.ndarray, ions: int) -> int:
    return max(int((populations[::-1].cumsum() > TAIL[ions]).sum()), 2)


def _rounded_up(count: float) -> int:
    """To three binary digits, so that few sizes serve all pulses. From 8 on they are even."""
    step = 1 << max(math.ceil(count).bit_length() - 3, 0)
    return step * math.ceil(count / step)


def _turned(state: State, angles: np.ndarray, mode_angle: float) -> State:
    state = state.shifted(angles)
    phases = np.exp(-1j * mode_angle * np.arange(state.cutoff))
    state.rho[:] *= np.outer(phases, phases.conj())
    return state
