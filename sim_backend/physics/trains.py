"""Trains of equal carrier pulses, taken as a power of one period's superoperator."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sim_backend.physics import mode
from sim_backend.physics.internal import occupation
from sim_backend.physics.levels import LINES
from sim_backend.physics.state import State
from sim_backend.physics.steps import SAME_PHASE, Step

#: With more ions, a period's superoperator is too large to be worth it.
MAX_TRAIN_IONS = 2
MAX_PERIOD, MIN_REPEATS = 24, 8
#: Heating slows the pulses. A train is cut until it changes no piece's area by more than this.
PIECE_CHIRP, MAX_PIECES = 0.5, 16


class Train(NamedTuple):
    """`period` played `repeats` times, each time with its phases further on by `advance`."""

    period: tuple[Step, ...]
    repeats: int
    line: int
    advance: float


def with_trains(steps: Sequence[Step]) -> list[Step | Train]:
    if len(steps) < 2 * MIN_REPEATS:
        return list(steps)
    names: dict[Step, int] = {}
    kinds = [
        -1 - index
        if step.moves_ions or step.repump or step.shared
        else names.setdefault(_unphased(step), len(names))
        for index, step in enumerate(steps)
    ]
    result: list[Step | Train] = []
    start = 0
    while start < len(steps):
        train = _train_at(steps, kinds, start)
        result.append(train or steps[start])
        start += len(train.period) * train.repeats if train else 1
    return result


def _unphased(step: Step) -> Step:
    return step._replace(drives=(step.drives[0]._replace(phase=0.0),)) if step.drives else step


def _train_at(steps: Sequence[Step], kinds: list[int], start: int) -> Train | None:
    for length in range(1, MAX_PERIOD + 1):
        pattern = kinds[start : start + length]
        if kinds[start : start + length * MIN_REPEATS] != pattern * MIN_REPEATS:
            continue
        pulses = [start + i for i in range(length) if steps[start + i].drives]
        lines = {steps[index].drives[0].line for index in pulses}
        if len(lines) != 1:
            continue
        phases = [[steps[index].drives[0].phase for index in pulses]]
        advances: list[float] = []
        shift = length
        while kinds[start + shift : start + shift + length] == pattern:
            following = [steps[index + shift].drives[0].phase for index in pulses]
            first = advances[0] if advances else following[0] - phases[0][0]
            slips = [_wrapped(b - a - first) for a, b in zip(phases[-1], following, strict=True)]
            if max(map(abs, slips)) > math.tau * SAME_PHASE:
                break
            phases.append(following)
            advances.append(first + slips[0])
            shift += length
        repeats = len(phases)
        while repeats >= MIN_REPEATS:
            advance = sum(advances[: repeats - 1]) / (repeats - 1)
            left = np.subtract(phases[:repeats], phases[0]) - advance * np.arange(repeats)[:, None]
            if abs(np.sin(left / 2)).max() < math.pi * SAME_PHASE:
                return Train(tuple(steps[start : start + length]), repeats, lines.pop(), advance)
            repeats //= 2
    return None


def _wrapped(angle: float) -> float:
    return math.remainder(angle, math.tau)


def play_train(
    state: State, train: Train, take: Callable[[State, Step], State], heating: float, eta: float
) -> State:
    """`heating` is in phonons a second, and `eta` is 0 without Debye-Waller factors."""
    upper = occupation(LINES[train.line][0])[None, None]
    gain = heating * sum(step.exposure for step in train.period)
    area = sum(max(step.drives[0].rabi) * step.duration for step in train.period if step.drives)
    chirp = eta**2 * gain * area * train.repeats**2
    pieces = min(max(math.ceil(math.sqrt(chirp / PIECE_CHIRP)), 1), MAX_PIECES, train.repeats)
    for piece in range(pieces):
        repeats = (train.repeats + piece) // pieces
        while True:
            sizes = list(map(len, state.elements))
            units = np.eye(math.prod(sizes), dtype=complex).reshape(1, *sizes, 1, -1)
            period = State(units, state.elements, state.phonons + gain * (repeats - 1) / 2)
            for step in train.period:
                period = take(period, step)
            state = state.widened(list(map(np.union1d, state.elements, period.elements)))
            if list(map(len, state.elements)) == sizes:
                break
        rho = period.widened(state.elements).shifted(-train.advance * upper).rho
        power = np.linalg.matrix_power(rho.reshape(len(rho), -1, rho.shape[-1]), repeats)
        rho = power @ state.rho.reshape(len(state.rho), power.shape[-1], -1)
        state = mode.heated(state.holding(rho.reshape(-1, *state.rho.shape[1:])), gain * repeats)
    return state.shifted(train.advance * train.repeats * upper)
