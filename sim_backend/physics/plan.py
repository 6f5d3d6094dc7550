"""How a program is to be propagated: which steps make chains, and how its shots meet the noise.

Where the noise changes too little within the program to matter, a shot has one field and one power,
and shots share their propagation. Otherwise each is propagated alone, through noise of its own.
"""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from sim_backend.physics import noise
from sim_backend.physics.chain import MAX_FRINGE, Chain
from sim_backend.physics.environment import Susceptibility, area, susceptibility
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


class Exposure(NamedTuple):
    """What each shot needs to know of its program."""

    susceptibility: Susceptibility
    timing: noise.Timing | None = None  #: None on a trap whose noise has no memory
    #: [field or power, segment]: the shares of the shot's one value. None if it goes alone.
    shares: np.ndarray | None = None
    #: Whether drift of the laser can stand in for the field, and that of the global beam for power.
    stand_ins: tuple[bool, bool] = (False, False)

    @property
    def alone(self) -> bool:
        return self.timing is not None and self.shares is None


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
    chained = all(map(_is_link, active.kinds)) and on_qubit and not addressed
    chained &= ions <= MAX_CHAIN_IONS
    addressed |= any(any(step.shifts[4 * ions :]) for step in active.kinds)
    alone = _changes(profile, active, ions, eta, chained)
    if not alone:
        parts = list(_parts(rest, ions, chirp))
    elif chained:
        parts = list(_parts(rest, ions, chirp, profile))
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


def _is_link(step: Step) -> bool:
    return not (step.moves_ions or step.repump or step.shared)


def _parts(
    steps: Steps, ions: int, chirp: float, noisy: Profile | None = None
) -> Iterator[tuple[int, Step | Chain]]:
    """Each with the index of its first step. With `noisy`, for shots that are propagated alone."""

    def loads(kinds: list[Step]) -> np.ndarray | None:
        if noisy is None:
            return None
        reach, seconds = noise.reach(noisy), np.array([kind.duration for kind in kinds])
        fields = math.tau * ions * reach.field * seconds
        powers = reach.power * np.array([area(kind, 0.0) for kind in kinds])
        return (
            np.array([fields, powers, MAX_FRINGE * seconds / noise.longest_block(noisy)])
            / MAX_FRINGE
        )

    fits = np.array([_is_link(kind) and ions <= MAX_CHAIN_IONS for kind in steps.kinds], bool)
    if (load := loads(steps.kinds)) is not None:
        fits &= load[:2].max(axis=0) <= 1
    start = 0
    for linked, group in groupby(fits[steps.order].tolist()):
        count = len(list(group))
        run, chain = steps.part(start, start + count), None
        lines = {drive.line for kind in run.kinds for drive in kind.drives}
        if linked and len(lines) < 2 and (noisy or count >= 2 * MIN_USES * len(run.kinds) > 8):
            chain = Chain(run, chirp, loads(run.kinds))
        if chain and chain.links <= min(MAX_LINKS[ions], count if noisy else count / MIN_USES):
            yield start, chain
        else:
            yield from enumerate(run.phased(), start)
        start += count
