"""The simulated trap and the virtual core, as a command line and the environment choose them."""

import os
import signal
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from analysis.errors import InputError
from iontomo.runtime.backend import Table, simulated_table
from iontomo.standalone import lab
from sim_backend.virtual.settings import CoreError, Costs, Settings, loopback, require_emulator
from sim_backend.wiring import parse_overrides, trap_settings

if TYPE_CHECKING:
    from iontomo.devices.camera_controller import Driver
    from sim_backend.profile import Profile

DEFAULT_COSTS = vars(Costs())


class ChosenTrap(NamedTuple):
    name: str
    overrides: dict[str, str]
    seed: int | None
    profile: "Profile"


def assignments(words: Iterable[str] | None) -> dict[str, str]:
    try:
        return parse_overrides(words or ())
    except ValueError as error:
        raise InputError(str(error)) from None


def chosen_trap(trap: str | None, overrides: Mapping[str, str], seed: int | None) -> ChosenTrap:
    """Without a `trap` or a `seed`, the environment chooses them."""
    from sim_backend.profile import load_profile

    if trap is not None and not trap.strip():
        raise InputError("--trap is empty. Name a trap, or leave the option out.")
    try:
        settings = trap_settings(os.environ)
        overrides = {**({} if trap else settings["overrides"]), **overrides}
        trap, seed = trap or settings["trap"], settings["seed"] if seed is None else seed
        return ChosenTrap(trap, overrides, seed, load_profile(trap, overrides))
    except ValueError as error:
        raise InputError(str(error)) from None


def sim_db(path: Path, trap: ChosenTrap) -> Table:
    settings = {"trap": trap.name, "overrides": trap.overrides, "seed": trap.seed}
    return Table(simulated_table(lab.DeviceDB(path).get_device_db(), "sim", settings))


def virtual_db(path: Path, address: str) -> Table:
    return Table(simulated_table(lab.DeviceDB(path).get_device_db(), "virtual", {"host": address}))


def core_settings(
    trap: ChosenTrap, device_db: Path | None, costs: Iterable[str], cost_scale: float, lanes: int
) -> Settings:
    path = str(lab.find_device_db(device_db))
    try:
        parsed = Costs.parse(costs, cost_scale)
    except CoreError as error:
        raise InputError(str(error)) from None
    return Settings(path, trap.name, trap.overrides, trap.seed, parsed, lanes)


def serve_core(settings: Settings, bind: str | None, listening: Callable[[str], None]) -> None:
    """Until the process is interrupted. `listening` is told the address."""
    try:
        address = loopback(bind or os.environ.get("IONTOMO_CORE_ADDR") or "127.0.0.1")
        require_emulator()
        from sim_backend.virtual.server.listener import Server, bind_failure

        server = Server(settings)
        try:
            server.bind(address)
        except OSError as error:
            raise bind_failure(address, error) from None
    except CoreError as error:
        raise InputError(str(error)) from None
    for interruption in (signal.SIGINT, signal.SIGTERM):
        signal.signal(interruption, lambda *_: server.stop())
    listening(address)
    server.serve()


def simulated_camera() -> tuple["Driver", dict[str, Any]]:
    """The driver, and the further target by which the ions' light reaches it."""
    from sim_backend import camera

    driver = camera.SimulatedCamera()
    return driver, {camera.TARGET: camera.Sensor(driver)}
