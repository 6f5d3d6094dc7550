"""A client's connection, read in the units of ARTIQ's protocols."""

import select
import socket
import struct

MAX_MESSAGE_BYTES = 64 << 20


class Disconnected(Exception):
    """The client has gone, or another has taken its place."""


class ProtocolError(Exception):
    pass


def sized(data: bytes) -> bytes:
    return struct.pack("<I", len(data)) + data


class Link:
    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self.bytes_read = 0
        self._buffer = bytearray()
        self._closed = False

    def read(self, size: int) -> bytes:
        if size > MAX_MESSAGE_BYTES:
            raise ProtocolError(f"a message of {size} bytes is past the limit, {MAX_MESSAGE_BYTES}")
        while len(self._buffer) < size:
            self._receive()
        data = bytes(self._buffer[:size])
        del self._buffer[:size]
        self.bytes_read += size
        return data

    def byte(self) -> int:
        return self.read(1)[0]

    def word(self) -> int:
        return int.from_bytes(self.read(4), "little")

    def sized(self) -> bytes:
        return self.read(self.word())

    def line(self, limit: int) -> bytes:
        while (end := self._buffer.find(b"\n", 0, limit)) < 0:
            if len(self._buffer) >= limit:
                raise ProtocolError(f"a line is longer than {limit} bytes")
            self._receive()
        return self.read(end + 1)

    def send(self, data: bytes | bytearray) -> None:
        try:
            self.connection.sendall(data)
        except OSError as error:
            raise Disconnected from error

    def check(self) -> None:
        """Raise Disconnected if the client has gone. Never waits."""
        while self._closed or select.select([self.connection], [], [], 0)[0]:
            if len(self._buffer) > MAX_MESSAGE_BYTES:
                raise ProtocolError("the client keeps sending while its kernel runs")
            self._receive()

    def discard(self, seconds: float) -> None:
        """Wait at most so long for the client to send something, and drop it."""
        if select.select([self.connection], [], [], seconds)[0]:
            self._receive()
        self._buffer.clear()

    def close(self) -> None:
        """Hang up. This may be called from another thread, and wakes the one that is waiting."""
        self._closed = True
        try:
            self.connection.shutdown(socket.SHUT_RDWR)
        except OSError:  # the client was first
            return

    def _receive(self) -> None:
        try:
            data = b"" if self._closed else self.connection.recv(1 << 16)
        except OSError as error:
            raise Disconnected from error
        if not data:
            raise Disconnected
        self._buffer += data
