"""Builds the crate that a device database describes."""

import os
import runpy
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from sim_backend.camera import Objective
from sim_backend.virtual.peripherals import i2c, ttl
from sim_backend.virtual.peripherals.ad9912 import Ad9912
from sim_backend.virtual.peripherals.apparatus import Apparatus
from sim_backend.virtual.peripherals.grabber import Grabber
from sim_backend.virtual.peripherals.rtio import Phy, Rtio
from sim_backend.virtual.peripherals.spi import SpiMaster
from sim_backend.virtual.peripherals.urukul import FIRST_CHIP, Urukul
from sim_backend.virtual.settings import SPARE_GRABBER, CoreError
from sim_backend.wiring import camera_address, entry_of, resolve

#: Outputs that are cabled to inputs, by the names that ARTIQ's hardware tests use.
_LOOPS = {"loop_out": "loop_in", "loop_clock_out": "loop_clock_in"}
#: The SYNC_IN delay tap in the EEPROM of a calibrated Urukul.
_SYNC_TAP = 15


def read_device_db(path: str | Path) -> dict[str, Any]:
    if not Path(path).is_file():
        raise CoreError(
            f"There is no device database at {path}. Start in the lab's folder, or name the file "
            "with --device-db."
        )
    search_path = list(sys.path)
    sys.path.insert(0, str(Path(path).resolve().parent))
    try:
        device_db = runpy.run_path(str(path)).get("device_db")
    except Exception as error:
        raise CoreError(f"{path} cannot be read: {type(error).__name__}: {error}") from error
    finally:
        sys.path[:] = search_path
    if not isinstance(device_db, dict):
        raise CoreError(f"{path} defines no dictionary called device_db.")
    return device_db


class Wiring:
    """Puts a PHY behind each RTIO channel, and connects those that the bench names."""

    def __init__(
        self,
        device_db: dict[str, Any],
        rtio: Rtio,
        apparatus: Apparatus,
        io_update_delays: Sequence[int] | None,
    ) -> None:
        self._bench, self._io_update_delays = apparatus.trap.bench, io_update_delays
        self.i2c = i2c.I2cBus()
        self._db, self._rtio, self._apparatus = device_db, rtio, apparatus
        self._devices: dict[str, Any] = {}
        self._channels: dict[str, int] = {}
        self._revisions: dict[Urukul, int] = {}
        self._lighting: dict[str, Any] = {}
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
        for alias in (*self._bench.ttls, self._bench.counter, self._bench.mains or ""):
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

    def why_made_up(self, channel: int) -> str | None:
        """Why an input of this channel would say nothing about a real crate."""
        phy = self._rtio.phys.get(channel)
        if isinstance(phy, SpiMaster) and not phy.slave:
            return "the device on that bus is not modelled"
        if isinstance(phy, ttl.PhotonCounter | ttl.PhotonInput | Grabber):
            for line, chip in self._lighting.items():
                if chip.unmodelled:
                    return f"{line} plays from its RAM or ramps, and that light is not modelled"
        return None

    def spare_outputs(self) -> dict[str, ttl.TtlOut]:
        """The TTL outputs that drive neither the trap's light nor an IO_UPDATE, by name."""
        taken = [self._device(line) for line in self._bench.ttls]
        for name, entry in self._db.items():
            if isinstance(entry, dict):
                lights = any(self._resolve(line) == name for line in self._bench.dds)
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
        is_pmt = name == self._resolve(self._bench.counter)
        match kind:
            case "CPLD":
                return self._urukul(name, arguments)
            case "AD9910" | "AD9912":
                return self._dds(kind, arguments)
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
                phy = ttl.PhotonInput(self._apparatus) if is_pmt else ttl.TtlInOut()
            case "TTLClockGen":
                phy = ttl.ClockGenerator(arguments.get("acc_width", 24))
                self._histories.append(phy)
            case "EdgeCounter":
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

    def _dds(self, kind: str, arguments: dict[str, Any]) -> tuple[Urukul, int] | None:
        urukul, channel = (
            self._device(arguments["cpld_device"]),
            arguments["chip_select"] - FIRST_CHIP,
        )
        if channel not in range(4):
            return None
        if arguments.get("sw_device"):
            self._device(arguments["sw_device"]).listeners.append(partial(urukul.switch, channel))
        seed, chip = arguments.get("sync_delay_seed", -1), urukul.chips[channel]
        if kind == "AD9912":
            urukul.chips[channel] = Ad9912(urukul.refclk)
        elif not isinstance(seed, str):
            chip.io_update_delay = arguments.get("io_update_delay", 0) if seed >= 0 else None
        elif self._io_update_delays is None:
            chip.io_update_delay = None
        else:
            (eeprom, offset), chip.io_update_delay = (
                seed.split(":"),
                self._io_update_delays[channel],
            )
            stored = bytes([_SYNC_TAP, chip.io_update_delay])
            self._device(eeprom).data[int(offset) : int(offset) + 2] = stored
        return urukul, channel

    def _expect(self, alias: str, model: Any, kind: str) -> Any:
        """The device behind an alias, if there is one. It must be of the kind that is modelled."""
        device = self._device(alias)
        if alias in self._db and not isinstance(device, model):
            raise CoreError(f"For the virtual core, {alias} in the device database must be {kind}.")
        return device

    def _connect_light(self) -> None:
        apparatus = self._apparatus
        for line in self._bench.ttls:
            if output := self._expect(line, ttl.TtlOut, "a TTLOut or TTLInOut"):
                output.listeners.append(partial(apparatus.switch, line))
        for line in self._bench.dds:
            if dds := self._expect(line, tuple, "a DDS on an Urukul"):
                urukul, channel = dds
                self._lighting[line] = urukul.chips[channel]
                urukul.chips[channel].listener = partial(apparatus.tune, line)
                urukul.switch_listeners[channel] = partial(apparatus.switch, line)
                urukul.attenuation_listeners[channel] = partial(apparatus.attenuate, line)

    def _connect_inputs(self) -> None:
        bench, apparatus = self._bench, self._apparatus
        self._expect(bench.counter, ttl.PhotonCounter | ttl.PhotonInput, "a counter or a TTLInOut")
        if bench.mains and self._expect(bench.mains, ttl.TtlInOut, "a TTLInOut"):
            self._plug(bench.mains, ttl.Mains(apparatus), [])
        grabber = self._device(bench.camera or "")
        if "port" in (controller := entry_of(self._db, bench.camera)):
            if address := camera_address(controller, os.environ):
                apparatus.frame_listeners.append(Objective(address))
            grabber = self._build(str(bench.camera), "Grabber", {"channel_base": SPARE_GRABBER})
        if isinstance(grabber, Grabber):
            to_mu = apparatus.timebase.mu
            apparatus.frame_listeners.append(lambda f: grabber.receive(to_mu(f.time_mu), f))
            grabber.causes = self._channel_of(bench.camera_trigger or "")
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
