"""Tomography amplified by repetition: SQPT's settings around ever longer trains of one gate."""

import math
from numbers import Integral

from analysis.channels.metrics import is_unitary
from analysis.errors import InputError
from iontomo.gates import MS, Circuit, Operation, U, Z
from iontomo.protocols.processes import Process, as_process
from iontomo.protocols.protocol import Configuration, Protocol
from iontomo.protocols.refocusing import confine, for_detection, merge_phases
from iontomo.protocols.tomography import Setting, sqpt_settings

SHORTEST, LONGEST = 4, 100_000
#: Lengths above 0 and 1, by qubit number. Twelve and 48 settings are played at each.
_STEPS = {1: 7, 2: 4}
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
    configurations = tuple(
        Configuration(
            f"{label} n={n}", merge_phases(prepare), played, for_detection(measure), repeats=n
        )
        for step, n in enumerate(lengths(longest or _affordable(played, qubits), _STEPS[qubits]))
        for label, prepare, measure in _settings(qubits, step)
    )
    return Protocol("gate_error", qubits, configurations, qubits, process.name, process.target)


def lengths(longest: int, steps: int) -> list[int]:
    """0, 1 and a geometric series up to `longest`.

    Each length fixes the gate's angle well enough to count the turns of the next, and some length
    lies near 1 / infidelity, whatever the gate's quality. Neighbours differ by 1 modulo 4 where
    they can, so that quarter and half turns end in every orientation.
    """
    found = [longest]
    for step in range(steps - 1, 0, -1):
        even = longest ** (step / steps)
        shift = math.remainder(found[-1] - 1 - round(even), 4)
        found.append(round(even) + int(shift) * (abs(shift) < even / 3))
    return sorted({0, 1, *found})


def _settings(qubits: int, step: int) -> list[Setting]:
    """All 12 for one qubit. For two, each input in three bases, which change with the length."""
    settings = sqpt_settings(qubits, 12)
    if qubits == 1:
        return settings
    return [
        setting
        for index, setting in enumerate(settings)
        if (index // 9 + index // 3 - index + step) % 3 == 0
    ]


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
