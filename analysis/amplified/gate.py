"""The model of a gate, and of a train of it, as Pauli transfer matrices.

One repetition is a unitary W followed by exp(D), where D is the dissipator of a Lindblad equation
with the rate matrix K. Each shot adds a small rotation, the same in all its repetitions, that is
Gaussian with the covariance Σ. The gate is completely positive if K and Σ are positive. The
rotation may also creep along a train, as the ions heat or a modulator warms up.

An echo is a π pulse in the middle of a train, across the gate's axis. The second half then undoes
what the noise did in the first, and decoherence alone is left.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np

from analysis.channels.forms import qubits_of, to_transfer
from analysis.channels.metrics import nearest_unitary
from analysis.channels.pauli import pauli_basis, pauli_labels

#: A direction that one repetition turns by less than this, in radians, counts as at rest.
_AT_REST = 0.3
_STEP = 1e-8
_ORDER = 8


class Trains(NamedTuple):
    lengths: np.ndarray
    echoed: np.ndarray  #: True where an echo follows the first `lengths` // 2 repetitions


ONCE = Trains(np.array([1]), np.array([False]))


def weighted(weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Σ weights[..., i] matrices[i]. np.tensordot takes several times as long on small arrays."""
    flat = matrices.reshape(len(matrices), matrices.shape[1] * matrices.shape[2])
    return (weights @ flat).reshape(*weights.shape[:-1], *matrices.shape[1:])


@cache
def rotations(qubits: int) -> np.ndarray:
    """The generator of exp(−i θ/2 P) for each Pauli product P other than 1."""
    paulis = pauli_basis(qubits)
    left = np.einsum("iab,pbc,jca->pij", paulis, paulis[1:], paulis, optimize=True)
    return left.imag / 2**qubits


