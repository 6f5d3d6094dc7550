"""Trains of a gate, and what each makes of a small rotation that every repetition adds.

A train is cut into equal parts, with a joint between each two. A joint shifts the drive's phase,
which is a rotation about z, and may then play a π pulse. The last part takes any remainder.
"""

from typing import NamedTuple

import numpy as np

from analysis.amplified.transfer import on_each_ion, powers, turn
from analysis.channels.forms import qubits_of

NO_PULSE = -1
#: A germ that amplifies has at most so many gates.
MOST_GATES = 4


class Trains(NamedTuple):
    lengths: np.ndarray
    parts: np.ndarray
    shifts: np.ndarray  #: whole degrees
    pulses: np.ndarray  #: the axis in whole degrees from x, or `NO_PULSE`

    @classmethod
    def of(cls, rows: object) -> "Trains":
        return cls(*np.array(rows, np.int64).reshape(-1, 4).T)

    @property
    def rows(self) -> np.ndarray:
        return np.column_stack(self)

    @property
    def jointed(self) -> np.ndarray:
        return self.parts > 1

    @property
    def pulsed(self) -> np.ndarray:
        return self.jointed & (self.pulses != NO_PULSE)

    @property
    def steps(self) -> np.ndarray:
        """How often each repeats its germ: a part with its joint, or else the gate."""
        return np.where(self.jointed, self.parts, self.lengths)

    @property
    def germs(self) -> np.ndarray:
        """Rows of the gates in the germ, its shift and its pulse."""
        gates = np.where(self.jointed, self.lengths // self.parts, 1)
        return np.column_stack([gates, self.shifts, self.pulses])

    @property
    def sparse(self) -> np.ndarray:
        """True where the parts are long, so that the joints undo errors and amplify none."""
        return self.germs[:, 0] > MOST_GATES

    def select(self, kept: np.ndarray) -> "Trains":
        return Trains.of(self.rows[kept])


def joint_axes(trains: Trains, qubits: int) -> np.ndarray:
    """Of each ion: the pulse's axis, the equatorial one across it, and z. (T, ions, 3, 4ⁿ − 1)."""
    cos, sin = np.cos(np.radians(trains.pulses)), np.sin(np.radians(trains.pulses))
    frames = np.array([[cos, sin, 0 * cos], [-sin, cos, 0 * cos], [0 * cos, 0 * cos, cos**0]])
    return np.einsum("abt,ibp->tiap", frames, on_each_ion(qubits))


def ideal_joints(trains: Trains, qubits: int) -> np.ndarray:
    axes = joint_axes(trains, qubits).sum(axis=1)
    shifts = turn(np.radians(trains.shifts * trains.jointed)[:, None] * axes[:, 2])
    return turn(np.pi * trains.pulsed[:, None] * axes[:, 0]) @ shifts


def joint_errors(trains: Trains, qubits: int) -> np.ndarray:
    """The rotations by which each train's joints may err, shape (T, 4, ions, 4ⁿ − 1).

    A bare shift errs about z, since the qubit precesses while it is written. A pulse errs in its
    angle, by a tilt towards z, and in its phase.
    """
    axes = joint_axes(trains, qubits).swapaxes(1, 2)[:, [2, 0, 1, 2]]
    present = np.column_stack([trains.jointed & ~trains.pulsed, *[trains.pulsed] * 3])
    return axes * present[..., None, None]


def product(gate: np.ndarray, joints: np.ndarray, trains: Trains) -> np.ndarray:
    """Each train's matrix, from the gate's (..., 1, N, N) and each joint's (..., T, N, N)."""
    cut, part = trains.jointed, trains.lengths // trains.parts
    last = trains.lengths - part * (trains.parts - 1)
    exponents, which = np.unique(np.append(last, part[cut]), return_inverse=True)
    found = powers(gate, exponents)
    whole, first = (found[..., index, :, :] for index in np.split(which, [len(last)]))
    whole[..., cut, :, :] @= powers(joints[..., cut, :, :] @ first, trains.parts[cut] - 1)
    return whole


def gains(
    unitary: np.ndarray, joints: np.ndarray, own: np.ndarray, theirs: np.ndarray, trains: Trains
) -> np.ndarray:
    """The rotation at the end of each train for a unit of each of D errors, (..., T, 4ⁿ − 1, D).

    An error adds the rotation `own` (D, 4ⁿ − 1) after every repetition, and `theirs`
    (T, D, 4ⁿ − 1) after every joint.
    """
    size = own.shape[-1]

    def augmented(matrices: np.ndarray, errors: np.ndarray) -> np.ndarray:
        found = np.tile(np.eye(size + len(own)), (*matrices.shape[:-2], 1, 1))
        found[..., :size, :size] = matrices[..., 1:, 1:]
        found[..., :size, size:] = errors.swapaxes(-1, -2)
        return found

    gate = augmented(unitary[..., None, :, :], own)
    return product(gate, augmented(joints, theirs), trains)[..., :size, size:]


def ideal_gains(
    target: np.ndarray, trains: Trains, own: np.ndarray, theirs: np.ndarray
) -> np.ndarray:
    return gains(target, ideal_joints(trains, qubits_of(target)), own, theirs, trains)
