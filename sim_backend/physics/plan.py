"""How a program is to be propagated: which steps make chains, and how its shots meet the noise.

Where the noise changes too little within the program to matter, a shot has one field and one power,
and shots share their propagation. Otherwise each is propagated alone, through noise of its own.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sim_backend.physics import noise
from sim_backend.physics.chain import MAX_FRINGE, Chain
from sim_backend.physics.environment import CALM, area, susceptibility
from sim_backend.physics.force import find_force, find_frame
from sim_backend.physics.noise import Exposure
from sim_backend.physics.steps import Step, Steps
from sim_backend.profile import Profile

#: With more ions, a step's superoperator is too large to be worth it.
MAX_CHAIN_IONS = 2
#: Where shots share their propagation, a chain has at least so many steps for each distinct link.
MIN_USES = 4
#: By the number of ions: the most distinct links of a chain.
MAX_LINKS = (0, 2048, 256)
#: Shots are propagated alone if the noise's change within them can turn the ions by this angle.
CHANGE = 0.02
#: Without chains that is slow, so only the change between waits of this length then counts.
LONG_WAIT = 100e-6
#: A chain takes so many MS gates or more, if none displaces the mode further than this.
MIN_GATES, MAX_MISS = 6, 0.05


class Plan(NamedTuple):
    preparation: list[Step]  #: before the first superposition; it knows no environment
    parts: list[Step | Chain]
    exposure: Exposure


def make_plan(profile: Profile, steps: Steps, ions: int, eta: float, for_state: bool) -> Plan:
    """`for_state` covers the coherences at the end too, which no detection sees."""
    coherent = np.flatnonzero(steps.each(lambda step: step.coherent))
    first, end = (coherent[0], coherent[-1] + 1) if len(coherent) else (len(steps.order),) * 2
    rest, active = steps.part(first, None), steps.part(first, end)
    spread = noise.spread(profile)
    wanted = susceptibility(profile, rest if for_state else active, ions, spread, for_state)
    chirp = eta**2 * profile.heating_rate * profile.higher_orders
    preparation = steps.part(0, first).phased()
    if not any(spread):
        return Plan(preparation, [part for _, part in _parts(rest, ions, chirp)], Exposure(wanted))

    drives = [drive for step in active.kinds for drive in step.drives]
    on_qubit = not any(drive.line for drive in drives)
    addressed = any(drive.addressed for drive in drives)
    linked = None
    if on_qubit and not addressed and ions <= MAX_CHAIN_IONS:
        linked = _as_links(profile, rest, end - first, eta)
    addressed |= any(any(step.shifts[4 * ions :]) for step in active.kinds)
    alone = _changes(profile, active, ions, eta, linked is not None)
    if not alone:
        parts = list(_parts(rest, ions, chirp))
    elif linked:
        parts = list(_parts(linked, ions, chirp, partial(_loads, profile, ions, eta)))
    else:
        parts = list(enumerate(rest.phased()))
    starts = [
        start + (part.blocks if alone and isinstance(part, Chain) else 0) for start, part in parts
    ]
    cuts = np.hstack([np.zeros(0, int), *starts])
    seconds = steps.each(lambda step: step.exposure)
    lit = steps.each(lambda step: step.lit)
    shares = None
    if not alone:
        weights = np.array([seconds[first:], rest.each(lambda step: area(step, eta))])
        weights[:, end - first :] = 0
        shares = np.add.reduceat(weights, cuts, axis=1) if len(cuts) else weights
        shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    timing = noise.timing(profile, seconds, lit, first + cuts)
    exposure = Exposure(wanted, timing, shares, (on_qubit, not addressed))
    return Plan(preparation, [part for _, part in parts], exposure)


def _changes(profile: Profile, steps: Steps, ions: int, eta: float, chained: bool) -> bool:
    """Whether it matters that the noise changes. Within one step, only its mean ever counts."""
    seconds = steps.each(lambda step: step.exposure)
    areas = steps.each(lambda step: area(step, eta) * chained)
    spread = noise.spread(profile, float(seconds.sum()))
    if not chained:
        seconds *= steps.each(lambda step: not step.drives and step.exposure > LONG_WAIT)
    seconds, areas = (own.sum() - own.max(initial=0) for own in (seconds, areas))
    return bool(math.tau * ions * seconds * spread.field + areas * spread.power > CHANGE)


def _as_links(profile: Profile, steps: Steps, active: int, eta: float) -> Steps | None:
    """The steps, if chains can take the first `active` of them.

    They can take a train of MS gates whose loops close, which are then maps of the ions alone.
    """
    moving = steps.each(lambda step: step.moves_ions).sum()
    if 0 < moving < MIN_GATES or any(
        step.repump or step.shared for step in steps.part(0, active).kinds
    ):
        return None
    kinds: dict[Step, int] = {}
    indices, phases = [], np.zeros(len(steps.kinds))
    for index, kind in enumerate(steps.kinds):
        if kind.moves_ions:
            phases[index], _, shape = find_frame(kind)
            drives = tuple(drive._replace(phase=math.pi / 2) for drive in kind.drives)
            kind = shape._replace(drives=drives, keep_levels=kind.keep_levels)
        indices.append(kinds.setdefault(kind._replace(keep_motion=False), len(kinds)))
    for gate in (kind for kind in kinds if kind.moves_ions):
        if len(gate.drives) < 2 or find_force(profile, eta, gate, CALM).miss > MAX_MISS:
            return None
    return Steps(list(kinds), np.array(indices)[steps.order], steps.phases + phases[steps.order])


def _loads(profile: Profile, ions: int, eta: float, steps: Steps) -> np.ndarray:
    """As `Chain` takes them: by the field, by the power and by time."""
    reach, seconds = noise.reach(profile), np.array([kind.duration for kind in steps.kinds])
    fields = math.tau * ions * reach.field * seconds / MAX_FRINGE
    powers = reach.power * np.array([area(kind, eta) for kind in steps.kinds]) / MAX_FRINGE
    return np.array([fields, powers, seconds / noise.longest_block(profile)])


def _parts(
    steps: Steps, ions: int, chirp: float, loads: Callable[[Steps], np.ndarray] | None = None
) -> Iterator[tuple[int, Step | Chain]]:
    """Each with the index of its first step. With `loads`, for shots that are propagated alone."""
    runs = steps.each(lambda step: not (step.repump or step.shared) and ions <= MAX_CHAIN_IONS)
    gates = np.flatnonzero(steps.each(lambda step: step.moves_ions))
    if loads is None:
        runs[gates] = 0
    else:
        runs *= (loads(steps)[:2].max(axis=0) <= 1)[steps.order]
        if len(gates):  # programs then share the chains that prepare, and those that measure
            runs[gates[0] : gates[-1] + 1] *= 2
    edges = np.flatnonzero(np.diff(runs, prepend=-1, append=-1)).tolist()
    for start, end in pairwise(edges):
        run, count, chain = steps.part(start, end), end - start, None
        lines = {drive.line for kind in run.kinds for drive in kind.drives}
        if runs[start] and len(lines) < 2 and (loads or count >= 2 * MIN_USES * len(run.kinds) > 8):
            chain = Chain(run, chirp, loads(run) if loads else None)
        if chain and chain.links <= min(MAX_LINKS[ions], count if loads else count / MIN_USES):
            yield start, chain
        else:
            yield from enumerate(run.phased(), start)
