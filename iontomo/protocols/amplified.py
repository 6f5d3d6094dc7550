"""Tomography amplified by repetition: SQPT's settings around ever longer trains of one gate.

Plain trains amplify the gate's angle. Trains with many joints amplify its other errors. Long trains
with few joints undo all that is slow, and show the decoherence.
"""

import math
from numbers import Integral

import numpy as np
from scipy.linalg import orth

from analysis.amplified.germs import FEWEST_STEPS, Errors
from analysis.amplified.trains import NO_PULSE, Trains, ideal_joints, product
from analysis.amplified.transfer import powers, rotations, weighted
from analysis.channels.metrics import is_unitary
from analysis.channels.pauli import pauli_basis
from analysis.errors import InputError
from analysis.tables.labels import train_label
from iontomo.gates import MS, Circuit, Operation, U, Z
from iontomo.protocols.processes import Process, as_process
from iontomo.protocols.protocol import Configuration, Protocol, design
from iontomo.protocols.refocusing import confine, for_detection, merge_phases
from iontomo.protocols.tomography import sqpt, sqpt_settings

SHORTEST, LONGEST = 4, 100_000
#: Lengths above 0 and 1, by qubit number.
_STEPS = {1: 7, 2: 4}
#: The most germs in a train with joints. The ratio of each such train to the next shorter one, if
#: they amplify and if they undo.
_MOST_GERMS, _GERM_RATIO, _RATIO = 150, 2.6, 3
#: The most pairs of parts in a train that undoes with pulses.
_MOST_PULSED_PAIRS = 3
#: The shares of the shots: plain trains of 0 and 1, longer plain ones, those that amplify with
#: joints, and those that undo, from the longest down. Those that amplify get more if they are many.
_SHARES = {1: (0.14, 0.24, 0.2, 0.14, 0.11, 0.06, 0.04, 0.05), 2: (0.4, 0.45, 0.15)}
#: The weight of a setting whose outcome is a toss-up, in trains that amplify and that undo.
_TOSS_UP = (0.5, 0.12)
#: For two qubits, the extra weight of each input's best basis: at length 0, at 1 and beyond.
_CERTAIN_WEIGHTS = (2, 0, 4)
#: A train that lasts much longer than T2 tells nothing more.
_TRAIN_SECONDS = 0.02
#: RTIO events in one train of the longest length, such that the whole run fits in DMA memory.
_TRAIN_EVENTS = {1: 12_000, 2: 1920}


def gate_error(process: str | Process, longest: int = 0) -> Protocol:
    """A unitary process played n times, for n from 0 to `longest`, between SQPT's settings.

    :param longest: the most repetitions. 0 takes as many as coherence and the crate allow.
    """
    process = as_process(process)
    if not is_unitary(process.target):
        raise InputError(
            f"gate_error measures the error of a unitary gate, and '{process.name}' is not "
            "unitary. Use sqpt or dcqd."
        )
    if not isinstance(longest, Integral) or not (longest == 0 or SHORTEST <= longest <= LONGEST):
        raise InputError(
            f"longest is {longest!r}. Give a whole number from {SHORTEST} to {LONGEST}, or 0 to "
            "have it chosen."
        )
    qubits = process.qubits
    played = confine(process.circuit, qubits, qubits)
    lone = qubits == 1 and len(played) == 1 and isinstance(played[0], U)
    errors = Errors(process.target)
    if lone and errors.equatorial:
        errors = Errors(process.target, lone=True)
    trains, weights = _weighted_trains(errors, longest or _affordable(played, qubits))
    configurations = tuple(
        Configuration(
            f"{label} {train_label(n, parts, shift, echo)}",
            merge_phases(prepare),
            played,
            for_detection(measure),
            weight=float(weight),
            repeats=n,
            parts=parts,
            shift=math.radians(shift),
            echo=echo,
        )
        for (n, parts, shift, pulse), row in zip(trains.rows.tolist(), weights, strict=True)
        for echo in [None if pulse == NO_PULSE else math.radians(pulse)]
        for (label, prepare, measure), weight in zip(sqpt_settings(qubits, 12), row, strict=True)
        if weight
    )
    return Protocol(
        "gate_error", qubits, configurations, qubits, process.name, process.target, process.notices
    )


