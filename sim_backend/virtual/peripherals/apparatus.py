"""The crate's one connection to the simulated trap."""

from collections import deque
from collections.abc import Callable, Sequence
from operator import itemgetter

from sim_backend.timeline import Attenuate, Event, Switch, Timebase
from sim_backend.trap import Frame, Trap


class Apparatus:
    """Collects what the devices do to the light, plays it, and hands on what comes back."""

    def __init__(self, trap: Trap, timebase: Timebase) -> None:
        """It is told the crate's times, and tells the trap and its listeners nanoseconds."""
        self.trap, self.timebase = trap, timebase
        #: Each gets every camera frame when its exposure ends, which is before it is due.
        self.frame_listeners: list[Callable[[Frame], None]] = []
        #: Each gets every batch of events, in the order of time.
        self.light_listeners: list[Callable[[Sequence[Event]], None]] = []
        #: One for each PMT gate that has closed.
        self.pmt_counts: deque[int] = deque()
        self._events: list[Event] = []
        self._played_mu = 0
        self._just_loaded = False
        self._levels: dict[str, bool] = {}

    def load_ions(self, n: int, seed: int | None) -> None:
        self.trap.load_ions(n, seed)
        self._just_loaded = True

    def switch(self, line: str, time_mu: int, on: bool) -> None:
        self._events.append(Switch(self.timebase.ns(time_mu), line, on))

    def tune(
        self, channel: str, time_mu: int, frequency: float, pow_: int, asf: int, clear: bool
    ) -> None:
        tune = self.timebase.tune(time_mu, channel, frequency, pow_, asf, clear)
        self._events.append(tune)

    def attenuate(self, channel: str, time_mu: int, att_mu: int) -> None:
        self._events.append(Attenuate(self.timebase.ns(time_mu), channel, att_mu))

    def settle(self, time_mu: int) -> None:
        if not self._events:
            return
        events = tuple(sorted(self._events, key=itemgetter(0)))
        self._events.clear()
        if events[0].time_mu < self._played_mu:  # by a few nanoseconds, or during a photon count
            events = tuple(e._replace(time_mu=max(e.time_mu, self._played_mu)) for e in events)
        for listener in self.light_listeners:
            listener(events)
        if self._just_loaded:
            self._arrive_in_the_dark(events[0].time_mu)
        self.trap.play(events)
        self._played_mu = events[-1].time_mu
        self._levels.update(event[1:] for event in events if isinstance(event, Switch))
        while self.trap.pmt_counts:
            self.pmt_counts.append(self.trap.pmt_counts.popleft()[1])
        while self.trap.frames:
            frame = self.trap.frames.popleft()
            for frame_listener in self.frame_listeners:
                frame_listener(frame)

    def _arrive_in_the_dark(self, before_mu: int) -> None:
        """New ions begin with a nanosecond of darkness, whatever the last run left on.

        So they do on the `sim` backend, and a seed then gives the same counts on both.
        """
        self._just_loaded = False
        if before_mu - 2 > self._played_mu:
            bench = self.trap.bench
            line = next(iter(bench.light["cool"]))
            dark, back = line in bench.active_low, self._levels.get(line, False)
            self.trap.play((Switch(before_mu - 2, line, dark), Switch(before_mu - 1, line, back)))