def turn(angles: np.ndarray) -> np.ndarray:
    """The transfer matrix of exp(−i/2 Σ angles[P] P), or a stack of them."""
    return _exponential(weighted(angles, rotations(angles.shape[-1].bit_length() // 2)))


def _exponential(matrices: np.ndarray) -> np.ndarray:
    """By Taylor's series and squaring. scipy.linalg.expm would take a stack one by one."""
    size = float(np.abs(matrices).sum(axis=-1).max())
    squarings = max(math.frexp(16 * size)[1], 0)
    small, one = matrices / 2**squarings, np.eye(matrices.shape[-1])
    result = one + small / _ORDER
    for order in range(_ORDER - 1, 0, -1):
        result = one + small @ result / order
    for _ in range(squarings):
        result = result @ result
    return result


def angles_of(generator: np.ndarray) -> np.ndarray:
    """The part of a matrix along each of `rotations`."""
    basis = rotations(qubits_of(generator))
    return np.tensordot(generator, basis, ((-2, -1), (1, 2))) / (basis[0] ** 2).sum()


@cache
def hermitian_basis(size: int) -> np.ndarray:
    """Orthonormal Hermitian matrices. The first size (size + 1) / 2 are real."""
    basis = []
    for factor, offset in ((1, 0), (1j, 1)):
        for row, column in zip(*np.triu_indices(size, offset), strict=True):
            matrix = np.zeros((size, size), complex)
            matrix[row, column], matrix[column, row] = factor, np.conj(factor)
            basis.append(matrix / np.linalg.norm(matrix))
    return np.array(basis).reshape(size**2, size, size)


@cache
def _dissipators(qubits: int) -> np.ndarray:
    """D(ρ) = Σ K[m, n] (P_m ρ P_n − {P_n P_m, ρ}/2) for each K of `hermitian_basis`."""
    paulis, rates = pauli_basis(qubits), hermitian_basis(4**qubits - 1)
    chi = np.zeros((len(rates), 4**qubits, 4**qubits), complex)
    chi[:, 1:, 1:] = rates
    loss = np.einsum("kmn,nab,mbc,pca->kp", rates, paulis[1:], paulis[1:], paulis, optimize=True)
    chi[:, 0] -= loss / 2 ** (qubits + 1)
    chi[:, :, 0] -= loss / 2 ** (qubits + 1)
    return to_transfer(chi)


def resting(unitary: np.ndarray) -> np.ndarray:
    """The projector on the rotations that commute with a gate, and so add up along a train."""
    _, gaps, directions = np.linalg.svd(unitary[1:, 1:] - np.eye(len(unitary) - 1))
    still = directions[gaps < _AT_REST]
    return still.T @ still


def on_every_ion(letter: str, qubits: int) -> np.ndarray:
    """The sum of one Pauli matrix over the ions, as a vector over the Pauli products."""
    return np.array([label.replace("I", "") == letter for label in pauli_labels(qubits)[1:]], float)


def own_rotation(chi: np.ndarray) -> np.ndarray:
    """The shortest rotation that gives a unitary χ, as angles about the Pauli products."""
    unitary = nearest_unitary(chi)
    return unitary.angle * np.array(list(unitary.axis.values())) * (unitary.angle > 1e-6)


def noisy_directions(chi: np.ndarray, longest: int) -> np.ndarray:
    """Orthonormal rotations (rows) whose noise from shot to shot a train would amplify.

    They are drawn from what a lab's noise acts on: the gate's own angle, a drive and the field.
    """
    own = own_rotation(chi)
    own /= max(np.linalg.norm(own), 1e-30)
    sources = np.array([own, *(on_every_ion(letter, qubits_of(chi)) for letter in "XYZ")])
    amplified = _summed(to_transfer(chi), sources, np.array([longest]))[0] / longest
    _, gains, directions = np.linalg.svd(amplified, full_matrices=False)
    return directions[gains > 0.5]


def lever(chi: np.ndarray) -> np.ndarray:
    """What a pulse of one radian about the gate's axis adds to the noise of the gate's angle.

    Only a gate that is itself a pulse on one ion has its axis in common with the other pulses.
    """
    own = own_rotation(chi)
    if qubits_of(chi) > 1 or not own.any():
        return np.zeros((len(own), len(own)))
    return np.outer(own, own) * np.hypot(*own[:2]) / np.linalg.norm(own) ** 4


@dataclass(frozen=True, eq=False)
class GateModel:
    """Gates near the unitary `start`.

    The parameters are a rotation, its creep, the lead, the echo's errors, K and Σ. The pulses that
    prepare and measure share the gate's noise, so a train blurs as if it were longer. The lead is
    their angle about its axis, in radians. The echo errs by a rotation and by a loss of contrast.

    Every method also takes a stack of parameter vectors.
    """

    start: np.ndarray
    noisy: np.ndarray  #: from `noisy_directions`
    longest: int
    lever: np.ndarray  #: from `lever`
    echo: np.ndarray | None = None  #: the transfer matrix that it is meant to have

    @property
    def angles(self) -> int:
        """How many of the parameters are the rotation's."""
        return len(self.start) - 1

    @property
    def lead(self) -> int:
        """The place of that parameter."""
        return self.angles + len(self.noisy)

    @property
    def coherent(self) -> int:
        """How many come before K."""
        return self.lead + 1 + (0 if self.echo is None else self.angles + 1)

    @property
    def of_rates(self) -> slice:
        return slice(self.coherent, self.coherent + self.angles**2)

    @cached_property
    def cone(self) -> np.ndarray:
        """The matrices that the last parameters weigh to give K and Σ · longest, as two blocks."""
        angles, noises = self.angles, len(self.noisy)
        real = hermitian_basis(noises)[: noises * (noises + 1) // 2]
        cone = np.zeros((angles**2 + len(real), angles + noises, angles + noises), complex)
        cone[: angles**2, :angles, :angles] = hermitian_basis(angles)
        cone[angles**2 :, angles:, angles:] = real
        return cone

    def rates(self, parameters: np.ndarray) -> np.ndarray:
        """K, whose trace is the infidelity that it causes, to first order."""
        return weighted(parameters[..., self.of_rates], hermitian_basis(self.angles))

    def noise(self, parameters: np.ndarray) -> np.ndarray:
        """Σ in rad², over the `noisy` directions."""
        basis = self.cone[self.angles**2 :, self.angles :, self.angles :].real
        return weighted(parameters[..., self.of_rates.stop :], basis) / self.longest

    def creep(self, parameters: np.ndarray) -> np.ndarray:
        """How the angles about the `noisy` directions change over the longest train."""
        return parameters[..., self.angles : self.lead]

    def frame_and_angles(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rotation as a tilted frame, and the angles that are added to `start` in that frame.

        So a tilt leaves the eigenvalues alone, which long trains hold very tightly.
        """
        angles = parameters[..., : self.angles]
        added = angles @ self._resting
        return turn(angles - added), added

    def unitary(self, parameters: np.ndarray) -> np.ndarray:
        frame, turned = self._frame_and_turn(parameters)
        return frame @ turned @ frame.swapaxes(-1, -2)

    def mean_gate(self, parameters: np.ndarray) -> np.ndarray:
        """One repetition with no pulse around it, averaged over the noise from shot to shot."""
        alone = parameters.copy()
        alone[..., self.lead] = 0
        return self.trains(alone, ONCE)[..., 0, :, :]

    def trains(self, parameters: np.ndarray, trains: Trains) -> np.ndarray:
        """The mean over shots of each train, shape (..., trains, 4ⁿ, 4ⁿ)."""
        frame, turned = self._frame_and_turn(parameters)
        slow = self._slow(turned, parameters, trains)
        return _joined(frame, self._damping(parameters) @ turned, slow, trains)

    def expansion(self, parameters: np.ndarray, trains: Trains) -> tuple[np.ndarray, ...]:
        """`trains`, and its derivative by each parameter as a forward difference."""
        moved = parameters + _STEP * np.eye(len(parameters) + 1, len(parameters))
        # The rates are most of the parameters, and change nothing but the damping.
        is_rate = np.zeros(len(moved), bool)
        is_rate[self.of_rates] = True
        others = np.where(is_rate, -1, np.cumsum(~is_rate) - 1)
        frame, turned = self._frame_and_turn(moved[~is_rate])
        slow = self._slow(turned, moved[~is_rate], trains)
        found = _joined(frame[others], self._damping(moved) @ turned[others], slow[others], trains)
        return found[-1], (found[:-1] - found[-1]) / _STEP

    @cached_property
    def _resting(self) -> np.ndarray:
        return resting(self.start)

    def _frame_and_turn(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        frame, added = self.frame_and_angles(parameters)
        return frame, turn(added) @ self.start

    def _damping(self, parameters: np.ndarray) -> np.ndarray:
        own = parameters[..., self.of_rates]
        return _exponential(weighted(own, _dissipators(qubits_of(self.start))))

    def _slow(self, unitary: np.ndarray, parameters: np.ndarray, trains: Trains) -> np.ndarray:
        """What noise and creep do to each train: at its end, or together with its echo."""
        lengths, echoed = trains
        slow = np.empty((*unitary.shape[:-2], len(lengths), *unitary.shape[-2:]))
        if not echoed.all():
            slow[..., ~echoed, :, :] = self._at_end(unitary, parameters, lengths[~echoed])
        if echoed.any():
            slow[..., echoed, :, :] = self._at_echo(unitary, parameters, lengths[echoed])
        return slow

    def _at_end(
        self, unitary: np.ndarray, parameters: np.ndarray, lengths: np.ndarray
    ) -> np.ndarray:
        basis = rotations(qubits_of(unitary))
        sums = weighted(_summed(unitary, self.noisy, lengths), basis)
        lead = weighted(parameters[..., self.lead, None, None] * self.noisy @ self.lever, basis)
        blur = _blur(self.noise(parameters), sums + lead[..., None, :, :, :])
        return blur @ self._crept(parameters, sums, 0, lengths)

    def _at_echo(
        self, unitary: np.ndarray, parameters: np.ndarray, lengths: np.ndarray
    ) -> np.ndarray:
        """One shot's noise turns both sides of the echo, so it acts on the flattened matrix."""
        basis, one, half = rotations(qubits_of(unitary)), np.eye(len(self.start)), lengths // 2
        before = weighted(_summed(unitary, self.noisy, half), basis)
        after = weighted(_summed(unitary.swapaxes(-1, -2), self.noisy, lengths - half), basis)
        errors = parameters[..., self.lead + 1 : self.coherent]
        pulse = turn(errors[..., :-1]) @ self.echo
        pulse[..., 1:, :] *= 1 - errors[..., -1, None, None]
        first = self._crept(parameters, before, 0, half)
        middle = self._crept(parameters, after, half, lengths) @ pulse[..., None, :, :] @ first
        blur = _blur(self.noise(parameters), np.kron(after, one) - np.kron(one, before))
        return (blur @ middle.reshape(*blur.shape[:-1], 1)).reshape(middle.shape)

    def _crept(
        self, parameters: np.ndarray, sums: np.ndarray, start: np.ndarray | int, stop: np.ndarray
    ) -> np.ndarray:
        """The rotation that creep adds to the repetitions from `start` to `stop`."""
        halfway = (start + stop - 1) / (2 * self.longest)
        return _exponential(
            np.einsum("...i,l,...liab->...lab", self.creep(parameters), halfway, sums)
        )


def _blur(noise: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The mean of exp(Σ a_i B_i) over Gaussian a, for each length's generators B in `sums`.

    It is exp(Σ[i, j] B_i B_j / 2), which is exact if the B commute.
    """
    mixed = np.einsum("...ij,...ljab->...liab", noise, sums)
    values, vectors = np.linalg.eigh((sums @ mixed).sum(axis=-3) / 2)
    return vectors * np.exp(values)[..., None, :] @ vectors.swapaxes(-1, -2)


def _joined(frame: np.ndarray, gate: np.ndarray, slow: np.ndarray, trains: Trains) -> np.ndarray:
    """The repetitions of `gate` around `slow`, in the tilted `frame`."""
    lengths, echoed = trains
    before = np.where(echoed, lengths // 2, lengths)
    powers = _powers(gate, np.concatenate([before, (lengths - before)[echoed]]))
    first, second = np.split(powers, [len(lengths)], axis=-3)
    whole = slow @ first
    whole[..., echoed, :, :] = second @ whole[..., echoed, :, :]
    return frame[..., None, :, :] @ whole @ frame.swapaxes(-1, -2)[..., None, :, :]


def _summed(unitary: np.ndarray, directions: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Σ Wᵏ a over k < n, for each length n and direction a; shape (..., lengths, a, 4ⁿ − 1)."""
    size, count = unitary.shape[-1] - 1, len(directions)
    augmented = np.zeros((*unitary.shape[:-2], size + count, size + count))
    augmented[..., :size, :size] = unitary[..., 1:, 1:]
    augmented[..., :size, size:] = directions.T
    augmented[..., size:, size:] = np.eye(count)
    return _powers(augmented, lengths)[..., :size, size:].swapaxes(-1, -2)


def _powers(matrix: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    squares = [matrix]
    for _ in range(1, int(lengths.max()).bit_length()):
        squares.append(squares[-1] @ squares[-1])
    powers = np.empty((*matrix.shape[:-2], len(lengths), *matrix.shape[-2:]))
    for index, length in enumerate(lengths.tolist()):
        factors = [square for bit, square in enumerate(squares) if length >> bit & 1]
        powers[..., index, :, :] = reduce(np.matmul, factors or [np.eye(matrix.shape[-1])])
    return powers
