"""The model of a gate, and of a train of it, as Pauli transfer matrices.

One repetition is a unitary W followed by exp(D), where D is the dissipator of a Lindblad equation
with the rate matrix K. Noise adds a small Gaussian rotation to each. One part of it is the same in
all repetitions of a shot, and others forget their value along a train. Each part has a covariance
Σ, and the gate is completely positive if K and every Σ are positive. The rotation may also creep
along a train, as the ions heat or a modulator warms up, and the ions may leak.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from analysis.amplified.germs import Errors
from analysis.amplified.trains import (
    Trains,
    gains,
    ideal_gains,
    ideal_joints,
    joint_errors,
    product,
)
from analysis.amplified.transfer import (
    dissipators,
    exponential,
    hermitian_basis,
    on_each_ion,
    resting,
    rotations,
    turn,
    weighted,
)

_STEP = 1e-8


class Places(NamedTuple):
    """Where each kind of parameter stands."""

    rotation: slice
    joints: slice  #: their errors of rotation
    creep: slice  #: over the longest train, in each `noisy` direction
    saturation: slice  #: the logarithm of a factor on `GateModel.saturation`
    #: The pulses that prepare and measure share the gate's noise, so a train blurs as if it had so
    #: many more germs. There is one for each germ.
    leads: slice
    leakage: slice  #: for each gate; positive into bright levels, negative into dark
    rates: slice
    losses: slice  #: of contrast, at the joints
    noise: slice


@dataclass(frozen=True, eq=False)
class GateModel:
    """Gates near a target, in the trains `design`. Most methods take stacks of parameters too."""

    errors: Errors
    design: Trains
    #: The correlation times of the parts of the noise, in repetitions. The first is endless.
    times: tuple[float, ...] = (np.inf,)
    #: The longest train, over the time in which the creep saturates.
    saturation: float = 0.01

    @property
    def start(self) -> np.ndarray:
        return self.errors.target

    @property
    def angles(self) -> int:
        """How many of the parameters are the rotation's."""
        return len(self.start) - 1

    @cached_property
    def longest(self) -> int:
        return int(self.design.lengths.max())

    @cached_property
    def noisy(self) -> np.ndarray:
        """See `Errors.amplified`."""
        return self.errors.amplified(self.design)

    @cached_property
    def germs(self) -> np.ndarray:
        return np.unique(self.design.germs[~self.design.sparse], axis=0)

    @cached_property
    def joint_kinds(self) -> list[np.ndarray]:
        """Which rotations and which losses of `_joint_generators` some train has."""
        return [
            kind.any(axis=(0, 2, 3)).ravel()
            for kind in _joint_generators(self.design, self.errors.qubits)
        ]

    @cached_property
    def places(self) -> Places:
        noises, (turns, losses) = len(self.noisy), (int(kind.sum()) for kind in self.joint_kinds)
        sizes = (self.angles, turns, noises, 1, len(self.germs), 1)
        cone = (self.angles**2, losses, len(self.times) * noises * (noises + 1) // 2)
        return Places(*(slice(*ends) for ends in pairwise(accumulate((0, *sizes, *cone)))))

    @property
    def coherent(self) -> int:
        """How many come before K."""
        return self.places.rates.start

    @cached_property
    def cone(self) -> np.ndarray:
        """What the last parameters weigh to give the blocks K, each loss and each Σ · longest."""
        losses = [np.ones((1, 1, 1))] * self.joint_kinds[1].sum()
        blocks = [hermitian_basis(self.angles), *losses, *[self._symmetric] * len(self.times)]
        corners = np.cumsum([(0, 0, 0), *(block.shape for block in blocks)], axis=0)
        cone = np.zeros(corners[-1], complex)
        for block, ends in zip(blocks, pairwise(corners), strict=True):
            cone[tuple(map(slice, *ends))] = block
        return cone

    def of_noise(self, first: int) -> slice:
        """The parameters of the noise's parts from `first` on."""
        return slice(self.places.noise.start + first * len(self._symmetric), self.places.noise.stop)

    def rates(self, parameters: np.ndarray) -> np.ndarray:
        """K, whose trace is the infidelity that it causes, to first order."""
        return weighted(parameters[..., self.places.rates], hermitian_basis(self.angles))

    def noise(self, parameters: np.ndarray) -> np.ndarray:
        """The covariance of the gate's own rotation in rad², for each of `times`."""
        return self._own.T @ self._covariances(parameters) @ self._own

    def creep(self, parameters: np.ndarray) -> np.ndarray:
        """How the gate's rotation changes over the longest train."""
        return parameters[..., self.places.creep] @ self._own

    def leakage(self, parameters: np.ndarray) -> np.ndarray:
        return parameters[..., self.places.leakage.start]

    def frame_and_angles(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rotation as a tilted frame, and the angles that are added to `start` in that frame.

        So a tilt leaves the eigenvalues alone, which long trains hold very tightly.
        """
        angles = parameters[..., self.places.rotation]
        return turn(angles @ self._tilting), angles @ self._resting

    def unitary(self, parameters: np.ndarray) -> np.ndarray:
        frame, added = self.frame_and_angles(parameters)
        return frame @ turn(added) @ self.start @ frame.swapaxes(-1, -2)

    def mean_gate(self, parameters: np.ndarray) -> np.ndarray:
        """One repetition, averaged over the noise.

        K holds a leaked ion as a mixed one, which is still right a quarter of the time. More
        depolarisation makes up for that.
        """
        gate = self._blur(self.noise(parameters).sum(axis=-3)) @ self._gate(parameters)
        loss = np.abs(self.leakage(parameters)) / 4 * len(self.start) / self.angles
        gate[..., 1:, :] *= np.exp(-loss)[..., None, None]
        return gate

    def mean_slopes(self, parameters: np.ndarray) -> np.ndarray:
        """The derivative of `mean_gate` by each parameter."""
        found = self.mean_gate(_moved(parameters))
        return (found[:-1] - found[-1]) / _STEP

    def trains(self, parameters: np.ndarray, plan: "Plan") -> np.ndarray:
        """The mean over shots of each train, shape (..., trains, 4ⁿ, 4ⁿ), less what has leaked."""
        slow = self._slow(parameters, self._gains(parameters, plan), plan)
        return slow @ self._steady(parameters, plan)

    def expansion(self, parameters: np.ndarray, plan: "Plan") -> tuple[np.ndarray, np.ndarray]:
        """`trains`, and its derivative by each parameter as a forward difference."""
        moved, places = _moved(parameters), self.places
        # Each factor is computed only for the parameters that change it, and for the point itself.
        every = np.arange(len(moved))
        turning = every < places.joints.stop
        of_rates = (places.rates.start <= every) & (every < places.losses.stop)
        turning[-1] = True
        slow, steady = ~of_rates, turning | of_rates

        def among(kept: np.ndarray) -> np.ndarray:
            return np.where(kept, np.cumsum(kept) - 1, -1)

        sums = self._gains(moved[turning], plan)[among(turning)[slow]]
        found = self._slow(moved[slow], sums, plan)[among(slow)]
        found = found @ self._steady(moved[steady], plan)[among(steady)]
        return found[-1], (found[:-1] - found[-1]) / _STEP

    @cached_property
    def _own(self) -> np.ndarray:
        return self.noisy[:, :-2]

    @cached_property
    def _symmetric(self) -> np.ndarray:
        noises = len(self.noisy)
        return hermitian_basis(noises)[: noises * (noises + 1) // 2].real

    @cached_property
    def _resting(self) -> np.ndarray:
        return resting(self.start)

    @cached_property
    def _tilting(self) -> np.ndarray:
        """The projector on the tilts of the frame that give the gate one of its static errors."""
        moving = np.eye(self.angles) - self._resting
        frames = (
            self.errors.static
            @ moving
            @ np.linalg.pinv(moving - moving @ self.start[1:, 1:], 1e-6).T
        )
        return np.linalg.pinv(frames, 1e-6) @ frames * bool(moving.trace() > 0.5)

    @cached_property
    def _products(self) -> np.ndarray:
        basis = rotations(self.errors.qubits)
        return (basis[:, None] @ basis).reshape(-1, *self.start.shape) / 2

    def _covariances(self, parameters: np.ndarray) -> np.ndarray:
        own = parameters[..., self.places.noise]
        own = own.reshape(*own.shape[:-1], len(self.times), len(self._symmetric))
        return weighted(own, self._symmetric) / self.longest

    def _gate(self, parameters: np.ndarray) -> np.ndarray:
        frame, added = self.frame_and_angles(parameters)
        rates = weighted(parameters[..., self.places.rates], dissipators(self.errors.qubits))
        return frame @ exponential(rates) @ turn(added) @ self.start @ frame.swapaxes(-1, -2)

    def _joints(self, parameters: np.ndarray, plan: "Plan", lossy: bool) -> np.ndarray:
        errors = parameters[..., self.places.joints], parameters[..., self.places.losses] * lossy
        generators = np.einsum("...k,tkab->...tab", np.concatenate(errors, -1), plan.generators)
        return (exponential(generators) @ plan.joints)[..., plan.joint, :, :]

    def _steady(self, parameters: np.ndarray, plan: "Plan") -> np.ndarray:
        joints = self._joints(parameters, plan, lossy=True)
        return product(self._gate(parameters)[..., None, :, :], joints, plan.trains)

    def _gains(self, parameters: np.ndarray, plan: "Plan") -> np.ndarray:
        """Noise turns a long part too far for a first order around the fitted gate to hold.

        The ideal gains do hold there, since an ideal joint undoes a turn of any size.
        """
        dense = ~plan.trains.sparse
        found = np.tile(plan.gains, (*parameters.shape[:-1], 1, 1, 1))
        joints = self._joints(parameters, plan, lossy=False)
        found[..., dense, :, :] = gains(
            self.unitary(parameters),
            joints[..., dense, :, :],
            self._own,
            plan.theirs[dense],
            plan.trains.select(dense),
        )
        return found

    def _slow(self, parameters: np.ndarray, sums: np.ndarray, plan: "Plan") -> np.ndarray:
        """What noise and creep do to each train, as if at its end."""
        places, covariances = self.places, self._covariances(parameters)
        longer = 1 + parameters[..., places.leads] @ plan.leads
        covariance = 0
        for gain, shares in (
            (sums * longer[..., None, None], plan.kept),
            (plan.swings, plan.swung),
        ):
            noise = np.einsum("tc,...cij->...tij", shares, covariances)
            covariance = covariance + gain @ noise @ gain.swapaxes(-1, -2)
        mean, swing = self._creep_shape(parameters, plan.trains)
        crept = sums * mean[..., None, None] + plan.swings * swing[..., None, None]
        angles = (crept @ parameters[..., None, places.creep, None])[..., 0]
        return self._blur(np.asarray(covariance)) @ turn(angles)

    def _creep_shape(self, parameters: np.ndarray, trains: Trains) -> tuple[np.ndarray, np.ndarray]:
        """Of 1 − exp(−k/τ): its mean over a train, and its parts' means with alternating signs."""
        saturation = self.saturation * np.exp(parameters[..., self.places.saturation].clip(-9, 9))
        rate, part = saturation / self.longest, trains.lengths // trains.parts
        mean = 1 - exprel(-rate * trains.lengths) / exprel(-rate)
        swing = -np.expm1(-rate * part * trains.parts) / (1 + np.exp(-rate * part))
        swing *= exprel(-rate * part) / exprel(-rate)
        return mean / -np.expm1(-saturation), swing / -np.expm1(-saturation)

    def _blur(self, covariance: np.ndarray) -> np.ndarray:
        """The mean of exp(Σ a_i B_i) over Gaussian a.

        It is exp(Σ covariance[i, j] B_i B_j / 2), which is exact for noise about one axis.
        """
        flat = covariance.reshape(*covariance.shape[:-2], -1)
        return exponential(weighted(flat, self._products))


class Plan:
    """What a model needs of some trains that does not depend on its parameters."""

    def __init__(self, model: GateModel, trains: Trains) -> None:
        qubits, own = model.errors.qubits, model.noisy[:, :-2]
        self.trains = trains
        kinds = np.column_stack([trains.jointed, trains.shifts, trains.pulses])
        _, first, joint = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        #: Each train's among the distinct joints, their ideals, and how they may err.
        self.joint, self.joints = joint.ravel(), ideal_joints(trains.select(first), qubits)
        every = np.hstack(_joint_generators(trains.select(first), qubits))
        self.generators = every[:, np.hstack(model.joint_kinds)]
        self.theirs = model.noisy[:, -2:] @ joint_errors(trains, qubits)[:, :2].sum(axis=2)
        self.gains = ideal_gains(model.start, trains, own, self.theirs)
        #: The gains of one part that the next part undoes.
        part, even = trains.lengths // trains.parts, trains.parts % 2 == 0
        swings = part[:, None, None] * own.T - self.gains / trains.parts[:, None, None]
        self.swings = resting(model.start) @ swings * even[:, None, None] * own.any(axis=1)
        self.leads = (trains.germs == model.germs[:, None]).all(axis=2) / trains.steps.clip(1)
        #: The share of each noise's variance that is left in the mean over a train, and in the
        #: sum over its parts with alternating signs.
        rates = 1 / np.array(model.times)
        self.kept = _variance_of_mean(trains.lengths[:, None] * rates)
        self.swung = _variance_of_swing(part[:, None] * rates, trains.parts[:, None])


def _variance_of_mean(span: np.ndarray) -> np.ndarray:
    """For noise of the correlation exp(−|t|), over a time `span`."""
    return np.where(span > 1e-5, 2 * (1 - exprel(-span)) / span.clip(1e-5), 1)


def _variance_of_swing(span: np.ndarray, parts: np.ndarray) -> np.ndarray:
    ratio = -np.exp(-span)
    pairs = (parts - (1 - ratio**parts) / (1 - ratio)) / (1 - ratio)
    return (parts * _variance_of_mean(span) - 2 * exprel(-span) ** 2 * pairs).clip(0)


def _joint_generators(trains: Trains, qubits: int) -> list[np.ndarray]:
    """The rotations of `joint_errors`; and a bare joint's dephasing, a pulse's, and its flips."""
    turns = weighted(joint_errors(trains, qubits), rotations(qubits))
    x, y, z = (turns @ turns for turns in weighted(on_each_ion(qubits).sum(0), rotations(qubits)))
    present = np.column_stack([trains.jointed & ~trains.pulsed, trains.pulsed, trains.pulsed])
    losses = present[..., None, None] * np.array([z, z, x + y])
    return [turns.reshape(len(losses), -1, *z.shape), losses]


def _moved(parameters: np.ndarray) -> np.ndarray:
    """A small step along each parameter, and last none."""
    return parameters + _STEP * np.eye(len(parameters) + 1, len(parameters))
