"""The core's log, as `artiq_coremgmt log` and `aqctl_corelog` read it."""

import logging
from collections import deque
from collections.abc import Callable

from sim_backend.virtual.link import Link, ProtocolError, sized

MAGIC = b"ARTIQ management\n"

#: ARTIQ 9 begins with the DRTIO destination, which is 0 for the core itself.
_DESTINATION, _GET_LOG, _CLEAR_LOG, _PULL_LOG = 0, 1, 2, 7
_SUCCESS, _LOG_CONTENT, _UNAVAILABLE = b"\x01", b"\x02", b"\x04"
_LINES, _LINE_LENGTH = 1000, 1000
_PULL_SECONDS = 0.1


class CoreLog(logging.Handler):
    """The latest lines, stamped with the core's time as the firmware stamps them."""

    def __init__(self, clock_mu: Callable[[], int]) -> None:
        super().__init__()
        self._clock_mu = clock_mu
        self._lines: deque[str] = deque(maxlen=_LINES)

    def emit(self, record: logging.LogRecord) -> None:
        level = record.levelname.replace("WARNING", "WARN")
        text = record.getMessage()[:_LINE_LENGTH]
        self._lines.append(f"[{self._clock_mu() / 1e9:13.6f}s] {level:>5}(virtual): {text}\n")

    def serve(self, link: Link) -> None:
        link.send(b"e")
        while True:
            request = link.byte()
            if request == _GET_LOG:
                link.send(_LOG_CONTENT + sized("".join(self._lines.copy()).encode()))
            elif request == _CLEAR_LOG:
                self._lines.clear()
                link.send(_SUCCESS)
            elif request == _PULL_LOG:
                self._stream(link)
            elif request != _DESTINATION:
                link.send(_UNAVAILABLE)
                raise ProtocolError(f"of the management requests, {request} is not supported")

    def _stream(self, link: Link) -> None:
        while True:
            link.discard(_PULL_SECONDS)
            if lines := [self._lines.popleft() for _ in range(len(self._lines))]:
                link.send(_LOG_CONTENT + sized("".join(lines).encode()))
