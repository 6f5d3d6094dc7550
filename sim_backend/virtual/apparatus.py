"""The crate's one connection to the simulated trap."""

from collections import deque
from collections.abc import Callable, Sequence
from operator import itemgetter

from sim_backend.timeline import Attenuate, Event, Switch, Tune
from sim_backend.trap import Frame, Trap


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
        self.trap.play(events)
        while self.trap.pmt_counts:
            self.pmt_counts.append(self.trap.pmt_counts.popleft()[1])
        while self.trap.frames:
            frame = self.trap.frames.popleft()
            for frame_listener in self.frame_listeners:
                frame_listener(frame)
