"""Steps that leave the motion alone: waits, carrier pulses, Stark shifts, pumping, cooling."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.linalg import expm

from sim_backend.physics import mode
from sim_backend.physics.levels import LINE_SENSITIVITY, LINES, dephasing_rate, jump_rates
from sim_backend.physics.light import Resonance
from sim_backend.physics.state import DIAGONAL, FIELD_CHARGE, LEFT, RIGHT, State
from sim_backend.physics.steps import Step
from sim_backend.profile import Profile

#: A step is cut until the estimated error from splitting off its noise is below this.
SPLITTING_ERROR = 2e-4


def level_phases(angles: np.ndarray) -> np.ndarray:
    """What exp(-i angle) on each level does to each element."""
    return np.exp(-1j * (angles[LEFT] - angles[RIGHT]))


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

    def __init__(self, profile: Profile, eta: float) -> None:
        self._profile = profile
        self._eta = eta
        self.heating_rate = profile.heating_rate
        collective = profile.dephasing == "collective"
        self.collective_rate = dephasing_rate(profile) if collective else 0.0
        self._own_dephasing = np.diag(
            (self.collective_rate - dephasing_rate(profile)) * FIELD_CHARGE**2
        )
        self.noise_map = lru_cache(256)(self._noise_map)
        self._pulse_map = lru_cache(2048)(self._solve_pulse)

    def generator(self, pumping: bool, repump: bool = False) -> np.ndarray:
        return dissipator(jump_rates(self._profile, pumping, repump)) + self._own_dephasing

    def _noise_map(self, exposure: float, pumping: bool, repump: bool) -> np.ndarray:
        return expm(self.generator(pumping, repump) * exposure)

    def noise(self, state: State, step: Step, share: float) -> State:
        """A share of the step's jumps, field noise and heating. The three commute."""
        exposure = step.exposure * share
        maps = [self.noise_map(exposure, step.pumping, step.repump)] * len(state.elements)
        return self._shared_noise(state.mapped(maps), exposure)

    def _shared_noise(self, state: State, exposure: float) -> State:
        state = state.dephased(self.collective_rate * exposure)
        return mode.heated(state, self.heating_rate * exposure)

    def wait(self, state: State, step: Step) -> State:
        state = self.noise(state, step, 1.0)
        if not any(map(any, step.shifts)):
            return state
        return shifted(state, np.array(step.shifts) * step.duration)

    def carrier(self, state: State, step: Step) -> State:
        """A pulse, averaged over the Debye-Waller factors of a thermal mode."""
        factors, weights = np.ones(1), np.ones(1)
        if self._profile.higher_orders:
            spread = self._eta**2 * state.phonons * max(step.drives[0].rabi) * step.duration
            count = 1 if spread < 0.01 or step.shared else min(3 + int(4 * spread), 24)
            nodes, weights = mode.thermal_nodes(state.phonons, count)
            factors = mode.carrier_coupling(self._eta, nodes).round(5)
        results = [self._pulse(state, step, float(factor)) for factor in factors]
        result = results[0]
        if len(results) > 1:
            each = zip(*(r.elements for r in results), strict=True)
            elements = [np.unique(np.concatenate(own)) for own in each]
            rhos = np.array([r.widened(elements).rho for r in results])
            result = State(np.tensordot(weights, rhos, 1), tuple(elements), state.phonons)
        return mode.heated(result, self.heating_rate * step.exposure)

    def _pulse(self, state: State, step: Step, factor: float) -> State:
        (drive,) = step.drives
        noise = self.collective_rate * step.exposure
        effect = noise * (len(drive.rabi) * LINE_SENSITIVITY[drive.line]) ** 2
        angle = math.hypot(max(drive.rabi), drive.detuning) * step.duration
        wanted = math.sqrt(effect * (angle**2 + effect) / (24 * SPLITTING_ERROR))
        slices = step.slices(wanted)
        maps = [
            self._pulse_map(
                (drive.line, rabi * factor, drive.detuning, shifts),
                step.duration / slices,
                step.exposure / slices,
                step.pumping,
            )
            for rabi, shifts in zip(drive.rabi, step.shifts, strict=True)
        ]
        upper = occupation(LINES[drive.line][0])
        for index in range(slices):
            start, end = (
                level_phases(upper * (drive.phase + drive.detuning * step.duration * i / slices))
                for i in (index, index + 1)
            )
            frame = np.outer(end, start.conj())
            state = state.dephased(noise / slices / (1 if index else 2))
            state = state.mapped([frame * matrix for matrix in maps])
        return state.dephased(noise / slices / 2)

    def _solve_pulse(
        self,
        light: tuple[int, float, float, tuple[float, ...]],
        duration: float,
        exposure: float,
        pumping: bool,
    ) -> np.ndarray:
        """One ion's propagator in the frame of the tone."""
        line, rabi, detuning, shifts = light
        upper, lower = LINES[line]
        hamiltonian = np.diag(shifts - detuning * occupation(upper))
        hamiltonian[upper, lower] = hamiltonian[lower, upper] = rabi / 2
        commutator = np.kron(hamiltonian, np.eye(4)) - np.kron(np.eye(4), hamiltonian)
        return expm(-1j * commutator * duration + self.generator(pumping) * exposure)

    def quenched(self, state: State, step: Step) -> State:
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
        before = state.without_motion()
        after = before.mapped([expm((generator + dissipator(r)) * step.duration) for r in rates])

        populations = (before.populations() + after.populations())[..., 0] / 2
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
        return replace(after.dephased(self.collective_rate * step.duration), phonons=phonons)


def shifted(state: State, angles: np.ndarray) -> State:
    """Multiply level l of ion k by exp(-i angles[k, l])."""
    return state.scaled(np.exp(-1j * state.total([own[LEFT] - own[RIGHT] for own in angles])))


def _lorentzian(detuning: float, width: float) -> float:
    """The scattering rate of a weak drive, over Ω²."""
    return width / (width**2 + 4 * detuning**2)
