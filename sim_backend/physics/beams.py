"""From DDS words to 729 nm tones: the AOMs and the deflector."""

from functools import lru_cache
from typing import NamedTuple

from sim_backend.physics.levels import line_offsets
from sim_backend.physics.light import Resonance
from sim_backend.profile import Profile
from sim_backend.timeline import Tune

TURN = 1 << 32
#: A turn in the units of `Ray.phase_at`, in which any whole frequency in Hz is exact.
FINE_TURN = TURN * 10**9
#: With the AOMs at the RF that the bench gives for them: π times of 5 and 13 µs.
GLOBAL_RABI, ADDRESSED_RABI = 100e3, 1e6 / 26
#: What the AOMs of either standard beam add up to. It fixes the frame of `Program.gauge`.
AOM_FREQUENCY = 480_000_000
#: A tone this close to the hide or aux line, in Hz, belongs to it and not to the qubit line.
CAPTURE_RANGE = 3e6


class Dds(NamedTuple):
    """An AD9910 whose accumulator reads origin + ftw * time_mu."""

    ftw: int = 0
    origin: int = 0
    pow: int = 0
    asf: int = 0

    def tuned(self, tune: Tune, time_mu: int) -> "Dds":
        ftw = int(tune.ftw) % TURN
        accumulator = 0 if tune.clear else self.origin + self.ftw * time_mu
        return Dds(ftw, (accumulator - ftw * time_mu) % TURN, int(tune.pow), int(tune.asf) & 0x3FFF)

    def amplitude(self, att_mu: int) -> float:
        return self.asf / 0x3FFF * 10 ** ((att_mu - 255) / 160)

    @property
    def phase(self) -> int:
        return self.origin + (self.pow << 16)


class Ray(NamedTuple):
    """A tone behind the AOMs. Its phase is (phase + ftw * time_mu) / TURN + cable turns."""

    ftw: int
    phase: int
    cable: float
    rabi: float
    centre: int  #: Hz that the AOMs add when the light is on the qubit line
    aim: "int | Deflector | None"  #: the ion of a fixed beam; None for the global beam
    free: frozenset[str]  #: the DDSs in it whose accumulators have not been cleared

    def phase_at(self, time_mu: int) -> int:
        """Against the qubit line, and exact at any time."""
        return (
            10**9 * (self.phase + self.ftw * time_mu) - self.centre * TURN * time_mu
        ) % FINE_TURN


class Deflector(NamedTuple):
    """The addressed beam glides from `origin` to `target`, starting at `since_mu`."""

    origin: float
    target: int
    since_mu: int

    def position(self, time_mu: int, settling_mu: int) -> float:
        if time_mu >= self.since_mu + settling_mu:
            return float(self.target)
        remaining = 1 - (time_mu - self.since_mu) / settling_mu
        return self.target + (self.origin - self.target) * remaining**2


class Spectrum:
    """Sorts rays by the line, and the sideband of it, that they are nearest to."""

    def __init__(self, profile: Profile) -> None:
        self._axial = profile.axial_frequency
        #: Each line's frequency above the light of AOMs at their centre frequencies.
        self.offsets = tuple(offset - profile.laser_detuning for offset in line_offsets(profile))
        self._resonances = [
            (offset + order * self._axial, line, order)
            for line, offset in enumerate(self.offsets)
            for order in (Resonance.CARRIER, Resonance.RED, Resonance.BLUE)
        ]
        self.place = lru_cache(256)(self._place)

    def _place(self, ftw: int, centre: int, rabi: float) -> tuple[int, Resonance, float]:
        """A ray's line, its resonance, and its detuning from the line in Hz."""
        frequency = ftw * 1e9 / TURN - centre
        _, line, resonance = min(self._resonances, key=lambda entry: abs(frequency - entry[0]))
        if abs(frequency - self.offsets[line]) > max(CAPTURE_RANGE, 1.5 * self._axial):
            line = 0
        detuning = frequency - self.offsets[line]
        if abs(detuning) < 2 * rabi:
            resonance = Resonance.CARRIER
        elif abs(detuning) > 1.5 * self._axial:
            resonance = Resonance.NONE
        return line, resonance, detuning
