"""TTL outputs, and the inputs that see the mains or the PMT."""

from typing import Any

from sim_backend.drivers.core import Core
from sim_backend.timeline import PMT_GATE


class TTLOut:
    def __init__(
        self, dmgr: Any, channel: int, core_device: str = "core", name: str = "", **_: Any
    ) -> None:
        self.core: Core = dmgr.get(core_device)
        self.channel = channel
        self._name = name

    @property
    def _line(self) -> str | None:
        """What it is wired to, if anything."""
        return self.core.loader.lines.get(self._name)

    def output(self) -> None:
        """Simulated channels need no direction."""

    def set_o(self, o: bool) -> None:
        if (line := self._line) and line != PMT_GATE:
            self.core.switch(line, bool(o))

    def on(self) -> None:
        self.set_o(True)

    def off(self) -> None:
        self.set_o(False)

    def pulse_mu(self, duration: int) -> None:
        self.on()
        self.core.cursor.take_time_mu(duration)
        self.off()

    def pulse(self, duration: float) -> None:
        self.pulse_mu(round(duration / self.core.ref_period))


class TTLInOut(TTLOut):
    _watching_from_mu: int | None = None

    def input(self) -> None:
        """Simulated channels need no direction."""

    def count(self, up_to_timestamp_mu: int) -> int:
        """The CPU is infinitely fast, so the FIFO never overflows. The virtual core's does."""
        self.core.flush()
        self.core.wait_until_mu(up_to_timestamp_mu)
        counts, total = self.core.trap.pmt_counts, 0
        until_ns = self.core.timebase.ns(up_to_timestamp_mu)
        while self._line == PMT_GATE and counts and counts[0][0] <= until_ns:
            total += counts.popleft()[1]
        return total

    def _set_sensitivity(self, value: int) -> None:
        if self._line == PMT_GATE:
            self.core.switch(PMT_GATE, bool(value))

    def watch_stay_off(self) -> bool:
        self._watching_from_mu = self.core.cursor.now_mu
        self.core.wait_until_mu(self._watching_from_mu)
        return True

    def timestamp_mu(self, up_to_timestamp_mu: int) -> int:
        edge_mu = None
        if self._name == self.core.loader.mains and self._watching_from_mu is not None:
            edge_ns = self.core.trap.next_mains_edge(self.core.timebase.ns(self._watching_from_mu))
            edge_mu = edge_ns and self.core.timebase.mu(edge_ns)
        if edge_mu is None or edge_mu > up_to_timestamp_mu:
            self.core.wait_until_mu(up_to_timestamp_mu)
            return -1
        self._watching_from_mu = edge_mu + 1
        self.core.wait_until_mu(edge_mu)
        return edge_mu

    def watch_done(self) -> bool:
        quiet = self.timestamp_mu(self.core.cursor.now_mu) < 0
        self._watching_from_mu = None
        return quiet
