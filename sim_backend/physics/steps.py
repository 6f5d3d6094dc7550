"""From a program of light to the steps that the solver takes, for one string and environment.

Steps are in the interaction picture of the ions and the mode, so a shift of the laser or of the
field shows only in the detunings and phases of the drives. Frequencies are angular from here on.
"""

import math
from typing import NamedTuple

from sim_backend.physics.levels import LINE_SENSITIVITY, LINES, line_offsets
from sim_backend.physics.light import Program, Resonance, Span, Tone
from sim_backend.profile import Profile

#: Beams that overlap take turns, in this many slices of the time that they share.
OVERLAP_SLICES = 16
MAX_SLICES = 64
#: The Rabi frequency one ion spacing from the centre of a gliding beam is at least this share.
MIN_BEAM_WING = 0.02
#: A sideband pulse of a smaller area in radians, such as one tone 8 ns before the other, is idle.
MIN_SIDEBAND_AREA = 1e-3

PerIon = tuple[float, ...]
Shifts = tuple[tuple[float, ...], ...]


class Environment(NamedTuple):
    """What is constant within a shot but not from one to the next."""

    laser: float = 0.0  #: Hz
    field: float = 0.0  #: Hz on the qubit line
    rabi: float = 1.0  #: factor on the global beam


class Drive(NamedTuple):
    """A tone as (Ω/2) exp(-i (phase + detuning t)) on one resonance, t from the step's start."""

    line: int
    resonance: Resonance
    detuning: float
    phase: float
    rabi: PerIon


class Step(NamedTuple):
    """Either no drive, one carrier, a red and/or a blue sideband, or any under the repumper."""

    duration: float
    drives: tuple[Drive, ...]
    shifts: Shifts  #: AC Stark shift of each level of each ion
    pumping: bool
    repump: bool
    exposure: float  #: seconds of noise and heating; under `duration` while beams take turns
    keep_motion: bool = False  #: a later step drives a sideband
    keep_levels: bool = True  #: a later step drives the hide or aux line

    @property
    def shared(self) -> bool:
        """Whether this is one turn of overlapping beams."""
        return self.exposure < self.duration

    def slices(self, wanted: float) -> int:
        """Into how many pieces to cut the step, so that its noise is spread over it."""
        return 1 if self.shared else min(max(math.ceil(wanted), 1), MAX_SLICES)

    @property
    def moves_ions(self) -> bool:
        return not self.repump and any(d.resonance != Resonance.CARRIER for d in self.drives)


def plan_steps(
    profile: Profile, program: Program, ions: int, environment: Environment, keep_levels: bool
) -> list[Step]:
    """`keep_levels` asks for the coherences that no population of the qubit line depends on."""
    steps: list[Step] = []
    elapsed_mu = None  # since the first superposition; the preparation knows no environment
    for span in program.spans:
        if elapsed_mu is None and span.coherent:
            elapsed_mu = 0
        if elapsed_mu is None:
            steps += _span_steps(profile, span, ions, Environment(), 0.0)
        else:
            steps += _span_steps(profile, span, ions, environment, elapsed_mu * 1e-9)
            elapsed_mu += span.duration_mu
    keep_motion = False
    for index in reversed(range(len(steps))):
        step = steps[index]
        steps[index] = step._replace(keep_motion=keep_motion, keep_levels=keep_levels)
        keep_motion |= step.moves_ions
        keep_levels |= not step.repump and any(drive.line for drive in step.drives)
    return steps


def susceptibility(profile: Profile, program: Program, ions: int) -> tuple[float, float]:
    """Bounds on how fast any outcome can oscillate with the environment.

    They are in turns per Hz of the qubit line, and in turns per unit of the Rabi factor.
    """
    coherent = [index for index, span in enumerate(program.spans) if span.coherent]
    if not coherent:
        return 0.0, 0.0
    spans = program.spans[coherent[0] : coherent[-1] + 1]
    seconds = area = 0.0
    for span in spans:
        duration = span.duration_mu * 1e-9
        if span.tones or duration < 12 * profile.t2:
            seconds += duration
        for tone in span.tones:
            if tone.position is None:
                weight = 1 if tone.resonance == Resonance.CARRIER else profile.lamb_dicke
                area += tone.rabi * weight * duration
    lines = {tone.line for span in spans if span.coherent for tone in span.tones}
    return ions * seconds * sum(abs(LINE_SENSITIVITY[line]) for line in lines), ions * area


