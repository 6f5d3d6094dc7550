"""The RTIO core: output lanes, their errors, and input FIFOs. After ARTIQ's gateware/rtio.

The CPU's clock is the RTIO counter. Whether an event is accepted is decided when it is submitted.
What it does is worked out later, in bulk, when the CPU asks for an input or enough has piled up.
Nothing is lost by that, because no accepted event can come before the clock.
"""

import logging
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Callable, Collection, Sequence

logger = logging.getLogger(__name__)

COARSE_MU = 8
LANE_DEPTH = 128
#: An event must lie more than this many coarse cycles ahead of the counter.
UNDERFLOW_CYCLES = 12
#: Events reach the pins this long after their timestamp, so inputs are stamped this much later.
LATENCY_MU = 80
#: The errors that raise no exception, with their bits in the session protocol.
ASYNC_ERRORS = {"collision": 1, "busy error": 2, "sequence error": 4}
#: A channel's number has its DRTIO destination from this bit on. The master's is 0.
DESTINATION_BIT = 16
#: How often the master asks each satellite for an error (firmware/runtime/rtio_mgt.rs).
SURVEY_MU = 200_000_000
#: A satellite names one kind of error at each survey, the first of these that it has.
_SURVEY_ORDER = ("sequence error", "collision", "busy error")

_BACKLOG = 4096
_LOGGED_PER_CHANNEL = 10

#: Timestamp, channel, address, data.
Output = tuple[int, int, int, int]
#: Coarse time, channel, sequence number, timestamp, address, data.
_Queued = tuple[int, int, int, int, int, int]


class Underflow(Exception):
    """The event with this index came too late. Those before it were accepted."""

    def __init__(self, index: int, slack_mu: int) -> None:
        self.index = index
        self.slack_mu = slack_mu


class Overflow(Exception):
    """An input FIFO has lost an event."""


class Deadlock(Exception):
    """A read without a timeout that nothing can ever answer."""


class Busy(Exception):
    """A PHY was in no state to take an event."""


class InputFifo:
    """Like the lanes, it holds one word more than its depth, in its output register."""

    def __init__(self, depth: int = 64) -> None:
        self.capacity = depth + 1
        self.words: deque[tuple[int, int]] = deque()
        self.overflowed = False

    def push(self, time_mu: int, data: int) -> None:
        if len(self.words) < self.capacity:
            self.words.append((time_mu, data))
        else:
            self.overflowed = True

    def clear(self) -> None:
        self.words.clear()
        self.overflowed = False


class Phy:
    """What stands behind an RTIO channel. This one takes every event and does nothing."""

    #: Whether a later event may replace one with the same timestamp and address.
    replaces = True
    fifo: InputFifo | None = None
    #: Other channels whose events can lead to an input here.
    causes: Collection[int] = ()
    #: Its inputs are known only once its next gate has closed, so a read looks that far ahead.
    foresees = False

    def write(self, time_mu: int, address: int, data: int) -> None:
        """Take an output event. They come in the order of time."""

    def settle(self, time_mu: int) -> None:
        """Catch up with the clock. All events up to `time_mu` have been written."""

    def arrive(self, time_mu: int) -> None:
        """Put into the FIFO what was foreseen, up to `time_mu`."""

    def next_input(self) -> int | None:
        """When an input may come even if no further event is written."""
        return None

    def reset(self, time_mu: int) -> None:
        """Do what `core.reset()` does to this PHY."""


