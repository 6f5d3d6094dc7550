"""Listens on loopback, and gives each connection a thread. Nothing a client does stops it."""

import errno
import json
import logging
import os
import select
import socket
import threading
from collections.abc import Callable
from contextlib import ExitStack
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from sim_backend.virtual import remote
from sim_backend.virtual.crate import VirtualCrate
from sim_backend.virtual.link import Disconnected, Link, ProtocolError
from sim_backend.virtual.server import management, session
from sim_backend.virtual.settings import (
    MANAGEMENT_PORT,
    SESSION_PORT,
    TRAP_PORT,
    CoreError,
    Settings,
    loopback,
)

logger = logging.getLogger(__name__)

MAX_CONNECTIONS = 32
#: For a client's greeting, for the crate to come free, and for a thread to end.
_PATIENCE_SECONDS = 10


class Server:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._crate = VirtualCrate(settings)
        self._artiq = _installed_artiq()
        self._log = management.CoreLog(lambda: self._crate.rtio.clock_mu)
        self._listeners: dict[socket.socket, Callable[[Link], None]] = {}
        self._clients: dict[Link, threading.Thread] = {}
        self._crate_lock = threading.Lock()
        #: Held for the whole of a session. A newcomer first hangs up on `_latest`.
        self._session_lock = threading.Lock()
        self._latest: list[Link] = []
        self._waker, self._woken = socket.socketpair()

    def bind(self, address: str) -> str:
        """Raises OSError if the address is taken, or is not one of this system's."""
        address = loopback(address)
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        handlers = {
            SESSION_PORT: self._greet,
            MANAGEMENT_PORT: self._manage,
            TRAP_PORT: self._answer,
        }
        with ExitStack() as bound:
            self._listeners = {
                bound.enter_context(socket.create_server((address, port), family=family)): handler
                for port, handler in handlers.items()
            }
            bound.pop_all()
        return address

    def serve(self) -> None:
        """Until `stop` is called or this thread is interrupted."""
        package = logging.getLogger("sim_backend.virtual")
        package.setLevel(logging.INFO)
        package.addHandler(self._log)
        try:
            while self._woken not in (
                ready := select.select([self._woken, *self._listeners], [], [])[0]
            ):
                for listener in ready:
                    self._accept(listener)
        finally:
            self._shut_down()
            package.removeHandler(self._log)

    def stop(self) -> None:
        """May be called from any thread, or from a signal handler."""
        self._waker.close()

    def _shut_down(self) -> None:
        for listener in (*self._listeners, self._waker, self._woken):
            listener.close()
        clients = self._clients.copy()
        for link in clients:
            link.close()
        for thread in clients.values():
            thread.join(_PATIENCE_SECONDS)
        if self._crate.trace and self._settings.trace:
            self._crate.trace.write(Path(self._settings.trace))

    def _accept(self, listener: socket.socket) -> None:
        try:
            connection, _ = listener.accept()
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except OSError as error:
            logger.warning("A connection could not be accepted: %s", error)
            return
        if len(self._clients) >= MAX_CONNECTIONS:
            logger.warning(
                "More than %d connections: dropping the oldest idle one", MAX_CONNECTIONS
            )
            oldest = next(link for link in self._clients.copy() if link not in self._latest)
            self._clients.pop(oldest, None)
            oldest.close()
        link = Link(connection)
        thread = threading.Thread(
            target=self._attend, args=(link, self._listeners[listener]), daemon=True
        )
        self._clients[link] = thread
        thread.start()

    def _attend(self, link: Link, handler: Callable[[Link], None]) -> None:
        try:
            link.connection.settimeout(_PATIENCE_SECONDS)
            handler(link)
        except Disconnected:
            logger.debug("Connection closed")
        except ProtocolError as error:
            logger.error("Session aborted: %s", error)
        except Exception:
            logger.exception("Session aborted by an error in the simulation")
        finally:
            link.close()
            link.connection.close()
            self._clients.pop(link, None)

    def _answer(self, link: Link) -> None:
        link.send(json.dumps(self._control(link.line(remote.MAX_LINE_BYTES))).encode() + b"\n")

    def _greet(self, link: Link) -> None:
        """As on a crate, a new session ends the one before it, and with it any running kernel."""
        if link.read(len(session.MAGIC)) != session.MAGIC:
            raise ProtocolError("wrong magic")
        link.connection.settimeout(None)
        self._latest.append(link)
        while len(self._latest) > 1:
            self._latest.pop(0).close()
        with self._session_lock:
            session.ClientSession(link, self._crate, self._crate_lock, self._artiq).serve()

    def _manage(self, link: Link) -> None:
        if link.read(len(management.MAGIC)) != management.MAGIC:
            raise ProtocolError("wrong magic")
        link.connection.settimeout(None)
        self._log.serve(link)

    def _control(self, line: bytes) -> dict[str, Any]:
        try:
            request = json.loads(line)
        except (ValueError, RecursionError):
            request = None
        match request:
            case {"request": "describe"}:
                return self._crate.describe()
            case {"request": "load_ions", "n": int(n), "seed": int() | None as seed}:
                return self._load_ions(n, seed)
        return {"error": "The virtual core's trap takes only load_ions(n, seed) and describe()."}

    def _load_ions(self, n: int, seed: int | None) -> dict[str, Any]:
        if not self._crate_lock.acquire(timeout=_PATIENCE_SECONDS):
            return {"error": "Ions cannot be loaded while a kernel is running. Stop it first."}
        try:
            self._crate.load_ions(n, seed)
        except ValueError as error:
            return {"error": str(error)}
        finally:
            self._crate_lock.release()
        return {}


def bind_failure(address: str, error: OSError) -> CoreError:
    remedy = "Stop that one, or bind" if error.errno == errno.EADDRINUSE else "Bind"
    reason = os.strerror(error.errno) if error.errno else error
    return CoreError(
        f"Cannot listen on {address}, ports {MANAGEMENT_PORT}, {SESSION_PORT} and {TRAP_PORT}: "
        f"{reason}. ARTIQ fixes the ports, so an address has room for one core. {remedy} another "
        "127.x.y.z."
    )


def _installed_artiq() -> str | None:
    try:
        return version("artiq")
    except PackageNotFoundError:
        return None
