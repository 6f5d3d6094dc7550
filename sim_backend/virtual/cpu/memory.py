"""The kernel CPU's address space, shared between the emulator and Python."""

import ctypes
import mmap
import struct
from typing import Any

#: A Kasli's main memory. The firmware has its start, and the stack grows down from its end.
START, END = 0x40000000, 0x50000000
#: One `ret` for each firmware function. Python does the work when the CPU gets there.
STUBS, STUBS_END = START, START + 0x1000
#: The timeline cursor, a register of the RTIO core: high word at +0, low word at +8.
NOW = START + 0x1000
EXCEPTIONS = START + 0x2000
HEAP, HEAP_END = START + 0x3000, 0x45000000


class Abort(Exception):
    """The kernel did something after which a crate would panic or hang."""


class Memory:
    def __init__(self) -> None:
        self._map = mmap.mmap(-1, END - START)
        #: For the emulator. It is valid as long as this object lives.
        self.pointer = ctypes.addressof(ctypes.c_char.from_buffer(self._map))
        self._free = HEAP

    def read(self, address: int, size: int) -> bytes:
        offset = self._offset(address, size)
        return self._map[offset : offset + size]

    def write(self, address: int, data: bytes | bytearray) -> None:
        offset = self._offset(address, len(data))
        self._map[offset : offset + len(data)] = data

    def unpack(self, layout: str, address: int) -> tuple[Any, ...]:
        return struct.unpack_from(layout, self._map, self._offset(address, struct.calcsize(layout)))

    def pack(self, layout: str, address: int, *values: int) -> None:
        self.write(address, struct.pack(layout, *values))

    def word(self, address: int) -> int:
        return int(self.unpack("<I", address)[0])

    def slice(self, address: int, item_size: int = 1) -> bytes:
        """The contents of the pointer and length that are stored at `address`."""
        pointer, length = self.unpack("<II", address)
        return self.read(pointer, length * item_size)

    def c_string(self, address: int) -> bytes:
        offset = self._offset(address, 1)
        return self._map[offset : self._map.find(b"\0", offset)]

    def allocate(self, data: bytes) -> int:
        """Put data where it stays until the kernel ends."""
        address = self._free
        if address + len(data) > HEAP_END:
            raise Abort("the firmware is out of memory")
        self._free += len(data) + -len(data) % 8
        self.write(address, data)
        return address

    @property
    def now_mu(self) -> int:
        high, low = struct.unpack_from("<i4xI", self._map, NOW - START)
        return int(high << 32 | low)

    @now_mu.setter
    def now_mu(self, time_mu: int) -> None:
        self.pack("<i4xI", NOW, time_mu >> 32, time_mu & 0xFFFFFFFF)

    @staticmethod
    def _offset(address: int, size: int) -> int:
        if not size:
            return 0
        if not START <= address <= END - size:
            raise Abort(f"the kernel handed the firmware an invalid pointer, 0x{address:08x}")
        return address - START
