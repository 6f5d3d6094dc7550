"""An Urukul with AD9910s in single-tone mode, or with AD9912s."""

import random
from typing import Any

from sim_backend.drivers.core import Core
from sim_backend.timeline import Attenuate

_CONTINUOUS, _TRACKING, _DEFAULT_MODE = 0, 2, -1
_PROFILE = 7


def _spi_mu(*lengths: int, divider: int = 2) -> int:
    """How long SPI transfers of these lengths take, each with its configuration write."""
    return sum(8 + ((length + 1) * divider + 1) * 8 for length in lengths)


def _int32(value: int) -> int:
    return (value + 2**31) % 2**32 - 2**31


class CPLD:
    def __init__(
        self,
        dmgr: Any,
        refclk: float = 125e6,
        clk_div: int = 0,
        sync_device: str | None = None,
        core_device: str = "core",
        **_: Any,
    ) -> None:
        self.core: Core = dmgr.get(core_device)
        self.refclk = refclk
        self.clk_div = clk_div
        self.att_reg = self.cfg_reg = 0
        self.sync, self.sync_div = None, 2 if sync_device else 0

    def cfg_write(self, cfg: int) -> None:
        """The RF switches of this register are not simulated."""
        self.cfg_reg = cfg

    def sta_read(self) -> int:
        return 0

    def init(self, blind: bool = False) -> None:
        """Takes about as long as a real one, whose time depends on the card's answers."""
        self.core.cursor.take_time(1.1e-3)

    def get_att_mu(self) -> int:
        self.core.cursor.take_time_mu(_spi_mu(32, divider=16) + 10_000 + _spi_mu(32, divider=6))
        return _int32(self.att_reg)


class SyncData:
    """A calibrated card's. The delays are right, so they move nothing."""

    def __init__(self, sync_delay_seed: int | str) -> None:
        self.sync_delay_seed = 15 if isinstance(sync_delay_seed, str) else sync_delay_seed
        self.io_update_delay = 0


class _Channel:
    def __init__(
        self, dmgr: Any, chip_select: int, cpld_device: str, sw_device: str | None, name: str
    ) -> None:
        self.cpld: CPLD = dmgr.get(cpld_device)
        self.core = self.cpld.core
        self.chip_select = chip_select
        if sw_device:
            self.sw = dmgr.get(sw_device)
        self._name = name

    @property
    def _line(self) -> str | None:
        """The AOM that the channel drives, if any."""
        return self.core.loader.lines.get(self._name)

    def set_att_mu(self, att: int) -> None:
        shift = 8 * (self.chip_select - 4)
        self.cpld.att_reg = self.cpld.att_reg & ~(0xFF << shift) | int(att) << shift
        duration_mu = _spi_mu(32, divider=6)
        if line := self._line:
            time_ns = self.core.timebase.ns(self.core.cursor.now_mu + duration_mu)
            self.core.submit(Attenuate(time_ns, line, int(att)))
        self.core.cursor.take_time_mu(duration_mu)

    def _tune(self, time_mu: int, frequency: float, pow_: int, asf: int, clear: bool) -> None:
        if line := self._line:
            self.core.submit(self.core.timebase.tune(time_mu, line, frequency, pow_, asf, clear))


class AD9912(_Channel):
    def __init__(
        self,
        dmgr: Any,
        chip_select: int,
        cpld_device: str,
        sw_device: str | None = None,
        pll_n: int = 10,
        pll_en: int = 1,
        name: str = "",
    ) -> None:
        super().__init__(dmgr, chip_select, cpld_device, sw_device, name)
        reference = self.cpld.refclk
        locked = (
            reference * (2 if reference < 11e6 else 1) / (1, 1, 2, 4)[self.cpld.clk_div] * pll_n
        )
        self.ftw_per_hz = 2**48 / (locked if pll_en else reference)

    def init(self) -> None:
        self.core.cursor.take_time(1.1e-3)

    def set_mu(self, ftw: int, pow_: int = 0) -> None:
        time_mu = self.core.cursor.now_mu + _spi_mu(16, 32, 32)
        self._tune(time_mu, int(ftw) / self.ftw_per_hz, int(pow_) << 2, 0x3FFF, False)
        update_mu = round(10e-9 / self.core.ref_period)
        self.core.cursor.take_time_mu(time_mu + update_mu - self.core.cursor.now_mu)


