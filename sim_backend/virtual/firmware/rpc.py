"""RPC values between the kernel's memory and the wire. After the firmware's rpc_proto.rs."""

import math
import struct
from collections.abc import Generator, Sequence
from functools import lru_cache
from typing import NamedTuple

from sim_backend.virtual.cpu.memory import Memory
from sim_backend.virtual.link import MAX_MESSAGE_BYTES, Link, ProtocolError, sized

_PLAIN = {"b": 1, "i": 4, "I": 8, "f": 8}
_STRINGS = "sBA"
_MAX_TAG_BYTES = 512

#: Asks the kernel for so many bytes of its stack, and gets their address.
Receiver = Generator[int, int, None]


class Tag(NamedTuple):
    """A type, with the size and alignment of its values in memory."""

    code: str
    size: int
    alignment: int
    parts: tuple["Tag", ...] = ()
    length: int = 0  #: how many elements a tuple has, or dimensions an array

    def offsets(self) -> list[int]:
        """Of the parts of a tuple or range."""
        offsets, end = [], 0
        for part in self.parts:
            offsets.append(_aligned(end, part.alignment))
            end = offsets[-1] + part.size
        return offsets


def _aligned(address: int, alignment: int) -> int:
    return address + -address % alignment


def _parse(text: bytearray) -> Tag:
    code = chr(text.pop(0))
    if code in _PLAIN:
        return Tag(code, _PLAIN[code], _PLAIN[code])
    if code in _STRINGS:
        return Tag(code, 8, 4)
    if code in "nO":
        return Tag(code, 0, 1) if code == "n" else Tag(code, 4, 4)
    if code in "lk":
        return Tag(code, 4, 4, (_parse(text),))
    if code == "a":
        count = text.pop(0)
        return Tag(code, 4 + 4 * count, 4, (_parse(text),), count)
    if code in "tr":
        parts = (
            (_parse(text),) * 3 if code == "r" else tuple(_parse(text) for _ in range(text.pop(0)))
        )
        alignment = max((part.alignment for part in parts), default=1)
        end = Tag(code, 0, 1, parts).offsets()[-1] + parts[-1].size if parts else 0
        return Tag(code, _aligned(end, alignment), alignment, parts, len(parts))
    raise ProtocolError(f"unknown RPC tag {code!r}")


@lru_cache(maxsize=1024)
def signature(tags: bytes) -> tuple[tuple[Tag, ...], bytes]:
    """The types of an RPC's arguments, and the tag of its result."""
    text, arguments = bytearray(tags), []
    try:
        while text[0] != ord(":"):
            arguments.append(_parse(text))
    except (IndexError, RecursionError) as error:
        raise ProtocolError(f"malformed RPC tag {tags[:_MAX_TAG_BYTES]!r}") from error
    return tuple(arguments), bytes(text[1:])


def request(memory: Memory, service: int, tags: bytes, addresses: Sequence[int]) -> bytearray:
    """The body of an RPCRequest after its first byte, for arguments at these addresses."""
    arguments, result = signature(tags)
    out = bytearray(struct.pack("<I", service))
    for tag, address in zip(arguments, addresses, strict=True):
        _send(memory, tag, address, out)
    return out + b"\0" + sized(result)


def _send(memory: Memory, tag: Tag, address: int, out: bytearray) -> None:
    code = tag.code
    out.append(ord(code))
    if code == "b":
        out.append(memory.read(address, 1)[0] & 1)
    elif code in _PLAIN:
        out += memory.read(address, tag.size)
    elif code in _STRINGS:
        out += sized(memory.slice(address))
    elif code == "O":
        out += memory.read(memory.word(address), 4)
    elif code == "k":
        out += sized(memory.slice(address))
        _send(memory, tag.parts[0], address + 8, out)
    elif code in "tr":
        if code == "t":
            out.append(tag.length)
        for part, offset in zip(tag.parts, tag.offsets(), strict=True):
            _send(memory, part, address + offset, out)
    elif code == "l":
        elements, length = memory.unpack("<II", memory.word(address))
        out += struct.pack("<I", length)
        _send_elements(memory, tag.parts[0], elements, length, out)
    elif code == "a":
        elements, *shape = memory.unpack(f"<{1 + tag.length}I", address)
        out += struct.pack(f"<B{tag.length}I", tag.length, *shape)
        _send_elements(memory, tag.parts[0], elements, math.prod(shape), out)


def _send_elements(memory: Memory, tag: Tag, address: int, length: int, out: bytearray) -> None:
    _check_length(len(out), tag, length)
    out.append(ord(tag.code))
    if tag.code in _PLAIN:
        out += memory.read(address, length * tag.size)
    else:
        for index in range(length):
            _send(memory, tag, address + index * tag.size, out)


def _check_length(so_far: int, tag: Tag, length: int) -> None:
    if so_far + length * max(tag.size, 1) > MAX_MESSAGE_BYTES:
        raise ProtocolError(f"an RPC is past the limit of {MAX_MESSAGE_BYTES} bytes")


def receive(memory: Memory, link: Link, result: bytes, address: int) -> Receiver:
    """Read the value of an RPCReply into the kernel's memory. `result` is the expected tag."""
    if (tags := link.sized()) != result:
        raise ProtocolError(f"an RPC returned {tags[:_MAX_TAG_BYTES]!r} instead of {result!r}")
    yield from _receive(memory, link, signature(result + b":")[0][0], address)


def _receive(memory: Memory, link: Link, tag: Tag, address: int) -> Receiver:
    code = tag.code
    if code in _PLAIN:
        memory.write(address, link.read(tag.size))
    elif code in _STRINGS:
        data = link.sized()
        storage = (yield len(data)) if data else 1
        memory.write(storage, data)
        memory.pack("<II", address, storage, len(data))
    elif code in "tr":
        for part, offset in zip(tag.parts, tag.offsets(), strict=True):
            yield from _receive(memory, link, part, address + offset)
    elif code == "l":
        length = link.word()
        _check_length(0, tag.parts[0], length)
        header = yield 8 + length * tag.parts[0].size
        memory.pack("<I", address, header)
        memory.pack("<II", header, header + 8, length)
        yield from _receive_elements(memory, link, tag.parts[0], header + 8, length)
    elif code == "a":
        shape = [link.word() for _ in range(tag.length)]
        length = math.prod(shape)
        _check_length(0, tag.parts[0], length)
        storage = (yield length * tag.parts[0].size) if length * tag.parts[0].size else 0
        memory.pack(f"<{1 + tag.length}I", address, storage, *shape)
        yield from _receive_elements(memory, link, tag.parts[0], storage, length)
    elif code != "n":
        raise ProtocolError(f"an RPC cannot return the type {code!r}")


def _receive_elements(memory: Memory, link: Link, tag: Tag, address: int, length: int) -> Receiver:
    if tag.code in _PLAIN:
        memory.write(address, link.read(length * tag.size))
    else:
        for index in range(length):
            yield from _receive(memory, link, tag, address + index * tag.size)
