"""From timeline events to cues: programs of light, fluorescence and detector gates.

The cues do not depend on how the events are cut into calls. Light is committed only when time
moves on, so a state that lasts no time leaves no trace.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from sim_backend.physics.beams import (
    ADDRESSED_RABI,
    GLOBAL_RABI,
    TURN,
    Dds,
    Deflector,
    Ray,
    Spectrum,
)
from sim_backend.physics.cache import Cache
from sim_backend.physics.light import Cue, Gate, Glow, Program, Resonance, Span, Tone
from sim_backend.profile import Profile
from sim_backend.timeline import DDS_CHANNELS, PMT_GATE, TTL_LINES, Event, Switch, Tune

BIT = {line: 1 << i for i, line in enumerate((*DDS_CHANNELS, *TTL_LINES, PMT_GATE))}
COOLING, DETECTION = BIT["ttl_cooling"], BIT["ttl_detection"]
PUMPING, REPUMP = BIT["ttl_pumping"], BIT["ttl_repump"]
ADDRESS0, ADDRESS1, CAMERA = BIT["ttl_address0"], BIT["ttl_address1"], BIT["ttl_camera"]
FLUORESCENCE = COOLING | DETECTION
GATES = CAMERA | BIT[PMT_GATE]

#: A pulse under a moving deflector is cut into this many positions a settling time.
GLIDE_STEPS = 5
REMEMBERED_EVENTS = 200_000


class Lit(NamedTuple):
    """The light now on. `deflector` is None unless the addressed beam is."""

    lines: int = 0
    rays: tuple[Ray, ...] = ()
    deflector: Deflector | None = None


GLOWS = {a | b: Lit(a | b) for a in (COOLING, DETECTION, FLUORESCENCE) for b in (0, REPUMP)}


class Replay(NamedTuple):
    """What a tuple of events did after its first instant, with times as the tuple gives them."""

    events: tuple[Event, ...]  #: held so that its id stays its own
    cues: list[Cue]
    tunes: dict[str, Tune]  #: each channel's last clearing of its accumulator
    words: tuple[Event, ...]  #: the other DDS and attenuator events that outlast it
    lines: int
    lit: Lit
    lit_since: int
    dark_since: int
    spans: tuple[Span, ...]
    deflector: Deflector | None


class Optics:
    """The lines, DDSs, AOMs and deflector between the crate and the ions."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self.spectrum = Spectrum(profile)
        self._settling_mu = round(profile.deflector_settling * 1e9)
        self._lines = 0
        self._dds = dict.fromkeys(DDS_CHANNELS, Dds())
        #: channel -> (event, offset) that replaces its entry in _dds, once anything reads that
        self._deferred: dict[str, tuple[Tune, int]] = {}
        self._attenuators = dict.fromkeys(DDS_CHANNELS, 0)
        self._deflector = Deflector(0.0, 0, 0)
        self._now: int | None = None
        self._lit = Lit()
        self._lit_since = self._dark_since = 0
        self._spans: list[Span] = []
        #: line -> (phase, time_mu) of the program's first tone on it
        self._references: dict[int, tuple[int, int]] = {}
        self._recordings: Cache[Replay] = Cache(REMEMBERED_EVENTS)
        self._cleared: set[str] = set()
        self._repeatable = True

    def forget_program(self) -> None:
        """Drop the light that has fallen since the ions last fluoresced."""
        self._spans, self._references = [], {}
        self._lit_since = self._dark_since = self._now or 0

    def play(self, events: tuple[Event, ...], offset_mu: int) -> list[Cue]:
        """The cues that these events complete. Their times are before the shift by offset_mu."""
        if self._now is None:
            self._now = int(events[0][0]) + offset_mu
            self.forget_program()
        cues: list[Cue] = []
        self._cleared.clear()
        head = 1
        while head < len(events) and events[head][0] == events[0][0]:
            head += 1
        self._run(events[:head], offset_mu, cues)
        if head == len(events):
            return cues
        self._advance(int(events[head][0]) + offset_mu, offset_mu, cues)
        if not self._lit.lines & FLUORESCENCE:
            self._run(events[head:], offset_mu, cues)
            return cues

        deflector = self._deflector
        gliding = deflector.since_mu + self._settling_mu > self._now
        glide = (deflector.origin, deflector.since_mu - offset_mu) if gliding else None
        key = (id(events), self._lines, glide, *self._attenuators.values())
        recording = self._recordings.get(key)
        if recording is not None:
            self._restore(recording, offset_mu)
            return cues + recording.cues
        rest: list[Cue] = []
        self._repeatable = True
        self._run(events[head:], offset_mu, rest)
        if self._repeatable and not self._lit.rays and not self._references:
            recording = self._record(events, head, offset_mu, rest, deflector)
            self._recordings.put(key, recording, len(events))
        return cues + rest

    def _record(
        self, events: tuple[Event, ...], head: int, offset: int, cues: list[Cue], before: Deflector
    ) -> Replay:
        tunes: dict[str, Tune] = {}
        words: list[Event] = []
        for event in reversed(events[head:]):
            if isinstance(event, Switch) or (isinstance(event, Tune) and event.channel in tunes):
                continue
            if isinstance(event, Tune) and event.clear:
                tunes[event.channel] = event
            else:
                words.append(event)
        after = self._deflector
        return Replay(
            events,
            cues,
            tunes,
            tuple(reversed(words)),
            self._lines,
            self._lit,
            self._lit_since - offset,
            self._dark_since - offset,
            tuple(self._spans),
            None if after is before else after._replace(since_mu=after.since_mu - offset),
        )

    def _restore(self, recording: Replay, offset: int) -> None:
        for channel, tune in recording.tunes.items():
            self._deferred[channel] = tune, offset
        for event in recording.words:
            self._write(event, int(event[0]) + offset)
        self._now = int(recording.events[-1][0]) + offset
        self._lines, self._lit = recording.lines, recording.lit
        self._lit_since = recording.lit_since + offset
        self._dark_since = recording.dark_since + offset
        self._spans = list(recording.spans)
        if recording.deflector is not None:
            origin, target, since = recording.deflector
            self._deflector = Deflector(origin, target, since + offset)

    def _run(self, events: Sequence[Event], offset: int, cues: list[Cue]) -> None:
        for event in events:
            time = int(event[0]) + offset
            if time != self._now:
                self._advance(time, offset, cues)
            if not isinstance(event, Switch):
                self._write(event, time)
            elif bool(self._lines & (bit := BIT[event.line])) != bool(event.on):
                self._lines ^= bit
                if bit & GATES:
                    cues.append((time - offset, Gate(bit == CAMERA, bool(event.on))))

    def _write(self, event: Event, time: int) -> None:
        if isinstance(event, Tune):
            self._dds[event.channel] = self._words(event.channel).tuned(event, time)
            if event.clear:
                self._cleared.add(event.channel)
        elif not isinstance(event, Switch):
            self._attenuators[event.channel] = int(event.att_mu) & 0xFF

    def _words(self, channel: str) -> Dds:
        if channel in self._deferred:
            tune, offset = self._deferred.pop(channel)
            self._dds[channel] = Dds().tuned(tune, int(tune.time_mu) + offset)
        return self._dds[channel]

    def _advance(self, time: int, offset: int, cues: list[Cue]) -> None:
        """Commit the light that the events so far have set, and move on to `time`."""
        now = self._now or 0
        if time < now:
            raise ValueError(f"An event at {time} mu follows one at {now} mu. Sort them by time.")
        self._now = time
        address = bool(self._lines & ADDRESS0) + 2 * bool(self._lines & ADDRESS1)
        if address != self._deflector.target:
            position = self._deflector.position(now, self._settling_mu)
            self._deflector = Deflector(position, address, now)
        lit, was_glowing = self._look(), self._lit.lines & FLUORESCENCE
        if lit == self._lit:
            return
        if was_glowing:
            self._dark_since = now
        elif now > self._lit_since:
            self._close_span(now)
        glowing = lit.lines & FLUORESCENCE
        if glowing or was_glowing:
            program = self._close_program() if self._spans else None
            cooling, detection = bool(glowing & COOLING), bool(glowing & DETECTION)
            cues.append((now - offset, Glow(cooling, detection, bool(lit.lines & REPUMP), program)))
        self._lit, self._lit_since = lit, now

    def _look(self) -> Lit:
        lines, profile = self._lines, self._profile
        if lines & FLUORESCENCE:
            return GLOWS[lines & (FLUORESCENCE | REPUMP)]
        rays = []
        tones = [c for c in ("dds_tone_a", "dds_tone_b") if lines & BIT[c]]
        if tones and lines & BIT["dds_global"]:
            double, outer = self._source("dds_global")
            for channel in tones:
                single, inner = self._source(channel)
                rabi, cable = GLOBAL_RABI * profile.rabi_scale * outer**2 * inner, 0.0
                if len(tones) == 2:
                    sign = 1 if channel == "dds_tone_b" else -1
                    rabi *= profile.ms_scale * (1 + sign * profile.tone_imbalance)
                    cable = (1 + sign) * profile.ms_phase / math.tau
                ftw, phase = 2 * double.ftw + single.ftw, 2 * double.phase + single.phase
                rays.append(Ray(ftw, phase % TURN, cable, rabi, False))
        deflector = None
        if lines & BIT["dds_addressed"]:
            double, amplitude = self._source("dds_addressed")
            rabi = ADDRESSED_RABI * profile.stark_scale * amplitude**2
            rays.append(Ray(2 * double.ftw, 2 * double.phase % TURN, 0.0, rabi, True))
            deflector = self._deflector if rabi else None
        return Lit(lines & (PUMPING | REPUMP), tuple(ray for ray in rays if ray.rabi), deflector)

    def _source(self, channel: str) -> tuple[Dds, float]:
        """A DDS in use. One that these events did not clear has another phase in each repeat."""
        if channel not in self._cleared:
            self._repeatable = False
        dds = self._words(channel)
        return dds, dds.amplitude(self._attenuators[channel])

    def _close_span(self, end: int) -> None:
        lines, rays, deflector = self._lit
        cuts = {self._lit_since, end}
        if deflector is not None:
            for step in range(1, GLIDE_STEPS + 1):
                cut = deflector.since_mu + self._settling_mu * step // GLIDE_STEPS
                if self._lit_since < cut < end:
                    cuts.add(cut)
        for start, stop in pairwise(sorted(cuts)):
            position = deflector and deflector.position((start + stop) // 2, self._settling_mu)
            tones = tuple(self._tone(ray, start, position) for ray in rays)
            span = Span(stop - start, tones, bool(lines & PUMPING), bool(lines & REPUMP))
            self._spans.append(span)

    def _tone(self, ray: Ray, time: int, position: float | None) -> Tone:
        line, resonance, detuning = self.spectrum.place(ray)
        turns = 0.0
        if resonance != Resonance.NONE and not self._lit.lines & REPUMP:
            phase = ray.phase_at(time)
            first_phase, first_time = self._references.setdefault(line, (phase, time))
            turns = (phase - first_phase) % (25 * TURN) / (25 * TURN) + ray.cable
            turns -= self.spectrum.offsets[line] * (time - first_time) * 1e-9
        position = position if ray.addressed else None
        return Tone(line, resonance, detuning, turns % 1, ray.rabi, position)

    def _close_program(self) -> Program:
        gauge = [0.0, 0.0, 0.0]
        for line, (phase, time) in self._references.items():
            gauge[line] = (phase + 12 * TURN * self._dark_since) % (25 * TURN) / (25 * TURN)
            gauge[line] -= self.spectrum.offsets[line] * (time - self._dark_since) * 1e-9
        program = Program(tuple(self._spans), tuple(gauge))
        self._spans, self._references = [], {}
        return program
