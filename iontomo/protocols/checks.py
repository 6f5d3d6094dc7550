"""More configurations of the reference, for errors of the gates that the identity hides.

A process turns and dephases the ancillas too, with gates and waits that the identity never plays.
And the identity alone hardly tells a laser that is off the line from other errors of the gates.
"""

from collections.abc import Sequence
from math import pi

from iontomo.gates import MS, U, Wait, Z
from iontomo.protocols.protocol import Configuration

#: The wait of the Ramsey check, in seconds. Its phase stays below a quarter turn while the gates
#: still work: up to 1 kHz with ancillas, and 6 kHz for the short pulses without them.
_RAMSEY_WITH_ANCILLAS, _RAMSEY_ALONE = 200e-6, 30e-6


def checks(
    configurations: Sequence[Configuration], ions: int, ancillas: bool
) -> tuple[Configuration, ...]:
    """One for the laser's frequency and, with ancillas, one for each kind of gate that is played.

    Each ends where a small error shows most.
    """
    first = configurations[0]
    gates = [gate for c in configurations for gate in (*c.prepare, *c.process, *c.measure)]
    half, across = (U(pi / 2),), (U(pi / 2, pi / 2),)
    pause = (Wait(_RAMSEY_WITH_ANCILLAS if ancillas else _RAMSEY_ALONE),)
    # Every ion sees the same laser, so more ions need fewer shots.
    found = [Configuration("Ramsey", half + pause, (), across, weight=1 / ions)]
    if not ancillas:
        return tuple(found)
    kinds = {type(gate) for gate in gates}
    if U in kinds:
        found.append(Configuration("pulse areas", (U(7 * pi / 2),)))
    if {U, MS} <= kinds:
        found.append(Configuration("MS phase", (MS(pi / 2),), (), half))
    if shifted := sorted({gate.ion for gate in gates if isinstance(gate, Z)}):
        turns = tuple(Z(pi, ion) for ion in shifted for _ in range(4))
        found.append(Configuration("Z angles", half + turns, (), across))
    if seconds := sum(gate.duration for gate in first.process if isinstance(gate, Wait)):
        wait = (Wait(seconds),)
        found.append(Configuration("dephasing", half + wait, (), half))
        found.append(Configuration("detuning", half + wait, (), across))
        found.append(Configuration("joint dephasing", first.prepare + wait, (), first.measure))
    return tuple(found)