class Rtio:
    def __init__(self, lanes: int = 8) -> None:
        self.clock_mu = 0
        self.phys: dict[int, Phy] = {}
        self.names: dict[int, str] = {}
        #: Called in this order whenever time has passed.
        self.settlers: list[Callable[[int], None]] = []
        self.errors: Counter[tuple[str, int]] = Counter()
        self.submitted = 0
        #: Everything up to this time has happened.
        self.settled_mu = -1
        self._flags = 0
        #: For each (destination, error) that a satellite holds, since when.
        self._unsurveyed: dict[tuple[int, str], int] = {}
        self._surveyed_mu = 0
        self._logged: Counter[tuple[str, int]] = Counter()
        self._lanes = [deque([0], maxlen=LANE_DEPTH + 1) for _ in range(lanes)]
        self._lane = 0
        self._queued: list[_Queued] = []

    def describe(self, channel: int) -> str:
        return f"0x{channel:04x}:{self.names.get(channel, 'unknown')}"

    def submit(self, events: Sequence[Output], offset_mu: int, cost_mu: int) -> tuple[int, int]:
        """Write events to the lanes, one every `cost_mu`. Returns the least slack and its index."""
        clock, number, current = self.clock_mu, self.submitted, self._lane
        lanes, queue = self._lanes, self._queued.append
        lane = lanes[current]
        least, least_index, first = 1 << 63, 0, number
        try:
            for time_mu, channel, address, data in events:
                time_mu += offset_mu
                clock += cost_mu
                coarse = time_mu >> 3
                if coarse <= (clock >> 3) + UNDERFLOW_CYCLES:
                    self.errors["underflow", channel] += 1
                    raise Underflow(number - first, time_mu - clock)
                if time_mu - clock < least:
                    least, least_index = time_mu - clock, number - first
                number += 1
                if coarse <= lane[-1]:
                    following = (current + 1) % len(lanes)
                    if coarse <= lanes[following][-1]:
                        self._report("sequence error", channel, time_mu)
                        continue
                    current, lane = following, lanes[following]
                lane.append(coarse)
                queue((coarse, channel, number, time_mu, address, data))
                # A lane remembers as many events as it holds: it is full until the oldest is due.
                if lane[0] << 3 > clock:
                    clock = lane[0] << 3
        finally:
            self.clock_mu, self.submitted, self._lane = clock, number, current
        if len(self._queued) > _BACKLOG:
            self.catch_up()
        return least, least_index

    def read(self, channel: int, timeout_mu: int | None) -> tuple[int, int] | None:
        """Wait for an input's timestamp and data. None means that the timeout came first."""
        phy = self.phys.get(channel) or Phy()
        fifo = phy.fifo or InputFifo()
        while True:
            self.catch_up()
            if phy.foresees and phy.next_input() is None:
                own = [event[3] for event in self._queued if event[1] == channel]
                self._advance(max((t for t in own if t <= (timeout_mu or t)), default=0))
            phy.arrive(self.clock_mu - LATENCY_MU)
            if fifo.overflowed:
                fifo.overflowed = False
                self.errors["input overflow", channel] += 1
                raise Overflow
            if fifo.words:
                return fifo.words.popleft()
            if timeout_mu is not None and self.clock_mu >= timeout_mu:
                return None
            causes = {channel, *phy.causes}
            written = next((event[3] for event in self._queued if event[1] in causes), None)
            chances = [t + LATENCY_MU for t in (written, phy.next_input()) if t is not None]
            if timeout_mu is not None:
                chances.append(timeout_mu)
            if not chances:
                raise Deadlock
            self.clock_mu = max(self.clock_mu + 1, min(chances))

    def catch_up(self) -> None:
        self._advance(self.clock_mu - LATENCY_MU)

    def run_out(self, limit_mu: int) -> None:
        """Let the queued events happen, but wait no longer than `limit_mu` for them."""
        if self._queued:
            end_mu = max(self._queued)[3] + LATENCY_MU
            self.clock_mu = max(self.clock_mu, min(end_mu, self.clock_mu + limit_mu))
        self.catch_up()

    def reset(self) -> None:
        """Drop what is queued, outputs and inputs. Output levels and DDSs stay as they are."""
        self._advance(self.clock_mu)
        self._queued.clear()
        self._lane = 0
        for lane in self._lanes:
            lane.clear()
            lane.append(0)
        for phy in self.phys.values():
            phy.reset(self.settled_mu + 1)
            if phy.fifo:
                phy.fifo.clear()

    def take_error_flags(self) -> int:
        """The errors that the master has learnt of since the last call, at a kernel's end."""
        self.catch_up()
        self._survey()
        flags, self._flags = self._flags, 0
        self._logged.clear()
        return flags

    def _survey(self) -> None:
        """Ask the satellites, at each time that was due since the last call."""
        held = self._unsurveyed
        while held:
            survey_mu = (max(self._surveyed_mu, min(held.values())) // SURVEY_MU + 1) * SURVEY_MU
            if survey_mu > self.clock_mu:
                return
            self._surveyed_mu = survey_mu
            for destination in {destination for destination, _ in held}:
                due = [
                    e for e in _SURVEY_ORDER if held.get((destination, e), survey_mu) < survey_mu
                ]
                for error in due[:1]:
                    del held[destination, error]
                    self._flags |= ASYNC_ERRORS[error]

    def _advance(self, time_mu: int) -> None:
        time_mu |= COARSE_MU - 1
        queued = self._queued
        queued.sort()
        if time_mu <= self.settled_mu:
            return
        count = bisect_left(queued, ((time_mu >> 3) + 1,))
        due = queued[:count]
        del queued[:count]
        self.settled_mu = time_mu
        self._execute(due)
        for settle in self.settlers:
            settle(time_mu)

    def _execute(self, due: list[_Queued]) -> None:
        phys = self.phys
        collided = False
        for event, following in zip(due, [*due[1:], (-1,) * 6], strict=False):
            coarse, channel, _, time_mu, address, data = event
            phy = phys.get(channel) or self._unknown(channel)
            if following[0] == coarse and following[1] == channel:
                collided |= not phy.replaces or following[3:5] != (time_mu, address)
            elif collided:
                collided = False
                self._report("collision", channel, time_mu)
            else:
                try:
                    phy.write(time_mu, address, data)
                except Busy:
                    self._report("busy error", channel, time_mu)

    def _unknown(self, channel: int) -> Phy:
        logger.warning("Nothing is modelled behind RTIO channel %s", self.describe(channel))
        return self.phys.setdefault(channel, Phy())

    def _report(self, error: str, channel: int, time_mu: int) -> None:
        if destination := channel >> DESTINATION_BIT:
            self._survey()
            self._unsurveyed.setdefault((destination, error), time_mu)
        else:
            self._flags |= ASYNC_ERRORS[error]
        self.errors[error, channel] += 1
        self._logged[error, channel] += 1
        if self._logged[error, channel] <= _LOGGED_PER_CHANNEL:
            where = self.describe(channel)
            logger.error("RTIO %s involving channel %s, at %d mu", error, where, time_mu)
