"""The unitary of a force in Fock space, and what it does to a state. force.py has its H."""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from sim_backend.physics import mode
from sim_backend.physics.cache import Cache
from sim_backend.physics.force import Force, rotation
from sim_backend.physics.levels import LINES
from sim_backend.physics.state import State

PROPAGATOR_BYTES = 48 << 20
#: A part at another amplitude than the longest is cut until no piece turns by more than this.
PIECE_ANGLE = 0.15
MAX_PIECES = 256
#: Blocks of the state below these sizes get the typical ion's force, and no force.
LIGHT_BLOCK, EMPTY_BLOCK = 1e-3, 2e-6

Ions = tuple[int, ...]


class Stretch(NamedTuple):
    """A time within a force, with the edges from `start` on and before `end`, or the last."""

    start: float
    end: float
    cutoff: int  #: Fock states to work in
    columns: int  #: Fock states to start from


class Fock:
    def __init__(self) -> None:
        self._propagators: Cache[np.ndarray] = Cache(PROPAGATOR_BYTES)
        self._spectra = lru_cache(4)(_spectrum)

    def applied(self, state: State, force: Force, stretch: Stretch, rows: int) -> State:
        """The state after the stretch, in `rows` Fock states. It must be `completed`."""
        before = state.cutoff

        def act(first: np.ndarray, blocks: np.ndarray, second: np.ndarray) -> np.ndarray:
            *shape, height, width, _, _ = blocks.shape
            first = first.reshape(-1, 1, height * rows, height * before)
            second = second.reshape(-1, 1, width * rows, width * before).conj().swapaxes(2, 3)
            blocks = first @ blocks.swapaxes(3, 4).reshape(*shape, height * before, -1) @ second
            return blocks.reshape(*shape, height, rows, width, rows).swapaxes(3, 4)

        result = state.with_motion(rows).rho
        return self._by_blocks(state, force, stretch, (rows, before), act, result)

    def traced(
        self, state: State, force: Force, stretch: Stretch, rows: int, weights: np.ndarray
    ) -> State:
        """The ions' state alone. A mode that is apart from them has the populations `weights`."""

        def act(first: np.ndarray, blocks: np.ndarray, second: np.ndarray) -> np.ndarray:
            *shape, height, width, _, before = blocks.shape
            if before > 1:
                blocks = blocks.swapaxes(3, 4).reshape(*shape, height * before, -1)
            else:
                first, second = (first * weights).swapaxes(3, 4), second.swapaxes(3, 4)
                blocks = blocks[..., 0, 0]
            halfway = first.reshape(len(first), 1, -1, height * before) @ blocks
            second = second.conj().reshape(len(second), 1, width, -1).swapaxes(2, 3)
            return (halfway.reshape(*shape, height, -1) @ second)[..., None, None]

        result = state.without_motion().rho
        return self._by_blocks(state, force, stretch, (rows, len(weights)), act, result)

    def _by_blocks(
        self,
        state: State,
        force: Force,
        stretch: Stretch,
        corner: tuple[int, int],
        act: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
        untouched: np.ndarray,
    ) -> State:
        """Ions outside the line only watch, so the state falls into blocks by who takes part.

        Each node of the force acts on a run of the state's nodes.
        """
        rho = state.rho.reshape(len(state.rho), -1, state.cutoff, state.cutoff)
        sizes = abs(np.einsum("...nn->...n", rho)).sum(axis=2).max(axis=0)
        result = untouched.reshape(*rho.shape[:2], *untouched.shape[-2:])
        result = result.copy() if untouched is state.rho else result
        elements = tuple(tuple(own.tolist()) for own in state.elements)
        for left, right, index in _blocks(elements, force.line):
            size, acting = sizes[index].max(), force
            if left == right and len(left) < len(elements) and size < LIGHT_BLOCK:
                if size < EMPTY_BLOCK:
                    continue
                acting, left, right = force.typical, *[tuple(range(len(left)))] * 2
            first, second = (
                self.propagator(acting, side, stretch)[:, :, : corner[0], :, : corner[1]]
                for side in (left, right)
            )
            blocks = rho[:, index].reshape(len(first), -1, *index.shape[1:], *rho.shape[-2:])
            blocks = act(first, blocks, second)
            result[:, index] = blocks.reshape(-1, *index.shape, *result.shape[-2:])
        return state.holding(result.reshape(untouched.shape))

    def propagator(self, force: Force, ions: Ions, stretch: Stretch) -> np.ndarray:
        """U[node, spins, m, spins, n] for these ions, each with its upper level first."""
        key = force, ions, stretch
        known = self._propagators.get(key)
        if known is None:
            known = self._propagate(force, ions, stretch)
            self._propagators.put(key, known, known.nbytes + 1000)
        return known

    def _propagate(self, force: Force, ions: Ions, stretch: Stretch) -> np.ndarray:
        """The longest part is exact. The others are split into a share of its H and a diagonal."""
        start, end, cutoff, columns = stretch
        size, nodes = 1 << len(ions), len(force.blue)
        order, diagonals, energies, vectors = self._spectra(force, ions, cutoff)
        longest = diagonals[np.diff(force.edges).argmax()]
        first = np.eye(size * cutoff, dtype=complex).reshape(-1, size, cutoff)[..., :columns]
        u = np.tile(first.reshape(size * cutoff, -1), (nodes, 1, 1))

        def kicked(u: np.ndarray, kick: np.ndarray) -> np.ndarray:
            if not (ions and kick.any()):
                return u
            turn = np.ones((nodes, 1, 1))
            for own in rotation(kick[:, ions]).swapaxes(0, 1):
                turn = turn[:, :, None, :, None] * own[:, None, :, None, :]
                turn = turn.reshape(nodes, 2 * turn.shape[1], -1)
            return (turn @ u.reshape(nodes, size, -1)).reshape(u.shape)

        rate = max(abs(force.loop_detuning), force.strengths.max(), force.detuning / force.duration)
        for part, (since, until) in enumerate(pairwise(force.edges)):
            if start <= since < end:
                u = kicked(u, force.kicks[part])
            length, scale = min(until, end) - max(since, start), force.scales[part]
            if length <= 0:
                continue
            pieces = 1 if scale == 1 else min(math.ceil(rate * length / PIECE_ANGLE), MAX_PIECES)
            length /= pieces
            rest = np.exp(-0.5j * length * (diagonals[part] - scale * longest))[..., None]
            phases = np.exp(-1j * length * scale * energies)[..., None]
            halves = u.take(order, axis=1)
            for _ in range(pieces):
                halves = (vectors.swapaxes(2, 3) @ (rest * halves).view(float)).view(complex)
                halves = rest * (vectors @ (phases * halves).view(float)).view(complex)
            u[:, order] = halves
        if end == force.duration:
            u = kicked(u, force.kicks[-1])
        return u.reshape(nodes, size, cutoff, size, columns)


