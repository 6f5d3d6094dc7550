"""Which errors of a gate a set of trains amplifies, and the choice of a set that amplifies all.

A train repeats a germ: a few gates and a joint. Of the rotations by which the germ errs, those that
commute with it add up. A static error is measured if it lies in the span of these sums. Noise from
shot to shot is measured if its infidelity lies in the span of their squares. The joints' own errors
are among the unknowns of both.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product as combinations

import numpy as np
from scipy.linalg import block_diag, orth

from analysis.amplified.trains import (
    MOST_GATES,
    NO_PULSE,
    Trains,
    ideal_gains,
    ideal_joints,
    joint_errors,
)
from analysis.amplified.transfer import on_each_ion, own_rotation, powers, resting
from analysis.channels.forms import qubits_of, to_transfer

#: A train of fewer germs amplifies nothing.
FEWEST_STEPS = 3
#: A direction that a germ turns by less than this, in radians, adds up.
_RESONANT = 0.1
#: The information that is granted to an error that no germ amplifies.
_RIDGE = 1e-5
#: An error is amplified if it is known at least this well, in variances of one germ's angle.
_KNOWN = 300.0
_DEGREES = 15
#: What a joint with a pulse is worth beside a bare one, whose errors are smaller.
_PULSE_WORTH = 0.5


@dataclass(frozen=True, eq=False)
class Errors:
    """The small rotations that a gate may have.

    :param lone: the gate is one pulse. It errs in its angle and by a detuning. Its phase is no
        error, because the drive's phase defines x.
    """

    chi: np.ndarray
    lone: bool = False

    @cached_property
    def target(self) -> np.ndarray:
        return to_transfer(self.chi)

    @cached_property
    def rotation(self) -> np.ndarray:
        return own_rotation(self.chi)

    @property
    def qubits(self) -> int:
        return qubits_of(self.chi)

    @property
    def equatorial(self) -> bool:
        """Whether one pulse could be this gate, and it turns enough to have an axis of its own."""
        return self.qubits == 1 and abs(self.rotation[2]) < 1e-6 < 3 - np.trace(
            resting(self.target)
        )

    @cached_property
    def static(self) -> np.ndarray:
        """Orthonormal rotations after the gate (rows)."""
        if not self.lone:
            return np.eye(len(self.rotation))
        angle, z = np.linalg.norm(self.rotation), np.eye(3)[2]
        axis = self.rotation / angle
        detuning = np.sin(angle) * z + (1 - np.cos(angle)) * np.cross(axis, z)
        return np.array([axis, detuning / np.linalg.norm(detuning)])

    @cached_property
    def noisy(self) -> np.ndarray:
        """Those whose noise is fitted.

        Two qubits have too many for all, so theirs are what a lab's noise acts on: the gate's own
        angle, the field before and after the gate, and a drive.
        """
        if self.qubits == 1:
            return self.static
        drives = on_each_ion(2).sum(axis=0)
        sources = np.array([self.rotation, *drives, self.target[1:, 1:] @ drives[2]])
        return orth(sources.T, 1e-6).T

    def amplified(self, trains: Trains) -> np.ndarray:
        """Orthonormal rows for the noise that `trains` show.

        The columns are the gate's rotations, the phase of a bare joint, and the angle of a pulse.
        """
        size, dense = len(self.rotation), _amplifying(trains)
        seen = self._sums(dense, np.eye(size), joint_errors(dense, self.qubits)[:, :2].sum(axis=2))
        own = self.noisy
        if not self.complete(trains):
            rows = seen[..., :size].reshape(-1, size)
            _, gains, span = np.linalg.svd(rows.T @ rows)
            span = span[gains > 1e-3]
            _, shares, own = np.linalg.svd(own @ span.T @ span, full_matrices=False)
            own = own[shares > 0.5]
        many = trains.parts >= FEWEST_STEPS
        theirs = [(many & ~trains.pulsed).any(), (many & trains.pulsed).any()]
        return block_diag(own, np.eye(2)[theirs])

    def complete(self, trains: Trains) -> bool:
        """Whether `trains` amplify every error, static or from shot to shot, that any germ can.

        No joint shows that a gate on two ions is turned about ZZ. Short trains measure that.
        """
        information = [each.sum(axis=0) for each in self._information(_amplifying(trains))]
        return bool(self._variance(*information) < self._least + _KNOWN * len(self.static))

    def germs(self) -> Trains:
        """Few germs, each as a train of two parts, that are `complete` together with plain trains.

        The one that lowers the variances most is taken in, until none is large. Then any that the
        later ones have made needless goes.
        """
        trains, information = self._candidates

        def variance(chosen: list[int], also: list[np.ndarray] | None = None) -> np.ndarray:
            sums = (each[chosen].sum(axis=0) for each in information)
            return self._variance(*(a + b for a, b in zip(sums, also or (0, 0), strict=True)))

        chosen, enough = [0], self._least + _KNOWN * len(self.static) / 10
        while variance(chosen) > enough:
            trials = variance(chosen, information)
            trials[chosen] = np.inf
            chosen.append(int(np.argmax(trials <= trials.min() * (1 + 1e-6))))
        for index in chosen[1:]:
            if variance(rest := [other for other in chosen if other != index]) <= enough:
                chosen = rest
        return trains.select(np.array(chosen[1:], int))

    @cached_property
    def _candidates(self) -> tuple[Trains, list[np.ndarray]]:
        """Germs to choose from, the plain one first, and their `_information` for its cost."""
        # A turn about z is resonant with just one shift.
        shifts = {*range(0, 360, _DEGREES), round(-np.degrees(self.rotation[-1])) % 360} - {0}
        joints = [(shift, NO_PULSE) for shift in sorted(shifts, key=_roundness)]
        if not self.lone:
            joints += [(0, pulse) for pulse in sorted(range(0, 180, _DEGREES), key=_roundness)]
        pairs = combinations(range(1, MOST_GATES + 1), joints)
        trains = Trains.of([(2, 1, 0, NO_PULSE), *((2 * n, 2, *joint) for n, joint in pairs)])
        worth = np.where(trains.pulsed, _PULSE_WORTH, 1) / trains.germs[:, 0]
        return trains, [each * worth[:, None, None] for each in self._information(trains)]

    @cached_property
    def _least(self) -> float:
        """The `_variance` that all germs together leave."""
        return float(self._variance(*(each.sum(axis=0) for each in self._candidates[1])))

    def adding_up(self, trains: Trains) -> np.ndarray:
        """For each train, the projector on the rotations that commute with its germ."""
        germs = ideal_joints(trains, self.qubits) @ powers(self.target[None], trains.germs[:, 0])
        return np.reshape([resting(germ, _RESONANT) for germ in germs], germs[:, 1:, 1:].shape)

    def _sums(self, trains: Trains, own: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """What each germ adds up of the gate's errors `own`, and then of its joint's `theirs`."""
        joints = ideal_joints(trains, self.qubits)[:, 1:, 1:]
        bare = Trains.of([(n, 1, 0, NO_PULSE) for n in trains.germs[:, 0]])
        parts = ideal_gains(self.target, bare, own, np.zeros((len(joints), *own.shape)))
        return self.adding_up(trains) @ np.concatenate([joints @ parts, theirs.swapaxes(1, 2)], 2)

    def _information(self, trains: Trains) -> list[np.ndarray]:
        """Each germ's on the static errors, and on the elements of the noise's covariance."""
        # The phase of a joint's pulse defines x.
        theirs = joint_errors(trains, self.qubits)[:, :3]
        each = theirs.reshape(len(theirs), 3 * self.qubits, len(self.rotation))
        static = self._sums(trains, self.static, each)
        noisy = self._sums(trains, self.noisy, theirs[:, :2].sum(axis=2))
        first, second = (sums.swapaxes(1, 2) @ sums for sums in (static, noisy))
        squares = np.einsum("tab,tcd->tacbd", second, second)
        return [first, squares.reshape(len(second), *[second.shape[-1] ** 2] * 2)]

    def _variance(self, static: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The sum of those of the gate's static errors, and that of its noise's infidelity."""
        own = len(self.static)
        first = np.linalg.inv(static + _RIDGE * np.eye(static.shape[-1]))[..., :own, :own]
        trace = np.diag([1.0] * len(self.noisy) + [0, 0]).ravel()
        columns = np.broadcast_to(trace, noise.shape[:-1])[..., None]
        second = np.linalg.solve(noise + _RIDGE * np.eye(len(trace)), columns)[..., 0]
        return np.trace(first, axis1=-2, axis2=-1) + second @ trace


def _amplifying(trains: Trains) -> Trains:
    """One train of each short germ that is repeated often enough."""
    kept = trains.select((trains.steps >= FEWEST_STEPS) & ~trains.sparse)
    return kept.select(np.unique(kept.germs, axis=0, return_index=True)[1])


def _roundness(degrees: int) -> tuple[bool, ...]:
    """Among equals, half and quarter turns come first."""
    return tuple(degrees % whole > 0 for whole in (180, 90, 45))
