"""TTL outputs and inputs, the clock generator and the edge counter."""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from typing import Protocol

from sim_backend.timeline import PMT_GATE
from sim_backend.virtual.peripherals.apparatus import Apparatus
from sim_backend.virtual.peripherals.rtio import COARSE_MU, LATENCY_MU, InputFifo, Phy

#: Through an output's serialiser, a short cable and an input's deserialiser.
CABLE_MU = 40

_RISING, _FALLING, _SEND, _ZERO = 1, 2, 4, 8
_LEVEL, _OUTPUT_ENABLE, _SENSITIVITY, _SAMPLE = range(4)
_COUNTER_MAX = 2**31 - 1

Edge = tuple[int, bool]


class Signal(Protocol):
    """What is plugged into an input."""

    def level(self, time_mu: int) -> bool: ...

    def next_edge(self, after_mu: int) -> Edge | None: ...


class Cable:
    """Carries an output to an input. Unless it is driven, it is an open input and reads low."""

    def __init__(self) -> None:
        self._edges: list[Edge] = [(-1, False)]

    def drive(self, time_mu: int, level: bool) -> None:
        self._edges.append((time_mu + CABLE_MU, level))

    def level(self, time_mu: int) -> bool:
        return self._edges[bisect_right(self._edges, (time_mu, True)) - 1][1]

    def next_edge(self, after_mu: int) -> Edge | None:
        index = bisect_right(self._edges, (after_mu, True))
        return self._edges[index] if index < len(self._edges) else None

    def forget(self, before_mu: int) -> None:
        del self._edges[: bisect_right(self._edges, (before_mu, True)) - 1]


class Mains:
    """A short pulse in every mains cycle."""

    def __init__(self, apparatus: Apparatus) -> None:
        self._trap, self._timebase = apparatus.trap, apparatus.timebase

    def level(self, time_mu: int) -> bool:
        return False

    def next_edge(self, after_mu: int) -> Edge | None:
        time_ns = self._trap.next_mains_edge(self._timebase.ns(after_mu))
        return None if time_ns is None else (max(self._timebase.mu(time_ns), after_mu + 1), True)


class TtlOut(Phy):
    def __init__(self) -> None:
        self.listeners: list[Callable[[int, bool], None]] = []
        self._level = False

    def write(self, time_mu: int, address: int, data: int) -> None:
        level = bool(data & 1)
        if level != self._level:
            self._level = level
            for listener in self.listeners:
                listener(time_mu, level)


class TtlInOut(TtlOut):
    """Its pin is an input until the output is enabled."""

    def __init__(self) -> None:
        super().__init__()
        self.fifo: InputFifo = InputFifo()
        self.signal: Signal = Cable()
        self._wanted = self._enabled = False
        self._sensitivity = 0
        self._seen_mu = -1
        self._changes: deque[tuple[int, int, bool]] = deque()

    def write(self, time_mu: int, address: int, data: int) -> None:
        address &= 3
        if address in (_SENSITIVITY, _SAMPLE):
            self._changes.append((time_mu & -COARSE_MU, data & 3, address == _SAMPLE))
            return
        if address == _LEVEL:
            self._wanted = bool(data & 1)
        else:
            self._enabled = bool(data & 1)
        super().write(time_mu, _LEVEL, self._wanted and self._enabled)

    def settle(self, time_mu: int) -> None:
        while self._changes:
            change_mu, sensitivity, sample = self._changes.popleft()
            self._watch(change_mu - 1)
            self._sensitivity = sensitivity
            if sample:
                self.fifo.push(change_mu + LATENCY_MU, self.signal.level(change_mu))
        self._watch(time_mu)

    def _watch(self, until_mu: int) -> None:
        if self._sensitivity:
            for time_mu, level in _edges(self.signal, self._seen_mu, until_mu, self._sensitivity):
                self.fifo.push(time_mu + LATENCY_MU, level)
                if self.fifo.overflowed:
                    break
        self._seen_mu = until_mu

    def next_input(self) -> int | None:
        if not self._sensitivity or (isinstance(self.signal, Mains) and self._sensitivity == 2):
            return None
        edge = self.signal.next_edge(self._seen_mu)
        return edge[0] if edge else None

    def reset(self, time_mu: int) -> None:
        self._sensitivity = 0


