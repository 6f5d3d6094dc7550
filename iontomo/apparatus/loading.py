"""Finds a lab's apparatus.toml, and holds it against the device DB. No device is contacted."""

import argparse
import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from analysis.errors import InputError
from iontomo.apparatus.aliases import resolve
from iontomo.apparatus.description import describe
from iontomo.apparatus.document import nearest
from iontomo.apparatus.model import Apparatus, Dds
from iontomo.worker import lab_folder

FILE = "apparatus.toml"
#: The standard bench with blanks for its RF, from `iontomo init`. It is never read.
DRAFT = "apparatus.draft.toml"
#: An entry of this name in the device DB, {"type": "dummy", "file": …}, says where the file is.
ENTRY = "iontomo_apparatus"
STANDARD = Path(__file__).with_name("standard.toml")
_OUTPUTS = ("TTLOut", "TTLInOut")

DeviceDb = Mapping[str, Any]


@cache
def standard_apparatus() -> Apparatus:
    return replace(describe(STANDARD), file=None, own_rf=False)


def find_description(device_db: DeviceDb) -> Path:
    """Where the lab's description is, if it has one.

    ARTIQ does not tell an experiment where the device DB was read from. So it is taken to be
    where artiq_run was told it is, or else in the folder that the master was started in.
    """
    if ENTRY in device_db:
        named = device_db[ENTRY].get("file") if isinstance(device_db[ENTRY], dict) else None
        if not named or (Path(named).name != FILE and not Path(named).exists()):
            raise InputError(f'In device_db.py, {ENTRY} must name a file that exists as "file".')
        return Path(named)
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--device-db", nargs="?")
    if named := parser.parse_known_args(sys.argv[1:])[0].device_db:
        return Path(named).resolve().with_name(FILE)
    return lab_folder() / FILE


def load_apparatus(device_db: DeviceDb, path: Path | None = None) -> Apparatus:
    """The lab's bench, or the standard one if there is no file at `path`."""
    path = path or find_description(device_db)
    if path.exists():
        try:
            described = describe(path)
            own_rf = described.dds != standard_apparatus().dds
            return _wired(replace(described, own_rf=own_rf), device_db)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    # Or the standard bench would be simulated in the place of the lab's.
    for other in sorted(path.parent.iterdir()) if path.parent.is_dir() else ():
        if other.name.lower() in (FILE, f"{FILE}.txt", f"{FILE}.toml", "apparatus.txt"):
            raise InputError(f"There is no {path}, but there is {other.name}. Rename it.")
    standard = standard_apparatus()
    if not device_db.keys() & standard.dds.keys():
        raise InputError(
            f"There is no {path} to say what is wired where. `iontomo init` writes one to fill "
            "in, and docs/lab.md explains it."
        )
    if standard.camera not in device_db:
        standard = replace(standard, camera=None, camera_trigger=None)
    return _wired(
        replace(standard, mains=standard.mains if "ttl_mains" in device_db else None), device_db
    )


def _wired(apparatus: Apparatus, device_db: DeviceDb) -> Apparatus:
    """The description, with the chips and the clocks that the device DB gives."""
    used: dict[int, str] = {}

    def device(name: str, role: str, *classes: str) -> dict[str, Any]:
        entry = _device(device_db, name, role, classes)
        if used.setdefault(id(entry), name) != name:
            raise InputError(f"In device_db.py, {used[id(entry)]} and {name} are one device.")
        return entry

    core = device("core", "every kernel", "Core")["arguments"]
    device("core_dma", "every kernel", "CoreDMA")
    if core.get("ref_multiplier", 8) != 8:
        raise InputError("The core device must have a ref_multiplier of 8, as a Kasli has.")
    counter = device(apparatus.counter, "counter", "EdgeCounter", "TTLInOut")
    if apparatus.mains:
        device(apparatus.mains, "mains", "TTLInOut")
    if apparatus.camera:
        device(apparatus.camera, "camera.device", "Grabber", "controller")
    shining = {line for state in apparatus.light.values() for line in state}
    dds = {}
    for name, described in apparatus.dds.items():
        entry = device(name, "[dds]", "AD9910", *["AD9912"] * (name in shining))
        dds[name] = _dds(described, entry, device_db, core["ref_period"])
        device(entry["arguments"]["sw_device"], f"the RF switch of {name}", "TTLOut")
    for line in apparatus.switches[len(dds) :]:
        device(line, "a switch, since it is not under [dds]", *_OUTPUTS)
    for state in apparatus.light.values():
        for name, rf in state.items():
            if rf and dds[name].chip == "AD9912" and rf.amplitude != 1:
                raise InputError(f"{name} is an AD9912, whose amplitude is always 1. Write that.")
    return replace(
        apparatus,
        dds=dds,
        mu=core["ref_period"],
        edge_counter=counter["class"] == "EdgeCounter",
        soc=core.get("target") == "cortexa9",
    )


def _kind(entry: Any) -> str:
    if not isinstance(entry, dict):
        return type(entry).__name__
    return "controller" if "port" in entry else str(entry.get("class", entry.get("type")))


def _device(device_db: DeviceDb, name: str, role: str, classes: tuple[str, ...]) -> dict[str, Any]:
    if name not in device_db:
        fitting = [k for k, v in device_db.items() if isinstance(v, str) or _kind(v) in classes]
        raise InputError(
            f"The device DB has no device {name!r:.60}, which is needed as {role}. "
            + nearest(name, fitting)
        )
    entry = resolve(device_db, name)
    if _kind(entry) not in classes:
        raise InputError(
            f"In device_db.py, {name} is a {_kind(entry)}. As {role}, it must be a "
            f"{' or a '.join(classes)}."
        )
    return entry


def _dds(dds: Dds, entry: dict[str, Any], device_db: DeviceDb, mu: float) -> Dds:
    """The defaults and the clock's formula are those of ARTIQ's drivers."""
    chip, own = entry["class"], entry.get("arguments", {})
    card = resolve(device_db, own.get("cpld_device", "cpld_device")).get("arguments", {})
    if not (own.get("sw_device") and card.get("io_update_device")):
        raise InputError(
            f"In device_db.py, {dds.name} needs a sw_device, and its Urukul an io_update_device. "
            "An Urukul has these lines when both its EEM ports are connected."
        )
    reference, divider, locked = (
        card.get("refclk", 125e6),
        card.get("clk_div", 0),
        own.get("pll_en", 1),
    )
    if chip == "AD9910":
        clock = reference / (4, 1, 2, 4)[divider] * (own.get("pll_n", 40) if locked else 1)
    else:
        doubled = reference * (2 if reference < 11e6 else 1)
        clock = doubled / (1, 1, 2, 4)[divider] * own.get("pll_n", 10) if locked else reference
    synchronised = chip == "AD9910" and own.get("sync_delay_seed", -1) != -1
    if synchronised and abs(clock * mu - round(clock * mu)) > 1e-9:
        raise InputError(
            f"In device_db.py, {dds.name} is synchronised, but its clock of {clock / 1e6:g} MHz is "
            f"no multiple of 1 / ref_period. Check pll_n and refclk."
        )
    most = dds.most._replace(frequency=min(dds.most.frequency, 0.4 * clock))
    return replace(dds, most=most, chip=chip, clock=clock, synchronised=synchronised)
