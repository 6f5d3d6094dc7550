"""What stands behind the devices of one run: the simulator, the virtual core or the crate.

The lab's device DB is never changed, so the lab's own experiments keep their crate. A simulated run
gets another, in which each device is simulated or left out. This is the one way from a run to
`sim_backend`.
"""

import os
import weakref
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

from analysis.errors import InputError
from iontomo.apparatus.aliases import resolve
from iontomo.runtime.left_out import LeftOutDriver, NotSimulated, entry_for
from iontomo.worker import lab_folder
from sim_backend.wiring import camera_address, is_loopback, simulated_part, trap_settings

BACKENDS = ("sim", "virtual", "hardware")
#: What `simulated_table` leaves as the device `iontomo_trap`.
_TRAPS = {"sim_backend.drivers.trap": "sim", "sim_backend.virtual.remote": "virtual"}
#: The master's services, which are no devices of the lab.
_SERVICES = ("scheduler", "ccb")


def checked_backend(name: str, source: str) -> str:
    if name not in BACKENDS:
        raise InputError(f"{source} is {name!r:.60}. Choose sim, virtual or hardware.")
    return name


def connected_backend(device_db: Mapping[str, Any]) -> str | None:
    """The simulation behind a table from `simulated_table`. None for a lab's own."""
    entry = device_db.get("iontomo_trap")
    return _TRAPS.get(entry.get("module", "")) if isinstance(entry, dict) else None


def default_backend(device_db: Mapping[str, Any]) -> str:
    """It is the crate only if IONTOMO_BACKEND says so."""
    asked = checked_backend(os.environ.get("IONTOMO_BACKEND") or "sim", "IONTOMO_BACKEND")
    return connected_backend(device_db) or asked


def simulated_table(
    entries: Mapping[str, Any], backend: str, trap: Mapping[str, Any]
) -> dict[str, Any]:
    """:param trap: which trap the `sim` backend holds, or the `host` of the virtual core."""
    table = simulated_part(entries, backend, trap)
    for name in entries.keys() - table.keys():
        table[name] = entry_for(name, entries[name])
        if address := camera_address(entries[name], os.environ):
            table[name]["camera_address"] = address
    return table


class Table:
    """A device DB as ARTIQ's device manager wants it."""

    def __init__(self, entries: dict[str, Any]) -> None:
        self._entries = entries

    def get_device_db(self) -> dict[str, Any]:
        return self._entries

    def get(self, key: str, resolve_alias: bool = False) -> Any:
        return resolve(self._entries, key) if resolve_alias else self._entries[key]


class RunDevices:
    """Stands before the lab's device manager, and answers for the backend of one run.

    :param backend: gives the run's choice, or None while the experiment is only asked for its
        arguments.
    :param notices: gets one for each device that is asked for, and left out.
    """

    def __init__(self, lab: Any, backend: Callable[[], str | None], notices: list[str]) -> None:
        self.lab = lab
        self._backend = backend
        self._manager: Any = None
        self._notices = notices

    def get(self, key: str) -> Any:
        if key in _SERVICES:
            return self.lab.get(key)
        if self._backend() is None or not self.get_device_db():  # the browser has no devices
            return LeftOutDriver(None, key)
        device = self._chosen().get(key)
        notice = f"The device {key!r} is not simulated, so what it is told has no effect."
        if isinstance(device, NotSimulated) and notice not in self._notices:
            self._notices.append(notice)
        return device

    def get_device_db(self) -> dict[str, Any]:
        return self._chosen().get_device_db()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._chosen(), name)

    def _chosen(self) -> Any:
        if self._manager is None:
            self._manager = self._manager_for(self._backend())
        return self._manager

    def _manager_for(self, backend: str | None) -> Any:
        from artiq.master.worker_db import DeviceManager

        entries = self.lab.get_device_db()
        present = connected_backend(entries)
        if not entries or backend in (None, present):
            return self.lab
        if present:
            raise InputError(f"backend is {backend}, but this command runs on {present}.")
        own = _table_for(deepcopy(entries), str(backend))
        if own == entries:
            return self.lab
        manager = DeviceManager(Table(own), {name: self.lab.get(name) for name in _SERVICES})
        # The core device's address is the crate's.
        overrides = getattr(self.lab, "devarg_override", {})
        manager.devarg_override = {
            name: value
            for name, value in overrides.items()
            if name != "core" or backend == "hardware"
        }
        weakref.finalize(self, manager.close_devices)
        return manager


def _table_for(entries: dict[str, Any], backend: str) -> dict[str, Any]:
    core = resolve(entries, "core").get("arguments", {})
    address, named = os.environ.get("IONTOMO_CORE_ADDR"), os.environ.get("IONTOMO_BACKEND")
    # The address is that of the backend which IONTOMO_BACKEND names, or else of the one it fits.
    if address and named not in ("virtual", "hardware"):
        named = "virtual" if is_loopback(address) else "hardware"
    address = address if named == backend else None
    if backend == "hardware":
        core["host"] = address or core.get("host")
        if not core["host"]:
            raise InputError(
                "The hardware backend needs the crate's address. Give it as the host of `core` "
                "in device_db.py, or in IONTOMO_CORE_ADDR."
            )
        return entries
    if backend == "virtual":
        if address and not is_loopback(address):
            raise InputError(
                f"IONTOMO_CORE_ADDR is {address}, but the virtual core is on loopback. Unset it, "
                "or choose IONTOMO_BACKEND=hardware."
            )
        host = address or (core["host"] if is_loopback(core.get("host")) else "127.0.0.1")
        return simulated_table(entries, backend, {"host": host})
    try:
        return simulated_table(entries, backend, trap_settings(os.environ, lab_folder()))
    except ValueError as error:
        raise InputError(str(error)) from None