def _spectrum(force: Force, ions: Ions, cutoff: int) -> tuple[np.ndarray, ...]:
    """H keeps the parity of excitations and phonons, so it falls into two halves.

    Returns the states in each half, every part's diagonal, and the longest part's eigensystem.
    """
    size, n = 1 << len(ions), np.arange(cutoff)
    lower = np.arange(size)[:, None] >> np.arange(len(ions))[::-1] & 1
    order = np.argsort(np.add.outer(lower.sum(axis=1), n).ravel() % 2, kind="stable").reshape(2, -1)
    spins, phonons = np.divmod(order, cutoff)
    levels = np.array(LINES[force.line])[lower]
    diagonals = force.energies[:, :, np.array(ions, int), levels].sum(axis=-1)[..., spins]
    diagonals -= force.loop_detuning * phonons

    adding, push = np.zeros((2, len(force.blue), size, size))
    for k, ion in enumerate(ions):
        low = np.flatnonzero(lower[:, k])
        high, blue, red = low - (size >> (k + 1)), force.blue[:, ion, None], force.red[:, ion, None]
        adding[:, high, low], adding[:, low, high] = blue, red
        push[:, high, low] = push[:, low, high] = np.sqrt(blue * red)
    pairs = spins[:, :, None] * size + spins[:, None, :]
    gain = phonons[:, :, None] - phonons[:, None, :]
    raising = (gain == 1) * mode.sideband_coupling(force.nonlinearity, phonons)[:, :, None]
    coupling = adding.reshape(len(adding), -1)[:, pairs] * raising
    hamiltonian = coupling + coupling.swapaxes(2, 3)
    hamiltonian -= force.far_sideband * (push @ push).reshape(len(push), -1)[:, pairs] * (gain == 0)
    np.einsum("...ii->...i", hamiltonian)[:] += diagonals[np.diff(force.edges).argmax()]
    return order, diagonals, *np.linalg.eigh(hamiltonian)


def _sector(level: int, line: int) -> tuple[int, ...]:
    return LINES[line] if level in LINES[line] else (level,)


def _sector_pairs(elements: tuple[int, ...], line: int) -> list[tuple[tuple[int, ...], ...]]:
    return sorted({(_sector(e // 4, line), _sector(e % 4, line)) for e in elements})


@lru_cache(256)
def _reachable(elements: tuple[int, ...], line: int) -> np.ndarray:
    pairs = _sector_pairs(elements, line)
    return np.sort([4 * i + j for left, right in pairs for i in left for j in right])


def completed(state: State, line: int) -> State:
    """The state on every element that a drive of this line can reach."""
    return state.widened([_reachable(tuple(own.tolist()), line) for own in state.elements])


def driven_block(state: State, line: int) -> np.ndarray | None:
    """index[row, column] into a `completed` state, of the block in which all ions take part."""
    elements = tuple(tuple(own.tolist()) for own in state.elements)
    for left, right, index in _blocks(elements, line):
        if len(left) == len(right) == len(elements):
            return index[0]
    return None


@lru_cache(64)
def _blocks(elements: tuple[Ions, ...], line: int) -> list[tuple[Ions, Ions, np.ndarray]]:
    """(ions driven on the left, on the right, index[block, row, column] into the state)"""
    groups: dict[tuple[Ions, ...], list[np.ndarray]] = {}
    for pairs in product(*(_sector_pairs(own, line) for own in elements)):
        index = np.zeros((1, 1), int)
        for own, (left, right) in zip(elements, pairs, strict=True):
            local = np.array([[own.index(4 * i + j) for j in right] for i in left])
            index = index[:, None, :, None] * len(own) + local[None, :, None, :]
            index = index.reshape(index.shape[0] * len(left), -1)
        driven = tuple(
            tuple(ion for ion, pair in enumerate(pairs) if len(pair[side]) == 2) for side in (0, 1)
        )
        groups.setdefault(driven, []).append(index)
    return [(left, right, np.array(indices)) for (left, right), indices in groups.items()]
