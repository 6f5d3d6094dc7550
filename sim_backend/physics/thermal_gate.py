"""A pulse of balanced sidebands on a thermal mode, without Fock space, in the frame of force.py.

The force alone gives U(t) = D(α F) exp(-i Φ F²), which is diagonal in the eigenbasis of F. Noise
or a detuning at time t can change the difference q of F's eigenvalues across a matrix element.
The mode then keeps a displacement α(t) Δq, whose thermal average is exp(-|α Δq|² (n + 1/2)).
Giving each slice of the pulse that weight is exact to first order in noise and detuning. The
kicks of the first half are taken at the start and the others at the end, where α is small.
"""

from functools import cache

import numpy as np

from sim_backend.physics import mode
from sim_backend.physics.force import Force, rotation
from sim_backend.physics.gate_noise import HADAMARD, in_field
from sim_backend.physics.internal import Internal, occupation
from sim_backend.physics.levels import LINES
from sim_backend.physics.state import LEFT, RIGHT, State, level_phases, superoperator
from sim_backend.physics.steps import Step

THERMAL_NODES = 24


def thermal_gate(
    state: State,
    step: Step,
    force: Force,
    fields: np.ndarray | None,
    slices: int,
    internal: Internal,
) -> State:
    upper, lower = LINES[force.line]
    duration, ions = force.duration, len(state.elements)
    basis = _on_line(HADAMARD, force.line)
    signs = np.tile(occupation(upper) - occupation(lower), (1, ions, 1))
    pushes, unit = force.strengths[..., None] * signs, force.strengths.mean()

    n, weights = mode.thermal_nodes(state.phonons, THERMAL_NODES if force.nonlinearity else 1)
    above, below = (mode.sideband_coupling(force.nonlinearity, m) ** 2 for m in (n + 1, n))
    coupling, variance = weights @ (above - below), weights @ (above + below)

    cuts = np.linspace(0, duration, max(slices, 1) + 1)
    alpha, area, power = force.path(np.append((cuts[1:] + cuts[:-1])[:slices] / 2, duration))
    widths = abs(alpha) ** 2
    turns = np.diff(coupling * area - force.far_sideband * power, prepend=0)

    @cache
    def spectrum(elements: tuple[bytes, ...]) -> tuple[np.ndarray, ...]:
        """F - F' in units of the mean ion, then F - F', F² - F'² and F⁴ - F'⁴, of each element."""
        layout = state._replace(elements=tuple(np.frombuffer(own, int) for own in elements))
        left, right = (layout.combined(pushes[..., side]) for side in (LEFT, RIGHT))
        charge = layout.combined(signs[..., LEFT] - signs[..., RIGHT])
        return charge, left - right, left**2 - right**2, left**4 - right**4

    def gaps(state: State) -> tuple[np.ndarray, ...]:
        return spectrum(tuple(own.tobytes() for own in state.elements))

    def anharmonic(state: State) -> State:
        """Half of what the Debye-Waller factor does beyond its thermal mean.

        It varies with n, and to first order in η² it falls as the force displaces the mode.
        """
        *_, squares, fourths = gaps(state)
        distinct, index = np.unique(squares, return_inverse=True)
        spread = np.exp(-1j * area[-1] * np.outer(distinct, above - below - coupling)) @ weights
        weakening = 3 * force.nonlinearity**2 * coupling * area[-1] ** 3 / duration**2 * fourths
        return state.scaled(
            np.sqrt(spread)[index].reshape(squares.shape) * np.exp(0.5j * weakening)
        )

    early = force.edges < duration / 2
    rise, fall = (_on_line(rotation(force.kicks[at].sum(0)), force.line) for at in (early, ~early))
    state = anharmonic(state.mapped(list((basis @ rise).swapaxes(0, 1))))
    exposure = step.exposure / max(slices, 1)
    driven = abs(signs)  # the caller turns the levels that only watch
    noise = internal.noise_map(exposure, step.pumping, False) @ basis
    for index in range(slices):
        charge, q, squares, _ = gaps(state)
        heating = internal.heating_rate * exposure * widths[index]
        state = state.scaled(np.exp(-1j * turns[index] * squares - heating * q**2))
        charges = np.unique(charge)
        state = state.holding(state.rho * (charge[..., None] == charges)[..., None, :])
        state = internal.dephased(state.mapped([noise] * ions), exposure)
        state = in_field(state, fields, exposure)
        drifts = level_phases(force.angles(cuts[index], cuts[index + 1]) * driven)
        state = state.mapped(list(basis * drifts.swapaxes(0, 1)[:, :, None]))
        change = unit * (gaps(state)[0][..., None] - charges)
        overlap = np.exp(-widths[index] * variance / 2 * change**2)
        state = state.holding((state.rho * overlap[..., None, :]).sum(axis=-1, keepdims=True))

    _, q, squares, _ = gaps(state)
    state = state.scaled(np.exp(-1j * turns[-1] * squares - widths[-1] * variance / 2 * q**2))
    state = anharmonic(state)
    forces = state._replace(elements=(np.arange(4),) * ions).combined(pushes)
    pushed = float((state.populations()[..., 0] * forces**2).sum()) / len(state.rho)
    gain = widths[-1] * max(pushed, 0.0) + internal.heating_rate * step.exposure
    state = state._replace(phonons=float(state.phonons + gain))
    state = state.mapped(list((fall @ basis).swapaxes(0, 1)))
    return state if slices else state.shifted(force.angles(0, duration) * driven)


def _on_line(unitary: np.ndarray, line: int) -> np.ndarray:
    """The superoperator of unitary[..., 2, 2] on a line's levels."""
    full = np.tile(np.eye(4, dtype=complex), (*unitary.shape[:-2], 1, 1))
    levels = np.array(LINES[line])
    full[..., levels[:, None], levels] = unitary
    return superoperator(full)
