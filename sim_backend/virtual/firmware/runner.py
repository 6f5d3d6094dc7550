"""Loads a kernel against the firmware's functions, and runs it once."""

import logging
from collections.abc import Callable
from functools import partial

from sim_backend.virtual.cpu.emulator import stub_address
from sim_backend.virtual.cpu.exceptions import Uncaught
from sim_backend.virtual.cpu.loader import Kernel
from sim_backend.virtual.cpu.memory import NOW, Abort
from sim_backend.virtual.crate import VirtualCrate
from sim_backend.virtual.firmware import library
from sim_backend.virtual.firmware.host import HostCalls, write_back
from sim_backend.virtual.firmware.machine import Host, Machine, Raise
from sim_backend.virtual.firmware.realtime import DmaCalls, RtioCalls
from sim_backend.virtual.firmware.services import (
    CacheCalls,
    I2cCalls,
    LogCalls,
    return_borrowed_rows,
)

logger = logging.getLogger(__name__)


def _library_call(name: str, machine: Machine) -> None:
    costs, cpu = machine.crate.costs, machine.cpu
    if name in library.BLOCK_FUNCTIONS:
        machine.crate.rtio.clock_mu += costs.instruction * (20 + cpu.argument(2))
        library.BLOCK_FUNCTIONS[name](cpu)
    else:
        machine.crate.rtio.clock_mu += costs.library_call
        library.FUNCTIONS[name](cpu)


def _personality(machine: Machine) -> None:
    raise Abort("it called its personality routine, which only an unwinder may do")


def _test_exception_id_sync(machine: Machine) -> None:
    names, index = machine.exceptions.names, machine.cpu.argument(0)
    if index >= len(names):
        raise Abort(f"no exception has the id {index}")
    raise Raise(names[index], names[index])


_FUNCTIONS: dict[str, Callable[[Machine], None]] = {
    "__artiq_raise": lambda machine: machine.exceptions.raise_from_kernel(),
    "__artiq_resume": lambda machine: machine.exceptions.resume(),
    "_Unwind_Resume": lambda machine: machine.exceptions.resume(),
    "__artiq_end_catch": lambda machine: machine.exceptions.end_catch(),
    "__artiq_personality": _personality,
    "test_exception_id_sync": _test_exception_id_sync,
    **{name: partial(_library_call, name) for name in library.FUNCTIONS | library.BLOCK_FUNCTIONS},
}
_GROUPS = {
    group: [name for name in vars(group) if not name.startswith("_")]
    for group in (HostCalls, RtioCalls, DmaCalls, CacheCalls, I2cCalls, LogCalls)
}
_NAMES = [*_FUNCTIONS, *(name for names in _GROUPS.values() for name in names)]
_SYMBOLS = {"now": NOW} | {name: stub_address(index) for index, name in enumerate(_NAMES)}


class Firmware:
    def __init__(
        self, binary: bytes, crate: VirtualCrate, host: Host, artiq_version: int | None
    ) -> None:
        """With no `artiq_version`, it is that of the ARTIQ that compiled the kernel."""
        kernel = Kernel(binary, _SYMBOLS)
        self._machine = Machine(kernel, crate, host, artiq_version or kernel.artiq_version)
        self._in_call = False

    def run(self) -> bytes | None:
        """Returns the body of a KernelException message, or None if the kernel finished."""
        machine, crate = self._machine, self._machine.crate
        calls: list[Callable[[], None]] = [partial(call, machine) for call in _FUNCTIONS.values()]
        for group, names in _GROUPS.items():
            instance = group(machine)
            calls += [getattr(instance, name) for name in names]
        crate.wiring.match_artiq(machine.artiq_version)
        crate.rtio.clock_mu += crate.costs.kernel_load
        machine.cpu.memory.now_mu = crate.now_mu
        if crate.trace:
            crate.trace.add_kernel()
        try:
            machine.cpu.run([partial(self._serve, call) for call in calls], machine.host.link.check)
            write_back(machine)
        except Uncaught:
            return machine.exceptions.report(crate.rtio.describe)
        except Abort as abort:
            logger.error("Kernel aborted: %s.", abort)
            machine.exceptions.abort(
                f"The virtual core stopped the kernel: {abort}.", self._in_call
            )
            return machine.exceptions.report(crate.rtio.describe)
        finally:
            self._count_instructions()
            crate.now_mu = machine.cpu.memory.now_mu
            return_borrowed_rows(machine)
        return None

    def _count_instructions(self) -> None:
        crate = self._machine.crate
        crate.rtio.clock_mu += self._machine.cpu.take_instructions() * crate.costs.instruction

    def _serve(self, call: Callable[[], None]) -> None:
        self._count_instructions()
        self._machine.calls_made += 1
        self._in_call = True
        try:
            call()
        except Raise as exception:
            self._machine.exceptions.raise_from_firmware(*exception.args)
        self._in_call = False
