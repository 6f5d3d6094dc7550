"""Hand-made kernels, and a client that speaks the session protocol without ARTIQ."""

import socket
import struct
from pathlib import Path

BENCH_DB = Path(__file__).with_name("bench") / "device_db.py"

RA, SP, T0, A0, A1, A2, S1, S2 = 1, 2, 5, 10, 11, 12, 9, 18
_GOT, _DATA, _TEXT = 0x100, 0x200, 0x400
LOAD_ADDRESS = 0x45060000
DATA = LOAD_ADDRESS + _DATA


class Program:
    """A few RISC-V instructions, linked into the kind of ELF file that ARTIQ's compiler makes."""

    def __init__(self, data=b""):
        self.words, self.imports, self.data = [], [], data
        self.immediate(0x13, 0, S1, RA, 0)

    def immediate(self, opcode, function, target, source, value):
        self.words.append(
            (value & 0xFFF) << 20 | source << 15 | function << 12 | target << 7 | opcode
        )

    def set(self, register, value):
        self.words.append((value + 0x800) & 0xFFFFF000 | register << 7 | 0x37)
        self.immediate(0x13, 0, register, register, value)
        return self

    def load(self, register, address):
        self.set(register, address).immediate(0x03, 2, register, register, 0)
        return self

    def store(self, register, base, offset):
        self.words.append(register << 20 | base << 15 | 2 << 12 | offset << 7 | 0x23)
        return self

    def address_of(self, symbol):
        if symbol not in self.imports:
            self.imports.append(symbol)
        return self.load(T0, LOAD_ADDRESS + _GOT + 4 * self.imports.index(symbol))

    def call(self, symbol, *arguments):
        for index, value in enumerate(arguments):
            self.set(A0 + index, value)
        self.address_of(symbol).immediate(0x67, 0, RA, T0, 0)
        return self

    def at(self, time_mu):
        self.set(A0, time_mu >> 32).set(A1, time_mu).address_of("now")
        return self.store(A0, T0, 0).store(A1, T0, 8)

    def back_while_below(self, index, left, right):
        """bltu to the instruction with this index."""
        offset = 4 * (index - len(self.words)) & 0x1FFF
        bits = offset >> 12 << 31 | (offset >> 5 & 63) << 25 | (offset >> 1 & 15) << 8
        self.words.append(
            bits | (offset >> 11 & 1) << 7 | right << 20 | left << 15 | 6 << 12 | 0x63
        )
        return self

    def spin(self):
        self.words.append(0x6F)
        return self

    def elf(self, machine=243, flags=4):
        text = struct.pack(f"<{len(self.words) + 1}I", *self.words, S1 << 15 | 0x67)
        names, symbols = b"\0", bytes(16)
        for name in [*self.imports, "__modinit__"]:
            own = name == "__modinit__"
            symbols += struct.pack("<IIIBBH", len(names), own * _TEXT, 0, 0x10, 0, own)
            names += name.encode() + b"\0"
        relocations = b"".join(
            struct.pack("<IIi", _GOT + 4 * index, index + 1 << 8 | 5, 0)
            for index in range(len(self.imports))
        )
        titles = b"\0.dynsym\0.dynstr\0.rela.plt\0.shstrtab\0"
        image = (bytes(_DATA) + self.data).ljust(_TEXT, b"\0") + text
        loaded, sections = len(image), bytes(40)
        for title, kind, body, link, size in (
            (1, 11, symbols, 2, 16),
            (9, 3, names, 0, 0),
            (17, 4, relocations, 1, 12),
            (27, 3, titles, 0, 0),
        ):
            sections += struct.pack(
                "<10I", title, kind, 0, 0, len(image), len(body), link, 0, 1, size
            )
            image += body
        header = b"\x7fELF\1\1\1" + bytes(9)
        header += struct.pack(
            "<HH5I6H", 3, machine, 1, 0, 52, len(image), flags, 52, 32, 1, 40, 5, 4
        )
        header += struct.pack("<8I", 1, 0, 0, 0, loaded, loaded, 7, 4)
        return header + image[len(header) :] + sections


def sized(data):
    return struct.pack("<I", len(data)) + data


class Client:
    def __init__(self, address, port=1381, greeting=b"ARTIQ coredev\n"):
        self.socket = socket.create_connection((address, port), timeout=20)
        self.stream = self.socket.makefile("rb")
        self.socket.sendall(greeting)
        self.greeted = self.stream.read(1) == b"e" if greeting.startswith(b"ARTIQ") else False

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stream.close()
        self.socket.close()

    def send(self, kind, body=b""):
        self.socket.sendall(b"ZZZZ" + bytes([kind]) + body)

    def reply(self):
        assert self.stream.read(4) == b"ZZZZ"
        return self.stream.read(1)[0]

    def unpack(self, layout):
        return struct.unpack(layout, self.stream.read(struct.calcsize(layout)))

    def text(self):
        return self.stream.read(*self.unpack("<I")).decode()

    def hung_up(self):
        try:
            return self.stream.read(1) == b""
        except ConnectionResetError:
            return True

    def load(self, binary):
        """The reason for a refusal, or None."""
        self.send(5, sized(binary))
        return self.text() if self.reply() == 6 else None

    def start(self, program):
        assert self.load(program.elf()) is None
        self.send(6)

    def outcome(self):
        """The flags of a kernel that finishes, or the id and message of its exception."""
        if (reply := self.reply()) == 7:
            return self.unpack("B")[0]
        assert (reply, self.unpack("<I")) == (9, (1,))
        identifier, message = self.unpack("<I")[0], self.text().format(*self.unpack("<3q"))
        self.text(), self.unpack("<2I"), self.text(), self.unpack("<3I")
        self.stream.read(8 * self.unpack("<I")[0] + 1)
        return identifier, message

    def run(self, program):
        self.start(program)
        return self.outcome()
