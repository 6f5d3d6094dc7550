"""A core device that runs kernels as Python, and passes their events to the trap."""

import time
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from artiq.experiment import RTIOUnderflow, set_time_manager

from sim_backend.timeline import Event, Switch, Timebase
from sim_backend.trap import Trap

_SLACK_MU = 125_000


class Cursor:
    """ARTIQ's time manager: what `now_mu`, `at_mu`, `delay` and `with parallel` act on."""

    def __init__(self, ref_period: float) -> None:
        self._ref_period = ref_period
        self.now_mu = 0
        #: For each open block: the start and the latest end of a parallel one, or None.
        self._blocks: list[list[int] | None] = [None]

    def get_time_mu(self) -> int:
        return self.now_mu

    def set_time_mu(self, time_mu: int) -> None:
        self.now_mu = int(time_mu)

    def take_time_mu(self, duration_mu: int) -> None:
        self.now_mu += int(duration_mu)
        self._end_statement()

    def take_time(self, duration: float) -> None:
        self.take_time_mu(round(duration / self._ref_period))

    def enter_sequential(self) -> None:
        self._blocks.append(None)

    def enter_parallel(self) -> None:
        self._blocks.append([self.now_mu, self.now_mu])

    def exit(self) -> None:
        block = self._blocks.pop()
        if block:
            self.now_mu = block[1]
        self._end_statement()

    def _end_statement(self) -> None:
        block = self._blocks[-1]
        if block:
            self.now_mu, block[1] = block[0], max(block[1], self.now_mu)


class Core:
    def __init__(self, dmgr: Any, ref_period: float, ref_multiplier: int = 8, **_: Any) -> None:
        self.core = self
        self.ref_period = ref_period
        self.ref_multiplier = ref_multiplier
        self.coarse_ref_period = ref_period * ref_multiplier
        self.cursor = Cursor(ref_period)
        self.timebase = Timebase(ref_period)
        self.counter_mu = 0
        #: Where events go instead of the trap, during a DMA recording.
        self.recording: list[Event] | None = None
        self.loader = dmgr.get("iontomo_trap")
        self._pending: list[Event] = []
        self._played_ns = 0
        self.in_kernel = False

    @property
    def trap(self) -> Trap:
        return self.loader.ions

    def run(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        body = function.artiq_embedded.function
        if self.in_kernel:
            return body(*args, **kwargs)
        set_time_manager(self.cursor)
        self.in_kernel = True
        try:
            return body(*args, **kwargs)
        finally:
            self.in_kernel = False
            self.flush()

    def precompile(self, function: Any, *args: Any, **kwargs: Any) -> Callable[[], Any]:
        return partial(function, *args, **kwargs)

    def close(self) -> None:
        """There is no connection to close."""

    def seconds_to_mu(self, seconds: float) -> np.int64:
        return np.int64(seconds // self.ref_period)

    def mu_to_seconds(self, mu: int) -> float:
        return mu * self.ref_period

    def get_rtio_counter_mu(self) -> int:
        return self.counter_mu

    def wait_until_mu(self, cursor_mu: int) -> None:
        elapsed_mu = int(cursor_mu) - self.counter_mu
        if elapsed_mu > 0:
            self.counter_mu += elapsed_mu
            if self.trap.profile.pace:
                time.sleep(elapsed_mu * self.ref_period * self.trap.profile.pace)

    def reset(self) -> None:
        """Drop the events and inputs in the queues. What the ions have seen cannot be dropped."""
        now_ns = self.timebase.ns(self.counter_mu)
        self._pending = [event for event in self._pending if event.time_mu <= now_ns]
        self.flush()
        self.wait_until_mu(self.timebase.mu(self._played_ns))
        self.trap.pmt_counts.clear()
        self.trap.frames.clear()
        self.cursor.now_mu = self.counter_mu + _SLACK_MU

    def break_realtime(self) -> None:
        self.cursor.now_mu = max(self.cursor.now_mu, self.counter_mu + _SLACK_MU)

    def submit(self, event: Event) -> None:
        if self.recording is not None:
            self.recording.append(event)
            return
        self._require_slack(event.time_mu)
        self._pending.append(event)

    def switch(self, line: str, on: bool) -> None:
        self.submit(Switch(self.timebase.ns(self.cursor.now_mu), line, on))

    def play(self, events: tuple[Event, ...], offset_mu: int) -> None:
        """Pass sorted events to the trap, after those submitted before."""
        if self._pending:
            self.flush()
        if events:
            offset_ns = self.timebase.ns(offset_mu)
            self._require_slack(offset_ns + events[0].time_mu)
            self.loader.play(events, offset_ns)
            self._played_ns = offset_ns + events[-1].time_mu

    def flush(self) -> None:
        events, self._pending = in_time_order(self._pending), []
        if events:
            self.loader.play(events, 0)
            self._played_ns = events[-1].time_mu

    def _require_slack(self, time_ns: int) -> None:
        slack_ns = time_ns - max(self.timebase.ns(self.counter_mu), self._played_ns)
        if slack_ns < 0:
            raise RTIOUnderflow(f"RTIO underflow at {time_ns} ns, slack {slack_ns} ns")


def in_time_order(events: list[Event]) -> tuple[Event, ...]:
    return tuple(sorted(events, key=attrgetter("time_mu")))
