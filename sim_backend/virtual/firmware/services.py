"""What the communications CPU does for a kernel: the cache, I2C and the log."""

import logging
import struct

from sim_backend.virtual.cpu.memory import Abort
from sim_backend.virtual.firmware.library import formatted
from sim_backend.virtual.firmware.machine import Machine, Raise, Syscalls
from sim_backend.virtual.peripherals.i2c import BIT_MU

logger = logging.getLogger(__name__)

MAX_CACHE_BYTES = 32 << 20


class CacheCalls(Syscalls):
    def cache_get(self) -> None:
        self._spend(self._costs.firmware_call)
        key, _ = self._string(0)
        borrowed, row = self._machine.borrowed, self._crate.cache.get(key)
        header = borrowed.get(key)
        if header is None:
            elements = self._memory.allocate(row or b"")
            header = self._memory.allocate(struct.pack("<II", elements, len(row or b"") // 4))
        if row is not None:
            borrowed[key] = header
        self._cpu.give(header)

    def cache_put(self) -> None:
        self._spend(self._costs.firmware_call)
        key, position = self._string(0)
        if key in self._machine.borrowed:
            raise Raise("CacheError", "cannot put into a busy cache row")
        cache, row = self._crate.cache, self._memory.slice(self._cpu.argument(position), 4)
        if len(row) + sum(len(k) + len(v) for k, v in cache.items() if k != key) > MAX_CACHE_BYTES:
            raise Abort(f"the cache would hold more than {MAX_CACHE_BYTES} bytes")
        cache[key] = row


def return_borrowed_rows(machine: Machine) -> None:
    """A kernel may change a row of the cache in place."""
    for key, header in machine.borrowed.items():
        machine.crate.cache[key] = machine.cpu.memory.slice(header, 4)


class I2cCalls(Syscalls):
    def i2c_start(self) -> None:
        self._use_bus(2)
        self._crate.wiring.i2c.start()

    i2c_restart = i2c_stop = i2c_start

    def i2c_write(self) -> None:
        self._use_bus(9)
        self._cpu.give(self._crate.wiring.i2c.write(self._cpu.argument(1) & 0xFF))

    def i2c_read(self) -> None:
        self._use_bus(9)
        self._cpu.give(self._crate.wiring.i2c.read())

    def i2c_switch_select(self) -> None:
        self._use_bus(2 + 9 + 9 + 2)
        bus = self._crate.wiring.i2c
        bus.start()
        selected = bus.write(self._cpu.argument(1) << 1 & 0xFF)
        bus.write(self._cpu.argument(2) & 0xFF)
        bus.start()
        if not selected:
            raise Raise("I2CError", "I2C bus could not be accessed")

    def _use_bus(self, bits: int) -> None:
        if self._cpu.argument(0) != 0:
            raise Raise("I2CError", "I2C bus could not be accessed")
        self._spend(self._costs.firmware_call + bits * BIT_MU)


class LogCalls(Syscalls):
    def core_log(self) -> None:
        self._spend(self._costs.firmware_call)
        logger.info("Kernel: %s", formatted(self._cpu).rstrip("\n"))

    def rtio_log(self) -> None:
        text = formatted(self._cpu)
        self._spend(self._costs.library_call + -(-len(text) // 4) * self._costs.event)
        name, _, message = text.rstrip("\x1d\n").partition("\x1e")
        logger.info("RTIO log %s at %d mu: %s", name, self._memory.now_mu, message.strip())
