"""A pulse of balanced sidebands on a thermal mode, without Fock space.

The force alone gives U(t) = D(α F) exp(-i Φ F²), which is diagonal in the eigenbasis of F. Noise
or a detuning at time t can change the difference q of F's eigenvalues across a matrix element.
The mode then keeps a displacement α(t) Δq, whose thermal average is exp(-|α Δq|² (n + 1/2)).
Giving each slice of the pulse that weight is exact to first order in noise and detuning.
"""

from dataclasses import replace
from functools import cache, reduce

import numpy as np

from sim_backend.physics import mode
from sim_backend.physics.force import Force
from sim_backend.physics.internal import Internal, level_phases, occupation, shifted
from sim_backend.physics.levels import LINES
from sim_backend.physics.state import LEFT, RIGHT, State
from sim_backend.physics.steps import Step

THERMAL_NODES = 24


def thermal_gate(state: State, step: Step, force: Force, slices: int, internal: Internal) -> State:
    upper, lower = LINES[force.line]
    duration, ions = step.duration, len(force.ions)
    turned = np.tile(occupation(upper), (ions, 1))
    shifts = np.array(step.shifts) - force.spin_detuning * turned
    hadamard = np.eye(4)
    hadamard[np.ix_([upper, lower], [upper, lower])] = np.array([[1, 1], [1, -1]]) / 2**0.5
    basis = [np.kron(hadamard, hadamard)] * ions
    pushes = np.outer(force.strengths, occupation(upper) - occupation(lower))

    n, weights = mode.thermal_nodes(state.phonons, THERMAL_NODES if force.nonlinearity else 1)
    above, below = (mode.sideband_coupling(force.nonlinearity, m) ** 2 for m in (n + 1, n))
    coupling, variance = weights @ (above - below), weights @ (above + below)

    def phase(time: float) -> float:
        return coupling * force.area(time) - force.far_sideband * time

    @cache
    def spectrum(elements: tuple[bytes, ...]) -> tuple[np.ndarray, ...]:
        """F - F', F² - F'² and F⁴ - F'⁴ across each element."""
        each = [np.frombuffer(own, int) for own in elements]
        left, right = (
            reduce(np.add.outer, [push[side[own]] for push, own in zip(pushes, each, strict=True)])
            for side in (LEFT, RIGHT)
        )
        return (left - right).round(3), left**2 - right**2, left**4 - right**4

    def gaps(state: State) -> tuple[np.ndarray, ...]:
        return spectrum(tuple(own.tobytes() for own in state.elements))

    def anharmonic(state: State) -> State:
        """Half of what the Debye-Waller factor does beyond its thermal mean.

        It varies with n, and to first order in η² it falls as the force displaces the mode.
        """
        _, squares, fourths = gaps(state)
        area = force.area(duration)
        distinct, index = np.unique(squares, return_inverse=True)
        spread = np.exp(-1j * area * np.outer(distinct, above - below - coupling)) @ weights
        weakening = 3 * force.nonlinearity**2 * coupling * area**3 / duration**2 * fourths
        return state.scaled(
            np.sqrt(spread)[index].reshape(squares.shape) * np.exp(0.5j * weakening)
        )

    state = anharmonic(shifted(state, -force.spin_phase * turned).mapped(basis))
    exposure = step.exposure / max(slices, 1)
    noise = internal.noise_map(exposure, step.pumping, False) @ basis[0]
    drifts = [basis[0] * level_phases(own * duration / max(slices, 1)) for own in shifts]
    before = 0.0
    for time in (np.arange(slices) + 0.5) / max(slices, 1) * duration:
        width = force.displacement(time) ** 2
        q, squares, _ = gaps(state)
        heating = internal.heating_rate * exposure * width
        state = state.scaled(np.exp(-1j * (phase(time) - phase(before)) * squares - heating * q**2))
        charges = np.unique(q)
        state = replace(state, rho=state.rho * (q[..., None] == charges)[..., None])
        state = state.mapped([noise] * ions).dephased(internal.collective_rate * exposure)
        state = state.mapped(drifts)
        overlap = np.exp(-width * variance / 2 * (gaps(state)[0][..., None] - charges) ** 2)
        state = replace(state, rho=(state.rho * overlap[..., None]).sum(axis=-2, keepdims=True))
        before = time

    q, squares, _ = gaps(state)
    width = force.displacement(duration) ** 2
    turn = phase(duration) - phase(before)
    state = anharmonic(state.scaled(np.exp(-1j * turn * squares - width * variance / 2 * q**2)))
    pushed = float((state.populations()[..., 0] * reduce(np.add.outer, pushes) ** 2).sum())
    gain = width * max(pushed, 0.0) + internal.heating_rate * step.exposure
    state = replace(state, phonons=state.phonons + gain).mapped(basis)
    frame = (force.spin_phase + force.spin_detuning * duration) * turned
    return shifted(state, frame if slices else frame + shifts * duration)
