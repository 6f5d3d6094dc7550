"""From a program of light to the steps that the solver takes, for one string of ions.

Steps are in the interaction picture of the ions and the mode, and know nothing of what changes
from shot to shot. Frequencies are angular from here on.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sim_backend.physics.levels import LINES, line_offsets
from sim_backend.physics.light import Program, Resonance, Span, Tone
from sim_backend.physics.modulators import arriving
from sim_backend.profile import Profile

#: Beams that overlap take turns, in this many slices of the time that they share.
OVERLAP_SLICES = 16
MAX_SLICES = 64
#: The Rabi frequency one ion spacing from the centre of a gliding beam is at least this share.
MIN_BEAM_WING = 0.02
#: A sideband pulse of a smaller area in radians, such as one tone 8 ns before the other, is idle.
MIN_SIDEBAND_AREA = 1e-3
#: Phases this close, in turns, differ by the rounding of the DDSs' words alone.
SAME_PHASE = 5e-5

PerIon = tuple[float, ...]
#: (duration, factor on the Rabi frequencies) for each part of a shaped pulse
Envelope = tuple[tuple[float, float], ...]


class Drive(NamedTuple):
    """A tone as (Ω/2) exp(-i (phase + detuning t)) on one resonance, t from the step's start."""

    line: int
    resonance: Resonance
    detuning: float
    phase: float
    rabi: PerIon
    addressed: bool


class Step(NamedTuple):
    """Either no drive, one carrier, a red and/or a blue sideband, or any under the repumper."""

    duration: float
    drives: tuple[Drive, ...]
    #: AC Stark shifts, [global or addressed beam, ion, level] flattened, or () for none. Those
    #: of a sideband drive on its own line are left to force.py.
    shifts: tuple[float, ...]
    pumping: bool
    repump: bool
    exposure: float  #: seconds of noise and heating; under `duration` while beams take turns
    envelope: Envelope = ()  #: of sideband drives; its longest part has the factor 1
    mode_phase: float = 0.0  #: how far the mode has turned at the start, for sideband drives
    lit: bool = False  #: 729 nm light is on, for the greater part
    keep_motion: bool = False  #: a later step drives a sideband
    keep_levels: bool = True  #: a later step drives the hide or aux line

    @property
    def shared(self) -> bool:
        """Whether this is one turn of overlapping beams."""
        return self.exposure < self.duration

    @property
    def share(self) -> float:
        """Of the time in which beams take turns."""
        return self.exposure / self.duration

    def slices(self, wanted: float) -> int:
        """Into how many pieces to cut the step, so that its noise is spread over it."""
        return 1 if self.shared else min(max(math.ceil(wanted), 1), MAX_SLICES)

    @property
    def coherent(self) -> bool:
        """Whether it can make superpositions. Under the repumper, tones only move population."""
        return bool(self.drives) and not self.repump

    @property
    def moves_ions(self) -> bool:
        return self.coherent and self.drives[0].resonance != Resonance.CARRIER

    @property
    def idle(self) -> bool:
        """Whether all that happens in it commutes."""
        return not (self.drives or self.pumping or self.repump)


class Steps(NamedTuple):
    """Steps in a row. A long run has few kinds, once each lone carrier's phase is taken out."""

    kinds: list[Step]
    order: np.ndarray  #: of each step, the index of its kind
    phases: np.ndarray

    def each(self, value: Callable[[Step], float]) -> np.ndarray:
        return np.array([value(kind) for kind in self.kinds], float)[self.order]

    def part(self, start: int, end: int | None) -> "Steps":
        used, order = np.unique(self.order[start:end], return_inverse=True)
        return Steps([self.kinds[index] for index in used], order, self.phases[start:end])

    def phased(self) -> list[Step]:
        steps = [self.kinds[index] for index in self.order]
        return [
            step._replace(drives=tuple(d._replace(phase=d.phase + phase) for d in step.drives))
            for step, phase in zip(steps, self.phases.tolist(), strict=True)
        ]


