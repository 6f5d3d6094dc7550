"""What stands behind the devices of one run: the simulator, the virtual core or the crate.

The lab's device DB is never changed. A simulated run gets a copy with the simulator behind it,
so the lab's own experiments keep their crate. This is the one way from a run to `sim_backend`.
"""

import ipaddress
import os
import re
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

from analysis.errors import InputError
from iontomo.apparatus.aliases import resolve
from iontomo.worker import in_worker, lab_folder
from sim_backend.text import decode
from sim_backend.wiring import connect

BACKENDS = ("sim", "virtual", "hardware")
#: What `connect` leaves as the device `trap`.
_TRAPS = {"sim_backend.drivers.trap": "sim", "sim_backend.virtual.remote": "virtual"}
#: The master's services, which are no devices of the lab.
_SERVICES = ("scheduler", "ccb")
_MAX_TRAP_BYTES = 1 << 20


def checked_backend(name: str, source: str) -> str:
    if name not in BACKENDS:
        raise InputError(f"{source} is {name!r:.60}. Choose sim, virtual or hardware.")
    return name


def connected_backend(device_db: Mapping[str, Any]) -> str | None:
    """The simulation that is behind a device DB already, as in the first release's folders."""
    entry = device_db.get("trap")
    return _TRAPS.get(entry.get("module", "")) if isinstance(entry, dict) else None


def default_backend(device_db: Mapping[str, Any]) -> str:
    """It is the crate only if IONTOMO_BACKEND says so."""
    asked = checked_backend(os.environ.get("IONTOMO_BACKEND") or "sim", "IONTOMO_BACKEND")
    return connected_backend(device_db) or asked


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

    :param backend: gives the run's choice, or None while the master only lists experiments.
    """

    def __init__(self, lab: Any, backend: Callable[[], str | None]) -> None:
        self.lab = lab
        self._backend = backend
        self._manager: Any = None
        self.notices: list[str] = []

    def get(self, key: str) -> Any:
        return (self.lab if key in _SERVICES else self._chosen()).get(key)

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
        if backend == "sim" and (in_worker() or not connected_backend(entries)):
            self.notices = trap_notices(None)  # else the command line has looked
        # The browser has no devices.
        if backend is None or not entries or backend == connected_backend(entries):
            return self.lab
        own = _connected(deepcopy(entries), backend)
        if own == entries:
            return self.lab
        manager = DeviceManager(Table(own), {name: self.lab.get(name) for name in _SERVICES})
        # Another address for the core device would make a simulated run real.
        overrides = getattr(self.lab, "devarg_override", {})
        manager.devarg_override = {
            name: value
            for name, value in overrides.items()
            if name != "core" or backend == "hardware"
        }
        weakref.finalize(self, manager.close_devices)
        return manager


def _connected(entries: dict[str, Any], backend: str) -> dict[str, Any]:
    if (present := connected_backend(entries)) and backend != "sim":
        raise InputError(
            f"backend is {backend}, but device_db.py has put the {present} backend behind every "
            "device. Delete its call of sim_backend.connect and give the core device its "
            "address, so that each run can choose."
        )
    core = resolve(entries, "core").get("arguments", {})
    address, named = os.environ.get("IONTOMO_CORE_ADDR"), os.environ.get("IONTOMO_BACKEND")
    # The address is that of the backend which IONTOMO_BACKEND names, or else of the one it fits.
    if address and named not in ("virtual", "hardware"):
        named = "virtual" if _is_loopback(address) else "hardware"
    address = address if named == backend else None
    if backend == "hardware":
        core["host"] = address or core.get("host")
        if not core["host"]:
            raise InputError(
                "The hardware backend needs the crate's address. Give it as the host of `core` "
                "in device_db.py, or in IONTOMO_CORE_ADDR."
            )
        return entries
    if not address and _is_loopback(core.get("host")):
        address = core["host"]
    variables = {**os.environ, "IONTOMO_CORE_ADDR": address or ""}
    if trap := _trap_file(variables.get("IONTOMO_TRAP", "")):
        variables["IONTOMO_TRAP"] = str(trap)
    try:
        connect(entries, backend, variables)
    except ValueError as error:
        raise InputError(str(error)) from None
    return entries


def trap_notices(trap: str | None) -> list[str]:
    """What may be a slip in the choice of a simulated trap. None leaves it to the environment."""
    notices = []
    if trap is not None and not trap.strip():
        notices.append("--trap is empty, so it was ignored.")
    if trap and os.environ.get("IONTOMO_SET"):
        notices.append("--trap takes the place of IONTOMO_SET too, so that is ignored.")
    if not trap:
        trap = os.environ.get("IONTOMO_TRAP", "")
        pairs = re.findall(r"(\w+)=([^\s,;]*)", os.environ.get("IONTOMO_SET", ""))
        notices += given_twice((f"{key.lower()} in IONTOMO_SET", value) for key, value in pairs)
    if (path := _trap_file(trap)) and _has_no_key(path):
        notices.append(f"The trap file {trap} sets nothing, so this is the nominal trap.")
    return notices


def given_twice(pairs: Iterable[tuple[str, str]]) -> list[str]:
    """A notice for each name that was given different values, of which the last counts."""
    given: dict[str, list[str]] = defaultdict(list)
    for name, value in pairs:
        given[name].append(f"{value!r:.60}")
    return [
        f"{name} is given as {' and as '.join(values)}. Only the last is used."
        for name, values in given.items()
        if len(set(values)) > 1
    ]


def _trap_file(trap: str) -> Path | None:
    from sim_backend.profile import STOCK

    if not trap or trap.strip().lower() in STOCK:
        return None
    return lab_folder() / Path(trap).expanduser()


def _has_no_key(path: Path) -> bool:
    """A file that cannot be read is refused where it is loaded."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        lines = decode(file.read(_MAX_TRAP_BYTES)).splitlines()
    return not any(line.partition("#")[0].strip() for line in lines)


def _is_loopback(host: Any) -> bool:
    try:
        return ipaddress.ip_address(str(host)).is_loopback
    except ValueError:
        return host == "localhost"
