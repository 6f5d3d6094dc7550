"""Kernel exceptions, nested ones included. After the firmware's ksupport/eh_artiq.rs."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

from sim_backend.virtual.cpu.emulator import A1, RA, SP, Cpu
from sim_backend.virtual.cpu.memory import EXCEPTIONS, Abort
from sim_backend.virtual.cpu.unwind import Unwinder
from sim_backend.virtual.link import sized

#: For each major version of ARTIQ, the exceptions whose numbers the host and the firmware share.
BUILT_IN = {
    8: (
        *("RuntimeError", "RTIOUnderflow", "RTIOOverflow", "RTIODestinationUnreachable"),
        *("DMAError", "I2CError", "CacheError", "SPIError", "ZeroDivisionError", "IndexError"),
        *("UnwrapNoneError", "SubkernelError"),
    ),
    9: (
        *("RTIOUnderflow", "RTIOOverflow", "RTIODestinationUnreachable", "DMAError", "I2CError"),
        *("CacheError", "SPIError", "SubkernelError", "AssertionError", "AttributeError"),
        *("IndexError", "IOError", "KeyError", "NotImplementedError", "OverflowError"),
        *("RuntimeError", "TimeoutError", "TypeError", "ValueError", "ZeroDivisionError"),
        *("LinAlgError", "UnwrapNoneError", "CXPError"),
    ),
}

#: Id, file, line, column, function, message and three parameters. Strings are pointer and length.
_LAYOUT = struct.Struct("<I II II II II 4x qqq")
#: With this length, the pointer is the key of a string that only the host has.
_ON_HOST = 0xFFFFFFFF
_MAX_IN_FLIGHT = 10
_MAX_BACKTRACE = 128


class Uncaught(Exception):
    """An exception has left the kernel."""


@dataclass
class _InFlight:
    address: int
    backtrace_start: int
    backtrace_end: int = 0
    stack_pointer: int = 0


class Exceptions:
    def __init__(self, cpu: Cpu, unwinder: Unwinder, artiq_version: int) -> None:
        self.names = BUILT_IN[artiq_version]
        self._cpu, self._unwinder = cpu, unwinder
        self._stack: list[_InFlight] = []
        self._backtrace: list[tuple[int, int]] = []
        self._strings: dict[str, tuple[int, int]] = {}

    def raise_from_kernel(self) -> None:
        address = self._cpu.argument(0)
        again = next((e for e in self._stack if e.address == address), None)
        if again:
            self._stack.remove(again)
            self._stack.append(again)
        else:
            self._push(self._cpu.memory.read(address, _LAYOUT.size))
        self.resume()

    def raise_from_host(self, message: bytes) -> None:
        """Raise what an RPC raised. `message` is the body of the host's RPCException."""
        name, text, *parameters, file, line, column, function = struct.unpack("<IIqqqIIII", message)
        place = (file, _ON_HOST, line, column, function, _ON_HOST)
        self._push(_LAYOUT.pack(name, *place, text, _ON_HOST, *parameters))
        self.resume()

    def raise_from_firmware(self, name: str, message: str, *parameters: int) -> None:
        self._push(self._built_in(name, message, *parameters))
        self.resume()

    def resume(self) -> None:
        """Make the firmware function in progress return into the nearest handler."""
        if not self._stack:
            raise Abort("the kernel resumed an exception that was never raised")
        exception = self._stack[-1]
        exception_id = self._cpu.memory.word(exception.address)
        for frame in self._unwinder.frames():
            if len(self._backtrace) < _MAX_BACKTRACE:
                self._backtrace.append((frame.offset, frame.registers[SP]))
                exception.stack_pointer = frame.registers[SP]
                exception.backtrace_end = len(self._backtrace)
            if pad := self._unwinder.landing_pad(frame, exception_id):
                for register, value in {**frame.registers, RA: pad, A1: exception.address}.items():
                    self._cpu.set(register, value)
                return
        raise Uncaught

    def end_catch(self) -> None:
        """Forget the exception that was handled, and those that it replaced on its way out."""
        if not self._stack:
            raise Abort("the kernel ended a handler with no exception in flight")
        handled = self._stack.pop()
        while self._stack and self._stack[-1].stack_pointer < handled.stack_pointer:
            self._stack.pop()
        del self._backtrace[self._stack[-1].backtrace_end if self._stack else 0 :]

    def abort(self, message: str, in_call: bool) -> None:
        """Replace whatever is in flight with an error that the kernel gets no chance to catch."""
        frames = islice(self._unwinder.frames(), _MAX_BACKTRACE if in_call else 0)
        self._stack.clear()
        self._backtrace.clear()
        self._push(self._built_in("RuntimeError", message.replace("{", "{{").replace("}", "}}")))
        self._backtrace += [(frame.offset, frame.registers[SP]) for frame in frames]
        self._stack[0].backtrace_end = len(self._backtrace)

    def report(self, describe_channel: Callable[[int], str]) -> bytes:
        """The body of a KernelException message, up to its flags of asynchronous errors."""
        out = bytearray(struct.pack("<I", len(self._stack)))
        for exception in self._stack:
            fields = self._cpu.memory.unpack(_LAYOUT.format, exception.address)
            channel = describe_channel(fields[9] & 0xFFFFFFFF).encode()
            out += struct.pack("<I", fields[0])
            out += self._string(fields[7], fields[8], channel)
            out += struct.pack("<qqq", *fields[9:])
            out += self._string(*fields[1:3]) + struct.pack("<II", *fields[3:5])
            out += self._string(*fields[5:7])
        for e in self._stack:
            out += struct.pack("<III", e.stack_pointer, e.backtrace_start, e.backtrace_end)
        out += struct.pack("<I", len(self._backtrace))
        for entry in self._backtrace:
            out += struct.pack("<II", *entry)
        return bytes(out)

    def _string(self, pointer: int, length: int, channel: bytes = b"") -> bytes:
        if length == _ON_HOST:
            return struct.pack("<II", length, pointer)
        text = self._cpu.memory.read(pointer, length)
        return sized(text.replace(b"{rtio_channel_info:0}", channel))

    def _push(self, exception: bytes) -> None:
        if len(self._stack) == _MAX_IN_FLIGHT:
            raise Abort("too many nested exceptions")
        slots = {EXCEPTIONS + _LAYOUT.size * slot for slot in range(_MAX_IN_FLIGHT)}
        address = min(slots - {in_flight.address for in_flight in self._stack})
        self._cpu.memory.write(address, exception)
        self._stack.append(_InFlight(address, len(self._backtrace)))

    def _built_in(self, name: str, message: str, *parameters: int) -> bytes:
        place = (*self._intern("<virtual core>"), 0, 0xFFFFFFFF, *self._intern("(firmware)"))
        padded = (*parameters, 0, 0, 0)[:3]
        return _LAYOUT.pack(self.names.index(name), *place, *self._intern(message), *padded)

    def _intern(self, text: str) -> tuple[int, int]:
        if text not in self._strings:
            data = text.encode()
            self._strings[text] = self._cpu.memory.allocate(data), len(data)
        return self._strings[text]
