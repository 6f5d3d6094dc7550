"""The devices of a run and its one compiled kernel, and what to do when the kernel fails."""

import logging
import secrets
from typing import Any

from artiq.coredevice.edge_counter import CounterOverflow
from artiq.coredevice.grabber import GrabberTimeoutException, OutOfSyncException
from artiq.experiment import RTIOOverflow, RTIOUnderflow

from analysis.errors import InputError
from iontomo.apparatus.aliases import resolve
from iontomo.devices.camera_client import CameraClient
from iontomo.devices.core_probe import is_virtual_core
from iontomo.devices.kernel import CounterTimeout, MainsTimeout, Player
from iontomo.errors import BlockFault, RunError
from iontomo.interfaces import Environment
from iontomo.pulses.schedule import DDS_CLOCK
from iontomo.pulses.table import DDS, MU, TTLS
from iontomo.runtime.acquisition import Acquisition

logger = logging.getLogger(__name__)

#: Faults after which a block is worth another try.
_TRANSIENT: dict[type[Exception], tuple[str, str]] = {
    RTIOUnderflow: ("an RTIO underflow", "Raise the calibration value event_time."),
    RTIOOverflow: ("an input overflow", "Check ttl_mains for noise, and the camera's trigger."),
    GrabberTimeoutException: (
        "a lost camera frame",
        "Check that the camera is acquiring, and triggered by ttl_camera.",
    ),
    OutOfSyncException: ("a broken camera frame", "Check the Camera Link cable."),
    CounterTimeout: ("a missing PMT count", "Check the channel of pmt in device_db.py."),
    CounterOverflow: ("an overflow of the PMT counter", "Check the PMT for stray light."),
}


class Crate:
    """Finds the devices by their aliases and compiles the kernel, without contacting any."""

    def __init__(self, environment: Environment, camera: bool, mains: bool) -> None:
        self._environment = environment
        self._device_db = environment.get_device_db()
        self.simulated = any(
            isinstance(entry, dict) and entry.get("module", "").startswith("sim_backend.")
            for entry in self._device_db.values()
        )
        self.mains = mains
        self.camera = None
        if (
            camera
            and (entry := resolve(self._device_db, "camera")).get("type") != "local"
            and "port" in entry
        ):
            self.camera = CameraClient(entry, self.simulated)
        names = ["core", "core_dma", "pmt", *DDS, *TTLS, *["camera"] * (camera and not self.camera)]
        devices = {name: self._device(name) for name in (*names, *["ttl_mains"] * mains)}
        _check_devices(devices)
        self.core = devices["core"]
        self._player = Player(devices)
        self._kernel = self.core.precompile(self._player.play)
        self._initialised = False
        self._errors = _SilentErrors()

    def load_ions(self, ions: int, seed: int | None) -> dict[str, Any]:
        """Have a simulated trap load its ions. Returns the backend and the seed of the run."""
        if not self.simulated:
            host = resolve(self._device_db, "core")["arguments"]["host"]
            if host and is_virtual_core(host):
                raise InputError(
                    f"The core device at {host} is a virtual core, and its simulated counts would "
                    "be stored as a real trap's. Set IONTOMO_BACKEND=virtual, or give the crate's "
                    "address."
                )
            return {"backend": "hardware", "seed": secrets.randbits(31) if seed is None else seed}
        trap = self._device("trap")
        trap.load_ions(ions, seed)
        return trap.describe()

    def play(self, acquisition: Acquisition) -> None:
        """Run the kernel until the acquisition is finished or interrupted."""
        if self.camera and acquisition.table.rois:
            self.camera.connect()
        while True:
            acquisition.needs_initialising = not self._initialised
            try:
                self._enter(acquisition)
            except tuple(_TRANSIENT) as error:
                # An underflow can leave a DDS half-way through an SPI transfer.
                self._initialised = not isinstance(error, RTIOUnderflow)
                acquisition.repeat_block(BlockFault(*_TRANSIENT[type(error)]))
                continue
            except MainsTimeout:
                raise RunError(
                    "No edge came from the mains trigger within 0.1 s. Check the cable on "
                    "ttl_mains, or turn mains_trigger off."
                ) from None
            except BaseException:
                self._make_safe()
                acquisition.commit()
                raise
            self._initialised = True
            if acquisition.error:
                raise acquisition.error
            if self._errors.messages:
                raise RunError(
                    f"The core device dropped events ({self._errors.messages[0]}), so pulses were "
                    "missing and the counts cannot be trusted. The core log names the channel."
                )
            return

    def release(self) -> None:
        """Hand the core device to another experiment, which may leave it in any state."""
        self.core.close()
        if self.camera:
            self.camera.close()
        self._initialised = False

    def _enter(self, feed: Acquisition | None) -> None:
        self._player.feed = feed
        connection_log = logging.getLogger("artiq.coredevice.comm_kernel")
        connection_log.addHandler(self._errors)
        try:
            self._kernel()
        finally:
            connection_log.removeHandler(self._errors)

    def _make_safe(self) -> None:
        """The kernel may have been cut off before its own clean-up, so run that again."""
        try:
            self.release()
            self._enter(None)
        except Exception as error:
            logger.error("Could not return the lasers to their idle state: %s", error)

    def _device(self, name: str) -> Any:
        resolve(self._device_db, name)
        try:
            return self._environment.get_device(name)
        except Exception as error:
            cause = error
            while isinstance(cause.__cause__, Exception):
                cause = cause.__cause__
            raise InputError(f"The device {name!r} could not be set up: {cause}") from error


class _SilentErrors(logging.Handler):
    """Sequence, collision and busy errors raise nothing. ARTIQ logs them when a kernel ends."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if "reported during kernel execution" in record.getMessage():
            self.messages.append(record.getMessage())


def _check_devices(devices: dict[str, Any]) -> None:
    classes = {
        **dict.fromkeys(DDS, "AD9910"),
        **dict.fromkeys(TTLS, "TTLOut"),
        "pmt": "EdgeCounter",
        "camera": "Grabber",
        "ttl_mains": "TTLInOut",
    }
    used: dict[int, str] = {}
    for name, device in devices.items():
        if name in classes and type(device).__name__ != classes[name]:
            raise InputError(
                f"In device_db.py, {name} is a {type(device).__name__}; it must be a "
                f"{classes[name]}."
            )
        if used.setdefault(id(device), name) != name:
            raise InputError(f"In device_db.py, {used[id(device)]} and {name} are one device.")
        if name in DDS and (not hasattr(device, "sw") or device.sysclk != DDS_CLOCK):
            raise InputError(f"In device_db.py, {name} needs a sw_device and a 1 GHz clock.")
    if devices["core"].ref_period != MU:
        raise InputError("The core device must have a ref_period of 1 ns (a 125 MHz RTIO clock).")