class ClockGenerator(Phy):
    """A square wave from the top bit of an accumulator. It starts at a rising edge."""

    def __init__(self, width: int) -> None:
        self._half_turn = 1 << width - 1
        self._settings = [(-1, 0)]

    def write(self, time_mu: int, address: int, data: int) -> None:
        self._settings.append(((time_mu & -COARSE_MU) + CABLE_MU, data % (2 * self._half_turn)))

    def reset(self, time_mu: int) -> None:
        self.write(time_mu, 0, 0)

    def forget(self, before_mu: int) -> None:
        del self._settings[: self._in_force(before_mu)]

    def level(self, time_mu: int) -> bool:
        start_mu, step = self._settings[self._in_force(time_mu)]
        return step > 0 and (time_mu - start_mu) // COARSE_MU * step // self._half_turn % 2 == 0

    def next_edge(self, after_mu: int) -> Edge | None:
        while True:
            index = self._in_force(after_mu)
            start_mu, step = self._settings[index]
            times = [time_mu for time_mu, _ in self._settings[index + 1 : index + 2]]
            if step:
                half_turns = (after_mu - start_mu) // COARSE_MU * step // self._half_turn + 1
                times.append(start_mu - (-half_turns * self._half_turn // step) * COARSE_MU)
            if not times:
                return None
            if self.level(min(times)) != self.level(after_mu):
                return min(times), not self.level(after_mu)
            after_mu = min(times)

    def _in_force(self, time_mu: int) -> int:
        return bisect_right(self._settings, time_mu, key=lambda setting: setting[0]) - 1


class EdgeCounter(Phy):
    """Counts the edges of a signal."""

    replaces = False

    def __init__(self) -> None:
        self.fifo: InputFifo = InputFifo()
        self.signal: Signal = Cable()
        self._count = self._config = 0
        self._seen_mu = -1
        self._changes: deque[tuple[int, int]] = deque()

    def write(self, time_mu: int, address: int, data: int) -> None:
        self._changes.append((time_mu, data))

    def settle(self, time_mu: int) -> None:
        while self._changes:
            change_mu, config = self._changes.popleft()
            self._count += self._edges_until(change_mu, closing=True)
            self._config = config
            if config & _SEND:
                self.fifo.push(
                    (change_mu & -COARSE_MU) + LATENCY_MU, min(self._count, _COUNTER_MAX)
                )
            if config & _ZERO:
                self._count = 0
        self._count += self._edges_until(time_mu, closing=False)

    def _edges_until(self, time_mu: int, closing: bool) -> int:
        seen_mu, self._seen_mu = self._seen_mu, time_mu
        if not self._config & (_RISING | _FALLING):
            return 0
        return sum(1 for _ in _edges(self.signal, seen_mu, time_mu, self._config))

    def reset(self, time_mu: int) -> None:
        self.write(time_mu, 0, _ZERO)


class PhotonCounter(EdgeCounter):
    """The edge counter behind the PMT. The trap gives a total for each gate, not single photons."""

    def __init__(self, apparatus: Apparatus) -> None:
        super().__init__()
        self._apparatus = apparatus
        self._open = False

    def write(self, time_mu: int, address: int, data: int) -> None:
        super().write(time_mu, address, data)
        if self._open:
            self._apparatus.switch(PMT_GATE, time_mu, False)
        self._open = bool(data & (_RISING | _FALLING))
        if self._open:
            self._apparatus.switch(PMT_GATE, time_mu, True)

    def _edges_until(self, time_mu: int, closing: bool) -> int:
        edges_a_photon = (self._config & (_RISING | _FALLING)).bit_count()
        if not (closing and edges_a_photon):
            return 0
        return edges_a_photon * self._apparatus.pmt_counts.popleft()


class PhotonInput(TtlInOut):
    """A TTL input behind the PMT, with a word in its FIFO for each photon.

    The trap gives a total as a gate closes, and the photons are spread evenly over that gate.
    """

    foresees = True

    def __init__(self, apparatus: Apparatus) -> None:
        super().__init__()
        self._apparatus = apparatus
        self._opened_mu: int | None = None
        self._gates: deque[tuple[int, int]] = deque()
        self._photons: deque[int] = deque()

    def write(self, time_mu: int, address: int, data: int) -> None:
        if address & 3 != _SENSITIVITY or bool(data & 3) == (self._opened_mu is not None):
            return
        self._apparatus.switch(PMT_GATE, time_mu, self._opened_mu is None)
        if self._opened_mu is not None:
            self._gates.append((self._opened_mu, time_mu))
        self._opened_mu = time_mu if data & 3 else None

    def settle(self, time_mu: int) -> None:
        while self._gates and self._apparatus.pmt_counts:
            (start_mu, end_mu), count = self._gates.popleft(), self._apparatus.pmt_counts.popleft()
            count *= end_mu > start_mu  # a reset has dropped this gate
            step_mu = (end_mu - start_mu) / max(count, 1)
            self._photons += (start_mu + int((n + 0.5) * step_mu) for n in range(count))

    def arrive(self, time_mu: int) -> None:
        while self._photons and self._photons[0] <= time_mu:
            self.fifo.push(self._photons.popleft() + LATENCY_MU, 1)

    def next_input(self) -> int | None:
        return self._photons[0] if self._photons else None

    def reset(self, time_mu: int) -> None:
        self.write(time_mu, _SENSITIVITY, 0)
        self._gates = deque((time_mu, time_mu) for _ in self._gates)
        self._photons.clear()


def _edges(signal: Signal, after_mu: int, until_mu: int, sensitivity: int) -> Iterator[Edge]:
    while (edge := signal.next_edge(after_mu)) and edge[0] <= until_mu:
        after_mu, level = edge
        if sensitivity & (_RISING if level else _FALLING):
            yield edge
