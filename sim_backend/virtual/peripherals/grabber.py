"""The Grabber: sums over regions of each camera frame. After ARTIQ's gateware/rtio/phy."""

from bisect import insort
from collections import deque
from operator import itemgetter

from sim_backend.trap import Frame
from sim_backend.virtual.peripherals.rtio import InputFifo, Phy

ENGINES = 16
_MASK = -1


class Grabber(Phy):
    """The second of its two channels: the mask of regions out, a sentinel and their sums in."""

    def __init__(self, res_width: int = 12, count_shift: int = 0) -> None:
        self.fifo: InputFifo = InputFifo()
        self.regions = _Regions(self)
        #: Time, the index of a coordinate or _MASK, and its value.
        self.changes: deque[tuple[int, int, int]] = deque()
        self._sentinel = 1 << min(31, 2 * res_width + 16 - count_shift)
        self._shift = count_shift
        self._coordinate_bits = (1 << res_width) - 1
        self._coordinates = [0] * (4 * ENGINES)
        self._mask = 0
        self._frames: deque[tuple[int, Frame]] = deque()

    def receive(self, time_mu: int, frame: Frame) -> None:
        """Expect a frame, whose last pixel comes at `time_mu`."""
        insort(self._frames, (time_mu, frame), key=itemgetter(0))

    def write(self, time_mu: int, address: int, data: int) -> None:
        self.changes.append((time_mu, _MASK, data))

    def settle(self, time_mu: int) -> None:
        while self._frames and self._frames[0][0] <= time_mu:
            arrival_mu, frame = self._frames.popleft()
            self._configure(arrival_mu)
            if self._mask:
                self._report(frame)
        self._configure(time_mu)

    def next_input(self) -> int | None:
        return self._frames[0][0] if self._frames else None

    def reset(self, time_mu: int) -> None:
        self._mask = 0

    def _configure(self, until_mu: int) -> None:
        while self.changes and self.changes[0][0] <= until_mu:
            _, index, value = self.changes.popleft()
            if index == _MASK:
                self._mask = value % (1 << ENGINES)
            else:
                self._coordinates[index] = value & self._coordinate_bits

    def _report(self, frame: Frame) -> None:
        # This channel's inputs carry no timestamps.
        self.fifo.push(0, self._sentinel)
        for engine in range(self._mask.bit_length()):
            if self._mask >> engine & 1:
                total = int(frame.roi_sum(*self._coordinates[4 * engine : 4 * engine + 4]))
                self.fifo.push(0, (total >> self._shift) % self._sentinel)


class _Regions(Phy):
    """The first channel: x0, y0, x1 and y1 of each engine."""

    def __init__(self, grabber: Grabber) -> None:
        self._grabber = grabber

    def write(self, time_mu: int, address: int, data: int) -> None:
        self._grabber.changes.append((time_mu, address % (4 * ENGINES), data))
