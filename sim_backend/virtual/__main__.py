"""The child process behind `running_core`.

It reads its settings from the first line of standard input, answers with one line, and serves
until standard input ends. So it cannot outlive its parent, however that dies.
"""

import errno
import json
import logging
import os
import secrets
import sys
import threading

from sim_backend.virtual.server.listener import Server, bind_failure
from sim_backend.virtual.settings import CoreError, Settings

_ATTEMPTS = 8


def _bind_anywhere(server: Server) -> str:
    """Linux has all of 127.0.0.0/8. Some systems have only the one address."""
    for _ in range(_ATTEMPTS):
        try:
            return server.bind(".".join(["127", *(str(1 + secrets.randbelow(254)) for _ in "xyz")]))
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                break
    try:
        return server.bind("127.0.0.1")
    except OSError as error:
        raise bind_failure("127.0.0.1", error) from None


def _stop_with_parent(server: Server) -> None:
    while os.read(sys.stdin.fileno(), 4096):
        pass
    server.stop()


def main() -> None:
    warnings = logging.StreamHandler()
    warnings.setLevel(logging.WARNING)
    logging.basicConfig(format="Virtual core: %(message)s", handlers=[warnings])
    answers, sys.stdout = sys.stdout, sys.stderr  # a device database may print
    try:
        server = Server(Settings.from_json(json.loads(sys.stdin.readline())))
        answer = {"address": _bind_anywhere(server)}
    except CoreError as error:
        answer = {"error": str(error)}
    print(json.dumps(answer), file=answers, flush=True)
    if "address" in answer:
        threading.Thread(target=_stop_with_parent, args=(server,), daemon=True).start()
        server.serve()


if __name__ == "__main__":
    main()
