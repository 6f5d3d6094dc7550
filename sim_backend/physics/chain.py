"""Long runs of pulses and waits, as products of a few distinct superoperators.

In the frame of its tone, a step depends only on its kind and on how far the phase has moved since
the last pulse. Neighbours are multiplied in pairs, level by level, and each distinct pair once. A
train of n equal gates so takes about log n products, and a random sequence shares its first levels.

Under noise that changes along the run, pairing stops at blocks that are short against the noise.
Each block's map is then a Chebyshev series in the field and the power, which a shot evaluates for
all blocks at once and multiplies out.
"""

import math
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from sim_backend.physics import mode
from sim_backend.physics.environment import Ensemble, Environment, Wander, side_by_side
from sim_backend.physics.fock import completed
from sim_backend.physics.internal import occupation
from sim_backend.physics.levels import LINES
from sim_backend.physics.state import LEFT, RIGHT, State
from sim_backend.physics.steps import SAME_PHASE, Step, Steps

#: Heating slows the pulses, so a run is cut into pieces that each have their mean phonons. That is
#: exact for pulses about one axis. Heating changes no piece's area by more than the first of these,
#: and a run is left whole below the second.
PIECE_CHIRP, NO_CHIRP, MAX_PIECES = 0.5, 1e-3, 16
#: A step that comes at most so often, such as an echo, begins a piece too.
RARE = 8
#: Pairing stops before it has more distinct pairs than this, or than half of all.
MAX_PAIRS = 512
#: The error of all blocks' series together. Chains of fewer blocks than this get the same nodes.
SERIES_ERROR, FEW_BLOCKS = 1e-4, 100
#: Series of larger maps are kept in single precision. Two ions have few blocks, and many series.
MAX_DOUBLE = 16
#: Over the whole reach of the noise, a block moves a fringe by at most so many radians.
MAX_FRINGE = 4.0

#: Gives a step's map of the elements of a state, with its phonons. See `unit_images`.
Take = Callable[[State, Step, Ensemble], State]


class Series(NamedTuple):
    """Each distinct block's map, for the elements of `layout`."""

    layout: State
    coefficients: np.ndarray  #: [block, degree in the field and in the power, row and column]
    degrees: tuple[np.ndarray, ...]


