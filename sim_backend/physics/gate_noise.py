"""The weak noise of a whole MS pulse, as one map on the ions before it.

In the interaction picture of the force, noise at time t acts between eigenstates of F with the
phases of exp(-i Φ(t) F²). Where it changes the difference q of F's eigenvalues across a matrix
element, the mode keeps a displacement α(t) Δq, whose thermal average is exp(-|α Δq|² (n + 1/2)).
The integral of that generator is exact to first order in the noise, if the loop closes.
"""

import math
from functools import lru_cache, reduce

import numpy as np

from sim_backend.physics.fock import driven_block
from sim_backend.physics.force import Force
from sim_backend.physics.internal import Internal
from sim_backend.physics.levels import LINE_SENSITIVITY, LINES
from sim_backend.physics.state import State
from sim_backend.physics.steps import Step

HADAMARD = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
MAX_SAMPLES = 400


class GateNoise:
    def __init__(self, internal: Internal) -> None:
        self._internal = internal
        self._bare = lru_cache(8)(self._find_bare)
        self._dressed = lru_cache(16)(self._find_dressed)

    def applied(self, state: State, step: Step, force: Force) -> State:
        """Blocks in which an ion only watches get the noise that they would in the dark."""
        after = self._internal.noise(state, step, 1.0)
        index = driven_block(state, force.line)
        if index is None:
            return after
        phonons = float(f"{state.phonons + 0.5:.2g}") - 0.5
        generator = self._dressed(force, step.pumping, phonons)
        padded = state.with_motion(after.cutoff) if state.cutoff > 1 else state
        block = padded.rho.reshape(len(state.rho), -1, after.cutoff**2)[:, index.ravel()]
        basis = _basis(len(state.elements))
        term = total = _turned(block.swapaxes(0, 1), basis).reshape(len(generator), -1)
        for order in range(1, 20):
            term = generator @ term * (step.exposure / order)
            total = total + term
            if abs(term).max() < 2e-3 * abs(total).max() and order > 1:
                break
        block = _turned(total, basis).reshape(*index.shape, len(state.rho), *after.rho.shape[-2:])

        after = after.widened(list(map(np.union1d, after.elements, state.elements)))
        index = driven_block(after, force.line)
        assert index is not None
        rho = after.rho.reshape(len(after.rho), -1, after.cutoff, after.cutoff).copy()
        # The generator leaks a little more or less out of the line than the dark would.
        wanted, found = np.einsum("bssnn->b", rho[:, index]), np.einsum("ssbnn->b", block)
        share = wanted.real / np.maximum(found.real, 1e-300)
        rho[:, index] = np.moveaxis(block * share[:, None, None], 2, 0)
        return after.holding(rho.reshape(after.rho.shape))

    def _find_bare(self, ions: int, line: int, pumping: bool) -> tuple[np.ndarray, ...]:
        """The generator between F's eigenstates, and for each entry its kind of (ΔF², Δq)."""
        own = [4 * i + j for i in LINES[line] for j in LINES[line]]
        single = self._internal.generator(pumping)[np.ix_(own, own)]
        generator = sum(
            np.kron(np.kron(np.eye(4**k), single), np.eye(4 ** (ions - 1 - k))) for k in range(ions)
        )
        order = [*range(0, 2 * ions, 2), *range(1, 2 * ions, 2)]
        order = np.arange(4**ions).reshape((2, 2) * ions).transpose(order).ravel().tolist()
        spins = reduce(np.add.outer, [np.array([1, -1])] * ions).ravel()
        q, squares = (np.subtract.outer(v, v).ravel() for v in (spins, spins**2))
        field = self._internal.collective_rate * (LINE_SENSITIVITY[line] * q / 2) ** 2
        generator = np.asarray(generator)[np.ix_(order, order)] - np.diag(field)
        generator = _turned(_turned(generator, _basis(ions)).T, _basis(ions)).T
        changes = np.subtract.outer(squares, squares) + 1j * abs(np.subtract.outer(q, q))
        kinds, index = np.unique(changes.ravel(), return_inverse=True)
        return generator, kinds, index.reshape(generator.shape), q

    def _find_dressed(self, force: Force, pumping: bool, phonons: float) -> np.ndarray:
        """The mean of the generator over the pulse."""
        generator, kinds, index, q = self._bare(force.blue.shape[1], force.line, pumping)
        turns = max(abs(force.loop_detuning) * force.duration / math.tau, 1)
        samples = min(math.ceil(turns * (16 + 8 * math.sqrt(phonons))), MAX_SAMPLES)
        alpha, area, _ = force.path((np.arange(samples) + 0.5) / samples * force.duration)
        strength = force.strengths.mean() ** 2
        widths = strength * abs(alpha) ** 2
        exponents = 1j * np.outer(kinds.real, strength * area)
        exponents -= np.outer(kinds.imag**2, widths) * (phonons + 0.5)
        dressed = generator * np.exp(exponents).mean(axis=1)[index]
        np.einsum("ii->i", dressed)[:] -= self._internal.heating_rate * widths.mean() * q**2
        return dressed


@lru_cache(4)
def _basis(ions: int) -> np.ndarray:
    return reduce(np.kron, [HADAMARD] * ions)


def _turned(matrices: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Between σz's and σx's eigenstates, for matrices flattened along the first axis."""
    size = len(basis)
    halfway = (basis @ matrices.reshape(size, -1)).reshape(size, size, -1)
    return (basis @ halfway).reshape(matrices.shape)
