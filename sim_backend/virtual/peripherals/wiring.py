"""Builds the crate that a device database describes."""

import os
import runpy
import sys
from functools import partial
from pathlib import Path
from typing import Any

from sim_backend.camera import Objective
from sim_backend.timeline import DDS_CHANNELS, PMT_GATE, TTL_LINES
from sim_backend.virtual.peripherals import i2c, ttl
from sim_backend.virtual.peripherals.apparatus import Apparatus
from sim_backend.virtual.peripherals.grabber import Grabber
from sim_backend.virtual.peripherals.rtio import Phy, Rtio
from sim_backend.virtual.peripherals.spi import SpiMaster
from sim_backend.virtual.peripherals.urukul import FIRST_CHIP, Urukul
from sim_backend.virtual.settings import CoreError
from sim_backend.wiring import camera_controller, resolve

#: Outputs that are cabled to inputs, by the names that ARTIQ's hardware tests use.
_LOOPS = {"loop_out": "loop_in", "loop_clock_out": "loop_clock_in"}
#: In the EEPROM of a calibrated Urukul: the SYNC_IN delay tap, and the IO_UPDATE delay.
_SYNC_CALIBRATION = bytes([15, 0])


def read_device_db(path: str | Path) -> dict[str, Any]:
    """Run the file as it would run for a crate, so that it sets up no simulated backend."""
    if not Path(path).is_file():
        raise CoreError(
            f"There is no device database at {path}. Start in the lab's folder, or name the file "
            "with --device-db."
        )
    environment, search_path = dict(os.environ), list(sys.path)
    os.environ.update(IONTOMO_BACKEND="hardware", IONTOMO_CORE_ADDR="127.0.0.1")
    sys.path.insert(0, str(Path(path).resolve().parent))
    try:
        device_db = runpy.run_path(str(path)).get("device_db")
    except Exception as error:
        raise CoreError(f"{path} cannot be read: {type(error).__name__}: {error}") from error
    finally:
        os.environ.clear()
        os.environ.update(environment)
        sys.path[:] = search_path
    if not isinstance(device_db, dict):
        raise CoreError(f"{path} defines no dictionary called device_db.")
    return device_db