class Chain:
    """Steps that drive one line or none, and leave the mode apart from the ions.

    :param chirp: the relative loss of Rabi frequency in a second of heating.
    :param loads: [what, kind]: no block may add up to more than 1 in any. The first two
        are its fringes of the field and of the power, in units of `MAX_FRINGE`.
    """

    def __init__(self, steps: Steps, chirp: float, loads: np.ndarray | None = None) -> None:
        self._steps = steps
        self._line = next((kind.drives[0].line for kind in steps.kinds if kind.drives), 0)
        seconds = steps.each(lambda step: step.exposure)
        self._seconds = float(seconds.sum())
        area = steps.each(_angle)
        latest = np.maximum.accumulate(
            np.where(area > 0, np.arange(len(area)), (area > 0).argmax())
        )
        phases = steps.phases[latest]
        self._first_phase, self._last_phase = phases[0], phases[-1]
        moves = _moves(phases)
        starts = seconds.cumsum() - seconds
        pieces = _pieces(
            steps.order, moves, starts / self._seconds, chirp * self._seconds * area.sum()
        )
        # A variant is a kind within a piece, and a link is a variant after a move of the phase.
        variants, self._kinds, _ = _distinct(steps.order, pieces)
        self._starts = np.bincount(variants, starts) / np.bincount(variants)
        moves, index = np.unique(moves, return_inverse=True)
        self._order, self._variants, index = _distinct(variants, index)
        self._moves = moves[index]
        self.links = len(self._moves)
        #: Chains with the same key differ only in the phase that they start with.
        self.key = tuple(steps.kinds), steps.order.tobytes(), moves.tobytes(), self._order.tobytes()

        #: For each level, the earlier and the later half of its pairs. Past the last is "nothing".
        self._levels: list[tuple[np.ndarray, np.ndarray]] = []
        load = np.zeros((1, self.links)) if loads is None else loads[:, self._kinds[self._variants]]
        limits = np.maximum(1, 1.25 * load.max(axis=1))  # a long pulse may still take in its gap
        while len(self._order) > 1:
            padded = np.append(self._order, [load.shape[1]] * (len(self._order) % 2)).astype(int)
            order, first, second = _distinct(padded[::2], padded[1::2])
            joint = np.pad(load, ((0, 0), (0, 1)))
            joint = joint[:, first] + joint[:, second]
            shared = len(first) <= min(len(order) / 2, MAX_PAIRS)
            if (joint.max(axis=1) > limits).any() or not shared:
                break
            self._order, load = order, joint
            self._levels.append((first, second))
        self._load = load.max(axis=1)
        #: The step with which each block begins.
        self.blocks = np.arange(len(self._order)) << len(self._levels)
        self._places = np.split(self._order.argsort(), np.bincount(self._order).cumsum()[:-1])

    def played(self, state: State, take: Take, ensemble: Ensemble, heating: float) -> State:
        """In environments that stay as they are."""
        state, maps = self._block_maps(state, take, ensemble, heating)

        def act(columns: np.ndarray) -> np.ndarray:
            for block in self._order.tolist():
                columns = maps[block] @ columns
            return columns

        return self._through(state, act, heating)

    def series(
        self, state: State, take: Take, centre: Environment, reach: Wander, heating: float
    ) -> Series:
        """For fields and powers within `reach` of `centre`."""
        error = SERIES_ERROR / max(len(self.blocks), FEW_BLOCKS)
        counts = [_terms(load * MAX_FRINGE, error) for load in self._load[:2]]
        ensemble, inverse = _chebyshev_nodes(centre, reach, *counts)
        state, maps = self._block_maps(state, take, ensemble, heating)
        values = np.broadcast_to(maps, (len(maps), len(inverse), *maps.shape[2:]))
        coefficients = inverse @ values.reshape(len(maps), len(inverse), -1)
        if maps.shape[-1] > MAX_DOUBLE:
            coefficients = coefficients.astype(np.float32)
        return Series(state, coefficients, tuple(map(np.arange, counts)))

    def wandered(
        self, state: State, series: Series, fields: np.ndarray, powers: np.ndarray, heating: float
    ) -> State:
        """With a field and a power for each block, in units of the series' reach."""
        first, second = (
            np.cos(np.arccos(values.clip(-1, 1))[:, None] * degrees)
            for values, degrees in zip((fields, powers), series.degrees, strict=True)
        )
        terms = (first[:, :, None] * second[:, None]).reshape(len(first), -1)
        terms = terms.astype(series.coefficients.dtype, copy=False)
        maps: np.ndarray = np.empty((len(terms), series.coefficients.shape[-1]), terms.dtype)
        for places, coefficients in zip(self._places, series.coefficients, strict=True):
            maps[places] = terms[places] @ coefficients
        maps = maps.reshape(len(maps), math.isqrt(maps.shape[1]), -1)
        while len(maps) > 1:
            if len(maps) % 2:
                maps[-2] = maps[-1] @ maps[-2]
            maps = maps[1::2] @ maps[:-1:2]
        return self._through(state.widened(series.layout.elements), maps.__matmul__, heating)

    def _through(
        self, state: State, act: Callable[[np.ndarray], np.ndarray], heating: float
    ) -> State:
        """`act` applies the blocks' real maps, in the frame of the tone."""
        to_real, excited = _frame(tuple(own.tobytes() for own in state.elements), self._line)
        columns = state.rho.reshape(len(state.rho), len(to_real), -1)
        columns = to_real @ (np.exp(1j * self._first_phase * excited)[:, None] * columns)
        columns = to_real.conj() @ act(columns.view(float)).view(complex)
        columns *= np.exp(-1j * self._last_phase * excited)[:, None]
        state = state.holding(columns.reshape(-1, *state.rho.shape[1:]))
        return mode.heated(state, heating * self._seconds)

    def _block_maps(
        self, state: State, take: Take, ensemble: Ensemble, heating: float
    ) -> tuple[State, np.ndarray]:
        """The state on all elements that the steps reach, and the maps [block, node] on those."""
        state, size = completed(state, self._line), 0
        while size < (size := math.prod(map(len, state.elements))):
            images = [
                take(state._replace(phonons=phonons), self._steps.kinds[kind], ensemble)
                for kind, phonons in zip(
                    self._kinds, (state.phonons + heating * self._starts).round(4), strict=True
                )
            ]
            state = state.widened(_reached(state, images))
        to_real, excited = _frame(tuple(own.tobytes() for own in state.elements), self._line)
        variants = np.broadcast_arrays(
            *(image.widened(state.elements).rho.reshape(-1, size, size) for image in images)
        )
        turns = np.exp(1j * np.outer(self._moves, excited))[:, :, None] * to_real.conj()
        maps = (to_real @ np.array(variants) @ to_real.conj()).real[self._variants]
        maps = maps @ np.ascontiguousarray((to_real @ turns).real[:, None])
        for first, second in self._levels:
            maps = np.concatenate([maps, np.broadcast_to(np.eye(size), maps[:1].shape)])
            maps = maps[second] @ maps[first]
        return state, maps


