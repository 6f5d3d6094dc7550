"""An Urukul: its CPLD in protocol revision 8 or 9, attenuators, RF switches and four DDSs."""

from collections.abc import Callable
from typing import NamedTuple

from sim_backend.virtual.peripherals.ad9910 import Ad9910
from sim_backend.virtual.peripherals.ad9912 import Ad9912

_CONFIGURATION, _ATTENUATORS, _MASKED_CHIPS, FIRST_CHIP = 1, 2, 3, 4


class _Layout(NamedTuple):
    """Bit positions in the configuration register, from artiq.coredevice.urukul."""

    width: int
    profile: tuple[int, ...]
    io_update: tuple[int, ...]
    mask_nu: int
    reset: int
    io_reset: int
    clock_divider: int
    attenuator_enable: int | None


_LAYOUTS = {
    8: _Layout(24, (8,) * 4, (12,) * 4, 13, 19, 20, 22, None),
    9: _Layout(52, (8, 11, 14, 17), (32, 33, 34, 35), 36, 42, 43, 45, 47),
}


class Urukul:
    def __init__(
        self, name: str, refclk: float, revision: int, settle_bus: Callable[[int], None]
    ) -> None:
        self.revision = revision
        self.chips: list[Ad9910 | Ad9912] = [
            Ad9910(f"{name} channel {i}", refclk / Ad9910.dividers[0]) for i in range(4)
        ]
        self.switch_listeners: dict[int, Callable[[int, bool], None]] = {}
        self.attenuation_listeners: dict[int, Callable[[int, int], None]] = {}
        self.refclk = refclk
        self._settle_bus = settle_bus
        self._config = self._config_shifted = self._config_bits = 0
        self._attenuators_shifted = 0
        self._attenuations = [0] * 4
        self._update_line = False
        self._update_pins = self._switch_lines = self._switches = self._masked = 0
        self._held = False

    def transfer(self, time_mu: int, select: int, word: int, length: int, end: bool) -> int:
        select &= 7
        if select >= FIRST_CHIP:
            chip = select - FIRST_CHIP
            return 0 if self._held else self.chips[chip].shift(word, length)
        if select == _MASKED_CHIPS and not self._held:
            replies = [
                c.shift(word, length) for i, c in enumerate(self.chips) if self._masked >> i & 1
            ]
            return replies[0] if replies else 0
        if select == _ATTENUATORS:
            return self._shift_attenuators(time_mu, word, length, end)
        if select == _CONFIGURATION:
            return self._shift_configuration(time_mu, word, length, end)
        return 0

    def io_update(self, time_mu: int, level: bool) -> None:
        self._settle_bus(time_mu)
        self._update_line = level
        self._drive_update_pins(time_mu)

    def switch(self, channel: int, time_mu: int, level: bool) -> None:
        self._settle_bus(time_mu)
        self._switch_lines = self._switch_lines & ~(1 << channel) | level << channel
        self._drive_switches(time_mu)

    def _shift_attenuators(self, time_mu: int, word: int, length: int, end: bool) -> int:
        reply, self._attenuators_shifted = divmod(self._attenuators_shifted << length | word, 2**32)
        enable = _LAYOUTS[self.revision].attenuator_enable
        for channel in range(4 if end else 0):
            value = self._attenuators_shifted >> 8 * channel & 0xFF
            enabled = enable is None or self._config >> enable + channel & 1
            if enabled and value != self._attenuations[channel]:
                self._attenuations[channel] = value
                if channel in self.attenuation_listeners:
                    self.attenuation_listeners[channel](time_mu, value)
        return reply

    def _shift_configuration(self, time_mu: int, word: int, length: int, end: bool) -> int:
        layout = _LAYOUTS[self.revision]
        if not self._config_bits:
            locks = sum(chip.locked << i for i, chip in enumerate(self.chips))
            self._config_shifted = self._switches | locks << 8 | self.revision << 16
        self._config_bits = 0 if end else self._config_bits + length
        shifted = self._config_shifted << length | word
        reply, self._config_shifted = divmod(shifted, 1 << layout.width)
        if end:
            self._configure(time_mu, self._config_shifted, layout)
        return reply

    def _configure(self, time_mu: int, config: int, layout: _Layout) -> None:
        self._config = config
        self._masked = config >> layout.mask_nu & 15
        reset, io_reset = config >> layout.reset & 1, config >> layout.io_reset & 1
        self._held = bool(reset or io_reset)
        for chip, profile in zip(self.chips, layout.profile, strict=True):
            chip.reference = self.refclk / chip.dividers[config >> layout.clock_divider & 3]
            if reset:
                chip.reset(time_mu)
            if io_reset:
                chip.reset_port()
            chip.select_profile(time_mu, config >> profile & 7)
        self._drive_update_pins(time_mu)
        self._drive_switches(time_mu)

    def _drive_update_pins(self, time_mu: int) -> None:
        """A chip in MASK_NU follows the register's IO_UPDATE bit, the others follow the line."""
        pins = 15 & ~self._masked if self._update_line else 0
        if self._masked:
            bits = _LAYOUTS[self.revision].io_update
            pins |= self._masked & sum((self._config >> bit & 1) << i for i, bit in enumerate(bits))
        rising, self._update_pins = pins & ~self._update_pins, pins
        for channel in range(rising.bit_length()):
            if rising >> channel & 1:
                self.chips[channel].io_update(time_mu)

    def _drive_switches(self, time_mu: int) -> None:
        switches = self._switch_lines | self._config & 15
        changed, self._switches = switches ^ self._switches, switches
        for channel, listener in self.switch_listeners.items():
            if changed >> channel & 1:
                listener(time_mu, bool(switches >> channel & 1))
