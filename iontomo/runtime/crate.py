"""The devices of a run and its one compiled kernel, and what to do when the kernel fails."""

import gc
import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from artiq.coredevice.edge_counter import CounterOverflow
from artiq.coredevice.grabber import GrabberTimeoutException, OutOfSyncException
from artiq.experiment import RTIOOverflow, RTIOUnderflow

from analysis.errors import InputError
from iontomo.apparatus.aliases import resolve
from iontomo.apparatus.loading import find_description, load_apparatus
from iontomo.devices.camera_client import CameraClient
from iontomo.devices.cameras import (
    ControllerFailed,
    ControllerReadout,
    GrabberReadout,
    NoCamera,
    SurplusFrame,
)
from iontomo.devices.core_probe import is_virtual_core
from iontomo.devices.counters import CounterTimeout, MainsTimeout, PhotonsLost
from iontomo.devices.kernel import Feed, Player, RtioStuck
from iontomo.devices.urukuls import BlankEeprom
from iontomo.errors import BlockFault, RunError
from iontomo.interfaces import Devices
from iontomo.pulses.table import Rows
from iontomo.runtime.acquisition import Acquisition
from iontomo.runtime.backend import connected_backend

logger = logging.getLogger(__name__)

#: Faults after which a block is worth another try.
_TRANSIENT: dict[type[Exception], tuple[str, str]] = {
    RTIOUnderflow: ("an RTIO underflow", "Raise the calibration value event_time."),
    RTIOOverflow: ("an input overflow", "Check the mains and the camera's trigger for noise."),
    GrabberTimeoutException: (
        "a lost camera frame",
        "Check that the camera is acquiring, and that its trigger reaches it.",
    ),
    SurplusFrame: ("a surplus camera frame", "Check the camera's trigger for noise."),
    OutOfSyncException: ("a broken camera frame", "Check the Camera Link cable."),
    CounterTimeout: ("a missing PMT count", "Check the counter's channel in device_db.py."),
    CounterOverflow: ("an overflow of the PMT counter", "Check the PMT for stray light."),
}
_FATAL: dict[type[Exception], str] = {
    MainsTimeout: (
        "No edge came from the mains trigger within 0.1 s. Check its cable, or turn mains_trigger "
        "off."
    ),
    # Repeating the block would favour the shots in which the ions are dark.
    PhotonsLost: (
        "The PMT's pulses came faster than the CPU could read them, and photons were lost. Lower "
        "the light, look for ringing on the PMT's line, or use an edge counter."
    ),
    RtioStuck: (
        "An earlier kernel was killed during DMA playback, and RTIO still obeys the DMA engine "
        "alone. The light has been switched to its idle state. Restart the core device, with "
        "`artiq_coremgmt reboot` or its power switch."
    ),
}
#: The bits by which a core device reports events that it dropped, when a kernel ends.
_DROPS = {1: "a collision", 2: "a busy error", 4: "a sequence error"}
#: The number of a channel on a DRTIO satellite is at least this.
_SATELLITE_CHANNELS = 1 << 16
#: A run with more seconds of shots ahead does not leave the question of drops to its end.
_LONG_RUN = 30.0


