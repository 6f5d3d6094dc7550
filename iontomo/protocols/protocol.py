"""A protocol: the configurations of a run, and the states and measurements that they stand for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from analysis.channels.language import process_chi
from analysis.data.design import Design
from iontomo.gates import Circuit, unitary
from iontomo.protocols.refocusing import for_detection, rotate


@dataclass(frozen=True)
class Configuration:
    """One kind of shot: from |1…1>, `prepare`, then `process`, then `measure`, then detection.

    `prepare` and `measure` hold native gates only. `wait` is the scanned time, if there is one.
    `calibration` replaces calibration values for this configuration, so that they can be scanned.
    `weight` is a factor on the run's shots. `repeats` plays `process` as a train of that many,
    all with one period; None plays it once, with no regard to a period. The train is cut
    into `parts`, of which the last takes any remainder. At each joint the drive's phase shifts,
    which turns every ion by `shift` about z, and then comes a π pulse if `echo` gives its phase.
    `reference` marks one that stands for the identity, to show the errors of `prepare` and
    `measure`.
    """

    label: str
    prepare: Circuit = ()
    process: Circuit = ()
    measure: Circuit = ()
    wait: float = 0.0
    calibration: Mapping[str, Any] = field(default_factory=dict)
    weight: float = 1.0
    repeats: int | None = None
    echo: float | None = None
    reference: bool = False
    parts: int = 1
    shift: float = 0.0

    @property
    def part_lengths(self) -> list[int]:
        repeats = 1 if self.repeats is None else self.repeats
        each = repeats // self.parts
        return [each] * (self.parts - 1) + [repeats - each * (self.parts - 1)]


@dataclass(frozen=True, eq=False)
class Protocol:
    """Configurations on a string of `ions`, of which the first `qubits` are the system."""

    kind: str  #: selects the analysis; one of `analysis.data.record.KINDS`
    ions: int
    configurations: tuple[Configuration, ...]
    qubits: int = 1
    process: str = "identity"
    target: np.ndarray = field(default_factory=lambda: process_chi("identity"))
    notices: tuple[str, ...] = ()
    #: The shots of the identity reference that `as_played` adds, as a share of the process's.
    reference: float = 0.0
    #: More configurations of that reference, which stand for no configuration of the process.
    checks: tuple[Configuration, ...] = ()

    def shots(self, each: int) -> np.ndarray:
        """The shots of each configuration, when the run asks for `each`."""
        return np.array([max(round(each * c.weight), 1) for c in self.configurations])


def input_states(protocol: Protocol) -> np.ndarray:
    """The density matrix that each configuration prepares."""
    kets = np.array([unitary(c.prepare, protocol.ions)[:, -1] for c in protocol.configurations])
    return np.einsum("ci,cj->cij", kets, kets.conj())


def effects(protocol: Protocol, readout: str) -> np.ndarray:
    """The measurement operators, from the very gates that are played. See `Record`."""
    bras = np.array([unitary(c.measure, protocol.ions) for c in protocol.configurations])
    projectors = np.einsum("cki,ckj->ckij", bras.conj(), bras)
    if readout == "camera":
        return projectors
    bright = np.array([pattern.bit_count() for pattern in range(2**protocol.ions)])
    return np.stack([projectors[:, bright == n].sum(axis=1) for n in range(protocol.ions + 1)], 1)


def design(protocol: Protocol, readout: str) -> Design:
    return Design(input_states(protocol), effects(protocol, readout), protocol.qubits)


def as_played(protocol: Protocol, readout: str) -> Protocol:
    """The protocol with every configuration that a run plays."""
    played = with_reference(for_readout(protocol, readout))
    return replace(played, configurations=played.configurations + protocol.checks, checks=())


def with_reference(protocol: Protocol) -> Protocol:
    """The protocol followed by each of its settings without the process.

    A run shuffles all configurations together, so the process and its reference see the same drift.
    """
    if not protocol.reference:
        return protocol
    bare: dict[object, Configuration] = {}
    for c in protocol.configurations:
        weight = c.weight * protocol.reference
        twin = replace(c, label=f"{c.label} reference", process=(), wait=0.0, weight=weight)
        bare.setdefault((c.prepare, c.measure), replace(twin, reference=True))
    played = (*protocol.configurations, *bare.values())
    return replace(protocol, configurations=played, reference=0.0)


def for_readout(protocol: Protocol, readout: str) -> Protocol:
    """The protocol with the settings added that the readout needs to be complete.

    A PMT counts bright ions without saying which. Flipping a subset of the ions first gives a
    different count of the same pattern. The counts under all subsets, up to their complements,
    fix the distribution of the patterns, and weigh all patterns alike.
    """
    ions = protocol.ions
    if readout == "camera" or ions == 1 or protocol.kind not in ("tomography", "pauli"):
        return protocol
    subsets = [
        subset
        for size in range(ions // 2 + 1)
        for subset in combinations(range(ions), size)
        if 2 * size < ions or 0 not in subset
    ]
    configurations = tuple(
        replace(
            plain,
            label=f"{plain.label} flip {','.join(map(str, subset))}" if subset else plain.label,
            measure=for_detection(plain.measure + rotate(math.pi, 0, subset, ions)),
        )
        for plain in protocol.configurations
        for subset in subsets
    )
    extended = replace(protocol, configurations=configurations)
    notice = (
        f"A PMT cannot tell the {ions} ions apart, so each configuration is also measured with "
        f"ions flipped: {len(configurations)} configurations instead of "
        f"{len(protocol.configurations)}."
    )
    camera_cost = design(protocol, "camera").cost()
    if camera_cost < math.inf:
        ratio = design(extended, "pmt").cost() / camera_cost
        notice += f" The precision of a camera run takes about {ratio:.1f} times its total shots."
    return replace(extended, notices=(*protocol.notices, notice))
