"""pyGSTi's text data sets: the circuits that are one gate, or a train of it, between fiducials."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from analysis.data.counts import MAX_CELLS, Counts, listing
from analysis.data.design import Design
from analysis.errors import InputError, about, quoted
from analysis.pygsti.circuits import (
    QUBIT,
    Layer,
    Lines,
    Reading,
    Runs,
    effects_of,
    most_in_a_fiducial,
    name_of,
    process_of,
    readings,
    runs_of,
    state_of,
)
from analysis.pygsti.file import is_data_set, parse_data_set

__all__ = ["is_data_set", "read_data_set"]


def read_data_set(text: str, gate: str | None, dataset: str | None = None) -> Counts:
    data = parse_data_set(text, dataset)
    qubits, circuits = len(data.outcomes[0]), {}
    for circuit in data.counts:
        with about(data.places[circuit]):
            if (runs := runs_of(circuit.partition("@")[0])) is not None:
                circuits[circuit] = runs
    layer, lines = _chosen(gate, circuits.values()), _lines(data.counts, qubits)
    trains = _has_trains(circuits, layer, lines)
    ways = readings(circuits, layer, lines, trains)
    if not ways:
        raise InputError(
            f"no circuit plays {gate} between fiducials of pyGSTi's standard gates, such as Gxpi2."
        )
    counts: dict[Reading, np.ndarray] = defaultdict(lambda: np.zeros(len(data.outcomes)))
    for circuit, own in ways.items():
        own = [max(own, key=lambda way: way[1])] if trains else own
        for way, share in zip(own, _dealt(data.counts[circuit], len(own)), strict=True):
            counts[way] += share
    if len(counts) * len(data.outcomes) > MAX_CELLS:
        raise InputError(f"it has more than the limit of {MAX_CELLS} outcomes for this gate.")
    settings = sorted(counts, key=lambda way: (way[1], way))
    notice = (
        f"{len(ways)} of the {len(data.counts)} circuits play {gate} between fiducials, and are "
        "used. Gates have pyGSTi's standard meaning, such as rx(pi/2) for Gx and Gxpi2."
    ) + " The errors of the fiducials count as the gate's." * (not trains)
    return Counts(
        Design(
            np.array([state_of(before, lines) for before, _, _ in settings], complex),
            np.array([effects_of(after, lines) for _, _, after in settings], complex),
            qubits,
        ),
        np.array([counts[way] for way in settings]),
        tuple(f"{_name(a)} → {_name(b)}" + f" n={n}" * trains for a, n, b in settings),
        data.outcomes,
        "pyGSTi",
        (notice, *data.notices),
        repeats=np.array([n for _, n, _ in settings]) if trains else None,
        target=process_of(layer, lines),
    )


def _chosen(gate: str | None, circuits: Iterable[Runs]) -> Layer:
    """The layer that the user means. A name that only one gate has needs no qubits."""
    names = {name_of(layer): layer for runs in circuits for layer, _ in runs}
    wanted = (gate or "").lower()
    found = [name for name in names if name.lower() == wanted] or [
        name for name in names if name.lower().partition(":")[0] == wanted
    ]
    if len(found) != 1:
        start = f"{quoted(gate)} names no single gate of it" if gate else "it holds several gates"
        raise InputError(
            f"this is a data set of pyGSTi, and {start}. Say which to analyse with --gate (in "
            f"Python, gate=): {listing(sorted(found or names))}."
        )
    return names[found[0]]


def _lines(circuits: Iterable[str], qubits: int) -> Lines:
    text = "\n".join(circuits)
    given = {tuple(re.findall(r"\w+", own)) for own in re.findall(r"@\((.*?)\)", text)} - {()}
    named = sorted(set(re.findall(f":({QUBIT})", text)), key=lambda name: (len(name), name))
    lines = given or {tuple(named)}
    if len(lines) > 1 or len(min(lines)) not in (0, qubits):
        raise InputError(
            f"its circuits do not all act on the same {qubits} of the qubits. Keep those that do."
        )
    return min(lines) or tuple("01"[:qubits])


def _has_trains(circuits: Mapping[str, Runs], layer: Layer, lines: Lines) -> bool:
    """Whether the gate is raised to a power, or stands more often in a row than fiducials need."""
    power = re.compile(rf"\({re.escape(name_of(layer))}\)\^(?![01]\b|[01]\D)")
    longest = max(n for runs in circuits.values() for played, n in runs if played == layer)
    return longest > 2 * most_in_a_fiducial(layer, lines) + 1 or any(map(power.search, circuits))


def _dealt(counts: np.ndarray, hands: int) -> np.ndarray:
    """The shots, dealt out in turn to the settings that one circuit stands for."""
    dealt = (np.append(0, counts.cumsum()) + np.arange(hands)[:, None]) // hands
    return np.diff(dealt)


def _name(fiducial: Runs) -> str:
    return "".join(name_of(layer) + f"^{n}" * (n > 1) for layer, n in fiducial) or "{}"