class Planner:
    """Plans for `ions` ions."""

    def __init__(self, profile: Profile, ions: int) -> None:
        self._profile = profile
        self._ions = ions
        self._axial = math.tau * profile.axial_frequency
        self._effect = lru_cache(1024)(self._find_effect)
        self._plain = lru_cache(1024)(self._find_plain)

    def steps(self, program: Program, keep_levels: bool) -> Steps:
        """`keep_levels` asks for the coherences that no population of the qubit line depends on."""
        steps: list[Step] = []
        phases: list[float] = []
        elapsed_mu = 0  # since the first superposition
        for span, envelope in _pulses(arriving(self._profile, program.spans)):
            duration_mu, tones, pumping, repump = span
            phase = 0.0
            if not tones:
                new = self._plain(duration_mu, pumping, repump)
            elif len(tones) == 1 and abs(tones[0].resonance) != 1:
                line, resonance, detuning, turns, rabi, position = tones[0]
                new = self._plain(
                    duration_mu, pumping, repump, line, resonance, detuning, 0.0, rabi, position
                )
                phase = math.tau * turns * (resonance == Resonance.CARRIER)
            else:
                new = self._span_steps(span, envelope, elapsed_mu * 1e-9)
            for step in new:
                if (
                    not step.drives
                    and steps
                    and not steps[-1].drives
                    and step.idle
                    and steps[-1].idle
                ):
                    steps[-1] = _joined(steps[-1], step)
                else:
                    steps.append(step)
                    phases.append(phase)
            if elapsed_mu or span.coherent:
                elapsed_mu += duration_mu
        # Each step learns what the later ones need.
        known: dict[tuple[int, bool, bool], tuple[int, bool, bool]] = {}
        kinds: dict[Step, int] = {}
        order, keep_motion = [], False
        for step in reversed(steps):
            if (key := (id(step), keep_motion, keep_levels)) not in known:
                kind = step._replace(keep_motion=keep_motion, keep_levels=keep_levels)
                known[key] = (
                    kinds.setdefault(kind, len(kinds)),
                    keep_motion or step.moves_ions,
                    keep_levels or (step.coherent and any(drive.line for drive in step.drives)),
                )
            index, keep_motion, keep_levels = known[key]
            order.append(index)
        return Steps(list(kinds), np.array(order[::-1], int), np.array(phases))

    def _find_plain(self, duration_mu: int, pumping: bool, repump: bool, *tone: Any) -> list[Step]:
        """Of a span with at most one tone, whose fields are `tone`, and no sideband."""
        return self._span_steps(Span(duration_mu, (Tone(*tone),) if tone else (), pumping, repump))

    def _span_steps(self, span: Span, envelope: Envelope = (), start: float = 0.0) -> list[Step]:
        duration, mode_phase = span.duration_mu * 1e-9, self._axial * start % math.tau
        drives, shifts = [], np.zeros(0)
        for tone in span.tones:
            rabi, own, others = self._effect(tone._replace(phase=0.0))
            sideband = tone.resonance in (Resonance.RED, Resonance.BLUE)
            area = self._profile.lamb_dicke * max(rabi) * duration
            if tone.resonance == Resonance.CARRIER or (sideband and area > MIN_SIDEBAND_AREA):
                detuning = math.tau * tone.detuning - tone.resonance * self._axial
                phase = (math.tau * tone.phase - tone.resonance * mode_phase) % math.tau
                addressed = tone.position is not None
                drives.append(Drive(tone.line, tone.resonance, detuning, phase, rabi, addressed))
            else:
                others = others + own
            shifts = shifts + others if shifts.size else others
        groups = [tuple(drives)] if span.repump or len(drives) < 2 else _group(drives)
        shared = tuple((shifts / len(groups)).tolist()) if shifts.any() else ()
        slices = OVERLAP_SLICES if len(groups) > 1 else 1
        length = duration / slices
        steps = []
        for index in range(slices):
            time = length * index
            for group in groups if index % 2 else groups[::-1]:
                group = tuple(d._replace(phase=d.phase + d.detuning * time) for d in group)
                step = Step(length, group, shared, span.pumping, span.repump, length / len(groups))
                step = step._replace(lit=bool(span.tones))
                if step.moves_ions:
                    turned = mode_phase + self._axial * time
                    step = step._replace(envelope=envelope or ((length, 1.0),), mode_phase=turned)
                steps.append(step)
        return steps

    def _find_effect(self, tone: Tone) -> tuple[PerIon, np.ndarray, np.ndarray]:
        """A tone's Rabi frequencies, and its Stark shifts through its own line and the others.

        A carrier at Δ from the tone moves by -Ω²/2Δ, half of it in each level.
        """
        profile, addressed = self._profile, tone.position is not None
        field = math.tau * tone.rabi * np.array(profile.rabi_by_ion[: self._ions])
        if tone.position is not None:
            wing = profile.crosstalk
            wing = wing if tone.position.is_integer() else max(wing, MIN_BEAM_WING)
            distances = abs(np.arange(self._ions) - tone.position)
            field *= wing ** (distances**2) * (distances < 2)
        strengths, offsets = profile.line_strengths(addressed), line_offsets(profile)
        own, others = np.zeros((2, 2, self._ions, 4))
        for line, (upper, lower) in enumerate(LINES):
            gap = math.tau * (tone.detuning + offsets[tone.line] - offsets[line])
            if gap:
                rabi = strengths[line] * field
                shift = rabi**2 / (4 * np.copysign(np.maximum(abs(gap), rabi), gap))
                levels = (own if line == tone.line else others)[int(addressed)]
                levels[:, upper] -= shift
                levels[:, lower] += shift
        rabi_frequencies = tuple((strengths[tone.line] * field).tolist())
        return rabi_frequencies, own.ravel(), profile.spectator_shifts * others.ravel()


