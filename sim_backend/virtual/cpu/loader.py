"""Reads a compiled kernel and links it, as the firmware's libdyld does."""

import io
import struct
from collections.abc import Mapping
from typing import Any

from elftools.common.exceptions import DWARFError, ELFError
from elftools.construct import ConstructError
from elftools.elf.elffile import ELFFile

#: Where a Kasli loads kernels.
LOAD_ADDRESS = 0x45060000
MAX_KERNEL_BYTES = 64 << 20

_NONE, _ABSOLUTE, _RELATIVE, _JUMP_SLOT = 0, 1, 3, 5
_FLOAT_ABI, _DOUBLE_FLOAT = 6, 4
_MALFORMED = (ELFError, DWARFError, ConstructError, struct.error)
_MALFORMED_TOO = (ValueError, LookupError, OverflowError, TypeError, AttributeError, AssertionError)


class LoadError(Exception):
    pass


class Kernel:
    """A shared library from ARTIQ's compiler, ready to be copied to LOAD_ADDRESS."""

    elf: Any

    def __init__(self, library: bytes, firmware: Mapping[str, int]) -> None:
        """`firmware` has the address of each symbol that kernels may import."""
        try:
            self.elf = ELFFile(io.BytesIO(library))
            self._check_target()
            self.image = self._segments()
            table: Any = self.elf.get_section_by_name(".dynsym")
            symbols = list(table.iter_symbols())
            self.exports = {
                symbol.name: LOAD_ADDRESS + symbol["st_value"]
                for symbol in symbols
                if symbol["st_shndx"] != "SHN_UNDEF"
            }
            self._link([symbol.name for symbol in symbols], {**firmware, **self.exports})
            self.entry = self.exports["__modinit__"]
            self.stack_guard = LOAD_ADDRESS + len(self.image) + -len(self.image) % 4096
            attributes = self.elf.get_section_by_name(".riscv.attributes")
            #: ARTIQ 8 compiles with an LLVM that knows only version 2.0 of the base ISA.
            self.artiq_version = 8 if attributes and b"rv32i2p0" in attributes.data() else 9
        except _MALFORMED + _MALFORMED_TOO as error:
            raise LoadError(f"parse error: this is not a compiled kernel ({error!r})") from error

    def _check_target(self) -> None:
        header = self.elf.header
        if header["e_machine"] != "EM_RISCV" or header["e_flags"] & _FLOAT_ABI != _DOUBLE_FLOAT:
            raise LoadError(
                "the virtual core runs only kernels compiled for rv32g: set the core's target "
                "to that in the device database"
            )

    def _segments(self) -> bytearray:
        segments = list(self.elf.iter_segments("PT_LOAD"))
        size = max(s["p_vaddr"] + max(s["p_memsz"], s["p_filesz"]) for s in segments)
        if size > MAX_KERNEL_BYTES:
            raise LoadError(f"the kernel needs {size} bytes, and the limit is {MAX_KERNEL_BYTES}")
        image = bytearray(size)
        for segment in segments:
            data = segment.data()
            image[segment["p_vaddr"] : segment["p_vaddr"] + len(data)] = data
        return image

    def _link(self, names: list[str], addresses: Mapping[str, int]) -> None:
        if missing := [name for name in names if name and name not in addresses]:
            raise LoadError(
                f"symbol lookup error: the virtual core does not support {', '.join(missing)}"
            )
        for section in self.elf.iter_sections("SHT_RELA"):
            for offset, info, addend in struct.iter_unpack("<IIi", section.data()):
                kind = info & 0xFF
                if kind == _RELATIVE:
                    struct.pack_into("<I", self.image, offset, LOAD_ADDRESS + addend)
                elif kind in (_ABSOLUTE, _JUMP_SLOT):
                    struct.pack_into("<I", self.image, offset, addresses[names[info >> 8]] + addend)
                elif kind != _NONE:
                    raise LoadError(f"unsupported relocation type {kind}")
