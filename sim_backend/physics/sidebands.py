"""Steps that couple the ions to the mode, integrated in Fock space. force.py has their H."""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np

from sim_backend.physics import mode
from sim_backend.physics.cache import Cache
from sim_backend.physics.force import Coupling, Force, find_force
from sim_backend.physics.internal import SPLITTING_ERROR, Internal, occupation, shifted
from sim_backend.physics.levels import LINE_SENSITIVITY, LINES, dephasing_rate
from sim_backend.physics.state import MAX_ELEMENTS, State
from sim_backend.physics.steps import Step
from sim_backend.physics.thermal_gate import thermal_gate
from sim_backend.profile import Profile

#: Limit on (2^ions x Fock states). A hotter mode or a wider loop is left to `thermal_gate`.
MAX_DIMENSION = 512
#: Past this dimension, so is a closed loop whose noise and skew are below these angles.
CHEAP_DIMENSION = 80
WEAK_NOISE, WEAK_SKEW = 0.15, 0.05
#: A loop that misses its start by less than this, in units of √phonons, is closed.
CLOSED = 0.015
PROPAGATOR_BYTES = 48 << 20


class Sidebands:
    """Evolves ions and mode together."""

    def __init__(self, profile: Profile, eta: float, internal: Internal) -> None:
        self._profile = profile
        self._eta = eta
        self._internal = internal
        self._propagators: Cache[np.ndarray] = Cache(PROPAGATOR_BYTES)

    def pulse(self, state: State, step: Step) -> State:
        force, duration = find_force(self._profile, self._eta, step), step.duration
        ions, entangled = len(force.ions), state.cutoff > 1
        amplitude, reach = math.sqrt(9 * (state.phonons + 0.35)), min(force.reach(duration), 100)
        wanted = (amplitude + reach) ** 2 if len(step.drives) == 2 else amplitude**2 + ions
        cutoff = max(2 * math.ceil(wanted / 2), state.cutoff)
        noise, skew = (
            self._noise_rate(step, force) * step.exposure,
            force.skew(amplitude) * duration,
        )
        miss = float(force.strengths.sum()) * force.displacement(duration)
        turns = max(abs(force.loop_detuning), *force.strengths) * duration / math.tau

        simple = miss < CLOSED and not entangled and noise < WEAK_NOISE and skew < WEAK_SKEW
        exact = simple and not noise and skew < 1e-3
        dimension = cutoff << ions
        size = _completed(state.without_motion(), force.line).rho.size * cutoff**2
        too_large = (
            dimension > (CHEAP_DIMENSION if step.shared else MAX_DIMENSION)
            or size > MAX_ELEMENTS
            or self._profile.heating_rate * step.exposure > mode.MAX_COHERENT_HEATING
        )
        if exact or too_large or (simple and dimension > CHEAP_DIMENSION):
            # The hotter the mode, the more sharply the weights of the slices peak.
            slices = 0 if exact else step.slices(max(turns, 1) * min(3 + amplitude, 16))
            return thermal_gate(state.without_motion(), step, force, slices, self._internal)

        turns = max(turns, skew / math.tau, 0.5)
        wanted = turns * max(math.sqrt(noise * 0.05 / SPLITTING_ERROR), 1.5 + amplitude / 2)
        wanted = min(wanted, max(8, MAX_ELEMENTS / size))
        state = self._integrate(state, step, force, cutoff, step.slices(wanted) if noise else 0)
        is_open = entangled or miss + skew * reach / 2 > CLOSED
        return state if step.keep_motion and is_open else state.without_motion()

    def _noise_rate(self, step: Step, force: Force) -> float:
        profile, ions = self._profile, len(force.ions)
        field = ions * (dephasing_rate(profile) + self._internal.collective_rate * (ions - 1))
        jumps = ions / profile.t1 + profile.heating_rate + step.pumping * profile.pumping_rate
        return field * LINE_SENSITIVITY[force.line] ** 2 + jumps

    def _integrate(self, state: State, step: Step, force: Force, cutoff: int, slices: int) -> State:
        """Exact unitary pieces in Fock space, with the noise of each slice at its middle."""
        upper, lower = LINES[force.line]
        ions, duration = len(force.ions), step.duration
        turned = np.tile(occupation(upper), (ions, 1))
        state = _mode_turned(shifted(state, -force.spin_phase * turned), -force.loop_phase)
        state = _completed(state, force.line).with_motion(cutoff)
        length = duration / slices if slices else 2 * duration
        state = self._unitary(state, force, length / 2)
        for index in range(slices):
            state = _completed(self._internal.noise(state, step, 1 / slices), force.line)
            state = self._unitary(state, force, length / (1 if index < slices - 1 else 2))

        populations = state.populations().reshape(-1, cutoff).sum(axis=0)
        state = replace(state, phonons=max(float(populations @ np.arange(cutoff)), 0.0))
        if not step.keep_motion:
            state = state.without_motion()
        angles = np.array(step.shifts) * duration
        angles[:, upper], angles[:, lower] = force.spin_phase + force.spin_detuning * duration, 0
        return _mode_turned(
            shifted(state, angles), force.loop_phase + force.loop_detuning * duration
        )

    def _unitary(self, state: State, force: Force, duration: float) -> State:
        """Ions outside the line only watch, so the state falls into blocks by who takes part."""
        cutoff = state.cutoff
        rho = state.rho.reshape(-1, cutoff, cutoff)
        result = np.empty_like(rho)
        elements = tuple(tuple(own.tolist()) for own in state.elements)
        kinds = tuple(force.ions.index(ion) for ion in force.ions)
        for left, right, index in _blocks(elements, force.line, kinds):
            first, second = (
                self._propagator(force, tuple(force.ions[ion] for ion in side), duration, cutoff)
                for side in (left, right)
            )
            count, rows, columns = index.shape
            blocks = rho[index].transpose(1, 3, 0, 2, 4).reshape(rows * cutoff, -1)
            blocks = (first @ blocks).reshape(-1, columns * cutoff) @ second.conj()
            blocks = blocks.reshape(rows, cutoff, count, columns, cutoff)
            result[index] = blocks.transpose(2, 0, 3, 1, 4)
        return replace(state, rho=result.reshape(state.rho.shape))

    def _propagator(
        self, force: Force, ions: tuple[Coupling, ...], duration: float, cutoff: int
    ) -> np.ndarray:
        """exp(-i H duration), which is symmetric since H is real."""
        key = (ions, force.loop_detuning, duration, cutoff)
        propagator = self._propagators.get(key)
        if propagator is None:
            energies, vectors = np.linalg.eigh(_hamiltonian(force, ions, cutoff))
            propagator = (vectors * np.exp(-1j * energies * duration)) @ vectors.T
            self._propagators.put(key, propagator, propagator.nbytes + 1000)
        return propagator


