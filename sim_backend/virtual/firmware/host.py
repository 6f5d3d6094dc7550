"""Calls to the host: RPCs, and the write-back of attributes when a kernel ends."""

from collections.abc import Iterator, Sequence

from sim_backend.virtual.cpu.emulator import SP
from sim_backend.virtual.cpu.memory import END, Abort, Memory
from sim_backend.virtual.firmware import rpc
from sim_backend.virtual.firmware.machine import Machine, Syscalls

_SET_ATTRIBUTE = 0
_SOC_STACK_BYTES = 16 << 20


class HostCalls(Syscalls):
    _result_tag = b""
    _receiver: rpc.Receiver | None = None

    def rpc_send(self) -> None:
        self._result_tag = self._call(asynchronous=False)

    def rpc_send_async(self) -> None:
        self._call(asynchronous=True)

    def rpc_recv(self) -> None:
        """Called again with as much stack as it last asked for, until it asks for none."""
        host, address = self._machine.host, self._cpu.argument(0)
        if self._receiver is None and (exception := host.await_reply()):
            self._machine.exceptions.raise_from_host(exception)
            return
        bytes_before = host.link.bytes_read
        try:
            if self._receiver is None:
                self._receiver = rpc.receive(self._memory, host.link, self._result_tag, address)
                self._cpu.give(next(self._receiver))
            else:
                self._cpu.give(self._receiver.send(address))
        except StopIteration:
            self._receiver = None
            self._cpu.give(0)
        self._spend((host.link.bytes_read - bytes_before) * self._costs.rpc_byte)
        if self._crate.soc and END - self._cpu.get(SP) > _SOC_STACK_BYTES:
            raise Abort("an RPC's result overflowed the 16 MiB stack of a Kasli-SoC")

    def _call(self, asynchronous: bool) -> bytes:
        tags = self._memory.slice(self._cpu.argument(1))
        arguments, result = rpc.signature(tags)
        addresses = self._memory.unpack(f"<{len(arguments)}I", self._cpu.argument(2))
        _send(self._machine, self._cpu.argument(0), tags, addresses, asynchronous)
        return result


def write_back(machine: Machine) -> None:
    """Send the host every attribute that the kernel's `typeinfo` lists."""
    if "typeinfo" not in machine.kernel.exports:
        return
    memory = machine.cpu.memory
    reference = memory.allocate(bytes(4))
    for description in _pointers(memory, machine.kernel.exports["typeinfo"]):
        attributes, instances = memory.unpack("<II", description)
        for instance in _pointers(memory, instances):
            memory.pack("<I", reference, instance)
            for attribute in _pointers(memory, attributes):
                if tags := memory.slice(attribute + 4):
                    addresses = reference, attribute + 12, instance + memory.word(attribute)
                    _send(machine, _SET_ATTRIBUTE, tags, addresses, asynchronous=True)


def _pointers(memory: Memory, address: int) -> Iterator[int]:
    while pointer := memory.word(address):
        yield pointer
        address += 4


def _send(
    machine: Machine, service: int, tags: bytes, addresses: Sequence[int], asynchronous: bool
) -> None:
    request, costs = rpc.request(machine.cpu.memory, service, tags, addresses), machine.crate.costs
    machine.crate.rtio.catch_up()  # the host may ask a camera what has happened by now
    machine.crate.rtio.clock_mu += costs.async_rpc if asynchronous else costs.rpc
    machine.crate.rtio.clock_mu += len(request) * costs.rpc_byte
    machine.host.call(request, asynchronous)
