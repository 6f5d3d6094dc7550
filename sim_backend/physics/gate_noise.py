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
from sim_backend.physics.levels import LINE_SENSITIVITY, LINES, SENSITIVITY
from sim_backend.physics.state import State
from sim_backend.physics.steps import Step

HADAMARD = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
MAX_SAMPLES = 400
#: The numbers of one node that the generator acts on: 16 Fock states of two ions, and 4 of four.
MAX_BLOCK = 4096


class GateNoise:
    def __init__(self, internal: Internal) -> None:
        self._internal = internal
        self._bare = lru_cache(8)(self._find_bare)
        self._dressed = lru_cache(8)(self._find_dressed)

    def applied(self, state: State, step: Step, force: Force, fields: np.ndarray | None) -> State:
        """`fields` are small shifts of the qubit line in each node, which the force lacks.

        Blocks in which an ion only watches get what they would in the dark.
        """
        after = in_field(self._internal.noise(state, step, 1.0), fields, step.exposure)
        index = driven_block(state, force.line)
        if index is None:
            return after
        phonons = float(f"{state.phonons + 0.5:.2g}") - 0.5
        noise, field = self._dressed(force, step.pumping, phonons)
        # Fock states past the corner are far from the loop that the generator was made for.
        corner = min(state.cutoff, math.isqrt(MAX_BLOCK // index.size))
        rho = state.rho.reshape(len(state.rho), -1, state.cutoff, state.cutoff)
        # [field, element, power, Fock states]: each field has its own generator.
        runs = 1 if fields is None else len(fields) // len(force.blue)
        block = rho[:, index.ravel(), :corner, :corner].reshape(-1, runs, index.size, corner**2)
        basis = _basis(len(state.elements))
        term = total = _turned(block.transpose(1, 2, 0, 3).reshape(runs, index.size, -1), basis)
        generator = noise if fields is None else noise + fields[:runs, None, None] * field
        for order in range(1, 20):
            term = generator @ term * (step.exposure / order)
            total = total + term
            if abs(term).max() < 3e-3 * abs(total).max() and order > 1:
                break
        block = _turned(total, basis).reshape(runs, index.size, -1, corner**2)
        block = block.transpose(2, 0, 1, 3).reshape(-1, *index.shape, corner, corner)

        after = after.widened(list(map(np.union1d, after.elements, state.elements)))
        index = driven_block(after, force.line)
        assert index is not None
        rho = after.rho.reshape(len(after.rho), -1, after.cutoff, after.cutoff)
        # The generator leaks a little more or less out of the line than the dark would.
        wanted, found = (
            np.einsum("bssnn->b", own).real for own in (rho[:, index, :corner, :corner], block)
        )
        share = np.divide(wanted, found, out=np.ones_like(found), where=found > 1e-9)
        rho[:, index, :corner, :corner] = block * share.reshape(-1, 1, 1, 1, 1)
        return after.holding(rho.reshape(after.rho.shape))

    def _find_bare(self, ions: int, line: int, pumping: bool) -> tuple[np.ndarray, ...]:
        """The generators of the noise and of a unit field, between F's eigenstates.

        With them come the kinds of entry as ΔF² + i|Δq|, each entry's kind, and each element's q.
        """
        own = [4 * i + j for i in LINES[line] for j in LINES[line]]
        single = self._internal.generator(pumping)[np.ix_(own, own)]
        jumps = sum(
            np.kron(np.kron(np.eye(4**k), single), np.eye(4 ** (ions - 1 - k))) for k in range(ions)
        )
        by_side = [*range(0, 2 * ions, 2), *range(1, 2 * ions, 2)]
        order = np.arange(4**ions).reshape((2, 2) * ions).transpose(by_side).ravel()
        spins = reduce(np.add.outer, [np.array([1, -1])] * ions).ravel()
        q, squares = (np.subtract.outer(v, v).ravel() for v in (spins, spins**2))
        charge = np.diag(LINE_SENSITIVITY[line] * q / 2)
        shared = self._internal.collective_rate(line) * np.diag(q / 2) ** 2
        noise = np.asarray(jumps)[np.ix_(order, order)] - shared
        noise, field = (
            _turned(_turned(m, _basis(ions)).T, _basis(ions)).T for m in (noise, charge)
        )
        changes = np.subtract.outer(squares, squares) + 1j * abs(np.subtract.outer(q, q))
        kinds, index = np.unique(changes.ravel(), return_inverse=True)
        return np.array([noise, -1j * field]), kinds, index.reshape(noise.shape), q

    def _find_dressed(self, force: Force, pumping: bool, phonons: float) -> np.ndarray:
        """The means of the two generators over the pulse."""
        generators, kinds, index, q = self._bare(force.blue.shape[1], force.line, pumping)
        turns = max(abs(force.loop_detuning) * force.duration / math.tau, 1)
        samples = min(math.ceil(turns * (16 + 8 * math.sqrt(phonons))), MAX_SAMPLES)
        alpha, area, _ = force.path((np.arange(samples) + 0.5) / samples * force.duration)
        strength = force.strengths.mean() ** 2
        widths = strength * abs(alpha) ** 2
        exponents = 1j * np.outer(kinds.real, strength * area)
        exponents -= np.outer(kinds.imag**2, widths) * (phonons + 0.5)
        dressed = generators * np.exp(exponents).mean(axis=1)[index]
        np.einsum("ii->i", dressed[0])[:] -= self._internal.heating_rate * widths.mean() * q**2
        return dressed


def in_field(state: State, fields: np.ndarray | None, seconds: float) -> State:
    if fields is None:
        return state
    return state.shifted(np.outer(fields * seconds, SENSITIVITY)[:, None])


@lru_cache(4)
def _basis(ions: int) -> np.ndarray:
    return reduce(np.kron, [HADAMARD] * ions)


def _turned(matrices: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Between σz's and σx's eigenstates, for matrices flattened along the last axis but one."""
    size, columns = len(basis), 2 * matrices.shape[-1]
    real = np.ascontiguousarray(matrices, complex).view(float)
    halfway = (basis @ real.reshape(-1, size, size * columns)).reshape(-1, size, columns)
    return (basis @ halfway).view(complex).reshape(matrices.shape)
