"""What happened on the core, kept for a timing report."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from sim_backend.bench import STANDARD, Bench
from sim_backend.timeline import Attenuate, Event, Switch, Timebase, Tune
from sim_backend.virtual.peripherals.rtio import Output, Rtio

#: A longer run is traced up to this many edges, events or shots.
#: Slack and errors cover all of it.
MAX_EVENTS = 1_000_000
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (Switch, Tune, Attenuate)}


class Playback(NamedTuple):
    start_mu: int
    duration_mu: int
    events: int
    recording: str


class Slack(NamedTuple):
    """An event, and how far ahead of the counter it was when it was submitted."""

    slack_mu: int
    time_mu: int
    channel: str
    #: Which of the core's kernels it belongs to, and the return addresses of the calls behind it.
    kernel: int
    calls: list[int]
    #: For an event played by DMA: the trace, and the event's time in it.
    recording: str | None
    offset_mu: int | None


@dataclass
class Trace:
    #: What reached the trap, and the edges of every other TTL output.
    light: list[Event] = field(default_factory=list)
    playbacks: list[Playback] = field(default_factory=list)
    #: The timestamps of the events that the CPU submitted, until the first playback.
    cpu_times: list[int] = field(default_factory=list)
    #: Of the events from the "cpu", and of those from the "dma" engine.
    least_slack: dict[str, Slack] = field(default_factory=dict)
    errors: list[dict[str, Any]] = field(default_factory=list)
    kernels: int = 0
    rtio_events: int = 0
    end_mu: int = 0
    #: How long kernels waited for the host to answer RPCs, by this computer's clock.
    host_seconds: float = 0.0
    complete: bool = True
    #: The lines that must be open for each light state and each 729 nm beam, by its name.
    roles: dict[str, list[str]] = field(default_factory=lambda: _roles(STANDARD))
    active_low: list[str] = field(default_factory=list)
    soc: bool = False

    @classmethod
    def read(cls, path: Path) -> "Trace":
        trace = cls(**(values := json.loads(path.read_bytes())))
        trace.light = [_KINDS[kind](*event) for kind, *event in values["light"]]
        trace.playbacks = [Playback(*playback) for playback in values["playbacks"]]
        trace.least_slack = {key: Slack(*slack) for key, slack in values["least_slack"].items()}
        return trace


def _roles(bench: Bench) -> dict[str, list[str]]:
    """Beside the light states, "dds" lists every DDS, and "729" those of the beams."""
    chains = (bench.global_beam, *bench.addressed)
    return {
        **{name: sorted(bench.needs(*state)) for name, state in bench.light.items()},
        "729": [channel for chain in chains for aom in chain for channel in aom.channels],
        "dds": list(bench.dds),
        "ttl": bench.ttls,
    }


class Tracer:
    """It is told the crate's times, and keeps nanoseconds."""

    def __init__(self, rtio: Rtio, timebase: Timebase, bench: Bench, soc: bool) -> None:
        self._rtio, self._ns = rtio, timebase.ns
        self._trace = Trace(roles=_roles(bench), active_low=sorted(bench.active_low), soc=soc)

    def add_kernel(self) -> None:
        self._trace.kernels += 1

    def add_host_time(self, seconds: float) -> None:
        self._trace.host_seconds += seconds

    def add_light(self, events: Sequence[Event]) -> None:
        self._trace.complete &= len(self._trace.light) + len(events) <= MAX_EVENTS
        if self._trace.complete:
            self._trace.light += events

    def add_edge(self, line: str, time_mu: int, on: bool) -> None:
        self.add_light([Switch(self._ns(time_mu), line, on)])

    def add_cpu_event(self, time_mu: int) -> None:
        trace = self._trace
        if trace.complete and not trace.playbacks:
            trace.complete = len(trace.cpu_times) < MAX_EVENTS
            trace.cpu_times.append(self._ns(time_mu))

    def add_playback(self, playback: Playback) -> None:
        if len(self._trace.playbacks) < MAX_EVENTS:
            start_mu, duration_mu = self._ns(playback.start_mu), self._ns(playback.duration_mu)
            self._trace.playbacks.append(Playback(start_mu, duration_mu, *playback[2:]))
        else:
            self._trace.complete = False

    def add_slack(
        self,
        slack_mu: int,
        event: Output,
        calls: Callable[[], list[int]],
        playback: Playback | None = None,
    ) -> None:
        least, source = self._trace.least_slack, "dma" if playback else "cpu"
        slack_mu = self._ns(slack_mu)
        if source not in least or slack_mu < least[source].slack_mu:
            least[source] = Slack(
                slack_mu,
                self._ns(event[0] + (playback.start_mu if playback else 0)),
                self._rtio.describe(event[1]),
                self._trace.kernels - 1,
                calls(),
                playback.recording if playback else None,
                self._ns(event[0]) if playback else None,
            )

    def write(self, path: Path) -> None:
        trace, rtio = self._trace, self._rtio
        trace.rtio_events, trace.end_mu = rtio.submitted, self._ns(rtio.clock_mu)
        trace.errors = [
            {"error": error, "channel": rtio.describe(channel), "count": count}
            for (error, channel), count in rtio.errors.items()
        ]
        trace.light.sort(key=itemgetter(0))
        trace.cpu_times.sort()
        light = [(type(event).__name__, *event) for event in trace.light]
        path.write_text(json.dumps({**vars(trace), "light": light}))