class Wiring:
    """Puts a PHY behind each RTIO channel, and connects those that the aliases name."""

    def __init__(self, device_db: dict[str, Any], rtio: Rtio, apparatus: Apparatus) -> None:
        self.i2c = i2c.I2cBus()
        self._db, self._rtio, self._apparatus = device_db, rtio, apparatus
        self._devices: dict[str, Any] = {}
        self._channels: dict[str, int] = {}
        self._revisions: dict[Urukul, int] = {}
        self._histories: list[ttl.Cable | ttl.ClockGenerator] = []
        for name, entry in device_db.items():
            if isinstance(entry, dict):
                try:
                    self._device(name)
                except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
                    raise CoreError(
                        f"The device database's entry {name!r} cannot be built: "
                        f"{type(error).__name__}: {error}"
                    ) from error
        self._connect_light()
        self._connect_inputs()
        for alias in (*TTL_LINES, PMT_GATE, "ttl_mains"):
            if (name := self._resolve(alias)) in self._channels and name != alias:
                rtio.names[self._channels[name]] += f" ({alias})"

        buses = [phy for phy in rtio.phys.values() if isinstance(phy, SpiMaster)]
        inputs = [phy for phy in rtio.phys.values() if phy.fifo and phy not in buses]
        rtio.settlers += [bus.settle for bus in buses]
        rtio.settlers.append(apparatus.settle)
        rtio.settlers += [phy.settle for phy in inputs]
        rtio.settlers += [history.forget for history in self._histories]

    def match_artiq(self, major_version: int) -> None:
        """ARTIQ 8 knows only revision 8 of the Urukul, and its databases do not say so."""
        for urukul, revision in self._revisions.items():
            urukul.revision = 8 if major_version < 9 else revision

    def spare_outputs(self) -> dict[str, ttl.TtlOut]:
        """The TTL outputs that drive neither the trap's light nor an IO_UPDATE, by name."""
        taken = [self._device(line) for line in TTL_LINES]
        for name, entry in self._db.items():
            if isinstance(entry, dict):
                lights = any(self._resolve(line) == name for line in DDS_CHANNELS)
                role = "sw_device" if lights else "io_update_device"
                taken.append(self._device(entry.get("arguments", {}).get(role) or ""))
        return {
            self._rtio.names[channel]: phy
            for channel, phy in self._rtio.phys.items()
            if isinstance(phy, ttl.TtlOut) and phy not in taken
        }

    def _resolve(self, name: str) -> str:
        if isinstance(self._db.get(name := resolve(self._db, name)), str):
            raise CoreError(f"The alias {name!r} in the device database leads back to itself.")
        return name

    def _device(self, name: str) -> Any:
        """The model of a device, or None if it is absent or has none."""
        name = self._resolve(name)
        if name not in self._devices and name in self._db:
            entry = self._db[name]
            self._devices[name] = self._build(name, entry.get("class"), entry.get("arguments", {}))
        return self._devices.get(name)

    def _build(self, name: str, kind: str | None, arguments: dict[str, Any]) -> Any:
        phy: Phy
        match kind:
            case "Core":
                if (arguments.get("ref_period"), arguments.get("ref_multiplier", 8)) != (1e-9, 8):
                    raise ValueError("the virtual core has ref_period 1e-9 and ref_multiplier 8")
                return None
            case "CPLD":
                return self._urukul(name, arguments)
            case "AD9910":
                return self._dds(arguments)
            case "KasliEEPROM":
                place = i2c.PORTS[arguments["port"]], arguments.get("address", 0xA0)
                return self.i2c.eeproms.setdefault(place, i2c.Eeprom())
            case "Grabber":
                phy = Grabber(arguments.get("res_width", 12), arguments.get("count_shift", 0))
                self._place(f"{name} regions", arguments["channel_base"], phy.regions)
                return self._place(name, arguments["channel_base"] + 1, phy)
            case "TTLOut":
                phy = ttl.TtlOut()
            case "TTLInOut":
                phy = ttl.TtlInOut()
            case "TTLClockGen":
                phy = ttl.ClockGenerator(arguments.get("acc_width", 24))
                self._histories.append(phy)
            case "EdgeCounter":
                is_pmt = name == self._resolve(PMT_GATE)
                phy = ttl.PhotonCounter(self._apparatus) if is_pmt else ttl.EdgeCounter()
            case "SPIMaster":
                phy = SpiMaster()
            case _:
                return None
        return self._place(name, arguments["channel"], phy)

    def _place(self, name: str, channel: int, phy: Phy) -> Phy:
        """Two drivers may share a channel, and then they share its PHY."""
        self._channels[name] = channel
        self._rtio.names.setdefault(channel, name)
        return self._rtio.phys.setdefault(channel, phy)

    def _urukul(self, name: str, arguments: dict[str, Any]) -> Urukul:
        bus = self._device(arguments["spi_device"])
        revision = arguments.get("proto_rev", 9)
        if revision not in (8, 9):
            raise ValueError(f"proto_rev is {revision!r}, and only 8 and 9 are modelled")
        bus.slave = urukul = Urukul(name, arguments.get("refclk", 125e6), revision, bus.settle)
        self._revisions[urukul] = revision
        if arguments.get("io_update_device"):
            self._device(arguments["io_update_device"]).listeners.append(urukul.io_update)
        return urukul

    def _dds(self, arguments: dict[str, Any]) -> tuple[Urukul, int] | None:
        urukul, channel = (
            self._device(arguments["cpld_device"]),
            arguments["chip_select"] - FIRST_CHIP,
        )
        if channel not in range(4):
            return None
        if arguments.get("sw_device"):
            self._device(arguments["sw_device"]).listeners.append(partial(urukul.switch, channel))
        if isinstance(arguments.get("sync_delay_seed"), str):
            eeprom, offset = arguments["sync_delay_seed"].split(":")
            self._device(eeprom).data[int(offset) : int(offset) + 2] = _SYNC_CALIBRATION
        return urukul, channel

    def _expect(self, alias: str, model: type, kind: str) -> Any:
        """The device behind an alias, if there is one. It must be of the kind that is modelled."""
        device = self._device(alias)
        if alias in self._db and not isinstance(device, model):
            raise CoreError(f"For the virtual core, {alias} in the device database must be {kind}.")
        return device

    def _connect_light(self) -> None:
        apparatus = self._apparatus
        for line in TTL_LINES:
            if output := self._expect(line, ttl.TtlOut, "a TTLOut or TTLInOut"):
                output.listeners.append(partial(apparatus.switch, line))
        for line in DDS_CHANNELS:
            if dds := self._expect(line, tuple, "an AD9910 on an Urukul"):
                urukul, channel = dds
                urukul.chips[channel].listener = partial(apparatus.tune, line)
                urukul.switch_listeners[channel] = partial(apparatus.switch, line)
                urukul.attenuation_listeners[channel] = partial(apparatus.attenuate, line)

    def _connect_inputs(self) -> None:
        self._expect(PMT_GATE, ttl.PhotonCounter, "an EdgeCounter")
        if self._expect("ttl_mains", ttl.TtlInOut, "a TTLInOut"):
            self._plug("ttl_mains", ttl.Mains(self._apparatus.trap), [])
        if isinstance(grabber := self._device("camera"), Grabber):
            self._apparatus.frame_listeners.append(grabber.receive)
            grabber.causes = self._channel_of("ttl_camera")
        elif controller := camera_controller(self._db):
            self._apparatus.frame_listeners.append(Objective(controller))
        for source, sink in _LOOPS.items():
            signal = self._device(source)
            if isinstance(signal, ttl.TtlOut):
                cable = ttl.Cable()
                signal.listeners.append(cable.drive)
                self._histories.append(cable)
                self._plug(sink, cable, self._channel_of(source))
            elif isinstance(signal, ttl.ClockGenerator):
                self._plug(sink, signal, self._channel_of(source))

    def _channel_of(self, alias: str) -> list[int]:
        return [channel for name, channel in self._channels.items() if name == self._resolve(alias)]

    def _plug(self, alias: str, signal: ttl.Signal, causes: list[int]) -> None:
        """Connect an input, and the edge counter that artiq_ddb_template names after it."""
        name = self._resolve(alias)
        for device in (self._device(name), self._device(f"{name}_counter")):
            if isinstance(device, ttl.TtlInOut | ttl.EdgeCounter):
                device.signal, device.causes = signal, causes
