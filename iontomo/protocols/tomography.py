"""Process tomography: DCQD, its one-configuration form GM, and the standard method.

Nigg et al., Phys. Rev. Lett. 110, 060403 (2013). docs/methods.md says where we depart from it.
"""

import json
from collections.abc import Iterable
from dataclasses import replace
from importlib.resources import files
from itertools import product
from math import pi

from analysis.errors import InputError
from iontomo.gates import MS, Circuit, Pulse, U, Wait, Z
from iontomo.protocols.checks import checks
from iontomo.protocols.processes import Process, as_process
from iontomo.protocols.protocol import Configuration, Protocol
from iontomo.protocols.refocusing import (
    confine,
    entangle_pairs,
    for_detection,
    merge_phases,
    rotate_each,
)

#: Table I of the paper, from |11>: an MS gate, then a rotation of both ions.
DCQD_INPUTS = {
    "psi1": (MS(pi / 2, 3 * pi / 4), None),
    "psi2": (MS(pi / 4, pi), None),
    "psi3": (MS(pi / 4, pi / 2), U(pi / 2, pi / 2)),
    "psi4": (MS(pi / 4, 0), U(pi / 2, pi)),
}
BELL_MEASUREMENTS = ("bell", "paper")
#: Each system ion with its ancilla, in two-qubit DCQD. GM measures the same pairs.
PAIRS = ((0, 2), (1, 3))

#: From |1>. The first four are the inputs of the 12-setting design.
_SQPT_INPUTS = {
    "z+": U(pi, 0),
    "z-": None,
    "x+": U(pi / 2, -pi / 2),
    "y+": U(pi / 2, 0),
    "x-": U(pi / 2, pi / 2),
    "y-": U(pi / 2, pi),
}
#: Each takes the +1 eigenstate to |0>.
_SQPT_BASES = {"x": U(pi / 2, -pi / 2), "y": U(pi / 2, 0), "z": None}

#: The reference's shots, as a share of the process's. The more gates it measures, the larger.
_SQPT_REFERENCE, _DCQD_REFERENCE, _GM_REFERENCE = 0.17, 0.36, 0.54
#: Those of each of its checks, as a share of the identity's.
_CHECK = 0.125

Setting = tuple[str, Circuit, Circuit]


def dcqd(
    process: str | Process,
    measurement: str = "bell",
    diagonal: bool = False,
    reference: bool = True,
) -> Protocol:
    """Direct characterisation: 4 configurations for one qubit, 16 for two.

    :param measurement: "bell" tells I, X, Y and Z errors apart; "paper" is MS(π/2, π/4).
    :param diagonal: play only the first configuration, which gives the diagonal of χ.
    :param reference: interleave the identity, to correct for preparation and measurement.
    """
    process = as_process(process)
    if diagonal and measurement == "paper":
        raise InputError("The paper's Bell measurement cannot tell X from Y errors. Use 'bell'.")
    measure = bell_measurement(measurement, process.qubits)
    inputs = product(["psi1"] if diagonal else DCQD_INPUTS, repeat=process.qubits)
    settings = [(" ".join(names), dcqd_input(*names), measure) for names in inputs]
    kind = "pauli" if diagonal else "tomography"
    # Sixteen configurations show the same few errors as four do.
    share = reference * (0.8 if diagonal else _DCQD_REFERENCE / process.qubits)
    return _protocol(kind, process, 2 * process.qubits, settings, share)


def gm(process: str | Process, reference: bool = True) -> Protocol:
    """The generalised measurement: one qubit, three ancillas and one configuration."""
    process = as_process(process)
    if process.qubits != 1:
        raise InputError(f"GM takes a one-qubit process, and '{process.name}' has two. Use dcqd.")
    stored = json.loads(files(__package__).joinpath("gm_input.json").read_text())
    prepare = tuple({"U": U, "MS": MS, "Z": Z}[name](*values) for name, *values in stored["gates"])
    settings = [("gm", prepare, gm_measurement())]
    return _protocol("tomography", process, 4, settings, _GM_REFERENCE * reference)


def sqpt(process: str | Process, settings: int = 12, reference: bool = True) -> Protocol:
    """Standard tomography with 12 or 18 settings a qubit: 4 or 6 inputs in 3 bases."""
    process = as_process(process)
    if settings not in (12, 18):
        raise InputError(f"SQPT has 12 or 18 settings a qubit, not {settings}.")
    played = sqpt_settings(process.qubits, settings)
    return _protocol("tomography", process, process.qubits, played, _SQPT_REFERENCE * reference)


def sqpt_settings(qubits: int, settings: int) -> list[Setting]:
    return [
        (
            f"{''.join(inputs)} {''.join(bases)}",
            rotate_each([_SQPT_INPUTS[name] for name in inputs]),
            rotate_each([_SQPT_BASES[name] for name in bases]),
        )
        for inputs in product(list(_SQPT_INPUTS)[: settings // 3], repeat=qubits)
        for bases in product(_SQPT_BASES, repeat=qubits)
    ]


def dcqd_input(*names: str) -> Circuit:
    """One of the four input states on each pair of a system ion and its ancilla."""
    gates, rotations = zip(*(DCQD_INPUTS[name] for name in names), strict=True)
    if len(names) == 1:
        return (gates[0], *rotate_each(2 * rotations))
    first, second = gates
    # On |11>, MS(θ, φ) equals MS(θ, φ') followed by Z(2φ - 2φ') on either ion.
    return (
        *entangle_pairs(PAIRS, (first.theta, second.theta), first.phi),
        Z(2 * (second.phi - first.phi), PAIRS[1][0]),
        *rotate_each(2 * rotations),
    )


def bell_measurement(name: str, pairs: int = 1) -> Circuit:
    """Maps the Bell states of each pair onto the computational basis."""
    if name not in BELL_MEASUREMENTS:
        raise InputError(f"The Bell measurement is 'bell' or 'paper', not {name!r}.")
    phi = pi / 4 if name == "paper" else 0.0
    turn = () if name == "paper" else tuple(Z(pi / 2, ion) for ion in range(pairs))
    if pairs == 1:
        return (*turn, MS(pi / 2, phi))
    return (*turn, *entangle_pairs(PAIRS, (pi / 2, pi / 2), phi))


def gm_measurement() -> Circuit:
    """MS(π/4), Z(π) on S and A2, MS(π/4): a Bell measurement of both pairs."""
    return for_detection(entangle_pairs(PAIRS, (pi / 2, pi / 2), 0.0))


def _protocol(
    kind: str, process: Process, ions: int, settings: Iterable[Setting], reference: float
) -> Protocol:
    played = confine(process.circuit, process.qubits, ions)
    configurations = tuple(
        Configuration(label, merge_phases(prepare), played, for_detection(measure))
        for label, prepare, measure in settings
    )
    notices, ancillas = process.notices, ions > process.qubits
    if ancillas and any(isinstance(gate, Pulse) and gate.ion is None for gate in played):
        raise InputError(
            f"'{process.name}' has a global pulse, which would reach the ancillas too, and χ would "
            "charge that to the system. Address the pulse, or use sqpt, which has no ancillas."
        )
    if ancillas and not reference and any(isinstance(gate, Wait) for gate in played):
        notices += ("A wait dephases the ancillas too. That is a part of SPAM in this result.",)
    weight = _CHECK * reference * len(configurations)
    more = checks(configurations, ions, ancillas) if reference else ()
    return Protocol(
        *(kind, ions, configurations, process.qubits, process.name, process.target, notices),
        reference=reference,
        checks=tuple(replace(c, weight=weight * c.weight, reference=True) for c in more),
    )
