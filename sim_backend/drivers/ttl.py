"""TTL outputs, and the input that sees the mains."""

from typing import Any

from sim_backend.drivers.core import Core
from sim_backend.timeline import Switch


class TTLOut:
    """`line` is what the output is wired to, if anything."""

    def __init__(
        self, dmgr: Any, channel: int, core_device: str = "core", line: str | None = None, **_: Any
    ) -> None:
        self.core: Core = dmgr.get(core_device)
        self.channel = channel
        self._line = line

    def set_o(self, o: bool) -> None:
        if self._line and self._line != "ttl_mains":
            self.core.submit(Switch(self.core.cursor.now_mu, self._line, bool(o)))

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

    def watch_stay_off(self) -> bool:
        self._watching_from_mu = self.core.cursor.now_mu
        self.core.wait_until_mu(self._watching_from_mu)
        return True

    def timestamp_mu(self, up_to_timestamp_mu: int) -> int:
        edge_mu = None
        if self._line == "ttl_mains" and self._watching_from_mu is not None:
            edge_mu = self.core.trap.next_mains_edge(self._watching_from_mu)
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
