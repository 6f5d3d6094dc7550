"""Steps that leave the motion alone: waits, carrier pulses, Stark shifts, pumping, cooling."""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import expm

from sim_backend.physics import mode
from sim_backend.physics.cache import Cache
from sim_backend.physics.environment import CALM, Ensemble
from sim_backend.physics.levels import (
    LINE_SENSITIVITY,
    LINES,
    dephasing_rate,
    jump_rates,
    laser_rate,
    leak_rates,
)
from sim_backend.physics.light import Resonance
from sim_backend.physics.state import (
    DIAGONAL,
    FIELD_CHARGE,
    LASER_CHARGE,
    LEFT,
    RIGHT,
    State,
    level_phases,
    summed,
    superoperator,
)
from sim_backend.physics.steps import Step
from sim_backend.profile import Profile

#: A step is cut until the estimated error from splitting off its noise is below this.
SPLITTING_ERROR = 2e-4
PULSE_BYTES = 32 << 20


def occupation(level: int) -> np.ndarray:
    return np.eye(4)[level]


def dissipator(rates: np.ndarray) -> np.ndarray:
    """The Lindbladian of the jumps |to><from|."""
    leaving = rates.sum(axis=0)
    generator = np.diag(-(leaving[LEFT] + leaving[RIGHT]) / 2)
    generator[np.ix_(DIAGONAL, DIAGONAL)] += rates
    return generator


