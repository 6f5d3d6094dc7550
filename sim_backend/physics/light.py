"""Light as the ions see it, free of absolute time and of the laser's absolute phase."""

from enum import IntEnum
from typing import NamedTuple


class Resonance(IntEnum):
    """What a tone is near. For the first three the value is the phonons that absorption adds."""

    RED = -1
    CARRIER = 0
    BLUE = 1
    NONE = 2


class Tone(NamedTuple):
    """One frequency of 729 nm light."""

    line: int  #: index into levels.LINES
    resonance: Resonance
    detuning: float  #: Hz above its line
    phase: float  #: turns at the span's start, from the program's first tone on this line
    rabi: float  #: Hz at the beam's centre; 0 if the switches are open to an RF amplitude of 0
    position: float | None  #: of the addressed beam, in ion spacings; None for the global beam

    def after(self, seconds: float) -> "Tone":
        """The same light, in a span that starts so much later."""
        phase = (self.phase + self.detuning * seconds) % 1
        return Tone(self.line, self.resonance, self.detuning, phase, self.rabi, self.position)


class Span(NamedTuple):
    """A stretch of unchanging light in which the ions do not fluoresce."""

    duration_mu: int
    tones: tuple[Tone, ...]
    pumping: bool
    repump: bool

    @property
    def coherent(self) -> bool:
        """Whether it can make superpositions. Under the repumper, tones only move population."""
        return not self.repump and any(t.resonance != Resonance.NONE for t in self.tones)


class Program:
    """All the light between two stretches of fluorescence. Equal programs have equal outcomes.

    `gauge` is the phase in turns that was taken out of each line's tones, with time counted from
    the program's start. No population depends on it, so comparisons leave it out.
    """

    def __init__(self, spans: tuple[Span, ...], gauge: tuple[float, ...]) -> None:
        self.spans = spans
        self.gauge = gauge
        self.duration_mu = sum(span.duration_mu for span in spans)
        self._hash = hash(spans)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program):
            return False
        if self.spans is not other.spans and self.spans == other.spans:
            other.spans = self.spans  # each shot asks again, and a train has thousands
        return self.spans is other.spans


class Glow(NamedTuple):
    """The 397 nm light changes. If it comes on, `program` is what happened while it was off."""

    cooling: bool
    detection: bool
    repump: bool
    program: Program | None


class Gate(NamedTuple):
    """A detector starts or stops collecting."""

    camera: bool
    open: bool


#: (time_mu, what happens then)
Cue = tuple[int, Glow | Gate]
