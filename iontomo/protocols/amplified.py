"""Tomography amplified by repetition: SQPT's settings around ever longer trains of one gate."""

import math
from dataclasses import replace
from numbers import Integral

import numpy as np

from analysis.channels.forms import from_transfer, to_transfer
from analysis.channels.metrics import is_unitary, nearest_unitary
from analysis.channels.pauli import PAULI
from analysis.errors import InputError
from iontomo.gates import MS, Circuit, Operation, U, Z
from iontomo.protocols.processes import Process, as_process
from iontomo.protocols.protocol import Configuration, Protocol, design
from iontomo.protocols.refocusing import confine, for_detection, merge_phases
from iontomo.protocols.tomography import sqpt, sqpt_settings

SHORTEST, LONGEST = 4, 100_000
#: Lengths above 0 and 1, by qubit number.
_STEPS = {1: 7, 2: 4}
#: For one qubit, so many of the longest are also played with an echo, as is a train of 2.
_ECHO_STEPS = 3
#: For two qubits, the extra weight of each input's best basis: at length 0, at 1 and beyond.
_CERTAIN_WEIGHTS = (2, 0, 4)
#: A train that lasts much longer than T2 tells nothing more.
_TRAIN_SECONDS = 0.02
#: RTIO events in one train of the longest length, such that the whole run fits in DMA memory.
_TRAIN_EVENTS = {1: 12_000, 2: 1920}

Configurations = tuple[Configuration, ...]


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
    settings = sqpt_settings(qubits, 12)
    series = lengths(longest or _affordable(played, qubits), qubits)
    weights = np.ones((len(series), len(settings)))
    if qubits == 2:
        weights = _two_qubit_weights(series, process.target)
    weights /= weights[weights > 0].mean()
    configurations = tuple(
        Configuration(
            f"{label} n={n}",
            merge_phases(prepare),
            played,
            for_detection(measure),
            weight=float(weight),
            repeats=n,
        )
        for n, row in zip(series, weights, strict=True)
        for (label, prepare, measure), weight in zip(settings, row, strict=True)
        if weight
    )
    if qubits == 1:
        configurations += _echoed(configurations[: len(settings)], series, process.target)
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


def _echoed(settings: Configurations, series: list[int], chi: np.ndarray) -> Configurations:
    """Trains with a π pulse across the gate's axis in their middle, which undoes slow noise.

    Two settings show best what the echo brings back, and a third by what angle that is turned. In
    a train of 2, two more show how the pulse tips the axis. An idle gate counts as a turn about z,
    since the field is what disturbs it.
    """
    unitary = nearest_unitary(chi)
    axis = np.array(list(unitary.axis.values()) if unitary.angle > 1e-6 else (0, 0, 1)).round(9) + 0
    # In whole degrees, so that a counts table can name it.
    phase = math.radians(round(math.degrees(math.atan2(axis[1], axis[0])) + 90) % 180)
    pulse, ideal = np.array([math.cos(phase), math.sin(phase), 0]), design(sqpt("x"), "camera")
    states, bases = (
        np.einsum("cij,pji->cp", side, PAULI[1:]).real
        for side in (ideal.states, ideal.effects[:, 0])
    )
    bases, across = bases @ (2 * np.outer(pulse, pulse) - np.eye(3)), np.cross(axis, states)
    contrast, angle = ((bases * part).sum(axis=1) for part in (np.cross(axis, across), across))
    tipping = (states @ axis) * np.linalg.norm(np.cross(axis, bases), axis=1)
    # A half turn does not mix the two directions across its axis, so each needs a setting.
    first = bases[abs(contrast).round(6).argmax()]
    second = contrast * (1 - abs(bases @ first) * (abs(unitary.angle - math.pi) < 1e-3))
    best: list[int] = []
    for signal in (contrast, second, angle, tipping, tipping):
        best.append(
            int(np.where(np.isin(range(len(signal)), best), -1, abs(signal).round(6)).argmax())
        )
    long = {n - n % 2: best[:3] for n in series[-_ECHO_STEPS:] if n > 3}
    return tuple(
        replace(c, label=c.label.replace("n=0", f"n={n} echo"), repeats=n, echo=phase)
        for n, chosen in ({2: best} | long).items()
        for c in (settings[index] for index in sorted(chosen))
    )


def _two_qubit_weights(series: list[int], chi: np.ndarray) -> np.ndarray:
    """The share of the shots for each length (row) and setting. All 144 would not fit the crate.

    Lengths 0 and 1 take them all, which fixes the states, the effects and the tilt. The others take
    each input in three of the nine bases, in turn. The basis in which an ideal gate gives the most
    certain outcome shows decoherence best, and gets more.
    """
    ideal = design(sqpt("identity@1"), "camera")
    inputs, first, second = np.indices((16, 3, 3)).reshape(3, -1)
    weights = np.zeros((len(series), len(inputs)))
    for step, (n, row) in enumerate(zip(series, weights, strict=True)):
        row += n <= 1 or (inputs + first - second + step) % 3 == 0
        train = from_transfer(np.linalg.matrix_power(to_transfer(chi), n))
        certainty = (ideal.probabilities(train) ** 2).sum(axis=1).round(6).reshape(16, 9)
        row[9 * np.arange(16) + certainty.argmax(axis=1)] += _CERTAIN_WEIGHTS[min(n, 2)]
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
