"""The devices `core` and `iontomo_trap` of the virtual backend."""

import json
import socket
from typing import Any

from sim_backend.virtual.settings import SPARE_GRABBER, TRAP_PORT, CoreError, loopback

#: One line of JSON goes each way.
MAX_LINE_BYTES = 1 << 16
_TIMEOUT_SECONDS = 30


def Core(dmgr: Any, host: str, **arguments: Any) -> Any:
    """ARTIQ's driver, which connects only to a virtual core: a tunnel puts a crate on loopback."""
    from artiq.coredevice import core

    trap, device = RemoteTrap(dmgr, host), core.Core(dmgr, host, **arguments)
    connect = device.comm.open

    def connect_if_virtual() -> None:
        if not hasattr(device.comm, "socket"):
            trap.describe()
            connect()

    device.comm.open = connect_if_virtual
    return device


class RemoteTrap:
    """Stands in for the person who loads the trap behind a virtual core."""

    def __init__(self, dmgr: Any, host: str) -> None:
        self._dmgr, self._host = dmgr, loopback(host)

    def grabber(self) -> Any:
        """What stands in for a camera's controller."""
        from artiq.coredevice.grabber import Grabber

        return Grabber(self._dmgr, SPARE_GRABBER)

    def load_ions(self, n: int, seed: int | None = None) -> None:
        """Start afresh with `n` ions. With no seed, the one that the core was given holds."""
        self._ask(request="load_ions", n=int(n), seed=None if seed is None else int(seed))

    def describe(self) -> dict[str, Any]:
        return self._ask(request="describe")

    def _ask(self, **request: Any) -> dict[str, Any]:
        try:
            with socket.create_connection((self._host, TRAP_PORT), _TIMEOUT_SECONDS) as link:
                link.sendall(json.dumps(request).encode() + b"\n")
                with link.makefile("rb") as stream:
                    reply = dict(json.loads(stream.readline(MAX_LINE_BYTES)))
        except (OSError, ValueError, TypeError) as error:
            raise CoreError(
                f"No virtual core answers at {self._host} ({error}). Start one with "
                f"`iontomo core --bind {self._host}`, or choose backend=sim."
            ) from None
        if "error" in reply:
            raise CoreError(reply["error"])
        return reply