def lengths(longest: int, qubits: int) -> list[int]:
    """0, 1 and a geometric series up to `longest`.

    Each length fixes the gate's angle well enough to count the turns of the next, and some length
    lies near 1 / infidelity, whatever the gate's quality. For one qubit, neighbours differ by 1
    modulo 4 where they can, so that quarter and half turns end in every orientation. For two they
    are even, so that an MS gate ends in a product state.
    """
    found, steps = [longest], _STEPS[qubits]
    for step in range(steps - 1, 0, -1):
        plain = longest ** (step / steps)
        shift = int(math.remainder(found[-1] - 1 - round(plain), 4))
        stepped = round(plain) + shift * (abs(shift) < plain / 3)
        found.append(stepped if qubits == 1 else 2 * round(plain / 2))
    return sorted({0, 1, *found})


def _weighted_trains(errors: Errors, longest: int) -> tuple[Trains, np.ndarray]:
    """The trains, and the share of the shots for each (row) and each of SQPT's settings."""
    qubits = errors.qubits
    plain = [(n, 1, 0, NO_PULSE) for n in lengths(longest, qubits)]
    groups = [plain[:2], plain[2:], _amplifying(errors, longest)]
    groups += [[train] for train in _undoing(errors, longest)] if qubits == 1 else []
    trains = Trains.of([train for group in groups for train in group])
    group = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    settings = _Settings(errors, trains)
    weights = np.array([settings.weights(index, kind) for index, kind in enumerate(group.tolist())])
    shares = np.array(_SHARES[qubits])
    shares[2] *= max(np.count_nonzero(weights[group == 2]) / 10, 1) ** (0.6 * (qubits == 1))
    weights *= (shares[group] / np.bincount(group, weights.sum(1))[group])[:, None]
    rows, first, which = np.unique(trains.rows, axis=0, return_index=True, return_inverse=True)
    merged = np.zeros((len(rows), weights.shape[1]))
    np.add.at(merged, which.ravel(), weights)
    order = first.argsort()
    return Trains.of(rows[order]), merged[order] / merged[merged > 0].mean()


