"""The crate's one connection to the simulated trap."""

from collections import deque
from collections.abc import Callable, Sequence
from operator import itemgetter

from sim_backend.timeline import Attenuate, Event, Switch, Tune
from sim_backend.trap import Frame, Trap

_COOLING = "ttl_cooling"


class Apparatus:
    """Collects what the devices do to the light, plays it, and hands on what comes back."""

    def __init__(self, trap: Trap) -> None:
        self.trap = trap
        #: Each gets every camera frame when its exposure ends, which is before it is due.
        self.frame_listeners: list[Callable[[Frame], None]] = []
        #: Each gets every batch of events, in the order of time.
        self.light_listeners: list[Callable[[Sequence[Event]], None]] = []
        #: One for each PMT gate that has closed.
        self.pmt_counts: deque[int] = deque()
        self._events: list[Event] = []
        self._played_mu = 0
        self._cooling = self._just_loaded = False

    def load_ions(self, n: int, seed: int | None) -> None:
        self.trap.load_ions(n, seed)
        self._just_loaded = True

    def switch(self, line: str, time_mu: int, on: bool) -> None:
        self._events.append(Switch(time_mu, line, on))

    def tune(self, channel: str, time_mu: int, ftw: int, pow_: int, asf: int, clear: bool) -> None:
        self._events.append(Tune(time_mu, channel, ftw, pow_, asf, clear))

    def attenuate(self, channel: str, time_mu: int, att_mu: int) -> None:
        self._events.append(Attenuate(time_mu, channel, att_mu))

    def settle(self, time_mu: int) -> None:
        if not self._events:
            return
        events = tuple(sorted(self._events, key=itemgetter(0)))
        self._events.clear()
        for listener in self.light_listeners:
            listener(events)
        if self._just_loaded:
            self._arrive_in_the_dark(events[0].time_mu)
        self.trap.play(events)
        self._played_mu = events[-1].time_mu
        for event in events:
            if event[1] == _COOLING:
                self._cooling = bool(event[2])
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
            off, back = (before_mu - 2, _COOLING, False), (before_mu - 1, _COOLING, self._cooling)
            self.trap.play((Switch(*off), Switch(*back)))
