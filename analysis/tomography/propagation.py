"""The states and effects of a run, for given values of the errors in its `Evolution`.

A basis on the equator is that of σx, turned about z. So a sequence becomes layers that multiply
each element of a matrix, alternately in the bases of σz and σx, with the real Hadamard matrix
between them. The Hermitian matrices pass through as the real Re + Im, in arrays of the shape
(M, D, D, B): M matrices for each of B sets of values.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from analysis.channels.forms import adjoint
from analysis.channels.pauli import pauli_basis
from analysis.data.evolution import NOISE, Evolution
from analysis.tomography.correction import Uncorrectable

#: A process that leaves less than this of any Pauli operator is too noisy to be taken apart.
_LEAST_SURVIVING = 0.05
#: So many numbers at a time stay in the processor's cache on their way through the layers.
_CHUNK = 20_000


class _Layer(NamedTuple):
    """Steps that share a basis."""

    first: bool  #: any later layer begins with a change of basis
    steps: tuple[int, ...]
    turn: float = 0.0  #: about z, from the axis of the layer before to that of the layer after


class Propagator:
    """`values` has the shape (B, errors), where a spread is the offset of one shot. Columns beyond
    the evolution's errors are ignored.

    The last `pairs` pairs of rows are each two shots of one run, with opposite offsets. Each of the
    rows before them that `absent` has an entry for lacks that ion.
    """

    def __init__(
        self, evolution: Evolution, values: np.ndarray, pairs: int, absent: Sequence[int] = ()
    ) -> None:
        terms = np.ones((len(values), len(evolution.errors) + 1))  # the intended ones last
        terms[:, :-1] = values[:, : len(evolution.errors)]
        # Rows that differ from the first only in what no step depends on are not propagated.
        felt = list({error for step in evolution.steps for error, _, _ in step.terms})
        own = (terms != terms[0])[:, felt].any(axis=1)
        own[0] = own[len(values) - 2 * pairs - len(absent) :] = True
        self._values, self._rows = terms[own], (own.cumsum() - 1) * own
        self._evolution, self._batch = evolution, len(self._values)
        self._paired = self._batch - 2 * pairs
        self._lacking = slice(self._paired - len(absent), self._paired)
        self._operators = np.array(evolution.operators)
        self._size = size = self._operators.shape[1]
        self._spreads = _spreads(self._operators)
        # An operator's mean over an ion's two states is what it does to the others without it.
        flipped = np.arange(size) ^ (size >> 1 + np.array(absent, int))[:, None]
        self._reduced = (self._operators + self._operators[:, flipped].swapaxes(0, 1)) / 2
        self._reduced_spreads = _spreads(self._reduced)
        self._noisy = np.array([*(error.kind == NOISE for error in evolution.errors), False])
        self._hadamard = hadamard(size) / np.sqrt(size)
        self._ones = np.array([pattern.bit_count() for pattern in range(size)])
        self._factors: dict[_Layer, tuple[np.ndarray, np.ndarray]] = {}

    def projectors(self) -> Iterator[np.ndarray]:
        """For each row, the effect of each pattern of bright ions, shape (C, D, D, D)."""
        patterns = np.eye(self._size)[:, None] * np.eye(self._size)[:, :, None]
        wanted = [measure for _, _, measure in self._evolution.configurations]
        effects = {s: self._run(s, self._copies(patterns), backwards=True) for s in set(wanted)}
        return (np.stack([effects[s][row] for s in wanted]) for row in self._rows)

    def input_states(self, qubits: int) -> np.ndarray:
        """Those that the system's own channel turns into the final states, shape (B, C, D, D).

        That channel, which χ stands for, is the process with the ancillas maximally mixed and
        traced out. So these states hold the errors of preparation, and those of the process that
        fall on the ancillas or on system and ancillas together. They need not be quite positive.
        """
        return self._states(qubits)[self._rows]

    def patterns(self) -> np.ndarray:
        """The probability of each pattern of bright ions, shape (B, C, D)."""
        states = self._states(None)
        result = np.empty(states.shape[:-1])
        for measure, members in self._groups(2).items():
            result[:, members] = np.einsum("bcii->bci", self._run(measure, states[:, members])).real
        return result[self._rows]

    def _states(self, qubits: int | None) -> np.ndarray:
        """With no `qubits`, the final states: those after preparation and process."""
        wanted = [prepare for prepare, _, _ in self._evolution.configurations]
        prepared = self._prepared(set(wanted))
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
            raise Uncorrectable(
                "The process lasts so long that dephasing hides what it does to the system from "
                "what it does to the ancillas. Use sqpt, which has no ancillas."
            )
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
        work, layers = _real(matrices), self._layers(sequence, backwards)
        count = max(_CHUNK // work[0].size, 1)
        for chunk in np.split(work, range(count, len(work), count)):
            self._apply(layers, chunk, backwards)
        return _hermitian(work)

    def _prepared(self, sequences: Iterable[int]) -> dict[int, np.ndarray]:
        """The state that each makes of |1…1>. A beginning that several share is played once."""
        start = _real(self._copies(np.diag(np.arange(self._size) == self._size - 1)[None]))
        layers = {sequence: self._layers(sequence) for sequence in sequences}
        prepared: dict[int, np.ndarray] = {}
        branches = [(start, 0, sorted(layers, key=layers.__getitem__))]
        while branches:
            work, done, members = branches.pop()
            first, last, shared = layers[members[0]], layers[members[-1]], done
            while shared < len(first) and first[shared] == last[shared]:
                shared += 1
            self._apply(first[done:shared], work)
            following = {member: layers[member][shared : shared + 1] for member in members}
            for more, group in groupby(members, following.get):
                if more:
                    branches.append((work.copy(), shared, list(group)))
                else:
                    prepared |= dict.fromkeys(group, _hermitian(work))
        return prepared

    def _layers(self, sequence: int, backwards: bool = False) -> list[_Layer]:
        """The even ones are in the basis of σz, and the odd ones in that of σx."""
        steps, layers, before = self._evolution.steps, [], 0.0
        upright: tuple[int, ...] = ()
        for axis, group in groupby(self._evolution.sequences[sequence], lambda k: steps[k].axis):
            if axis is None:
                upright = tuple(group)
            else:
                layers += [_Layer(False, upright, axis - before), _Layer(False, tuple(group))]
                upright, before = (), axis
        first, *others = [*layers, _Layer(False, upright, -before)][:: -1 if backwards else 1]
        return [first._replace(first=True), *others]

    def _apply(self, layers: Sequence[_Layer], work: np.ndarray, backwards: bool = False) -> None:
        """In place."""
        spare, wide = np.empty_like(work), (len(work), self._size, -1)
        for layer in layers:
            if not layer.first:
                np.matmul(self._hadamard, work, out=spare)
                np.matmul(self._hadamard, spare.reshape(wide), out=work.reshape(wide))
            real, imaginary = self._factor(layer)
            np.multiply(work, imaginary, out=spare)
            work *= real
            (np.add if backwards else np.subtract)(work, spare.swapaxes(1, 2), out=work)

    def _factor(self, layer: _Layer) -> tuple[np.ndarray, np.ndarray]:
        """Re and Im of what the layer multiplies each element by, shape (D, D, B)."""
        if layer not in self._factors:
            weights = np.zeros((len(layer.steps), len(self._noisy), len(self._operators)))
            for index, step in enumerate(layer.steps):
                for error, operator, weight in self._evolution.steps[step].terms:
                    weights[index, error, operator] += weight
            angles = self._values * ~self._noisy @ weights.sum(axis=0)
            variances = np.maximum(self._values * self._noisy @ weights, 0).sum(axis=0)
            rows = self._lacking
            phases, rates = angles @ self._operators, variances @ self._spreads
            phases[rows] = (angles[rows, None] @ self._reduced)[:, 0]
            rates[rows] = (variances[rows, None] @ self._reduced_spreads)[:, 0]
            turns = np.exp(-1j * (phases + layer.turn * self._ones)).T.copy()
            factor = turns[:, None] * turns.conj()
            decay = np.exp(-rates.T.reshape(factor.shape), order="C")
            self._factors[layer] = decay * factor.real, decay * factor.imag
        return self._factors[layer]


def _real(matrices: np.ndarray) -> np.ndarray:
    return np.array(np.moveaxis(matrices.real + matrices.imag, 0, -1), float, order="C")


def _hermitian(work: np.ndarray) -> np.ndarray:
    half = np.moveaxis(work, -1, 0) * (0.5 + 0.5j)
    return half + adjoint(half)


def _spreads(operators: np.ndarray) -> np.ndarray:
    """How fast a random angle about each operator wipes out each element of a matrix."""
    gaps = operators[..., :, None] - operators[..., None, :]
    return gaps.reshape(*operators.shape[:-1], operators.shape[-1] ** 2) ** 2 / 2
