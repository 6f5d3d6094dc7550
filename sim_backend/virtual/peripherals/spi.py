"""The RTIO SPI master, one transfer at a time. After ARTIQ's gateware/rtio/phy/spi2.py."""

from typing import Protocol

from sim_backend.virtual.peripherals.rtio import COARSE_MU, Busy, InputFifo, Phy

_OFFLINE, _END, _INPUT = 1, 2, 4
_CS_POLARITY, _CLK_POLARITY, _CLK_PHASE, _LSB_FIRST = 8, 16, 32, 64
#: What a slave must agree with to understand a transfer.
MODE_BITS = _OFFLINE | _CS_POLARITY | _CLK_POLARITY | _CLK_PHASE | _LSB_FIRST
#: Chip selects active high, data sampled on the rising edge, most significant bit first.
URUKUL_MODE = _CS_POLARITY


class Slave(Protocol):
    def transfer(self, time_mu: int, select: int, word: int, length: int, end: bool) -> int:
        """Exchange `length` bits. With `end`, the chip select is then released."""


class SpiMaster(Phy):
    replaces = False

    def __init__(self) -> None:
        self.fifo: InputFifo = InputFifo(depth=4)
        self.slave: Slave | None = None
        self._config = _OFFLINE | _END
        #: When the transfer in progress is over, and its data.
        self._done_mu: int | None = None
        self._data = 0
        self._writable_mu = 0

    def write(self, time_mu: int, address: int, data: int) -> None:
        if time_mu < self._writable_mu:
            raise Busy
        if self._done_mu is not None:
            self.settle(time_mu)
        if address & 1:
            self._config = data
            return
        config, self._data = self._config, data
        length, divider = (config >> 8 & 31) + 1, (config >> 16 & 255) + 2
        # Releasing the chip select takes one more SPI clock, and going idle one more cycle.
        ends = bool(config & _END)
        self._done_mu = (time_mu & -COARSE_MU) + (length + ends) * divider * COARSE_MU
        self._writable_mu = self._done_mu + ends * COARSE_MU

    def settle(self, time_mu: int) -> None:
        done_mu, config = self._done_mu, self._config
        if done_mu is None or time_mu < done_mu:
            return
        self._done_mu = None
        length = (config >> 8 & 31) + 1
        received = 0
        if self.slave and config & MODE_BITS == URUKUL_MODE:
            word = self._data >> 32 - length
            received = self.slave.transfer(done_mu, config >> 24, word, length, bool(config & _END))
        if config & _INPUT:
            self.fifo.push(0, (self._data << length | received) & 0xFFFFFFFF)

    def next_input(self) -> int | None:
        return self._done_mu
