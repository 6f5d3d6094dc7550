"""One client's use of the core: ARTIQ's session protocol, as in coredevice/comm_kernel.py."""

import gc
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

from sim_backend.virtual.cpu.loader import LoadError
from sim_backend.virtual.crate import VirtualCrate
from sim_backend.virtual.firmware.runner import Firmware
from sim_backend.virtual.link import Link, ProtocolError, sized

MAGIC = b"ARTIQ coredev\n"
SYNC = b"ZZZZ"
_RPC_EXCEPTION_BYTES = 48


class RequestCode(IntEnum):
    SYSTEM_INFO = 3
    LOAD_KERNEL = 5
    RUN_KERNEL = 6
    RPC_REPLY = 7
    RPC_EXCEPTION = 8
    UPLOAD_SUBKERNEL = 9


class Reply(IntEnum):
    SYSTEM_INFO = 2
    LOAD_COMPLETED = 5
    LOAD_FAILED = 6
    KERNEL_FINISHED = 7
    KERNEL_STARTUP_FAILED = 8
    KERNEL_EXCEPTION = 9
    RPC_REQUEST = 10


class ClientSession:
    """`lock` guards the crate. It is held throughout, except while the host has the word."""

    def __init__(
        self, link: Link, crate: VirtualCrate, lock: threading.Lock, artiq: str | None
    ) -> None:
        """`artiq` is the version that the core claims to have, if it is to claim one."""
        self.link = link
        self._crate, self._lock, self._artiq = crate, lock, artiq
        self._loaded: Firmware | None = None

    def serve(self) -> None:
        """Until the client leaves or breaks the protocol, which are both exceptions."""
        self.link.send(b"e")
        with self._lock:
            try:
                while True:
                    self._handle(self._next_request())
            finally:
                self._crate.idle()

    def call(self, request: bytes | bytearray, asynchronous: bool) -> None:
        self._reply(Reply.RPC_REQUEST, bytes([asynchronous]) + request)

    def await_reply(self) -> bytes | None:
        while True:
            start = time.monotonic()
            request = self._next_request()
            if self._crate.trace:
                self._crate.trace.add_host_time(time.monotonic() - start)
            match request:
                case RequestCode.RPC_REPLY:
                    return None
                case RequestCode.RPC_EXCEPTION:
                    return self.link.read(_RPC_EXCEPTION_BYTES)
                case RequestCode.LOAD_KERNEL:
                    self.link.sized()
                    self._refuse("attempted to load a new kernel while a kernel was running")
                case _:
                    raise ProtocolError(f"request {request} came instead of an RPC's reply")

    def _handle(self, request: int) -> None:
        match request:
            case RequestCode.SYSTEM_INFO:
                self._reply(Reply.SYSTEM_INFO, self._identity())
            case RequestCode.LOAD_KERNEL:
                self._load(self.link.sized())
            case RequestCode.RUN_KERNEL:
                self._run()
            case RequestCode.UPLOAD_SUBKERNEL:
                self.link.read(5)
                self.link.sized()
                self._refuse("the virtual core does not support subkernels")
            case RequestCode.RPC_REPLY | RequestCode.RPC_EXCEPTION:
                raise ProtocolError("unsolicited RPC reply")
            case _:
                raise ProtocolError(f"unknown packet {request:#04x}")

    def _identity(self) -> bytes:
        if self._artiq is None:
            return b"ARZQ"  # the form of the reply that has no version in it
        clean, self._crate.finished_cleanly = self._crate.finished_cleanly, True
        return b"AROR" + sized(f"{self._artiq};iontomo virtual core".encode()) + bytes([clean])

    def _load(self, binary: bytes) -> None:
        # The last kernel's emulator is in a reference cycle, and is larger than Python thinks.
        self._loaded = None
        gc.collect()
        major_version = int(self._artiq.split(".")[0]) if self._artiq else None
        try:
            self._loaded = Firmware(binary, self._crate, self, major_version)
        except LoadError as error:
            self._refuse(str(error))
        else:
            self._reply(Reply.LOAD_COMPLETED)

    def _run(self) -> None:
        firmware, self._loaded = self._loaded, None
        if firmware is None:
            self._reply(Reply.KERNEL_STARTUP_FAILED)
            return
        was_clean, self._crate.finished_cleanly = self._crate.finished_cleanly, False
        exception = firmware.run()
        self._crate.finished_cleanly = was_clean
        flags = bytes([self._crate.rtio.take_error_flags()])
        if exception is None:
            self._reply(Reply.KERNEL_FINISHED, flags)
        else:
            self._reply(Reply.KERNEL_EXCEPTION, exception + flags)

    def _next_request(self) -> int:
        with self._unlocked():
            window = self.link.read(len(SYNC))
            while window != SYNC:
                window = window[1:] + self.link.read(1)
            return self.link.byte()

    @contextmanager
    def _unlocked(self) -> Iterator[None]:
        self._lock.release()
        try:
            yield
        finally:
            self._lock.acquire()

    def _refuse(self, reason: str) -> None:
        self._reply(Reply.LOAD_FAILED, sized(f"cannot load kernel: {reason}".encode()))

    def _reply(self, reply: Reply, body: bytes = b"") -> None:
        self.link.send(SYNC + bytes([reply]) + body)
