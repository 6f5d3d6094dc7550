"""Walks the kernel's stack by its .eh_frame, and finds handlers in its exception tables."""

from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

from elftools.dwarf.callframe import FDE, CallFrameInfo, RegisterRule
from elftools.dwarf.structs import DWARFStructs

from sim_backend.virtual.cpu.emulator import PRESERVED, RA, SP, Cpu
from sim_backend.virtual.cpu.loader import LOAD_ADDRESS, Kernel
from sim_backend.virtual.cpu.memory import Abort, Memory

_OMITTED, _PC_RELATIVE, _INDIRECT = 0xFF, 0x10, 0x80
_ULEB128, _WORDS = 0x01, (0x00, 0x03, 0x0B)


class StackFrame(NamedTuple):
    #: The return address into this frame, counted from the start of the kernel.
    offset: int
    registers: dict[int, int]
    #: The start of its function and the address of its exception table, if it has one.
    handlers: tuple[int, int] | None


class Unwinder:
    def __init__(self, kernel: Kernel, cpu: Cpu) -> None:
        self._kernel, self._cpu = kernel, cpu

    def frames(self) -> Iterator[StackFrame]:
        """From the caller of the firmware function in progress, outwards."""
        registers = {register: self._cpu.get(register) for register in (RA, *PRESERVED)}
        while (offset := registers[RA] - LOAD_ADDRESS) > 0:
            index = bisect_right(self._functions, offset - 1, key=_start) - 1
            function = self._functions[index] if index >= 0 else None
            if function is None or offset > _start(function) + function["address_range"]:
                yield StackFrame(offset, registers, None)
                return
            table = function.lsda_pointer
            yield StackFrame(offset, registers, (_start(function), table) if table else None)
            caller = self._caller(function, offset - 1, registers)
            if caller[SP] <= registers[SP]:
                return
            registers = caller

    def landing_pad(self, frame: StackFrame, exception_id: int) -> int | None:
        """Where the frame catches this exception or cleans up after it, if it does either."""
        if frame.handlers is None:
            return None
        start, table = frame.handlers
        reader = _Reader(self._cpu.memory, LOAD_ADDRESS + table)
        if reader.byte() != _OMITTED:
            raise Abort("the kernel has an exception table of an unknown form")
        type_encoding = reader.byte()
        types = 0 if type_encoding == _OMITTED else reader.leb128() + reader.address
        encoding = reader.byte()
        actions = reader.leb128() + reader.address
        while reader.address < actions:
            begin, length, pad = (reader.pointer(encoding) for _ in range(3))
            action = reader.leb128()
            if begin <= frame.offset - 1 - start < begin + length:
                handled = not action or self._matches(
                    actions + action - 1, types, type_encoding, exception_id
                )
                return LOAD_ADDRESS + start + pad if pad and handled else None
        return None

    def _matches(self, action: int, types: int, encoding: int, exception_id: int) -> bool:
        memory = self._cpu.memory
        while True:
            reader = _Reader(memory, action)
            index = reader.leb128(signed=True)
            if index <= 0:
                return index == 0
            caught = _Reader(memory, types - 4 * index).pointer(encoding)
            if not caught or memory.word(caught) == exception_id:
                return True
            action = reader.address
            if not (step := reader.leb128(signed=True)):
                return False
            action += step

    @cached_property
    def _functions(self) -> list[Any]:
        section = self._kernel.elf.get_section_by_name(".eh_frame")
        if section is None:
            return []
        structs = DWARFStructs(little_endian=True, dwarf_format=32, address_size=4)
        stream = type(self._kernel.elf.stream)(section.data())
        entries = CallFrameInfo(stream, section["sh_size"], section["sh_addr"], structs, True)
        return sorted((e for e in entries.get_entries() if isinstance(e, FDE)), key=_start)

    def _caller(self, function: Any, offset: int, registers: dict[int, int]) -> dict[int, int]:
        rules = [row for row in function.get_decoded().table if row["pc"] <= offset][-1]
        frame_address = registers[rules["cfa"].reg] + rules["cfa"].offset
        caller = {**registers, SP: frame_address}
        for register, rule in rules.items():
            if register in registers and rule.type == RegisterRule.OFFSET:
                layout = "<I" if register < 32 else "<Q"
                (caller[register],) = self._cpu.memory.unpack(layout, frame_address + rule.arg)
        return caller


def _start(function: Any) -> int:
    return int(function["initial_location"])


class _Reader:
    """The encodings of the Linux Standard Base's "Exception Frames" that LLVM uses for RISC-V."""

    def __init__(self, memory: Memory, address: int) -> None:
        self._memory = memory
        self.address = address

    def byte(self) -> int:
        self.address += 1
        return self._memory.read(self.address - 1, 1)[0]

    def leb128(self, signed: bool = False) -> int:
        value = shift = 0
        while True:
            byte = self.byte()
            value |= (byte & 0x7F) << shift
            shift += 7
            if byte < 0x80:
                return value - (1 << shift) if signed and byte & 0x40 else value

    def pointer(self, encoding: int) -> int:
        origin = self.address
        if encoding & 0x0F == _ULEB128:
            value = self.leb128()
        elif encoding & 0x0F in _WORDS:
            value = self._memory.word(origin)
            self.address += 4
        else:
            raise Abort(f"the kernel's exception table has the unknown encoding {encoding:#x}")
        if value and encoding & _PC_RELATIVE:
            value = (value + origin) & 0xFFFFFFFF
        return self._memory.word(value) if value and encoding & _INDIRECT else value
