"""Gates on some ions only, from global pulses and addressed Z(π).

Z(π) on an ion reverses its σ_φ, so global pulses on either side of it cancel on that ion.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from itertools import groupby

from iontomo.gates import MS, Circuit, Operation, U, Z


def rotate(theta: float, phi: float, targets: Collection[int], ions: int) -> Circuit:
    """U(θ, φ) on `targets` and the identity on the other ions.

    The paper's sequence U(θ/2), Z(π), U(θ/2) leaves σz on the spectators. The last Z undoes it.
    """
    spectators = [ion for ion in range(ions) if ion not in targets]
    if not targets or theta == 0:
        return ()
    if not spectators:
        return (U(theta, phi),)
    if len(spectators) <= len(targets):
        flip, second_half = _flip(spectators), U(theta / 2, phi)
    else:
        flip, second_half = _flip(targets), U(theta / 2, phi + math.pi)
    return (U(theta / 2, phi), *flip, second_half, *flip)


def rotate_each(rotations: Sequence[U | None]) -> Circuit:
    """One rotation or none for each ion. Ions with the same rotation share their pulses."""
    circuit: Circuit = ()
    for gate in dict.fromkeys(gate for gate in rotations if gate):
        targets = [ion for ion, own in enumerate(rotations) if own == gate]
        circuit += rotate(gate.theta, gate.phi, targets, len(rotations))
    return circuit


def entangle_pairs(
    pairs: tuple[tuple[int, int], tuple[int, int]], thetas: tuple[float, float], phi: float
) -> Circuit:
    """MS(θ, φ) on each of two pairs among four ions, and nothing between the pairs.

    While ion k is flipped (s_k = -1), a global MS(θ) adds θ s_j s_k to the angle between ions j
    and k. Two sign patterns add the same to both pairs, two more add opposite amounts, and all
    four cancel between the pairs. The pulses add up to no more than the larger angle.
    """
    common, opposite = (thetas[0] + thetas[1]) / 4, (thetas[0] - thetas[1]) / 4
    if opposite == 0:
        flip = _flip(pairs[0])
        return (MS(common, phi), *flip, MS(common, phi), *flip) if common else ()
    if opposite * common < 0:  # keep all four angles of one sign, which is one detuning
        return entangle_pairs(pairs[::-1], thetas[::-1], phi)
    first, second = pairs[1]
    return (
        *(MS(common, phi), Z(math.pi, first), MS(opposite, phi), Z(math.pi, second)),
        *(MS(common, phi), Z(math.pi, first), MS(opposite, phi), Z(math.pi, second)),
    )


def confine(circuit: Iterable[Operation], qubits: int, ions: int) -> Circuit:
    """A circuit written for the first `qubits` ions, made to spare the others.

    Only gates can be confined. Pulses of light are played as they are.
    """
    confined: Circuit = ()
    for gate in circuit:
        if isinstance(gate, U):
            targets = range(qubits) if gate.ion is None else [gate.ion]
            confined += rotate(gate.theta, gate.phi, targets, ions)
        elif isinstance(gate, MS) and ions > qubits:
            confined += entangle_pairs(((0, 1), (2, 3)), (gate.theta, 0.0), gate.phi)
        else:
            confined += (gate,)
    return confined


def merge_phases(circuit: Iterable[Operation]) -> Circuit:
    """The same circuit with at most one Z an ion between other pulses."""
    merged: list[Operation] = []
    for is_phase, gates in groupby(circuit, key=lambda gate: isinstance(gate, Z)):
        if not is_phase:
            merged += gates
            continue
        angles: dict[int, float] = {}
        for gate in gates:
            if isinstance(gate, Z):
                angles[gate.ion] = angles.get(gate.ion, 0.0) + gate.theta
        merged += [Z(theta, ion) for ion, theta in angles.items() if _is_rotation(theta)]
    return tuple(merged)


def for_detection(circuit: Iterable[Operation]) -> Circuit:
    """`merge_phases`, less the Z gates at the end, which detection cannot see."""
    gates = merge_phases(circuit)
    while gates and isinstance(gates[-1], Z):
        gates = gates[:-1]
    return gates


def _is_rotation(theta: float) -> bool:
    return abs(math.remainder(theta, math.tau)) > 1e-9


def _flip(ions: Iterable[int]) -> Circuit:
    return tuple(Z(math.pi, ion) for ion in ions)
