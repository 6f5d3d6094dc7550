"""The states and effects of a run, for given values of the errors in its `Evolution`.

Arrays of matrices have the shape (D, B, M, D) while they are propagated: M matrices for each of B
sets of values. A change of basis is then two plain matrix products.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from analysis.channels.forms import adjoint
from analysis.channels.pauli import pauli_basis
from analysis.data.evolution import NOISE, Evolution

#: A process that leaves less than this of any Pauli operator is too noisy to be taken apart.
_LEAST_SURVIVING = 0.05


class Overwhelmed(ArithmeticError):
    """The errors wipe out the state during the process."""


class Propagator:
    """`values` has the shape (B, errors), where a spread is the offset of one shot. Columns beyond
    the evolution's errors are ignored.

    The last `pairs` pairs of rows are each two shots of one run, with opposite offsets. Each of the
    rows before them that `absent` has an entry for lacks that ion.
    """

    def __init__(
        self, evolution: Evolution, values: np.ndarray, pairs: int, absent: Sequence[int] = ()
    ) -> None:
        self._paired = len(values) - 2 * pairs
        self._lacking = slice(self._paired - len(absent), self._paired)
        self._evolution, self._batch = evolution, len(values)
        self._values = np.ones((len(values), len(evolution.errors) + 1))  # the intended terms last
        self._values[:, :-1] = values[:, : len(evolution.errors)]
        self._operators = np.array(evolution.operators)
        self._size = size = self._operators.shape[1]
        self._spreads = _spreads(self._operators)
        # An operator's mean over an ion's two states is what it does to the others without it.
        flipped = np.arange(size) ^ (size >> 1 + np.array(absent, int))[:, None]
        self._reduced = (self._operators + self._operators[:, flipped].swapaxes(0, 1)) / 2
        self._reduced_spreads = _spreads(self._reduced)
        self._noisy = np.array([*(error.kind == NOISE for error in evolution.errors), False])
        self._factors: dict[int, np.ndarray] = {}
        self._bases: dict[float | None, np.ndarray] = {None: np.eye(size)}

    def projectors(self) -> np.ndarray:
        """The effect of each pattern of bright ions, shape (B, C, D, D, D)."""
        patterns = np.eye(self._size)[:, None] * np.eye(self._size)[:, :, None]
        wanted = [measure for _, _, measure in self._evolution.configurations]
        effects = {s: self._run(s, self._copies(patterns), backwards=True) for s in set(wanted)}
        return np.stack([effects[s] for s in wanted], axis=1)

    def final_states(self) -> np.ndarray:
        """After preparation and process, shape (B, C, D, D)."""
        return self._states(None)

    def input_states(self, qubits: int) -> np.ndarray:
        """The states that give `final_states` under the system's own channel, shape (B, C, D, D).

        That channel, which χ stands for, is the process with the ancillas maximally mixed and
        traced out. So these states hold the errors of preparation, and those of the process that
        fall on the ancillas or on system and ancillas together. They need not be quite positive.
        """
        return self._states(qubits)

    def patterns(self) -> np.ndarray:
        """The probability of each pattern of bright ions, shape (B, C, D)."""
        states, result = (
            self.final_states(),
            np.empty((self._batch, len(self._evolution.configurations), self._size)),
        )
        for measure, members in self._groups(2).items():
            result[:, members] = np.einsum("bcii->bci", self._run(measure, states[:, members])).real
        return result

    def _states(self, qubits: int | None) -> np.ndarray:
        start = self._copies(np.diag(np.arange(self._size) == self._size - 1)[None])
        wanted = [prepare for prepare, _, _ in self._evolution.configurations]
        prepared = {s: self._run(s, start) for s in set(wanted)}
        states = np.concatenate([prepared[s] for s in wanted], axis=1)
        if qubits is None:
            for process, members in self._groups(1).items():
                states[:, members] = self._run(process, states[:, members])
        elif 2**qubits < self._size:
            for process, members in self._groups(1).items():
                states[:, members] = self._excess(process, states[:, members], qubits)
        return states

    def _excess(self, process: int, states: np.ndarray, qubits: int) -> np.ndarray:
        """The states after the process, with the system's own channel undone."""
        paulis, system = pauli_basis(qubits), 2**qubits
        rest = self._size // system
        probes = self._copies(np.kron(paulis, np.eye(rest) / rest))
        after = self._run(process, np.concatenate([probes, states], axis=1))
        split = after.reshape(*after.shape[:2], system, rest, system, rest)
        parts = np.einsum("mji,bniajc->bmnac", paulis, split, optimize=True) / system
        transfer = np.einsum("bmnaa->bmn", parts[:, :, : len(paulis)]).real
        shots = transfer[self._paired :].reshape(-1, 2, *transfer.shape[1:])
        transfer[self._paired :] = shots.mean(axis=1).repeat(2, axis=0)
        if not np.linalg.svd(transfer[0], compute_uv=False)[-1] > _LEAST_SURVIVING:
            raise Overwhelmed
        undone = np.einsum(
            "blm,bmnac->blnac", np.linalg.inv(transfer), parts[:, :, len(paulis) :], optimize=True
        )
        return np.einsum("lij,blnac->bniajc", paulis, undone, optimize=True).reshape(states.shape)

    def _groups(self, part: int) -> dict[int, list[int]]:
        """The configurations that share each sequence in one part."""
        groups: dict[int, list[int]] = {}
        for index, sequences in enumerate(self._evolution.configurations):
            groups.setdefault(sequences[part], []).append(index)
        return groups

    def _copies(self, matrices: np.ndarray) -> np.ndarray:
        return np.broadcast_to(matrices, (self._batch, *matrices.shape))

    def _run(self, sequence: int, matrices: np.ndarray, backwards: bool = False) -> np.ndarray:
        """Matrices of the shape (B, M, D, D) after a sequence, or as effects before it."""
        steps: Sequence[int] = self._evolution.sequences[sequence]
        work, axis = np.array(np.moveaxis(matrices, 2, 0), complex, order="C"), None
        for step in steps[::-1] if backwards else steps:
            work, axis = (
                self._turned(work, axis, self._evolution.steps[step].axis),
                self._evolution.steps[step].axis,
            )
            factor = self._factor(step)
            work *= factor.conj() if backwards else factor
        return np.moveaxis(self._turned(work, axis, None), 0, 2)

    def _turned(self, work: np.ndarray, old: float | None, new: float | None) -> np.ndarray:
        if old == new:
            return work
        change = adjoint(self._basis(new)) @ self._basis(old)
        half = (change @ work.reshape(self._size, -1)).reshape(-1, self._size)
        return (half @ adjoint(change)).reshape(work.shape)

    def _basis(self, axis: float | None) -> np.ndarray:
        if axis is not None and axis not in self._bases:
            one = np.array([[1, 1], [np.exp(1j * axis), -np.exp(1j * axis)]]) / np.sqrt(2)
            self._bases[axis] = reduce(np.kron, [one] * (self._size.bit_length() - 1))
        return self._bases[axis]

    def _factor(self, step: int) -> np.ndarray:
        """What the step multiplies each element by, in its own basis: shape (D, B, 1, D)."""
        if step not in self._factors:
            weights = np.zeros((len(self._noisy), len(self._operators)))
            for error, operator, weight in self._evolution.steps[step].terms:
                weights[error, operator] += weight
            angles, variances = (
                self._values * kind @ weights for kind in (~self._noisy, self._noisy)
            )
            variances, rows = np.maximum(variances, 0), self._lacking
            phases, rates = angles @ self._operators, variances @ self._spreads
            phases[rows] = (angles[rows, None] @ self._reduced)[:, 0]
            rates[rows] = (variances[rows, None] @ self._reduced_spreads)[:, 0]
            turns = np.exp(-1j * phases)
            decay = np.exp(-rates).reshape(-1, self._size, self._size)
            factor = decay * turns[:, :, None] * turns.conj()[:, None]
            self._factors[step] = np.ascontiguousarray(factor.swapaxes(0, 1))[:, :, None]
        return self._factors[step]


def _spreads(operators: np.ndarray) -> np.ndarray:
    """How fast a random angle about each operator wipes out each element of a matrix."""
    gaps = operators[..., :, None] - operators[..., None, :]
    return gaps.reshape(*operators.shape[:-1], operators.shape[-1] ** 2) ** 2 / 2
