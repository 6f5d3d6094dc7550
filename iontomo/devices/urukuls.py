"""The kernel's DDSs, on any number of Urukuls that other experiments may share."""

import copy
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from artiq.experiment import kernel

from analysis.errors import InputError
from iontomo.apparatus.model import Dds

if TYPE_CHECKING:
    int32 = int
    int64 = int
else:
    from numpy import int32, int64

_FIRST_CHIP_SELECT = 4


class BlankEeprom(Exception):
    """`Urukuls.blank` names the DDSs whose synchronisation was never measured."""


class Absent:
    """Fills a list that would be empty, whose type the compiler could not tell."""

    def __init__(self, core: Any) -> None:
        self.core = core
        self.sync_delay_seed = self.io_update_delay = int32(0)

    @kernel
    def init(self) -> None:
        pass

    @kernel
    def output(self) -> None:
        pass

    @kernel
    def set_o(self, level: bool) -> None:
        pass

    @kernel
    def set_mu(self, ftw: int64, pow_: int32) -> None:
        pass

    @kernel
    def set_att_mu(self, word: int32) -> None:
        pass


class Delays:
    """Takes the place of an AD9910's `sync_data`.

    The compiler wants one class there for every chip, whether or not it has an EEPROM.
    """

    def __init__(self, core: Any) -> None:
        self.core = core
        self.sync_delay_seed, self.io_update_delay = int32(-1), int32(0)

    @kernel
    def init(self) -> None:
        pass


class Urukuls:
    """A channel is an index into `Apparatus.dds`.

    A precompiled kernel starts each call with the attributes that it was compiled with. So the
    host keeps what was read from the EEPROMs, and hands it back on every call.
    """

    kernel_invariants = {  # noqa: RUF012
        *("core", "cplds", "foreign", "ad9910s", "ad9912s", "places", "eeproms"),
    }

    def __init__(self, core: Any, channels: Sequence[Dds], devices: Mapping[str, Any]) -> None:
        self.core = core
        chips = [devices[dds.name] for dds in channels]
        self.cplds = _alike(list(dict.fromkeys(chip.cpld for chip in chips)))
        #: For each card, a bit for each channel that is not ours.
        self.foreign = [
            15 - sum(1 << c.chip_select - _FIRST_CHIP_SELECT for c in chips if c.cpld is cpld)
            for cpld in self.cplds
        ]
        tracking = {dds.name: devices[dds.name] for dds in channels if dds.chip == "AD9910"}
        plain = [devices[dds.name] for dds in channels if dds.chip == "AD9912"]
        self.ad9910s = [copy.copy(chip) for chip in tracking.values()]
        for chip in self.ad9910s:
            chip.sync_data = Delays(core)
        self.ad9912s = plain or [Absent(core)]
        self.places = [
            list(tracking).index(dds.name) if dds.name in tracking else -1 - plain.index(chip)
            for dds, chip in zip(channels, chips, strict=True)
        ]
        self._sync_data = {name: chip.sync_data for name, chip in tracking.items()}
        self._read = [n for n, data in self._sync_data.items() if hasattr(data, "eeprom_device")]
        self.eeproms = [self._sync_data[name] for name in self._read] or [Absent(core)]
        self._delays = {
            name: (int(data.sync_delay_seed), int(data.io_update_delay))
            for name, data in self._sync_data.items()
        }
        self.initialised = False
        self.blank: list[str] = []

    @kernel
    def set_up(self) -> None:
        fresh = self.needs_initialising()
        read = [0] * (2 * len(self.eeproms) if fresh else 0)
        for index in range(len(read) // 2):
            self.eeproms[index].init()
            read[2 * index] = self.eeproms[index].sync_delay_seed
            read[2 * index + 1] = self.eeproms[index].io_update_delay
        delays = self.delays(read)
        if len(delays) == 0:
            raise BlankEeprom()
        for index in range(len(self.ad9910s)):
            self.ad9910s[index].sync_data.sync_delay_seed = delays[2 * index]
            self.ad9910s[index].sync_data.io_update_delay = delays[2 * index + 1]
        if fresh:
            self._initialise()
        for cpld in self.cplds:  # other users' channels keep their attenuation
            self.core.break_realtime()
            cpld.get_att_mu()

    @kernel
    def _initialise(self) -> None:
        for card in range(len(self.cplds)):
            if self.foreign[card] != 0:
                self._keep_foreign_switches(card)
            self.core.break_realtime()
            self.cplds[card].init()
        for ad9910 in self.ad9910s:
            self.core.break_realtime()
            ad9910.init()
        for ad9912 in self.ad9912s:
            self.core.break_realtime()
            ad9912.init()

    @kernel
    def _keep_foreign_switches(self, card: int32) -> None:
        """Every read of the status also writes the register, which holds all four RF switches.

        A switch that is still on after the first read is held by its TTL, and must stay free.
        """
        cpld, foreign = self.cplds[card], self.foreign[card]
        cpld.cfg_reg = cpld.cfg_reg & ~foreign
        self.core.break_realtime()
        before = cpld.sta_read()
        self.core.break_realtime()
        after = cpld.sta_read()
        if before >> 16 & 0x7F == after >> 16 & 0x7F:  # the first read after power-on can be junk
            self.core.break_realtime()
            cpld.cfg_write(cpld.cfg_reg | before & ~after & foreign)

    @kernel
    def tune(self, channel: int32, ftw: int32, pow_: int32, asf: int32, mode: int32) -> None:
        self.ad9910s[self.places[channel]].set_mu(ftw, pow_, asf, mode, int64(0))

    @kernel
    def tune_ad9912(self, channel: int32, ftw: int64) -> None:
        self.ad9912s[-1 - self.places[channel]].set_mu(ftw, 0)

    @kernel
    def attenuate(self, channel: int32, word: int32) -> None:
        place = self.places[channel]
        if place >= 0:
            self.ad9910s[place].set_att_mu(word)
        else:
            self.ad9912s[-1 - place].set_att_mu(word)

    # The rest runs on the host.

    def needs_initialising(self) -> bool:
        return not self.initialised

    def delays(self, read: list[int32]) -> list[int32]:
        """Each AD9910's SYNC_IN tap and IO_UPDATE delay, or nothing if an EEPROM is blank."""
        self._delays.update(zip(self._read, zip(read[::2], read[1::2], strict=True), strict=False))
        self.blank = [name for name in self._read if self._delays[name][0] < 0]
        return [] if self.blank else [int(n) for pair in self._delays.values() for n in pair]


def _alike(cplds: list[Any]) -> list[Any]:
    """The compiler wants each attribute of one class on all cards.

    A card with no SYNC line never uses its `sync`, so it can hold that of a card with one.
    """
    if len({getattr(cpld, "proto_rev", None) for cpld in cplds}) > 1:
        raise InputError(
            "The Urukuls differ in proto_rev, and ARTIQ cannot compile one kernel for both kinds. "
            "Flash them with one revision, or use the channels of one kind."
        )
    driving = [cpld for cpld in cplds if cpld.sync_div]
    for cpld in cplds:
        if driving and not cpld.sync_div:
            cpld.sync = driving[0].sync
    return cplds
