"""Puts the simulator behind a device DB that describes a real crate."""

import ipaddress
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from sim_backend.bench import Bench
from sim_backend.timeline import PMT_GATE

_DRIVERS = {
    "Core": "core",
    "CoreDMA": "dma",
    "TTLOut": "ttl",
    "TTLInOut": "ttl",
    "EdgeCounter": "detectors",
    "Grabber": "detectors",
    "CPLD": "urukul",
    "AD9910": "urukul",
    "AD9912": "urukul",
}


def connect(device_db: dict[str, Any], backend: str, environ: Mapping[str, str]) -> None:
    """Change `device_db` in place for the "sim" or the "virtual" backend."""
    # A lab's own camera controller has a real camera behind it, so it is used only on request.
    controller = environ.get("IONTOMO_CAMERA") == "controller"
    if backend == "virtual":
        host = environ.get("IONTOMO_CORE_ADDR") or "127.0.0.1"
        if not _is_loopback(host):
            raise ValueError(
                f"IONTOMO_CORE_ADDR is {host}, but the virtual core is on loopback. Unset it, or "
                "choose IONTOMO_BACKEND=hardware."
            )
        # The analyzer proxy of a crate's own table would be asked for at the end of a run.
        core = entry_of(device_db, "core").get("arguments", {})
        core.update(host=host, analyzer_proxy=None, analyze_at_run_end=False, target="rv32g")
        device_db["trap"] = _local(
            "sim_backend.virtual.remote", "RemoteTrap", host=host, controller=controller
        )
        return

    for name, entry in list(device_db.items()):
        if isinstance(entry, dict) and entry.get("module", "").startswith("artiq.coredevice."):
            if entry["class"] in _DRIVERS:
                module = f"sim_backend.drivers.{_DRIVERS[entry['class']]}"
                arguments = {**entry.get("arguments", {}), "name": name}
                device_db[name] = {**_local(module, entry["class"]), "arguments": arguments}
            else:
                device_db[name] = {"type": "dummy"}
    device_db["trap"] = _local(
        "sim_backend.drivers.trap", "SimulatedTrap", **trap_settings(environ), controller=controller
    )


def camera_controller(device_db: dict[str, Any], bench: Bench) -> dict[str, Any] | None:
    """The entry behind the bench's camera, if that is a controller."""
    entry = entry_of(device_db, bench.camera)
    return entry if "port" in entry else None


def lines_by_device(device_db: dict[str, Any], bench: Bench) -> dict[str, str]:
    """The timeline's name for each device that the bench uses, by its entry's own name."""
    lines = {resolve(device_db, line): line for line in (*bench.dds, *bench.ttls)}
    for line in bench.dds:
        switch = entry_of(device_db, line).get("arguments", {}).get("sw_device")
        lines[resolve(device_db, switch)] = line
    return lines | {resolve(device_db, bench.counter): PMT_GATE}


def trap_settings(environ: Mapping[str, str]) -> dict[str, Any]:
    """The `trap`, `overrides` and `seed` that the environment asks for."""
    from sim_backend.profile import STOCK

    trap, seed = environ.get("IONTOMO_TRAP") or "nominal", environ.get("IONTOMO_SEED", "").strip()
    if seed and not seed.isdecimal():
        raise ValueError(f"IONTOMO_SEED is {seed!r}. It must be a whole number, 0 or more.")
    # A comma separates only before a key, so that a decimal comma is refused as one.
    words = re.sub(r"[,;](?=\s*[A-Za-z_]|\s*$)", " ", environ.get("IONTOMO_SET", "")).split()
    return {
        # A master's worker changes its directory before it reads the file.
        "trap": trap if trap.strip().lower() in STOCK else str(Path(trap).resolve()),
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


def _local(module: str, name: str, **arguments: Any) -> dict[str, Any]:
    return {"type": "local", "module": module, "class": name, "arguments": arguments}


def resolve(device_db: dict[str, Any], name: str) -> str:
    """The name behind an alias. Aliases that run in a circle end at one of them."""
    for _ in device_db:
        if isinstance(device_db.get(name), str):
            name = device_db[name]
    return name


def entry_of(device_db: dict[str, Any], name: Any) -> dict[str, Any]:
    """The device behind an alias. A missing one is the sequencer's to report."""
    entry = device_db.get(resolve(device_db, name))
    return entry if isinstance(entry, dict) else {}


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
