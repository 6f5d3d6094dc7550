"""Circuits of global pulses, as the fewest gates on single qubits and on pairs.

Refocusing spends many pulses to spare some ions. A machine that addresses its qubits needs none
of them, and their errors would only spoil its counts.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from analysis.channels.pauli import PAULI
from analysis.errors import InputError
from iontomo.gates import MS, Circuit, U, Z, unitary

_EXACT = 1e-9


@dataclass(frozen=True)
class Rotation:
    """Rz(φ) Ry(θ) Rz(λ) on one qubit, which is OpenQASM's u3."""

    qubit: int
    theta: float
    phi: float
    lam: float


@dataclass(frozen=True)
class Ising:
    """exp(-i θ/2 XX) on two qubits."""

    qubits: tuple[int, int]
    theta: float


Gate = Rotation | Ising


def simplified(circuit: Circuit, ions: int) -> list[Gate]:
    """The same unitary, up to a phase."""
    gates: list[Gate] = []
    # The circuit so far is `gates`, then `before`, then the XX `angles`, then `after`.
    before = after = np.array([np.eye(2, dtype=complex)] * ions)
    angles: dict[tuple[int, int], float] = {}

    def flush() -> None:
        nonlocal before, after
        pairs = {pair: angle for pair, angle in angles.items() if abs(angle) > _EXACT}
        busy = np.isin(range(ions), list(pairs))
        gates.extend(_rotations(before, busy))
        gates.extend(Ising(pair, angle) for pair, angle in pairs.items())
        before = np.where(busy[:, None, None], after, after @ before)
        after = np.array([np.eye(2, dtype=complex)] * ions)
        angles.clear()

    for gate in circuit:
        if isinstance(gate, MS):
            after = unitary([Z(-gate.phi)], 1) @ after
            signs = np.einsum("qij,jk,qlk,li->q", after, PAULI[1], after.conj(), PAULI[1]).real / 2
            if (abs(abs(signs) - 1) > 1e-13).any() or not angles:
                flush()
                signs = np.ones(ions)
            for a, b in combinations(range(ions), 2):
                angles[a, b] = angles.get((a, b), 0.0) + gate.theta * round(signs[a] * signs[b])
            after = unitary([Z(gate.phi)], 1) @ after
        elif isinstance(gate, U | Z):
            on = np.array([gate.ion in (None, ion) for ion in range(ions)])
            after = np.where(on[:, None, None], unitary([replace(gate, ion=0)], 1) @ after, after)
        else:
            raise InputError(f"OpenQASM 2 cannot hold {gate}, which is not a gate.")
    flush()
    return [*gates, *_rotations(before, np.ones(ions, bool))]


def without_idle_phases(gates: list[Gate], *, at_start: bool) -> list[Gate]:
    """Without the z rotations that do nothing: to |0> at the start, or else before detection."""
    kept: list[Gate] = []
    touched: set[int] = set()
    for gate in gates if at_start else reversed(gates):
        if isinstance(gate, Rotation) and gate.qubit not in touched:
            if gate.theta < _EXACT:
                continue
            if gate.theta > math.pi - _EXACT:
                gate = Rotation(gate.qubit, math.pi, -math.pi / 2, math.pi / 2)
            gate = replace(gate, lam=-gate.phi) if at_start else replace(gate, phi=-gate.lam)
        touched.update(gate.qubits if isinstance(gate, Ising) else [gate.qubit])
        kept.append(gate)
    return kept if at_start else kept[::-1]


def _rotations(matrices: np.ndarray, chosen: np.ndarray) -> Iterator[Rotation]:
    for qubit in np.flatnonzero(chosen):
        special = matrices[qubit] / np.sqrt(np.linalg.det(matrices[qubit]))
        sine, cosine = special[1]
        theta = 2 * math.atan2(abs(sine), abs(cosine))
        mean, half = (float(np.angle(z)) if abs(z) > _EXACT else 0.0 for z in (cosine, sine))
        phi, lam = (math.remainder(angle, math.tau) for angle in (mean + half, mean - half))
        if theta > _EXACT or abs(math.remainder(phi + lam, math.tau)) > _EXACT:
            yield Rotation(int(qubit), theta, phi, lam)