class Crate:
    """Finds the devices that the bench names and compiles the kernel, without contacting any."""

    def __init__(self, devices: Devices, camera: bool, mains: bool) -> None:
        self._devices = devices
        self._device_db = device_db = devices.get_device_db()
        description = find_description(device_db)
        self.apparatus = apparatus = load_apparatus(device_db, description)
        if camera:
            apparatus.require("camera", 1, "a run with camera readout")
        if mains:
            apparatus.require("mains", 1, "a run that waits for the mains")
        self.mains = mains
        simulation = connected_backend(device_db)
        self.simulated, on_crate = simulation is not None, simulation != "sim"
        if not on_crate:
            try:
                self._device("iontomo_trap").connect(description)
            except ValueError as error:
                raise InputError(str(error)) from None
        satellites = on_crate and any(map(_is_on_satellite, device_db.values()))
        names = ["core", "core_dma", apparatus.counter, *apparatus.switches]
        with _no_collection() if on_crate else nullcontext():
            found = {n: self._device(n) for n in (*names, *[str(apparatus.mains)] * mains)}
            self.core = found["core"]
            self._camera = self._readout(apparatus.camera if camera else None, on_crate)
            self._player = Player(apparatus, found, self._camera, on_crate, satellites)
            self._kernel = self.core.precompile(self._player.play)
        self._owned = False
        self._flags = 0
        #: Why the counts cannot be trusted, once the core device has dropped events.
        self.dropped: str | None = None

    def load_ions(self, ions: int, seed: int | None) -> dict[str, Any]:
        """Have a simulated trap load its ions. Returns the backend and the seed of the run."""
        if not self.simulated:
            host = getattr(self.core.comm, "host", None)
            if host and is_virtual_core(host):
                raise InputError(
                    f"The core device at {host} is a virtual core, and its simulated counts would "
                    "be stored as a real trap's. Choose backend=virtual, or give the crate's "
                    "address."
                )
            return {"backend": "hardware", "seed": secrets.randbits(31) if seed is None else seed}
        trap = self._device("iontomo_trap")
        trap.load_ions(ions, seed)
        return trap.describe()

    def play(self, acquisition: Acquisition) -> None:
        """Run the kernel until the acquisition is finished or interrupted."""
        setup = acquisition.table.setup
        if isinstance(self._camera, ControllerReadout) and acquisition.table.rois:
            self._camera.rois = acquisition.table.rois
            self._camera.client.connect()
        if not self._owned:
            # Flags that a startup, idle or killed kernel left are reported with the next to end.
            self._clear_flags()
            self._owned = True
        feed = _Checkpoint(acquisition) if hasattr(self.core, "comm") else None
        try:
            while True:
                fault = self._enter(setup, feed or acquisition)
                self._require_no_drops()
                if fault:
                    acquisition.repeat_block(fault)
                elif feed and feed.reached:
                    feed = None
                else:
                    break
        except BaseException:
            self._make_safe(setup)
            acquisition.commit()
            raise
        if acquisition.error:
            raise acquisition.error

    def release(self) -> None:
        """Hand the core device to another experiment, which may leave it in any state."""
        self.core.close()
        if isinstance(self._camera, ControllerReadout):
            self._camera.client.close()
        self._owned = self._player.urukuls.initialised = False

    def _enter(self, setup: Rows, feed: Feed | None) -> BlockFault | None:
        """One call of the kernel. Returns the fault that ended it, if that may pass."""
        player, link = self._player, getattr(self.core, "comm", None)
        player.setup, player.feed = setup, feed
        if link is not None:
            # ARTIQ only logs these flags, and a quiet logger would hide them.
            link._process_async_error = lambda: self._add_flags(link._read_int8())
        try:
            self._kernel()
            player.urukuls.initialised |= bool(setup)
        except tuple(_TRANSIENT) as error:
            # An underflow can leave a DDS half-way through an SPI transfer.
            player.urukuls.initialised = not isinstance(error, RTIOUnderflow)
            return BlockFault(*_TRANSIENT[type(error)])
        except ControllerFailed:
            player.urukuls.initialised = True
            if isinstance(self._camera.error, BlockFault):
                return self._camera.error
            raise self._camera.error from None
        except tuple(_FATAL) as error:
            raise RunError(_FATAL[type(error)]) from None
        except BlankEeprom:
            raise RunError(
                f"The EEPROM holds no synchronisation for {', '.join(player.urukuls.blank)}, so "
                "their phases would be random. Measure it with artiq_sinara_tester, or delete "
                "sync_delay_seed and io_update_delay in device_db.py to run unsynchronised."
            ) from None
        finally:
            if link is not None:
                del link._process_async_error
        return None

    def _clear_flags(self) -> None:
        """A satellite tells of one kind at a time, so ask until there is none."""
        for _ in _DROPS:
            self._flags = 0
            self._enter((), None)
            if not (self._flags and self._player.survey_mu):
                break
        self._flags = 0

    def _add_flags(self, flags: int) -> None:
        self._flags |= flags

    def _note_drops(self) -> None:
        if kinds := [kind for bit, kind in _DROPS.items() if self._flags & bit]:
            self.dropped = (
                f"The core device dropped events ({' and '.join(kinds)}), so pulses were missing "
                "and the counts cannot be trusted. `artiq_coremgmt log` names the channel."
            )

    def _require_no_drops(self) -> None:
        self._note_drops()
        if self.dropped:
            raise RunError(self.dropped)

    def _make_safe(self, setup: Rows) -> None:
        """The kernel may have been cut off before its own clean-up, so run that again."""
        tuned = any(self.apparatus.light["idle"].values()) and not self._player.urukuls.blank
        try:
            self.release()
            self._enter(setup if tuned else (), None)
            self._note_drops()
            if self.dropped and self._player.survey_mu:  # or the next kernel would get the rest
                self._clear_flags()
        except Exception as error:
            self._note_drops()
            logger.error("Could not return the lasers to their idle state: %s", error)

    def _readout(self, camera: str | None, on_crate: bool) -> Any:
        if camera is None:
            return NoCamera(self.core)
        if "port" in (entry := resolve(self._device_db, camera)):
            if address := entry.get("camera_address") if self.simulated else entry:
                return ControllerReadout(self.core, CameraClient(address, self.simulated))
            return GrabberReadout(self._device("iontomo_trap").grabber(), on_crate)
        return GrabberReadout(self._device(camera), on_crate)

    def _device(self, name: str) -> Any:
        resolve(self._device_db, name)
        try:
            return self._devices.get_device(name)
        except Exception as error:
            cause = error
            while isinstance(cause.__cause__, Exception):
                cause = cause.__cause__
            raise InputError(f"The device {name!r} could not be set up: {cause}") from error


class _Checkpoint:
    """Feeds a long run until each shot has been played, and then lets the kernel end.

    Recorded shots drop the same events at every repeat, and only a kernel's end tells of them.
    """

    def __init__(self, acquisition: Acquisition) -> None:
        self.table, self.deliver = acquisition.table, acquisition.deliver
        self._acquisition = acquisition
        self._unplayed = set(range(self.table.probe))
        self.reached = False

    def next_block(self) -> list[int]:
        self.reached = not self._unplayed and self._acquisition.seconds_left > _LONG_RUN
        block = [] if self.reached else self._acquisition.next_block()
        self._unplayed.difference_update(block)
        return block


def _is_on_satellite(entry: Any) -> bool:
    arguments = entry.get("arguments", {}) if isinstance(entry, dict) else {}
    channel = arguments.get("channel", arguments.get("channel_base"))
    return isinstance(channel, int) and channel >= _SATELLITE_CHANNELS


@contextmanager
def _no_collection() -> Iterator[None]:
    """ARTIQ's compiler builds large trees, which the collector would search in vain."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()  # this pair moves them to the oldest generation, which is seldom searched
        gc.unfreeze()
        if enabled:
            gc.enable()