def _hamiltonian(force: Force, ions: tuple[Coupling, ...], cutoff: int) -> np.ndarray:
    size = 1 << len(ions)
    adding, push, energies = np.zeros((3, size, size))
    for k, ion in enumerate(ions):
        bit = size >> (k + 1)
        lower = np.flatnonzero(np.arange(size) & bit)
        upper = lower - bit
        adding[upper, lower], adding[lower, upper] = ion.blue, ion.red
        push[upper, lower] = push[lower, upper] = math.sqrt(ion.blue * ion.red)
        energies[upper, upper] += ion.upper
        energies[lower, lower] += ion.lower
    n = np.arange(cutoff)
    coupling = np.kron(adding, np.diag(mode.sideband_coupling(force.nonlinearity, n[1:]), -1))
    spin = np.kron(energies - force.far_sideband * push @ push, np.eye(cutoff))
    return coupling + coupling.T + spin - np.diag(np.tile(force.loop_detuning * n, size))


def _mode_turned(state: State, angle: float) -> State:
    if state.cutoff == 1:
        return state
    phases = np.exp(-1j * angle * np.arange(state.cutoff))
    return replace(state, rho=state.rho * np.outer(phases, phases.conj()))


def _sector(level: int, line: int) -> tuple[int, ...]:
    return LINES[line] if level in LINES[line] else (level,)


def _sector_pairs(elements: tuple[int, ...], line: int) -> list[tuple[tuple[int, ...], ...]]:
    return sorted({(_sector(e // 4, line), _sector(e % 4, line)) for e in elements})


def _completed(state: State, line: int) -> State:
    """The state on every element that a drive of this line can reach."""
    elements = []
    for own in state.elements:
        pairs = _sector_pairs(tuple(own.tolist()), line)
        elements.append(np.sort([4 * i + j for left, right in pairs for i in left for j in right]))
    if tuple(map(len, elements)) == state.rho.shape[:-2]:
        return state
    return state.widened(elements)


@lru_cache(64)
def _blocks(
    elements: tuple[tuple[int, ...], ...], line: int, kinds: tuple[int, ...]
) -> list[tuple[tuple[int, ...], tuple[int, ...], np.ndarray]]:
    """(kinds of ion driven on the left, on the right, index[block, row, column] into the state)"""
    groups: dict[tuple[tuple[int, ...], ...], list[np.ndarray]] = {}
    for pairs in product(*(_sector_pairs(own, line) for own in elements)):
        index = np.zeros((1, 1), int)
        for own, (left, right) in zip(elements, pairs, strict=True):
            local = np.array([[own.index(4 * i + j) for j in right] for i in left])
            index = index[:, None, :, None] * len(own) + local[None, :, None, :]
            index = index.reshape(index.shape[0] * len(left), -1)
        driven = tuple(
            tuple(kind for kind, pair in zip(kinds, pairs, strict=True) if len(pair[side]) == 2)
            for side in (0, 1)
        )
        groups.setdefault(driven, []).append(index)
    return [(left, right, np.array(indices)) for (left, right), indices in groups.items()]