def unit_images(take: Take, layout: State, step: Step, ensemble: Ensemble) -> State:
    """What a step makes of each of `layout`'s elements, along the last axis."""
    shape = 1, *map(len, layout.elements), 1, -1
    if not step.moves_ions:
        units = np.eye(math.prod(shape[:-1]), dtype=complex)
        return take(layout.holding(units.reshape(shape)), step, ensemble)
    # Fock space needs real states: |i> for the element |i><i|, and |i> + |j> or + i|j> for |i><j|.
    kets = np.eye(4)[LEFT] + np.eye(4)[RIGHT] * np.where(LEFT > RIGHT, 1j, 1)[:, None]
    pure = kets[:, LEFT] * kets.conj()[:, RIGHT] / (abs(kets) ** 2).sum(axis=1, keepdims=True)
    states = reduce(np.kron, [pure[np.ix_(own, own)] for own in layout.elements])
    images = [take(layout.holding(rho.reshape(shape)), step, ensemble) for rho in states]
    reached = _reached(layout, images)
    columns = np.concatenate([image.widened(reached).rho for image in images], axis=-1)
    return State(columns @ np.linalg.inv(states.T), tuple(reached), layout.phonons)


def _angle(step: Step) -> float:
    """By which it turns the ions, roughly."""
    if step.moves_ions:
        return math.pi
    return step.duration * max(step.drives[0].rabi) if step.drives else 0.0


def _reached(state: State, images: list[State]) -> list[np.ndarray]:
    each = zip(state.elements, *(image.elements for image in images), strict=True)
    return [np.unique(np.concatenate(own)) for own in each]


def _moves(phases: np.ndarray) -> np.ndarray:
    """From each phase to the next. Those that differ by a DDS's rounding alone get their mean."""
    moves = (np.diff(phases, prepend=phases[0]) % math.tau).round(9)
    values, index = np.unique(moves, return_inverse=True)
    groups = (np.diff(values, prepend=0) > math.tau * SAME_PHASE).cumsum()[index]
    groups = 2 * groups + (moves > 0)  # a wait makes no move at all
    means = np.bincount(groups, moves)[groups] / np.bincount(groups)[groups]
    return means if abs((means - moves).cumsum()).max() < math.tau * SAME_PHASE else moves


def _pieces(kinds: np.ndarray, moves: np.ndarray, times: np.ndarray, chirp: float) -> np.ndarray:
    """The piece of each step. `times` run from 0 to 1, and `chirp` is the whole run's."""
    if chirp < NO_CHIRP:
        return np.zeros(len(kinds), int)
    count = min(math.ceil(math.sqrt(chirp / PIECE_CHIRP)), MAX_PIECES)
    links = _distinct(kinds, np.rint(100 * moves).astype(int))[0]
    rare = np.bincount(links)[links] <= RARE
    return (times * count).astype(int) + rare.cumsum() * (rare.sum() <= 3 * MAX_PIECES)


def _distinct(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    """The index of each pair among the distinct ones, and the two halves of those."""
    base = second.max() + 1
    pairs, index = np.unique(first * base + second, return_inverse=True)
    return index, *np.divmod(pairs, base)


def _terms(radians: float, error: float) -> int:
    """Of a Chebyshev series for a fringe that moves so far to either side."""
    count = 1
    while 2 * (radians / 2) ** count / math.factorial(count) > error:
        count += 1
    return count


@lru_cache(64)
def _chebyshev_nodes(
    centre: Environment, reach: Wander, *counts: int
) -> tuple[Ensemble, np.ndarray]:
    """With them comes the matrix that turns values at the nodes into coefficients."""
    points = [chebpts1(count) for count in counts]
    fields, powers = np.meshgrid(reach.field * points[0], reach.power * points[1], indexing="ij")
    inverse = np.kron(*(np.linalg.inv(chebvander(own, len(own) - 1)) for own in points))
    return side_by_side(centre, fields.ravel(), powers.ravel()), inverse


@lru_cache(64)
def _frame(elements: tuple[bytes, ...], line: int) -> tuple[np.ndarray, np.ndarray]:
    """A symmetric unitary that makes the elements of a density matrix real, as Re ρ + Im ρ.

    With it comes each element's excitation on the line, left less right.
    """
    each = [np.frombuffer(own, int) for own in elements]
    swap = reduce(np.kron, [own[:, None] == 4 * RIGHT[own] + LEFT[own] for own in each])
    upper = occupation(LINES[line][0])
    excited = reduce(np.add.outer, [upper[LEFT[own]] - upper[RIGHT[own]] for own in each])
    return ((1 - 1j) * np.eye(len(swap)) + (1 + 1j) * swap) / 2, excited.ravel()
