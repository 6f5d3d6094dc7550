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

    def __init__(self, core: Any, stored: Any) -> None:
        self.core = core
        self.sync_delay_seed = int32(stored.sync_delay_seed)
        self.io_update_delay = int32(stored.io_update_delay)

    @kernel
    def init(self) -> None:
        pass


class Urukuls:
    """A channel is an index into `Apparatus.dds`.

    A precompiled kernel starts each call with the attributes that it was compiled with. So the
    host keeps what was read from the EEPROMs, and hands it back on every call.
    """

    kernel_invariants = {  # noqa: RUF012
        *("core", "cplds", "foreign", "ad9910s", "ad9912s", "places", "eeproms", "eeprom_places"),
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
        stored = [chip.sync_data for chip in self.ad9910s]
        for chip in self.ad9910s:
            chip.sync_data = Delays(core, chip.sync_data)
        self.ad9912s = plain or [Absent(core)]
        self.places = [
            list(tracking).index(dds.name) if dds.name in tracking else -1 - plain.index(chip)
            for dds, chip in zip(channels, chips, strict=True)
        ]
        eeproms = [data for data in stored if hasattr(data, "eeprom_device")]
        self.eeproms = eeproms or [Absent(core)]
        self.eeprom_places = [eeproms.index(data) if data in eeproms else -1 for data in stored]
        self._names = list(tracking)
        self._delays: list[int] = []
        self.initialised = False
        self.blank: list[str] = []

    @kernel
    def set_up(self) -> None:
        delays = self.kept_delays()
        fresh = len(delays) == 0
        for card in range(len(self.cplds)):
            if fresh:
                if self.foreign[card] != 0:
                    self._keep_foreign_switches(card)
                self.core.break_realtime()
                self.cplds[card].init()
            self.core.break_realtime()
            self.cplds[card].get_att_mu()  # other users' channels keep their attenuation
        found = [0] * (2 * len(self.ad9910s))
        for index in range(len(self.ad9910s)):
            own = self.ad9910s[index].sync_data
            if fresh:
                self.core.break_realtime()  # `init` leaves 50 ms of slack for the EEPROM
                if self.eeprom_places[index] >= 0:
                    eeprom = self.eeproms[self.eeprom_places[index]]
                    eeprom.init()
                    own.sync_delay_seed = eeprom.sync_delay_seed
                    own.io_update_delay = eeprom.io_update_delay
                self.ad9910s[index].init()
                found[2 * index], found[2 * index + 1] = own.sync_delay_seed, own.io_update_delay
            else:
                own.io_update_delay = delays[index]
        if fresh:
            for ad9912 in self.ad9912s:
                self.core.break_realtime()
                ad9912.init()
            if not self.keep_delays(found):
                raise BlankEeprom()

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

    def kept_delays(self) -> list[int32]:
        """Each AD9910's IO_UPDATE delay, or nothing if the cards must be initialised."""
        return self._delays if self.initialised else []

    def keep_delays(self, found: list[int32]) -> bool:
        """Takes each AD9910's SYNC_IN tap and IO_UPDATE delay. False if an EEPROM is blank."""
        self._delays = [int(delay) for delay in found[1::2]]
        chips = zip(self._names, self.eeprom_places, found[::2], strict=True)
        self.blank = [name for name, place, tap in chips if place >= 0 and tap < 0]
        return not self.blank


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
