"""Telling the virtual core from a crate."""

import socket

import pytest

from iontomo.devices.core_probe import is_virtual_core
from sim_backend.virtual import running_core
from sim_backend.virtual.settings import SESSION_PORT
from tests.sim_backend.virtual.support import BENCH_DB


def test_a_virtual_core_is_told_from_no_core_and_from_a_crate_behind_a_tunnel():
    with running_core(BENCH_DB) as address:
        assert is_virtual_core(address)
    assert not is_virtual_core(address)

    with socket.create_server((address, SESSION_PORT)) as crate:
        crate.setblocking(False)
        assert not is_virtual_core(address)
        with pytest.raises(BlockingIOError):
            crate.accept()


def test_a_crate_on_the_network_is_not_asked(monkeypatch):
    asked = []
    monkeypatch.setattr(socket, "create_connection", lambda *arguments: asked.append(arguments))
    assert not is_virtual_core("192.0.2.1")
    assert asked == []
