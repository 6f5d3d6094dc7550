"""The kernel CPU: rv32g on unicorn, with instructions counted and firmware calls trapped."""

import struct
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import unicorn
from unicorn import riscv_const as riscv

from sim_backend.virtual.cpu import memory
from sim_backend.virtual.cpu.loader import LOAD_ADDRESS, Kernel
from sim_backend.virtual.cpu.memory import Abort, Memory

#: Registers go by their DWARF numbers: x0 to x31, then f0 to f31.
RA, SP, A0, A1, FA0 = 1, 2, 10, 11, 42
PRESERVED = (SP, 8, 9, *range(18, 28), 40, 41, *range(50, 60))
_IDS = [riscv.UC_RISCV_REG_X0 + n for n in range(32)]
_IDS += [riscv.UC_RISCV_REG_F0 + n for n in range(32)]

_RET = struct.pack("<I", 0x00008067)
_FPU_ON = 0x6000
_EXIT = memory.STUBS_END - 4
_PAGE = 4096
#: So many instructions pass between looks at whether the kernel is still wanted.
_SLICE = 20_000
_LONGEST_POLLING_LOOP = 200
_END_OF_TIME = 1 << 62


def stub_address(index: int) -> int:
    return memory.STUBS + 4 * index


class Cpu:
    def __init__(self, kernel: Kernel) -> None:
        self.memory = Memory()
        self.memory.write(memory.STUBS, _RET * ((memory.STUBS_END - memory.STUBS) // 4))
        self.memory.write(LOAD_ADDRESS, kernel.image)
        self._kernel = kernel
        self._instructions = self._counted = self._stub = 0
        self._engine = self._new_engine(unicorn.UC_PROT_ALL)
        self._engine.mem_protect(kernel.stack_guard, _PAGE, unicorn.UC_PROT_NONE)
        self._probe: Any = None

    def run(self, calls: Sequence[Callable[[], None]], look_up: Callable[[], None]) -> None:
        """Run the kernel to its end. `calls` serve the stubs. What they raise stops the CPU."""
        next_look, fault = _SLICE, None

        def on_block(engine: Any, address: int, size: int, _: None) -> None:
            nonlocal next_look
            self._instructions += size >> 2
            if address < memory.STUBS_END:
                self._stub = address
                calls[(address - memory.STUBS) >> 2]()
            if self._instructions > next_look:
                next_look = self._instructions + _SLICE
                look_up()

        def on_bad_access(engine: Any, access: int, address: int, *_: Any) -> bool:
            nonlocal fault
            overflow = (
                0 <= address - self._kernel.stack_guard < _PAGE or self.get(SP) < LOAD_ADDRESS
            )
            fault = (
                "its stack overflowed" if overflow else f"it used invalid memory at 0x{address:08x}"
            )
            return False

        self.set(SP, memory.END - 16)
        self.set(RA, _EXIT)
        hooks = [
            self._engine.hook_add(unicorn.UC_HOOK_BLOCK, on_block),
            self._engine.hook_add(unicorn.UC_HOOK_MEM_INVALID, on_bad_access),
        ]
        try:
            self._engine.emu_start(self._kernel.entry, _EXIT)
        except unicorn.UcError as error:
            raise Abort(fault or f"the CPU trapped: {error}") from error
        finally:
            for hook in hooks:
                self._engine.hook_del(hook)

    def take_instructions(self) -> int:
        """How many have run since the last call."""
        count, self._counted = self._instructions - self._counted, self._instructions
        return count

    def get(self, register: int) -> int:
        return int(self._engine.reg_read(_IDS[register]))

    def set(self, register: int, value: int) -> None:
        self._engine.reg_write(_IDS[register], value if register >= 32 else value & 0xFFFFFFFF)

    def argument(self, index: int) -> int:
        return self.get(A0 + index)

    def long_argument(self, index: int) -> int:
        return signed(self.get(A0 + index + 1), 32) << 32 | self.get(A0 + index)

    def float_argument(self, index: int) -> float:
        return float(struct.unpack("<d", struct.pack("<Q", self.get(FA0 + index)))[0])

    def give(self, value: int) -> None:
        self.set(A0, value)

    def give_long(self, value: int) -> None:
        self.set(A0, value)
        self.set(A1, value >> 32)

    def give_float(self, value: float) -> None:
        self.set(FA0, struct.unpack("<Q", struct.pack("<d", value))[0])

    def end_of_polling(self, value: int) -> int:
        """The least result from `value` on that ends the loop which is now calling the firmware.

        A second CPU, which cannot write memory, tries results out. A loop that changes anything
        as it goes round, or never ends, gives `value` itself.
        """
        if self._probe is None:
            self._probe = self._new_engine(unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
            self._probe.mem_protect(memory.STUBS, _PAGE, unicorn.UC_PROT_EXEC)
            self._probe.hook_add(
                unicorn.UC_HOOK_CODE,
                lambda engine, *_: engine.emu_stop(),
                begin=memory.STUBS,
                end=memory.STUBS_END,
            )
        probe, stub = self._probe, self._stub
        kept = [_IDS[register] for register in (RA, *PRESERVED)]
        state = self._engine.reg_read_batch(kept)
        probe.reg_write_batch(list(zip(kept, state, strict=True)))
        context = probe.context_save()

        def goes_round(result: int) -> bool:
            probe.context_restore(context)
            probe.reg_write(_IDS[A0], result & 0xFFFFFFFF)
            probe.reg_write(_IDS[A1], result >> 32)
            try:
                probe.emu_start(state[0], 0, count=_LONGEST_POLLING_LOOP)
            except unicorn.UcError:
                return False
            back = probe.reg_read(riscv.UC_RISCV_REG_PC) == stub
            return bool(back and probe.reg_read_batch(kept) == state)

        if not goes_round(value):
            return value
        low, high = value, value + 4096
        while goes_round(high):
            low, high = high, high + 8 * (high - value)
            if high > _END_OF_TIME:
                return value
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if goes_round(middle) else (low, middle)
        return high

    def _new_engine(self, access: int) -> Any:
        engine: Any = unicorn.Uc(unicorn.UC_ARCH_RISCV, unicorn.UC_MODE_RISCV32)
        engine.ctl_set_tcg_buffer_size(32 << 20)
        # Separate mappings, because unicorn copies a mapping when it protects a part of it.
        guard = self._kernel.stack_guard
        bounds = [memory.START, memory.STUBS_END, guard, guard + _PAGE, memory.END]
        for start, end in pairwise(bounds):
            engine.mem_map_ptr(
                start, end - start, access, self.memory.pointer + start - memory.START
            )
        engine.reg_write(riscv.UC_RISCV_REG_MSTATUS, _FPU_ON)
        return engine


def signed(value: int, bits: int) -> int:
    return (value + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)
