"""From timeline events to cues: programs of light, fluorescence and detector gates.

The cues do not depend on how the events are cut into calls. Light is committed only when time
moves on, so a state that lasts no time leaves no trace.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import count, product
from typing import NamedTuple

from sim_backend.bench import STANDARD, Bench, Chain, Rf
from sim_backend.physics.beams import (
    ADDRESSED_RABI,
    AOM_FREQUENCY,
    FINE_TURN,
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
from sim_backend.timeline import PMT_GATE, Event, Switch, Tune

COOLING, DETECTION, PUMPING, REPUMP = 1, 2, 4, 8
_STATES = {"cool": COOLING, "detect": DETECTION, "pump": PUMPING, "repump": REPUMP}
FLUORESCENCE = COOLING | DETECTION

#: A pulse under a moving deflector is cut into this many positions a settling time.
GLIDE_STEPS = 5
#: More than the largest run has, or its shots would push each other out.
REMEMBERED_EVENTS = 700_000


class Lit(NamedTuple):
    """The light now on. `shining` has a bit for each of `_STATES`."""

    shining: int = 0
    rays: tuple[Ray, ...] = ()


GLOWS = {a | b: Lit(a | b) for a in (COOLING, DETECTION, FLUORESCENCE) for b in (0, REPUMP)}
#: The gaps of a train are all one object.
_dark = lru_cache(64)(Span)


class Replay(NamedTuple):
    """What a tuple of events did after its first instant, with times as the tuple gives them."""

    events: tuple[Event, ...]  #: held so that its id stays its own
    cues: list[Cue]
    tunes: dict[str, Tune]  #: each channel's last clearing of its accumulator
    words: tuple[Event, ...]  #: the other DDS and attenuator events that outlast it
    in_flight: tuple[Event, ...]  #: those that have yet to act
    now: int
    lines: int
    lit: Lit
    lit_since: int
    dark_since: int
    spans: tuple[Span, ...]
    deflector: Deflector | None


class Optics:
    """The lines, DDSs, AOMs and deflector between the crate and the ions."""

    def __init__(self, profile: Profile, bench: Bench = STANDARD) -> None:
        self._profile = profile
        self.spectrum = Spectrum(profile)
        self._settling_mu = round(profile.deflector_settling * 1e9)
        self._bits = {line: 1 << i for i, line in enumerate((*bench.dds, *bench.ttls, PMT_GATE))}
        self._camera = self._bits.get(bench.camera_trigger or "", 0)
        self._gates = self._camera | self._bits[PMT_GATE]
        self._address_bits = [self._bits[line] for line in bench.address_bits]
        self._inverted = sum(self._bits.get(line, 0) for line in bench.active_low)
        #: Which lines are open. They all start low.
        self._lines = self._inverted
        self._masks = {
            line: sum(self._bits[each] for each in bench.needs(line)) for line in self._bits
        }
        self._states = [
            (
                bit,
                sum(self._bits[line] for line in bench.needs(*bench.light[name])),
                [(channel, rf) for channel, rf in bench.light[name].items() if rf],
            )
            for name, bit in _STATES.items()
            if bench.light.get(name)
        ]
        self._light_channels = list({c: None for *_, tuned in self._states for c, _ in tuned})
        self._beams = [(bench.global_beam, None), *zip(bench.addressed, count())]
        self._dds = dict.fromkeys(bench.dds, Dds())
        self._latency_mu = round(profile.dds_latency * 1e9)
        #: The words in the chips' pipelines, each with the time at which it will act.
        self._in_flight: deque[tuple[Event, int]] = deque()
        #: channel -> (event, offset) that replaces its entry in _dds, once anything reads that
        self._deferred: dict[str, tuple[Tune, int]] = {}
        self._attenuators = dict.fromkeys(bench.dds, 0)
        self._deflector = Deflector(0.0, 0, 0)
        self._now: int | None = None
        self._lit = Lit()
        self._lit_since = self._dark_since = 0
        self._spans: list[Span] = []
        #: line -> (phase, time_mu) of the program's first tone on it
        self._references: dict[int, tuple[int, int]] = {}
        self._recordings: Cache[Replay] = Cache(REMEMBERED_EVENTS)
        #: The channels that the events in hand have tuned, and whether they cleared them.
        self._tuned: dict[str, bool] = {}
        #: line -> the uncleared channels behind the program's first tone on it
        self._free_running: dict[int, frozenset[str]] = {}
        self._repeatable = True
        #: lines -> the light, for as long as no word and no aim changes
        self._looks: dict[int, Lit] = {}

    def forget_program(self) -> None:
        """Drop the light that has fallen since the ions last fluoresced."""
        self._spans, self._references, self._free_running = [], {}, {}
        self._lit_since = self._dark_since = self._now or 0

    def play(self, events: tuple[Event, ...], offset_mu: int) -> list[Cue]:
        """The cues that these events complete. Their times are before the shift by offset_mu."""
        if self._now is None:
            self._now = int(events[0][0]) + offset_mu
            self.forget_program()
        cues: list[Cue] = []
        head = 0
        while head < len(events) and events[head][0] + offset_mu <= self._now:
            head += 1
        self._run(events[:head], offset_mu, cues)
        if head == len(events):
            return cues
        self._move_on(int(events[head][0]) + offset_mu, offset_mu, cues)
        if self._in_flight or not self._lit.shining & FLUORESCENCE:
            self._run(events[head:], offset_mu, cues)
            return cues

        deflector = self._deflector
        gliding = deflector.since_mu + self._settling_mu > self._now
        glide = (deflector.origin, deflector.since_mu - offset_mu) if gliding else None
        settings = map(self._rf, self._light_channels)
        key = (id(events), self._lines, glide, *self._attenuators.values(), *settings)
        recording = self._recordings.get(key)
        if recording is not None:
            self._restore(recording, offset_mu)
            return cues + recording.cues
        rest: list[Cue] = []
        self._tuned.clear()
        self._looks.clear()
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
        written = [event for event in events[head:] if not isinstance(event, Switch)]
        for event in reversed(written[: len(written) - len(self._in_flight)]):
            if isinstance(event, Tune) and event.channel in tunes:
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
            tuple(event for event, _ in self._in_flight),
            (self._now or 0) - offset,
            self._lines,
            self._lit,
            self._lit_since - offset,
            self._dark_since - offset,
            tuple(self._spans),
            None if after is before else after._replace(since_mu=after.since_mu - offset),
        )

    def _restore(self, recording: Replay, offset: int) -> None:
        late = offset + self._latency_mu
        self._looks.clear()
        for channel, tune in recording.tunes.items():
            self._deferred[channel] = tune, late
        for event in recording.words:
            self._write(event, int(event[0]) + late)
        self._in_flight.extend((event, int(event[0]) + late) for event in recording.in_flight)
        self._now = recording.now + offset
        self._lines, self._lit = recording.lines, recording.lit
        self._lit_since = recording.lit_since + offset
        self._dark_since = recording.dark_since + offset
        self._spans = list(recording.spans)
        if recording.deflector is not None:
            origin, target, since = recording.deflector
            self._deflector = Deflector(origin, target, since + offset)

    def _run(self, events: Sequence[Event], offset: int, cues: list[Cue]) -> None:
        bits, in_flight = self._bits, self._in_flight
        for event in events:
            time = int(event[0]) + offset
            if not isinstance(event, Switch):
                in_flight.append((event, time + self._latency_mu))
                continue
            if in_flight:
                self._move_on(time, offset, cues)
            elif time != self._now:
                self._advance(time, offset, cues)
            if ((self._lines ^ self._inverted) & (bit := bits[event[1]]) > 0) != event[2]:
                self._lines ^= bit
                if bit & self._gates:
                    cues.append((time - offset, Gate(bit == self._camera, bool(self._lines & bit))))

    def _move_on(self, time: int, offset: int, cues: list[Cue]) -> None:
        """Let the words act that leave their pipelines by `time`."""
        while self._in_flight and self._in_flight[0][1] <= time:
            event, due = self._in_flight.popleft()
            self._advance(due, offset, cues)
            self._write(event, due)
        self._advance(time, offset, cues)

    def _write(self, event: Event, time: int) -> None:
        self._looks.clear()
        if isinstance(event, Tune):
            self._dds[event.channel] = self._words(event.channel).tuned(event, time)
            self._tuned[event.channel] = event.clear or self._tuned.get(event.channel, False)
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
        if time == now:
            return
        if time < now:
            raise ValueError(f"An event at {time} mu follows one at {now} mu. Sort them by time.")
        self._now = time
        lit = self._looks.get(self._lines) or self._look(now)
        was_glowing = self._lit.shining & FLUORESCENCE
        if lit == self._lit:
            return
        if was_glowing:
            self._dark_since = now
        elif now > self._lit_since:
            self._close_span(now)
        glowing = lit.shining & FLUORESCENCE
        if glowing or was_glowing:
            program = self._close_program() if self._spans else None
            cooling, detection = bool(glowing & COOLING), bool(glowing & DETECTION)
            cues.append(
                (now - offset, Glow(cooling, detection, bool(lit.shining & REPUMP), program))
            )
        self._lit, self._lit_since = lit, now

    def _look(self, now: int) -> Lit:
        address = sum(1 << i for i, bit in enumerate(self._address_bits) if self._lines & bit)
        if address != self._deflector.target:
            position = self._deflector.position(now, self._settling_mu)
            self._deflector = Deflector(position, address, now)
            self._looks.clear()
        shining = self._shining()
        if shining & FLUORESCENCE:
            lit = GLOWS[shining & (FLUORESCENCE | REPUMP)]
        else:
            lit = Lit(shining, tuple(r for beam in self._beams for r in self._rays(*beam)))
        self._looks[self._lines] = lit
        return lit

    def _shining(self) -> int:
        """Where cooling and detection share their channels, the nearer setting is the one."""
        distances = {
            bit: max((rf.distance(self._rf(channel)) for channel, rf in tuned), default=0.0)
            for bit, mask, tuned in self._states
            if self._lines & mask == mask
        }
        nearest = min(distances.get(COOLING, 1.0), distances.get(DETECTION, 1.0), 1.0)
        return sum(
            bit
            for bit, distance in distances.items()
            if distance <= (nearest if bit & FLUORESCENCE else 1.0)
        )

    def _rf(self, channel: str) -> Rf:
        dds = self._words(channel)
        return Rf(dds.ftw * 1e9 / TURN, dds.amplitude(self._attenuators[channel]))

    def _rays(self, chain: Chain, ion: int | None) -> Iterator[Ray]:
        """One for each way through the AOMs. The field goes with the RF to the power of passes."""
        lines, masks, profile = self._lines, self._masks, self._profile
        driven = []
        for aom in chain:
            driven.append([c for c in aom.channels if lines & masks[c] == masks[c]])
            if not driven[-1]:
                return
        centre = round(sum(aom.passes * aom.rf.frequency for aom in chain))
        aim = self._deflector if ion is not None and self._address_bits else ion
        for path in product(*driven):
            ftw, phase, cable = 0, 0, 0.0
            if ion is None:
                rabi = GLOBAL_RABI * profile.rabi_scale
            else:
                rabi = ADDRESSED_RABI * profile.stark_scale
            for aom, channel in zip(chain, path, strict=True):
                self._repeatable &= channel in self._tuned
                dds = self._words(channel)
                ftw, phase = ftw + aom.passes * dds.ftw, phase + aom.passes * dds.phase
                rabi *= (self._rf(channel).drive / aom.rf.drive) ** abs(aom.passes)
            if len(driven[-1]) == 2:
                sign = 1 if path[-1] == driven[-1][1] else -1
                rabi *= profile.ms_scale * (1 + sign * profile.tone_imbalance)
                cable = (1 + sign) * profile.ms_phase / math.tau
            free = frozenset(channel for channel in path if not self._tuned.get(channel))
            yield Ray(ftw, phase % TURN, cable, rabi, centre, aim, free)

    def _close_span(self, end: int) -> None:
        lines, rays = self._lit
        start, pumping, repump = self._lit_since, lines & PUMPING > 0, lines & REPUMP > 0
        if not rays:
            self._spans.append(_dark(end - start, (), pumping, repump))
            return
        stops = [end]
        if isinstance(deflector := rays[-1].aim, Deflector):
            glide = (self._settling_mu * step // GLIDE_STEPS for step in range(1, GLIDE_STEPS + 1))
            cuts = {deflector.since_mu + part for part in glide}
            stops = sorted({end, *(cut for cut in cuts if start < cut < end)})
        for stop in stops:
            tones = tuple([self._tone(ray, start, (start + stop) // 2) for ray in rays])
            self._spans.append(Span(stop - start, tones, pumping, repump))
            start = stop

    def _tone(self, ray: Ray, time: int, middle: int) -> Tone:
        position = None
        if isinstance(ray.aim, Deflector):
            position = ray.aim.position(middle, self._settling_mu)
        elif ray.aim is not None:
            position = float(ray.aim)
        if not ray.rabi:  # its switches are open, and its amplitude word is 0
            return Tone(0, Resonance.NONE, 0.0, 0.0, 0.0, position)
        line, resonance, detuning = self.spectrum.place(ray.ftw, ray.centre, ray.rabi)
        turns = 0.0
        if resonance != Resonance.NONE and not self._lit.shining & REPUMP:
            phase = ray.phase_at(time)
            first_phase, first_time = self._references.setdefault(line, (phase, time))
            turns = (phase - first_phase) % FINE_TURN / FINE_TURN + ray.cable
            # An accumulator that is never cleared drops out only if all the line's tones share it.
            self._repeatable &= self._free_running.setdefault(line, ray.free) == ray.free
            turns -= self.spectrum.offsets[line] * (time - first_time) * 1e-9
        return Tone(line, resonance, detuning, turns % 1, ray.rabi, position)

    def _close_program(self) -> Program:
        gauge = [0.0, 0.0, 0.0]
        for line, (phase, time) in self._references.items():
            gauge[line] = (phase + AOM_FREQUENCY * TURN * self._dark_since) % FINE_TURN / FINE_TURN
            gauge[line] -= self.spectrum.offsets[line] * (time - self._dark_since) * 1e-9
        program = Program(tuple(self._spans), tuple(gauge))
        self._spans, self._references, self._free_running = [], {}, {}
        return program