class Internal:
    """Evolves each ion by its own master equation, and all by the field noise that they share."""

    def __init__(self, profile: Profile, eta: float, ions: int) -> None:
        self._profile = profile
        self._eta = eta
        self.heating_rate = profile.heating_rate
        shared = {"collective": 1, "independent": 0}.get(str(profile.dephasing), profile.dephasing)
        self._shared_field = float(shared) * dephasing_rate(profile) * (ions > 1)
        self._shared_laser = laser_rate(profile) * (ions > 1)
        self._own_dephasing = np.diag(
            (self._shared_field - dephasing_rate(profile)) * FIELD_CHARGE**2
            + (self._shared_laser - laser_rate(profile)) * LASER_CHARGE**2
        )
        self.noise_map = lru_cache(256)(self._noise_map)
        self.generator = lru_cache(8)(self._generator)
        self._lit = lru_cache(8)(self._lit_generator)
        self._sideband_maps = lru_cache(64)(self._find_sideband_maps)
        self._pulses: Cache[np.ndarray] = Cache(PULSE_BYTES)

    def _generator(self, pumping: bool, repump: bool = False) -> np.ndarray:
        return dissipator(jump_rates(self._profile, pumping, repump)) + self._own_dephasing

    def _noise_map(self, exposure: float, pumping: bool, repump: bool) -> np.ndarray:
        return expm(self.generator(pumping, repump) * exposure)

    def _lit_generator(self, line: int, axis: complex) -> np.ndarray:
        """What a tone adds to an ion's Lindbladian, for each Ω².

        White phase noise φ(t) drives (Ω φ / 2) σ across the carrier's axis. `axis` gives that
        direction: 1 for x and 1j for y.
        """
        upper, lower = LINES[line]
        jump = np.zeros((4, 4), complex)
        jump[upper, lower], jump[lower, upper] = np.conj(axis), axis
        driven = occupation(upper) + occupation(lower)
        turning = superoperator(jump).real - np.diag(driven[LEFT] + driven[RIGHT]) / 2
        leaking = dissipator(leak_rates(self._profile)) * (line == 0)
        return self._profile.laser_phase_noise / 8 * turning + leaking

    def sideband_noise(self, state: State, step: Step) -> State:
        """Leakage and white phase noise, in the frame of force.py, where they commute with F."""
        if not (self._profile.leakage or self._profile.laser_phase_noise):
            return state
        seconds = sum(length * field**2 for length, field in step.envelope)
        doses = seconds * np.square([drive.rabi for drive in step.drives]).sum(axis=0)
        return state.mapped(self._sideband_maps(step.drives[0].line, *doses.tolist()))

    def _find_sideband_maps(self, line: int, *doses: float) -> list[np.ndarray]:
        return [expm(dose * self._lit(line, 1)) for dose in doses]

    def collective_rate(self, line: int) -> float:
        """At which the noise that the ions share dephases one of them on a line."""
        return self._shared_field * LINE_SENSITIVITY[line] ** 2 + self._shared_laser

    def dephased(self, state: State, seconds: float) -> State:
        """By the noise that the ions share."""
        return state.dephased(self._shared_field * seconds, self._shared_laser * seconds)

    def noise(self, state: State, step: Step, share: float) -> State:
        """A share of the step's jumps, field noise and heating. The three commute."""
        exposure = step.exposure * share
        maps = [self.noise_map(exposure, step.pumping, step.repump)] * len(state.elements)
        return self._shared_noise(state.mapped(maps), exposure)

    def _shared_noise(self, state: State, exposure: float) -> State:
        return mode.heated(self.dephased(state, exposure), self.heating_rate * exposure)

    def wait(self, state: State, step: Step, ensemble: Ensemble) -> State:
        noise = self.noise_map(step.exposure, step.pumping, step.repump)
        maps = [noise] * len(state.elements)
        if step.shifts or ensemble is not CALM:
            turns = level_phases(ensemble.shifts(step, len(maps)) * step.duration)
            maps = list(noise * turns.swapaxes(0, 1)[..., None])
        return self._shared_noise(state.mapped(maps), step.exposure)

    def carrier(self, state: State, step: Step, ensemble: Ensemble) -> State:
        """A pulse, averaged over the Debye-Waller factors of a thermal mode."""
        factors, weights = np.ones(1), np.ones(1)
        if self._profile.higher_orders:
            spread = self._eta**2 * state.phonons * max(step.drives[0].rabi) * step.duration
            count = 1 if spread < 0.01 or step.shared else min(3 + int(4 * spread), 24)
            nodes, weights = mode.thermal_nodes(state.phonons, count)
            # Pulses share rounded factors. A chain asks for a whole map, and uses it many times.
            digits = 5 if state.rho.shape[-1] == state.cutoff else 9
            factors = mode.carrier_coupling(self._eta, nodes).round(digits)
        results = [self._pulse(state, step, ensemble, float(factor)) for factor in factors]
        return mode.heated(summed(results, weights.tolist()), self.heating_rate * step.exposure)

    def _pulse(self, state: State, step: Step, ensemble: Ensemble, factor: float) -> State:
        """Slices in the frame of the tone, with the collective noise between them."""
        (drive,) = step.drives
        effect = self.collective_rate(drive.line) * step.exposure * min(len(drive.rabi) ** 2, 4)
        angle = math.hypot(max(drive.rabi), drive.detuning) * step.duration
        slices = step.slices(math.sqrt(effect * (angle**2 + effect) / (24 * SPLITTING_ERROR)))
        key = (drive._replace(phase=0.0), step[2:6], step.duration, ensemble, factor, slices)
        maps = self._pulses.get(key)
        if maps is None:
            maps = self._solve_slice(step, ensemble, factor, slices)
            self._pulses.put(key, maps, maps.nbytes + 1000)
        upper = occupation(LINES[drive.line][0])
        phase = (drive.phase + ensemble.phase(drive))[:, None]
        start, end = (
            level_phases(upper * (phase + drive.detuning * t)) for t in (0, step.duration)
        )
        for index in range(slices):
            own = maps if index else maps * start.conj()[:, None, :]
            own = own if index < slices - 1 else own * end[:, :, None]
            seconds = step.exposure / slices / (1 if index else 2)
            state = self.dephased(state, seconds).mapped(list(own))
        return self.dephased(state, step.exposure / slices / 2)

    def _solve_slice(self, step: Step, ensemble: Ensemble, factor: float, count: int) -> np.ndarray:
        """The propagators [ion, node] of one of `count` slices."""
        (drive,) = step.drives
        upper, lower = LINES[drive.line]
        rabi = factor * ensemble.rabi(drive).T
        levels = ensemble.shifts(step, len(rabi)).swapaxes(0, 1) - drive.detuning * occupation(
            upper
        )
        if (rabi == rabi[0]).all() and (levels == levels[0]).all():
            rabi, levels = rabi[:1], levels[:1]
        flip = np.zeros((4, 4))
        flip[upper, lower] = flip[lower, upper] = 0.5
        commutator = rabi[..., None, None] * (np.kron(flip, np.eye(4)) - np.kron(np.eye(4), flip))
        np.einsum("...ii->...i", commutator)[:] += levels[..., LEFT] - levels[..., RIGHT]
        exponent = -1j * commutator * step.duration + self.generator(step.pumping) * step.exposure
        exponent += rabi[..., None, None] ** 2 * step.duration * self._lit(drive.line, 1j)
        return np.broadcast_to(expm(exponent / count), (len(drive.rabi), *exponent.shape[1:]))

    def quenched(self, state: State, step: Step, ensemble: Ensemble) -> State:
        """Tones under the repumper: Lorentzian rates, which on a sideband cool or heat."""
        profile, ions = self._profile, len(state.elements)
        axial = math.tau * profile.axial_frequency
        rates = np.zeros((ions, 4, 4))
        for drive in step.drives:
            upper, lower = LINES[drive.line]
            detuning = drive.detuning + drive.resonance * axial
            rate = np.square(drive.rabi) * _lorentzian(detuning, profile.repump_rate)
            rates[:, upper, lower] += rate
            rates[:, lower, upper] += rate
        generator = self.generator(step.pumping, repump=True)
        before = state.without_motion().shifted(ensemble.shifts(step, ions) * step.duration)
        after = before.mapped([expm((generator + dissipator(r)) * step.duration) for r in rates])

        populations = (before.populations() + after.populations()).mean(axis=0)[..., 0] / 2
        cooling = heating = 0.0
        for drive in step.drives:
            lower = LINES[drive.line][1]
            ready = [populations.take(lower, axis=ion).sum() for ion in range(ions)]
            flips = self._eta**2 * float(np.square(drive.rabi) @ ready)
            flips *= _lorentzian(drive.detuning, math.tau * profile.cooling_linewidth)
            cooling += flips * (drive.resonance == Resonance.RED)
            heating += flips * (drive.resonance == Resonance.BLUE)
        # dn/dt = -cooling (n - limit) + heating (n + 1). The limit includes the trap's heating.
        source = max(cooling * profile.cooled_phonons, profile.heating_rate) + heating
        exponent = min((heating - cooling) * step.duration, 10.0) or 1e-300
        phonons = state.phonons * math.exp(exponent)
        phonons += source * step.duration * math.expm1(exponent) / exponent
        return self.dephased(after, step.duration)._replace(phonons=phonons)


def _lorentzian(detuning: float, width: float) -> float:
    """The scattering rate of a weak drive, over Ω²."""
    return width / (width**2 + 4 * detuning**2)
