"""Tells a virtual core from a crate, so that simulated counts are never stored as real ones."""

import ipaddress
import socket

#: The virtual core answers there with JSON. A crate has no such port.
_TRAP_PORT = 1389
_QUESTION = b'{"request": "describe"}\n'
_TIMEOUT_SECONDS = 5


def is_virtual_core(host: str) -> bool:
    """Only loopback is asked: a virtual core is always there, and a crate may be, by a tunnel."""
    try:
        address = socket.gethostbyname(host)
        if not ipaddress.ip_address(address).is_loopback:
            return False
        with socket.create_connection((address, _TRAP_PORT), _TIMEOUT_SECONDS) as link:
            link.sendall(_QUESTION)
            return link.recv(1) == b"{"
    except OSError:
        return False
