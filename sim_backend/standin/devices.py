"""Makes devices from a device DB, and has the exceptions of their drivers."""

from importlib import import_module
from typing import Any


class CounterOverflow(Exception):
    pass


class GrabberTimeoutException(Exception):
    pass


class OutOfSyncException(Exception):
    pass


def syscall(*_: Any) -> None:
    raise NotImplementedError("Only a compiled kernel can call the firmware.")


class DeviceManager:
    def __init__(self, ddb: Any, virtual_devices: dict[str, Any]) -> None:
        self._ddb = ddb
        self._virtual = virtual_devices
        self._devices: dict[int, Any] = {}

    def get_device_db(self) -> dict[str, Any]:
        return self._ddb.get_device_db()

    def get(self, name: str) -> Any:
        if name in self._virtual:
            return self._virtual[name]
        entry = self._ddb.get(name, resolve_alias=True)
        if id(entry) not in self._devices:
            if entry["type"] != "local":
                raise ValueError(f"it is of the type {entry['type']!r}, which needs real ARTIQ.")
            driver = getattr(import_module(entry["module"]), entry["class"])
            self._devices[id(entry)] = driver(self, **entry.get("arguments", {}))
        return self._devices[id(entry)]

    def close_devices(self) -> None:
        for device in reversed(self._devices.values()):
            if hasattr(device, "close"):
                device.close()
        self._devices.clear()
