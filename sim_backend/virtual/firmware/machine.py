"""What every firmware function has to work with."""

from typing import Protocol

from sim_backend.virtual.cpu.emulator import Cpu
from sim_backend.virtual.cpu.exceptions import Exceptions
from sim_backend.virtual.cpu.loader import Kernel
from sim_backend.virtual.cpu.unwind import Unwinder
from sim_backend.virtual.crate import Recording, VirtualCrate
from sim_backend.virtual.link import Link


class Host(Protocol):
    link: Link

    def call(self, request: bytes | bytearray, asynchronous: bool) -> None:
        """Send an RPCRequest."""

    def await_reply(self) -> bytes | None:
        """The body of an RPCException, or None with the value of an RPCReply still to be read."""


class Raise(Exception):
    """An exception for the kernel: its name, its message and up to three parameters."""


class Machine:
    """A loaded kernel and its surroundings."""

    def __init__(self, kernel: Kernel, crate: VirtualCrate, host: Host, artiq_version: int) -> None:
        self.kernel, self.crate, self.host = kernel, crate, host
        self.artiq_version = artiq_version
        self.cpu = Cpu(kernel)
        self.unwinder = Unwinder(kernel, self.cpu)
        self.exceptions = Exceptions(self.cpu, self.unwinder, artiq_version)
        self.calls_made = 0
        #: The DMA trace that takes output events instead of the lanes.
        self.recording: Recording | None = None
        #: The rows of the cache that the kernel holds, and where.
        self.borrowed: dict[bytes, int] = {}

    def backtrace(self) -> list[int]:
        return [frame.offset for frame in self.unwinder.frames()]


class Syscalls:
    """A group of firmware functions. Each public method is the symbol of the same name."""

    def __init__(self, machine: Machine) -> None:
        self._machine, self._crate, self._cpu = machine, machine.crate, machine.cpu
        self._rtio, self._costs = machine.crate.rtio, machine.crate.costs
        self._memory = machine.cpu.memory

    def _spend(self, duration_mu: int) -> None:
        self._rtio.clock_mu += duration_mu

    def _string(self, position: int) -> tuple[bytes, int]:
        """A string argument, and the position of the next. ARTIQ 8 passes it by reference."""
        if self._machine.artiq_version < 9:
            return self._memory.slice(self._cpu.argument(position)), position + 1
        pointer, length = self._cpu.argument(position), self._cpu.argument(position + 1)
        return self._memory.read(pointer, length), position + 2
