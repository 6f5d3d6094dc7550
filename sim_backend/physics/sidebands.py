"""Steps that couple the ions to the mode: one sideband, or both as in a Mølmer-Sørensen gate.

With b(t) and r(t) the phases of the blue and red drives, the frame that turns the upper level by
(b + r)/2 - π/2 and the mode by (b - r)/2 makes the Hamiltonian real and constant:

    H = Σ_k [σ+_k (blue_k a† + red_k a) + h.c. - spin_detuning |D><D|_k] - loop_detuning a†a
"""

import math
from dataclasses import replace
from functools import lru_cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import j1

from sim_backend.physics import mode
from sim_backend.physics.cache import Cache
from sim_backend.physics.internal import MAX_SLICES, SPLITTING_ERROR, Internal, occupation, shifted
from sim_backend.physics.levels import LINE_SENSITIVITY, LINES, dephasing_rate
from sim_backend.physics.light import Resonance
from sim_backend.physics.state import LEFT, RIGHT, State
from sim_backend.physics.steps import Step
from sim_backend.profile import Profile

#: Limit on (2^ions x Fock states). A hotter mode or a wider loop takes the closed form.
MAX_DIMENSION = 512
#: Past this many Fock states, a closed loop of balanced tones takes the closed form as well.
CHEAP_CUTOFF = 20
#: A loop that misses its start by less than this, in units of √phonons, is closed.
CLOSED = 0.01
THERMAL_NODES = 24
PROPAGATOR_BYTES = 48 << 20


class Coupling(NamedTuple):
    """One ion's terms of H, in rad/s."""

    blue: float
    red: float
    upper: float
    lower: float


class Force(NamedTuple):
    """A step in the frame that makes its Hamiltonian constant."""

    line: int
    ions: tuple[Coupling, ...]
    loop_detuning: float
    loop_phase: float
    spin_detuning: float
    spin_phase: float

    @property
    def strengths(self) -> np.ndarray:
        return np.array([(ion.blue + ion.red) / 2 for ion in self.ions])

    def reach(self, duration: float) -> float:
        """The widest displacement of the mode on the way."""
        half_angle = min(abs(self.loop_detuning) * duration, math.pi) / 2
        return float(self.strengths.sum() * duration * _sinc(half_angle)) * min(
            1, math.pi / (abs(self.loop_detuning) * duration or 1)
        )

    def miss(self, duration: float) -> float:
        """The displacement at the end, if the tones are balanced and centred on the line."""
        return abs(self.strengths.sum() * duration * _sinc(self.loop_detuning * duration / 2))

    def skew(self, duration: float) -> float:
        """The angle of the terms that do not commute with the force."""
        return duration * max(abs(i.upper - i.lower) + abs(i.blue - i.red) for i in self.ions)


