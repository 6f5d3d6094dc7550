"""The device `trap` of the virtual backend. It needs only the standard library."""

import json
import socket
from typing import Any

from sim_backend.virtual.settings import SESSION_PORT, SPARE_GRABBER, CoreError, loopback

#: Sent instead of ARTIQ's own greeting, and as long. Then one line of JSON goes each way.
MAGIC = b"iontomo trap \n"
MAX_LINE_BYTES = 1 << 16
_TIMEOUT_SECONDS = 30


class RemoteTrap:
    """Stands in for the person who loads the trap behind a virtual core."""

    def __init__(self, dmgr: Any, host: str, controller: bool = False) -> None:
        self._dmgr, self._host, self._controller = dmgr, loopback(host), controller

    def grabber(self) -> Any:
        """What stands in for a camera's controller, unless the frames do go there."""
        from artiq.coredevice.grabber import Grabber

        return None if self._controller else Grabber(self._dmgr, SPARE_GRABBER)

    def load_ions(self, n: int, seed: int | None = None) -> None:
        """Start afresh with `n` ions. With no seed, the one that the core was given holds."""
        self._ask(request="load_ions", n=int(n), seed=None if seed is None else int(seed))

    def describe(self) -> dict[str, Any]:
        return self._ask(request="describe")

    def _ask(self, **request: Any) -> dict[str, Any]:
        try:
            with socket.create_connection((self._host, SESSION_PORT), _TIMEOUT_SECONDS) as link:
                link.sendall(MAGIC + json.dumps(request).encode() + b"\n")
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