def _pulses(spans: Sequence[Span]) -> Iterator[tuple[Span, Envelope]]:
    """Join the spans of a shaped sideband pulse, at the amplitude of the longest."""
    first = 0
    for end in range(1, len(spans) + 1):
        if end < len(spans) and _continues(spans[end - 1], spans[end]):
            continue
        parts, first = spans[first:end], end
        if len(parts) == 1:
            yield parts[0], ()
            continue
        longest = max(parts, key=lambda part: part.duration_mu).tones
        tones = tuple(a._replace(rabi=b.rabi) for a, b in zip(parts[0].tones, longest, strict=True))
        yield (
            parts[0]._replace(duration_mu=sum(part.duration_mu for part in parts), tones=tones),
            tuple((p.duration_mu * 1e-9, p.tones[0].rabi / longest[0].rabi) for p in parts),
        )


def _continues(before: Span, after: Span) -> bool:
    """Whether the same sideband drives go on, with nothing but a common factor on their fields."""
    if not (before.tones and after.tones):
        return False
    resonances = sorted(tone.resonance for tone in before.tones)
    if resonances not in ([-1], [1], [-1, 1]) or len(after.tones) != len(resonances):
        return False
    if before.repump or after.repump or before.pumping != after.pumping:
        return False
    factor = after.tones[0].rabi / before.tones[0].rabi
    return all(
        old[:3] == new[:3]
        and old.line == before.tones[0].line
        and old.position is new.position is None
        and math.isclose(new.rabi, factor * old.rabi, rel_tol=2e-4)
        and abs(math.remainder(old.after(before.duration_mu * 1e-9).phase - new.phase, 1))
        < SAME_PHASE
        for old, new in zip(before.tones, after.tones, strict=True)
    )


@lru_cache(1024)
def _joined(first: Step, second: Step) -> Step:
    duration = first.duration + second.duration
    angles = [np.array(step.shifts) * step.duration for step in (first, second) if step.shifts]
    shifts = tuple((np.sum(angles, axis=0) / duration).tolist()) if angles else ()
    lit = max(first, second, key=lambda step: step.duration).lit
    return Step(duration, (), shifts, False, False, duration, lit=lit)


def _group(drives: list[Drive]) -> list[tuple[Drive, ...]]:
    """Opposite sidebands of one line from the global beam act together; other drives alone."""
    first, second, *others = drives
    opposite = first.line == second.line and first.resonance * second.resonance == -1
    if opposite and not (first.addressed or second.addressed):
        return [(first, second), *((drive,) for drive in others)]
    return [(drive,) for drive in drives]