class Sidebands:
    """Evolves ions and mode together."""

    def __init__(self, profile: Profile, eta: float, internal: Internal) -> None:
        self._profile = profile
        self._eta = eta
        self._nonlinearity = eta if profile.higher_orders else 0.0
        #: Each tone also drives the other sideband, about 2ν away. That adds -(this) x force².
        self._far_sideband = profile.higher_orders / (2 * math.tau * profile.axial_frequency)
        self._internal = internal
        self._propagators: Cache[np.ndarray] = Cache(PROPAGATOR_BYTES)

    def pulse(self, state: State, step: Step) -> State:
        force, duration = self._force(step), step.duration
        ions, entangled = len(force.ions), state.cutoff > 1
        spread = math.sqrt(9 * (state.phonons + 0.35))
        if len(step.drives) == 2:
            wanted = (spread + min(force.reach(duration), 100)) ** 2
        else:
            wanted = spread**2 + ions
        cutoff = max(2 * math.ceil(wanted / 2), state.cutoff)
        skew = force.skew(duration)
        closed = force.miss(duration) + skew * force.reach(duration) / 2 < CLOSED
        slices = self._slices(step, force)

        plain = closed and skew < 2e-3 and not entangled
        if cutoff << ions > MAX_DIMENSION or (plain and (cutoff > CHEAP_CUTOFF or not slices)):
            return self._closed_form(state.without_motion(), step, force)
        state = self._integrate(state, step, force, cutoff, slices)
        return state if step.keep_motion and (entangled or not closed) else state.without_motion()

    def _force(self, step: Step) -> Force:
        drives = {drive.resonance: drive for drive in step.drives}
        blue = drives.get(Resonance.BLUE, step.drives[0])
        red = drives.get(Resonance.RED, step.drives[0])
        spin_detuning, loop_detuning = (
            (blue.detuning + red.detuning) / 2,
            (blue.detuning - red.detuning) / 2,
        )
        scale = self._eta / 2
        if self._profile.higher_orders and len(drives) == 2:
            # The carrier, driven off resonance, weakens the force by J0(x) + J2(x) = 2 J1(x) / x.
            beat = math.tau * self._profile.axial_frequency + loop_detuning
            x = (blue.rabi[0] + red.rabi[0]) / beat
            scale *= 2 * float(j1(x)) / x
        upper, lower = LINES[blue.line]
        ions = tuple(
            Coupling(
                scale * blue_rabi * (Resonance.BLUE in drives),
                scale * red_rabi * (Resonance.RED in drives),
                shifts[upper] - spin_detuning,
                shifts[lower],
            )
            for blue_rabi, red_rabi, shifts in zip(blue.rabi, red.rabi, step.shifts, strict=True)
        )
        spin_phase, loop_phase = (
            (blue.phase + red.phase - math.pi) / 2,
            (blue.phase - red.phase) / 2,
        )
        return Force(blue.line, ions, loop_detuning, loop_phase, spin_detuning, spin_phase)

    def _slices(self, step: Step, force: Force) -> int:
        """How many times the noise interrupts the pulse; 0 if there is none."""
        profile, ions = self._profile, len(force.ions)
        rate = dephasing_rate(profile) * ions + self._internal.collective_rate * ions * (ions - 1)
        rate *= LINE_SENSITIVITY[force.line] ** 2
        rate += ions / profile.t1 + profile.heating_rate + step.pumping * profile.pumping_rate
        if not rate:
            return 0
        fastest = max(abs(force.loop_detuning), *force.strengths, force.skew(1.0))
        turns = fastest * step.duration / math.tau
        wanted = math.sqrt(rate * step.exposure * 0.03 / SPLITTING_ERROR) * max(turns, 0.5)
        return min(math.ceil(max(wanted, 2.5 * turns)), MAX_SLICES)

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
            if state.cutoff == 1:
                state = state.with_motion(cutoff)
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
                self._propagator(
                    tuple(force.ions[ion] for ion in side), force.loop_detuning, duration, cutoff
                )
                for side in (left, right)
            )
            count, rows, columns = index.shape
            blocks = rho[index].transpose(1, 3, 0, 2, 4).reshape(rows * cutoff, -1)
            blocks = (first @ blocks).reshape(-1, columns * cutoff) @ second.conj()
            blocks = blocks.reshape(rows, cutoff, count, columns, cutoff)
            result[index] = blocks.transpose(2, 0, 3, 1, 4)
        return replace(state, rho=result.reshape(state.rho.shape))

    def _propagator(
        self, ions: tuple[Coupling, ...], loop_detuning: float, duration: float, cutoff: int
    ) -> np.ndarray:
        """exp(-i H duration), which is symmetric since H is real."""
        key = (ions, loop_detuning, duration, cutoff)
        propagator = self._propagators.get(key)
        if propagator is None:
            energies, vectors = np.linalg.eigh(self._hamiltonian(ions, loop_detuning, cutoff))
            propagator = (vectors * np.exp(-1j * energies * duration)) @ vectors.T
            self._propagators.put(key, propagator, propagator.nbytes + 1000)
        return propagator

    def _hamiltonian(
        self, ions: tuple[Coupling, ...], loop_detuning: float, cutoff: int
    ) -> np.ndarray:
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
        coupling = np.kron(adding, np.diag(mode.sideband_coupling(self._nonlinearity, n[1:]), -1))
        spin = np.kron(energies - self._far_sideband * push @ push, np.eye(cutoff))
        return coupling + coupling.T + spin - np.diag(np.tile(loop_detuning * n, size))

    def _closed_form(self, state: State, step: Step, force: Force) -> State:
        """U = D(α F) exp(-i Φ F²) with F = Σ strength σx, averaged over a thermal mode."""
        upper, lower = LINES[force.line]
        duration, ions = step.duration, len(force.ions)
        turned = np.tile(occupation(upper), (ions, 1))
        half = (np.array(step.shifts) - force.spin_detuning * turned) * duration / 2
        hadamard = np.eye(4)
        hadamard[np.ix_([upper, lower], [upper, lower])] = np.array([[1, 1], [1, -1]]) / 2**0.5
        basis = [np.kron(hadamard, hadamard)] * ions

        state = self._internal.noise(state, step, 0.5)
        state = shifted(state, half - force.spin_phase * turned).mapped(basis)
        sign = occupation(upper) - occupation(lower)
        left, right = (state.total(np.outer(force.strengths, sign[side])) for side in (LEFT, RIGHT))
        n, weights = mode.thermal_nodes(state.phonons, THERMAL_NODES)
        above, below = (mode.sideband_coupling(self._nonlinearity, m) ** 2 for m in (n + 1, n))
        angle = force.loop_detuning * duration
        area = duration**2 * (angle / 6 if abs(angle) < 1e-3 else (1 - _sinc(angle)) / angle)
        phases = (above - below) * area - self._far_sideband * duration
        miss = (duration * _sinc(angle / 2)) ** 2
        factors = np.exp(-1j * np.multiply.outer(left**2 - right**2, phases)) @ weights
        factors *= np.exp(-miss * (left - right) ** 2 * (weights @ (above + below)) / 2)
        pushes = reduce(np.add.outer, np.outer(force.strengths, sign))
        gain = miss * float((state.populations()[..., 0] * pushes**2).sum())
        state = replace(state.scaled(factors), phonons=state.phonons + max(gain, 0.0)).mapped(basis)
        state = shifted(state, half + (force.spin_phase + force.spin_detuning * duration) * turned)
        return self._internal.noise(state, step, 0.5)


def _sinc(x: float) -> float:
    return math.sin(x) / x if x else 1.0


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
