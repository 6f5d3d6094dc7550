"""The axial centre-of-mass mode: its couplings, its thermal averages and its heating."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import j0, j1

from sim_backend.physics.state import State

#: Heating by more phonons than this between two pulses ends the mode's entanglement with the ions.
MAX_COHERENT_HEATING = 0.5
MIN_HEATING = 1e-6


def carrier_coupling(eta: float, n: np.ndarray) -> np.ndarray:
    """<n| exp(i η (a + a†)) |n>: the Debye-Waller factor, in its Bessel form."""
    return j0(2 * eta * np.sqrt(n + 0.5))


def sideband_coupling(eta: float, n: np.ndarray) -> np.ndarray:
    """|<n| exp(i η (a + a†)) |n - 1>| / η, which is √n for η = 0."""
    return j1(2 * eta * np.sqrt(n)) / eta if eta else np.sqrt(n)


def thermal_cutoff(phonons: float) -> int:
    """How many Fock states hold all but 1e-4 of a thermal distribution."""
    return max(math.ceil(9.2 / math.log1p(1 / max(phonons, 1e-9))), 2)


@lru_cache(64)
def thermal_nodes(phonons: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Phonon numbers and weights of the Gauss-Meixner rule for a thermal distribution."""
    if count == 1:
        return np.array([phonons]), np.ones(1)
    k = np.arange(count)
    jacobi = np.diag(k * (2 * phonons + 1) + phonons)
    jacobi += np.diag(k[1:] * math.sqrt(phonons * (phonons + 1)), -1)
    nodes, vectors = np.linalg.eigh(jacobi)
    return np.maximum(nodes, 0), vectors[0] ** 2


def heated(state: State, gain: float) -> State:
    """Count `gain` more phonons. Heating commutes with all but a sideband pulse, so it can wait."""
    return State(state.rho, state.elements, state.phonons + gain)


def with_heat(state: State, cutoff: int = 0) -> State:
    """Bring the Fock states up to `state.phonons` by the jumps a and a†, at equal rates."""
    if state.cutoff == 1:
        return state
    gain = state.phonons - state.phonon_populations() @ np.arange(state.cutoff)
    if gain < MIN_HEATING:
        return state
    if gain > MAX_COHERENT_HEATING:
        return state.without_motion()
    state = state.with_motion(cutoff or max(state.cutoff, thermal_cutoff(state.phonons)))
    rho, slices = state.rho, math.ceil(4 * gain * state.cutoff)
    for _ in range(slices):
        change = _heating(rho, gain / slices)
        if gain * state.cutoff > 0.05:
            change += _heating(change, gain / slices / 2)
        rho = rho + change
    return state.holding(rho)


def _heating(rho: np.ndarray, gain: float) -> np.ndarray:
    cutoff = rho.shape[-1]
    n = np.arange(cutoff)
    raised = (n + 1) % cutoff
    loss = gain * (n + raised) / 2
    # With (m, n) flattened, both jumps are shifts by cutoff + 1.
    hop = gain * np.sqrt(np.outer(raised, raised)).ravel()[: -cutoff - 1]
    flat = rho.reshape(-1, cutoff**2)
    change = flat * -np.add.outer(loss, loss).ravel()
    change[:, cutoff + 1 :] += hop * flat[:, : -cutoff - 1]
    change[:, : -cutoff - 1] += hop * flat[:, cutoff + 1 :]
    return change.reshape(rho.shape)
