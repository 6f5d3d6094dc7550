"""The model of a gate, and of a train of it, as Pauli transfer matrices.

One repetition is a unitary W followed by exp(D), where D is the dissipator of a Lindblad equation
with the rate matrix K. Each shot adds a small rotation, the same in all its repetitions, that is
Gaussian with the covariance Σ. The gate is completely positive if K and Σ are positive.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import expm

from analysis.channels.forms import qubits_of, to_transfer
from analysis.channels.metrics import nearest_unitary
from analysis.channels.pauli import pauli_basis, pauli_labels

#: A direction that one repetition turns by less than this, in radians, counts as at rest.
_AT_REST = 0.3
_STEP = 1e-8


@cache
def rotations(qubits: int) -> np.ndarray:
    """The generator of exp(−i θ/2 P) for each Pauli product P other than 1."""
    paulis = pauli_basis(qubits)
    left = np.einsum("iab,pbc,jca->pij", paulis, paulis[1:], paulis, optimize=True)
    return left.imag / 2**qubits


def turn(angles: np.ndarray) -> np.ndarray:
    """The transfer matrix of exp(−i/2 Σ angles[P] P), or a stack of them."""
    return expm(np.tensordot(angles, rotations(angles.shape[-1].bit_length() // 2), 1))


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


@dataclass(frozen=True, eq=False)
class GateModel:
    """Gates near the unitary `start`. The parameters are a rotation, then K, then Σ.

    Every method also takes a stack of parameter vectors.
    """

    start: np.ndarray
    noisy: np.ndarray  #: from `noisy_directions`
    longest: int

    @property
    def angles(self) -> int:
        """How many of the parameters are the rotation's."""
        return len(self.start) - 1

    @cached_property
    def cone(self) -> np.ndarray:
        """The matrices that the other parameters weigh to give K and Σ · longest, as two blocks."""
        angles, noises = self.angles, len(self.noisy)
        real = hermitian_basis(noises)[: noises * (noises + 1) // 2]
        cone = np.zeros((angles**2 + len(real), angles + noises, angles + noises), complex)
        cone[: angles**2, :angles, :angles] = hermitian_basis(angles)
        cone[angles**2 :, angles:, angles:] = real
        return cone

    def rates(self, parameters: np.ndarray) -> np.ndarray:
        """K, whose trace is the infidelity that it causes, to first order."""
        own = parameters[..., self.angles : self.angles * (self.angles + 1)]
        return np.tensordot(own, hermitian_basis(self.angles), 1)

    def noise(self, parameters: np.ndarray) -> np.ndarray:
        """Σ in rad², over the `noisy` directions."""
        own = parameters[..., self.angles * (self.angles + 1) :]
        basis = self.cone[self.angles**2 :, self.angles :, self.angles :].real
        return np.tensordot(own, basis, 1) / self.longest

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
        """One repetition, averaged over the noise from shot to shot."""
        return self.trains(parameters, np.array([1]))[..., 0, :, :]

    def trains(self, parameters: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The mean over shots of each train, shape (..., lengths, 4ⁿ, 4ⁿ)."""
        frame, turned = self._frame_and_turn(parameters)
        blur = self._blur(turned, self.noise(parameters), lengths)
        trains = blur @ _powers(self._damping(parameters) @ turned, lengths)
        return frame[..., None, :, :] @ trains @ frame.swapaxes(-1, -2)[..., None, :, :]

    def slopes(self, parameters: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The derivative of `trains` by each parameter, as a forward difference."""
        moved = parameters + _STEP * np.eye(len(parameters))
        rates = np.arange(self.angles, self.angles * (self.angles + 1))
        others = np.delete(np.arange(len(parameters)), rates)
        trains = np.empty((len(parameters), len(lengths), *self.start.shape))
        trains[others] = self.trains(moved[others], lengths)
        # The rates are most of the parameters, and leave the frame and the blur as they are.
        frame, turned = self._frame_and_turn(parameters)
        blur = frame @ self._blur(turned, self.noise(parameters), lengths)
        trains[rates] = blur @ _powers(self._damping(moved[rates]) @ turned, lengths) @ frame.T
        return (trains - self.trains(parameters, lengths)) / _STEP

    @cached_property
    def _resting(self) -> np.ndarray:
        return resting(self.start)

    def _frame_and_turn(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        frame, added = self.frame_and_angles(parameters)
        return frame, turn(added) @ self.start

    def _damping(self, parameters: np.ndarray) -> np.ndarray:
        own = parameters[..., self.angles : self.angles * (self.angles + 1)]
        return expm(np.tensordot(own, _dissipators(qubits_of(self.start)), 1))

    def _blur(self, unitary: np.ndarray, noise: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """exp(Σ[i, j] B_i B_j / 2), where B generates what a noisy rotation adds up to."""
        sums = np.tensordot(_summed(unitary, self.noisy, lengths), rotations(qubits_of(unitary)), 1)
        weighted = np.einsum("...ij,...ljab->...liab", noise, sums)
        values, vectors = np.linalg.eigh((sums @ weighted).sum(axis=-3) / 2)
        return vectors * np.exp(values)[..., None, :] @ vectors.swapaxes(-1, -2)


def _summed(unitary: np.ndarray, directions: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Σ Wᵏ a over k < n, for each length n and direction a; shape (..., lengths, a, 4ⁿ − 1)."""
    size, count = unitary.shape[-1] - 1, len(directions)
    augmented = np.zeros((*unitary.shape[:-2], size + count, size + count))
    augmented[..., :size, :size] = unitary[..., 1:, 1:]
    augmented[..., :size, size:] = directions.T
    augmented[..., size:, size:] = np.eye(count)
    return _powers(augmented, lengths)[..., :size, size:].swapaxes(-1, -2)


def _powers(matrix: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    powers = np.empty((*matrix.shape[:-2], len(lengths), *matrix.shape[-2:]))
    powers[:] = np.eye(matrix.shape[-1])
    for bit in range(int(lengths.max()).bit_length()):
        odd = np.flatnonzero(lengths >> bit & 1)
        powers[..., odd, :, :] = powers[..., odd, :, :] @ matrix[..., None, :, :]
        matrix = matrix @ matrix
    return powers
