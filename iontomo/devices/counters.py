"""The kernel's TTL inputs: the PMT, in its two forms, and the mains trigger."""

from typing import TYPE_CHECKING, Any

from artiq.experiment import RTIOOverflow, at_mu, kernel, now_mu

if TYPE_CHECKING:
    int32 = int
    int64 = int
else:
    from numpy import int32, int64

#: How long after its due time an input may still arrive. It covers several mains cycles.
TIMEOUT_MU = 100_000_000
_PROBE_MU = 50_000


class CounterTimeout(Exception):
    """The edge counter did not answer."""


class PhotonsLost(Exception):
    """The FIFO of the PMT's input overflowed."""


class MainsTimeout(Exception):
    """No edge came from the mains trigger."""


class EdgeCounting:
    """The gateware counts, and sends one word for each gate."""

    kernel_invariants = {"core", "counter"}  # noqa: RUF012

    def __init__(self, counter: Any) -> None:
        self.core = counter.core
        self.counter = counter

    @kernel
    def set_up(self) -> None:
        pass

    @kernel
    def gate(self, on: bool) -> None:
        self.counter.set_config(on, False, not on, on)

    @kernel
    def count(self) -> int32:
        time_mu, count = self.counter.fetch_timestamped_count(now_mu() + TIMEOUT_MU)
        if time_mu < 0:
            raise CounterTimeout()
        return count

    @kernel
    def answers(self) -> bool:
        """Whether RTIO heeds the CPU: a read of an empty FIFO must last until its timeout."""
        timeout_mu = self.core.get_rtio_counter_mu() + _PROBE_MU
        self.counter.fetch_timestamped_count(timeout_mu)
        return self.core.get_rtio_counter_mu() >= timeout_mu


class GateCounting:
    """Each photon is a word in a FIFO of 64, so the CPU must read them while the gate is open."""

    kernel_invariants = {"core", "ttl"}  # noqa: RUF012

    def __init__(self, ttl: Any) -> None:
        self.core = ttl.core
        self.ttl = ttl

    @kernel
    def set_up(self) -> None:
        self.core.break_realtime()
        self.ttl.input()

    @kernel
    def gate(self, on: bool) -> None:
        # `gate_rising_mu` would submit its closing edge ahead of the light's, and cost a lane.
        self.ttl._set_sensitivity(1 if on else 0)

    @kernel
    def count(self) -> int32:
        photons = -1
        try:  # noqa: SIM105
            photons = self.ttl.count(now_mu())
        except RTIOOverflow:
            pass
        if photons < 0:  # of nested exceptions, the host would raise the first
            raise PhotonsLost()
        return photons

    @kernel
    def answers(self) -> bool:
        timeout_mu = self.core.get_rtio_counter_mu() + _PROBE_MU
        self.ttl.timestamp_mu(timeout_mu)
        return self.core.get_rtio_counter_mu() >= timeout_mu


class MainsTrigger:
    """Starts each shot at the same phase of the mains."""

    kernel_invariants = {"core", "ttl"}  # noqa: RUF012

    def __init__(self, ttl: Any) -> None:
        self.core = ttl.core
        self.ttl = ttl
        self.delay_mu = int64(0)

    @kernel
    def set_up(self, delay: int64) -> None:
        self.delay_mu = delay
        self.core.break_realtime()
        self.ttl.input()

    @kernel
    def wait(self) -> None:
        """Move the cursor to the next edge.

        A gate of fixed length would outlast the shot, so this one closes once the edge has come.
        """
        self.core.break_realtime()
        self.ttl.watch_stay_off()
        edge_mu = self.ttl.timestamp_mu(now_mu() + TIMEOUT_MU)
        self.core.break_realtime()
        self.ttl.watch_done()
        if edge_mu < 0:
            raise MainsTimeout()
        at_mu(edge_mu + self.delay_mu)


class NoTrigger:
    def __init__(self, core: Any) -> None:
        self.core = core

    @kernel
    def set_up(self, delay: int64) -> None:
        pass

    @kernel
    def wait(self) -> None:
        pass
