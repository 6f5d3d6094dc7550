"""The part of a real crate's device DB that can be simulated, with the simulator behind it."""

import ipaddress
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from sim_backend.bench import Bench
from sim_backend.timeline import PMT_GATE

#: The module of each class among the simulated drivers, and among ARTIQ's.
_DRIVERS = {
    "CoreDMA": ("dma", "dma"),
    "TTLOut": ("ttl", "ttl"),
    "TTLInOut": ("ttl", "ttl"),
    "EdgeCounter": ("detectors", "edge_counter"),
    "Grabber": ("detectors", "grabber"),
    "CPLD": ("urukul", "urukul"),
    "AD9910": ("urukul", "ad9910"),
    "AD9912": ("urukul", "ad9912"),
}
#: ARTIQ's drivers reach a crate through the core device alone, but for these.
_ARTIQ, _NETWORKED = "artiq.coredevice.", ("artiq.coredevice.core", "artiq.coredevice.comm")


def simulated_part(
    device_db: Mapping[str, Any], backend: str, trap: Mapping[str, Any]
) -> dict[str, Any]:
    """A new table for the "sim" or the "virtual" backend, with no device outside the simulation.

    :param trap: for the device `iontomo_trap`: `trap_settings`, or the virtual core's `host`.
    """
    virtual, core, part = backend == "virtual", resolve(device_db, "core"), {}
    for name, entry in device_db.items():
        if not isinstance(entry, dict) or entry.get("type", "dummy") == "dummy":
            part[name] = entry  # an alias, or data
        elif entry["type"] == "local":
            module, kind = entry.get("module", ""), entry.get("class")
            arguments = entry.get("arguments", {})
            if name == core and virtual:
                # The analyzer proxy of a crate's own table would be asked for at the end of a run.
                own = {"analyzer_proxy": None, "analyze_at_run_end": False, "target": "rv32g"}
                part[name] = _local(
                    "sim_backend.virtual.remote", "Core", arguments | own | {**trap}
                )
            elif name == core:
                part[name] = _local("sim_backend.drivers.core", "Core", arguments)
            elif kind in _DRIVERS and virtual:
                part[name] = _local(_ARTIQ + _DRIVERS[kind][1], kind, arguments)
            elif kind in _DRIVERS:
                module = f"sim_backend.drivers.{_DRIVERS[kind][0]}"
                part[name] = _local(module, kind, arguments | {"name": name})
            elif entry.get("simulate") is True or (
                virtual and module.startswith(_ARTIQ) and not module.startswith(_NETWORKED)
            ):
                part[name] = entry
    if virtual:
        return part | {"iontomo_trap": _local("sim_backend.virtual.remote", "RemoteTrap", trap)}
    return part | {"iontomo_trap": _local("sim_backend.drivers.trap", "SimulatedTrap", trap)}


def camera_address(entry: Mapping[str, Any], environ: Mapping[str, str]) -> dict[str, Any] | None:
    """Where simulated frames go if this is the camera's entry: on request, and on this machine."""
    if environ.get("IONTOMO_CAMERA") == "controller" and is_loopback(entry.get("host")):
        return {"host": entry["host"], "port": entry.get("port")}
    return None


def lines_by_device(device_db: dict[str, Any], bench: Bench) -> dict[str, str]:
    """The timeline's name for each device that the bench uses, by its entry's own name."""
    lines = {resolve(device_db, line): line for line in (*bench.dds, *bench.ttls)}
    for line in bench.dds:
        switch = entry_of(device_db, line).get("arguments", {}).get("sw_device")
        lines[resolve(device_db, switch)] = line
    return lines | {resolve(device_db, bench.counter): PMT_GATE}


def trap_settings(environ: Mapping[str, str], folder: Path = Path()) -> dict[str, Any]:
    """The `trap`, `overrides` and `seed` that the environment of a lab in `folder` asks for."""
    from sim_backend.profile import STOCK

    trap, seed = environ.get("IONTOMO_TRAP") or "nominal", environ.get("IONTOMO_SEED", "").strip()
    if seed and not seed.isdecimal():
        raise ValueError(f"IONTOMO_SEED is {seed!r}. It must be a whole number, 0 or more.")
    # A comma separates only before a key, so that a decimal comma is refused as one.
    words = re.sub(r"[,;](?=\s*[A-Za-z_]|\s*$)", " ", environ.get("IONTOMO_SET", "")).split()
    if trap.strip().lower() not in STOCK:
        trap = str((folder / Path(trap).expanduser()).resolve())
    return {
        "trap": trap,
        "overrides": parse_overrides(words),
        "seed": int(seed) if seed else None,
    }


def parse_overrides(assignments: Iterable[str]) -> dict[str, str]:
    """The keys and values of words such as ``t2=0.04``."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not (key.strip() and equals):
            raise ValueError(f"{assignment!r} is not of the form key=value.")
        overrides[key.strip()] = value.strip()
    return overrides


def _local(module: str, name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {"type": "local", "module": module, "class": name, "arguments": dict(arguments)}


def resolve(device_db: Mapping[str, Any], name: str) -> str:
    """The name behind an alias. Aliases that run in a circle end at one of them."""
    for _ in device_db:
        if isinstance(device_db.get(name), str):
            name = device_db[name]
    return name


def entry_of(device_db: dict[str, Any], name: Any) -> dict[str, Any]:
    """The device behind an alias. A missing one is the sequencer's to report."""
    entry = device_db.get(resolve(device_db, name))
    return entry if isinstance(entry, dict) else {}


def is_loopback(host: Any) -> bool:
    try:
        return ipaddress.ip_address(str(host)).is_loopback
    except ValueError:
        return host == "localhost"