def _span_steps(
    profile: Profile, span: Span, ions: int, environment: Environment, start: float
) -> list[Step]:
    duration = span.duration_mu * 1e-9
    shifts = [[0.0] * 4 for _ in range(ions)]
    drives = []
    for tone in span.tones:
        rabi = _rabi_frequencies(profile, tone, ions, environment.rabi)
        error = math.tau * (environment.laser - environment.field * LINE_SENSITIVITY[tone.line])
        detuning = math.tau * tone.detuning + error
        _add_stark_shifts(profile, tone, rabi, detuning, shifts)
        sideband_area = profile.lamb_dicke * max(rabi) * duration
        if tone.resonance == Resonance.CARRIER or (
            tone.resonance != Resonance.NONE and sideband_area > MIN_SIDEBAND_AREA
        ):
            motion = math.tau * tone.resonance * profile.axial_frequency
            phase = (math.tau * tone.phase + (error - motion) * start) % math.tau
            drives.append(Drive(tone.line, tone.resonance, detuning - motion, phase, rabi))
    level_shifts = tuple(map(tuple, shifts))
    groups = [tuple(drives)] if span.repump or len(drives) < 2 else _group(drives)
    if len(groups) == 1:
        return [Step(duration, groups[0], level_shifts, span.pumping, span.repump, duration)]

    length = duration / OVERLAP_SLICES
    shared = tuple(tuple(shift / len(groups) for shift in ion) for ion in shifts)
    return [
        Step(
            length,
            tuple(d._replace(phase=d.phase + d.detuning * length * index) for d in group),
            shared,
            span.pumping,
            False,
            length / len(groups),
        )
        for index in range(OVERLAP_SLICES)
        for group in (groups if index % 2 else groups[::-1])
    ]


def _group(drives: list[Drive]) -> list[tuple[Drive, ...]]:
    """Opposite sidebands of one line from the global beam act together; other drives alone."""
    first, second, *others = drives
    opposite = first.line == second.line and first.resonance * second.resonance == -1
    if opposite and len(set(first.rabi)) == len(set(second.rabi)) == 1:
        return [(first, second), *((drive,) for drive in others)]
    return [(drive,) for drive in drives]


def _rabi_frequencies(profile: Profile, tone: Tone, ions: int, factor: float) -> PerIon:
    rabi = math.tau * tone.rabi
    if tone.position is None:
        return (rabi * factor,) * ions
    wing = (
        profile.crosstalk if tone.position.is_integer() else max(profile.crosstalk, MIN_BEAM_WING)
    )
    distances = [abs(ion - tone.position) for ion in range(ions)]
    return tuple(rabi * wing ** (distance**2) if distance < 2 else 0.0 for distance in distances)


def _add_stark_shifts(
    profile: Profile, tone: Tone, rabi: PerIon, detuning: float, shifts: list[list[float]]
) -> None:
    """A carrier at Δ from the tone moves by -Ω²/2Δ, half of it in each level."""
    offsets = line_offsets(profile)
    for line, (upper, lower) in enumerate(LINES):
        own = line == tone.line
        weight = float(tone.resonance != Resonance.CARRIER) if own else profile.spectator_shifts
        gap = detuning + math.tau * (offsets[tone.line] - offsets[line])
        if weight and gap:
            for ion, omega in enumerate(rabi):
                shift = weight * omega**2 / (4 * math.copysign(max(abs(gap), omega), gap))
                shifts[ion][upper] -= shift
                shifts[ion][lower] += shift