def _amplifying(errors: Errors, longest: int) -> list[tuple[int, int, int, int]]:
    """Each germ at lengths that count the turns of the next, up to half the longest train."""
    found = []
    for gates, shift, pulse in errors.germs().germs.tolist():
        most = min(max(longest // (2 * gates), FEWEST_STEPS), _MOST_GERMS)
        steps = (round(most / _GERM_RATIO**step) for step in reversed(range(5)))
        found += [(gates * n, n, shift, pulse) for n in steps if n >= FEWEST_STEPS]
    return found


def _undoing(errors: Errors, longest: int) -> list[tuple[int, int, int, int]]:
    """Trains whose joints reverse the gate's axis, so that each part undoes the one before.

    Half a turn of the phase does that to an axis on the equator. Any other takes a π pulse too,
    whose own error the half turn then undoes. An idle gate counts as a turn about z, since the
    field is what disturbs it. A part is near to whole turns, in which a tilt cancels.
    """
    x, y, z = errors.rotation.round(9) + 0
    pulse = NO_PULSE if (x or y) and not z else round(math.degrees(math.atan2(y, x))) % 180
    pairs, found = math.sqrt(longest) / 2.7, []
    if pulse != NO_PULSE:  # noise turns a long part so far that the errors of many pulses add up
        pairs = min(pairs, _MOST_PULSED_PAIRS)
    # The shorter ones have fewer joints, and so count the turns by which the joints err.
    for step, fewer in enumerate((1, 1, 3, 8)):
        parts = 2 * math.ceil(pairs / fewer - 0.2) or 2
        most = longest // (parts * _RATIO**step)
        sizes = np.arange(most, max(most - 4, most // 2), -1)
        if sizes.size:
            closure = np.einsum("nii->n", powers(errors.target[None], sizes)).round(6)
            found.append((parts * int(sizes[closure.argmax()]), parts, 180, pulse))
    if pulse != NO_PULSE:  # which loses contrast too, and this train shows how much
        many = 8 * math.ceil(pairs)
        found += [(many, many, 180, pulse)] * (many <= longest)
    return found


class _Settings:
    """SQPT's settings around ideal trains, as Pauli vectors."""

    def __init__(self, errors: Errors, trains: Trains) -> None:
        self._qubits = qubits = errors.qubits
        ideal, paulis = design(sqpt(f"identity@{qubits - 1}"), "camera"), pauli_basis(qubits)
        states = np.einsum("cij,pji->cp", ideal.states, paulis).real
        self._effects = np.einsum("ckij,pji->ckp", ideal.effects, paulis).real / 2**qubits
        ends = product(errors.target[None], ideal_joints(trains, qubits), trains)
        self._sent, self._adding_up = states @ ends.swapaxes(1, 2), errors.adding_up(trains)
        self._pulses = np.array([len(a + b) for _, a, b in sqpt_settings(qubits, 12)])

    def weights(self, train: int, group: int) -> np.ndarray:
        """Lengths 0 and 1 take all settings, which fixes the states and the effects."""
        chances = (self._effects @ self._sent[train][..., None])[..., 0]
        certainty = (chances**2).sum(axis=1).round(6)
        if self._qubits == 2 and group < 2:
            return _two_qubit_weights(train, certainty)
        if not group:
            return np.ones(len(chances))
        chosen = self._spanning(train, group, chances)
        return chosen * (
            np.maximum(2 * certainty - 1, _TOSS_UP[int(group > 2)]) if group > 1 else 1.0
        )

    def _spanning(self, train: int, group: int, chances: np.ndarray) -> np.ndarray:
        """As few settings as show all that adds up: each rotation, its noise, and decoherence."""
        basis = rotations(self._qubits)
        turns = basis if group > 2 else weighted(orth(self._adding_up[train], 0.5).T, basis)
        pairs = turns[:, None] @ turns
        changes = np.concatenate(
            [turns, (pairs + pairs.swapaxes(0, 1)).reshape(-1, *basis.shape[1:])]
        )
        if self._qubits == 2:  # whose noise is fitted in few directions
            changes = turns
        effects = np.einsum(
            "cki,fij,cj->ckf", self._effects, changes, self._sent[train], optimize=True
        )
        if group != 2 or self._qubits == 2:  # the contrast, and the offset that leakage gives
            offset = np.broadcast_to(np.linspace(-0.5, 0.5, chances.shape[1]), chances.shape)
            effects = np.dstack([effects, chances - chances.mean(), offset])
        # A setting's own pulses share the gate's noise, so those with few come first.
        effects /= 1 + 0.02 * self._pulses[:, None, None]
        chosen = np.zeros(len(chances), bool)
        while (sizes := (effects**2).sum(axis=(1, 2)).round(9)).max() > 0.01:
            chosen[best := sizes.argmax()] = True
            seen = orth(effects[best].T, 1e-6)
            effects -= effects @ seen @ seen.T
        return chosen


def _two_qubit_weights(step: int, certainty: np.ndarray) -> np.ndarray:
    """Those of the plain train at this place in the series. All 144 would not fit the crate.

    Beyond the lengths 0 and 1 it takes each input in three of the nine bases, in turn. The basis in
    which an ideal gate gives the most certain outcome shows decoherence best, and gets more.
    """
    inputs, first, second = np.indices((16, 3, 3)).reshape(3, -1)
    weights = 1.0 * ((step <= 1) | ((inputs + first - second + step) % 3 == 0))
    best = 9 * np.arange(16) + certainty.reshape(16, 9).argmax(axis=1)
    weights[best] += _CERTAIN_WEIGHTS[min(step, 2)]
    return weights


def _affordable(circuit: Circuit, qubits: int) -> int:
    """The longest train, from what pulses typically cost. A lone pulse never retunes its DDS."""
    lone = len(circuit) == 1 and isinstance(circuit[0], U | Z)
    events = 4 if lone else sum(20 if isinstance(gate, U | Z) else 40 for gate in circuit)
    seconds = sum(map(_typical_seconds, circuit))
    longest = min(_TRAIN_EVENTS[qubits] / max(events, 4), _TRAIN_SECONDS / max(seconds, 1e-9))
    return max(int(longest), SHORTEST)


def _typical_seconds(gate: Operation) -> float:
    match gate:
        case MS(theta):
            return 120e-6 * math.ceil(abs(theta) / (math.pi / 2))
        case Z(theta):
            return 30e-6 * (theta / math.pi % 2)
    return getattr(gate, "duration", 5e-6 * abs(getattr(gate, "theta", math.pi)) / math.pi)