class AD9910(_Channel):
    def __init__(
        self,
        dmgr: Any,
        chip_select: int,
        cpld_device: str,
        sw_device: str | None = None,
        pll_n: int = 40,
        pll_en: int = 1,
        sync_delay_seed: int | str = -1,
        name: str = "",
        **_: Any,
    ) -> None:
        super().__init__(dmgr, chip_select, cpld_device, sw_device, name)
        self.sync_data = SyncData(sync_delay_seed)
        self._chance = random.Random(name)
        self.sysclk = self.cpld.refclk / (4, 1, 2, 4)[self.cpld.clk_div] * (pll_n if pll_en else 1)
        self.ftw_per_hz = 2**32 / self.sysclk
        self.sysclk_per_mu = round(self.sysclk * self.core.ref_period)
        self.phase_mode = _CONTINUOUS

    def init(self, blind: bool = False) -> None:
        """Takes about as long as a real one, whose time depends on the chip's answers."""
        self.core.cursor.take_time(57e-3)

    def set_phase_mode(self, phase_mode: int) -> None:
        self.phase_mode = phase_mode

    def set_mu(
        self,
        ftw: int = 0,
        pow_: int = 0,
        asf: int = 0x3FFF,
        phase_mode: int = _DEFAULT_MODE,
        ref_time_mu: int = -1,
        profile: int = _PROFILE,
        ram_destination: int = -1,
    ) -> int:
        if profile != _PROFILE or ram_destination != -1:
            raise NotImplementedError("The simulated AD9910 has one profile and no RAM.")
        ftw, pow_, asf, ref_time_mu = int(ftw), int(pow_), int(asf), int(ref_time_mu)
        mode = self.phase_mode if phase_mode == _DEFAULT_MODE else phase_mode
        clear = mode != _CONTINUOUS
        control_mu = _spi_mu(8, 32) if clear else 0  # sets, and later resets, the autoclear bit
        time_mu = (self.core.cursor.now_mu & ~7) + control_mu
        if mode == _TRACKING or (clear and ref_time_mu >= 0):
            elapsed = (time_mu - max(ref_time_mu, 0)) * self.sysclk_per_mu
            pow_ = _int32(pow_ + (_int32(elapsed * ftw) >> 16))
        time_mu += _spi_mu(8, 32, 32)
        # Unless it is synchronised, the chip may see IO_UPDATE one SYNC_CLK cycle late.
        late_mu = 0 if self.sync_data.sync_delay_seed >= 0 else self._chance.choice((0, 4))
        frequency = ftw % 2**32 / self.ftw_per_hz
        self._tune(time_mu + late_mu, frequency, pow_, asf & 0x3FFF, clear)
        self.core.cursor.take_time_mu(time_mu + 8 + control_mu - self.core.cursor.now_mu)
        return pow_

    def set(
        self,
        frequency: float = 0.0,
        phase: float = 0.0,
        amplitude: float = 1.0,
        phase_mode: int = _DEFAULT_MODE,
        ref_time_mu: int = -1,
        profile: int = _PROFILE,
        ram_destination: int = -1,
    ) -> float:
        ftw, pow_ = self.frequency_to_ftw(frequency), self.turns_to_pow(phase)
        asf = self.amplitude_to_asf(amplitude)
        return (
            self.set_mu(ftw, pow_, asf, phase_mode, ref_time_mu, profile, ram_destination) / 2**16
        )

    def frequency_to_ftw(self, frequency: float) -> int:
        return _int32(round(self.ftw_per_hz * frequency))

    def turns_to_pow(self, turns: float) -> int:
        return round(turns * 0x10000) & 0xFFFF

    def amplitude_to_asf(self, amplitude: float) -> int:
        asf = round(amplitude * 0x3FFF)
        if not 0 <= asf <= 0x3FFF:
            raise ValueError("Invalid AD9910 fractional amplitude!")
        return asf
