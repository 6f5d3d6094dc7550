"""An AD9910 at register level: serial port, buffers, single-tone profiles, PLL.

The phase accumulator itself runs in the trap, which is told of each new word and each clearing.
"""

import logging
import random
from collections.abc import Callable

logger = logging.getLogger(__name__)

CFR1, CFR2, CFR3, AUX_DAC = range(4)
POW, ASF, PROFILE0, RAM = 0x08, 0x09, 0x0E, 0x16
_READ = 0x80
_BITS = {POW: 16, 0x0B: 64, 0x0C: 64} | dict.fromkeys(range(PROFILE0, RAM), 64)
_AT_POWER_ON = {CFR2: 0x00400820, CFR3: 0x1F3F4000, AUX_DAC: 0x7F, 0x04: 0xFFFFFFFF}

_RAM_ENABLE, _AUTOCLEAR, _HOLD_CLEAR = 1 << 31, 1 << 13, 1 << 11
_OSK_ENABLE, _AUTO_OSK, _POWER_DOWN = 1 << 9, 1 << 8, 0b1110 << 4
_PROFILE_AMPLITUDE, _RAMP_ENABLE = 1 << 24, 1 << 19
_DIVIDER_BYPASS, _PFD_RESET, _PLL_ENABLE = 1 << 15, 1 << 10, 1 << 8
_VCO_MHZ = [(370, 510), (420, 590), (500, 700), (600, 880), (700, 950), (820, 1150)]
_FULL_SCALE = 0x3FFF
#: IO_UPDATE and the profile pins are sampled by SYNC_CLK, a quarter of the system clock.
_SYNC_CLK_MU = 4


class Ad9910:
    #: By which the Urukul divides its reference, for each value of CLK_DIV.
    dividers = (4, 1, 2, 4)

    def __init__(self, name: str, reference: float) -> None:
        self.name = name
        #: The frequency at the REF_CLK pin.
        self.reference = reference
        #: Gets the time, the frequency, the other two words and whether the phase was cleared.
        self.listener: Callable[[int, float, int, int, bool], None] | None = None
        #: How long after the coarse cycle IO_UPDATE must come to be in the middle of the right
        #: SYNC_CLK cycle. None if the chip is not synchronised, and takes either of two.
        self.io_update_delay: int | None = 0
        self._chance = random.Random(name)
        self._profile = 0
        self._output = (0.0, 0, 0)
        self._warned = False
        self._active = dict(_AT_POWER_ON)
        self._buffered: dict[int, int] = {}
        self.reset_port()

    def reset(self, time_mu: int) -> None:
        self._active, self._buffered = dict(_AT_POWER_ON), {}
        self.reset_port()
        self._announce(time_mu, clear=True)

    def reset_port(self) -> None:
        self._instruction: int | None = None
        self._wanted, self._shifted, self._reply = 8, 0, 0

    def shift(self, word: int, length: int) -> int:
        """Clock bits in and out. Releasing the chip select only suspends a cycle."""
        reply = 0
        while length:
            bits = min(length, self._wanted)
            mask = (1 << bits) - 1
            length -= bits
            self._wanted -= bits
            self._shifted = self._shifted << bits | word >> length & mask
            reply = reply << bits | self._reply >> self._wanted & mask
            if not self._wanted:
                self._complete()
        return reply

    def _complete(self) -> None:
        if self._instruction is None:
            self._instruction, self._shifted = self._shifted, 0
            address = self._instruction & 0x1F
            self._wanted = self._ram_bits() if address == RAM else _BITS.get(address, 32)
            self._reply = self._active.get(address, 0) if self._instruction & _READ else 0
            return
        if not self._instruction & _READ:
            address = self._instruction & 0x1F
            (self._active if address == RAM else self._buffered)[address] = self._shifted
        self.reset_port()

    def _ram_bits(self) -> int:
        profile = self._active.get(PROFILE0 + self._profile, 0)
        return 32 * (((profile >> 30) - (profile >> 14)) % 1024 + 1)

    def select_profile(self, time_mu: int, profile: int) -> None:
        """A change on the profile pins also acts as an IO_UPDATE."""
        if profile != self._profile:
            self._profile = profile
            self._announce(time_mu, self._load_buffers())

    def io_update(self, time_mu: int) -> None:
        if self._buffered or self._active.get(CFR1, 0) & _AUTOCLEAR:
            if self.io_update_delay is None:
                time_mu += self._chance.choice((0, _SYNC_CLK_MU))
            else:
                time_mu -= self.io_update_delay + 1
            self._announce(time_mu, self._load_buffers())

    def _load_buffers(self) -> bool:
        self._active.update(self._buffered)
        self._buffered.clear()
        return bool(self._active.get(CFR1, 0) & (_AUTOCLEAR | _HOLD_CLEAR))

    @property
    def locked(self) -> bool:
        cfr3 = self._active[CFR3]
        vco = cfr3 >> 24 & 7
        if not cfr3 & _PLL_ENABLE or cfr3 & _PFD_RESET or vco >= len(_VCO_MHZ):
            return False
        return _VCO_MHZ[vco][0] <= self._system_clock() / 1e6 <= _VCO_MHZ[vco][1]

    def _system_clock(self) -> float:
        cfr3 = self._active[CFR3]
        if cfr3 & _PLL_ENABLE:
            return self.reference * (cfr3 >> 1 & 0x7F)
        return self.reference if cfr3 & _DIVIDER_BYPASS else self.reference / 2

    def _announce(self, time_mu: int, clear: bool) -> None:
        output = self._words()
        if self.listener and (clear or output != self._output):
            self.listener(time_mu + -time_mu % _SYNC_CLK_MU, *output, clear)
        self._output = output

    @property
    def unmodelled(self) -> bool:
        """Whether it plays from its RAM or ramps."""
        cfr1, cfr2 = self._active.get(CFR1, 0), self._active[CFR2]
        automatic = cfr1 & _OSK_ENABLE and cfr1 & _AUTO_OSK
        return bool(cfr1 & _RAM_ENABLE or cfr2 & _RAMP_ENABLE or automatic)

    def _words(self) -> tuple[float, int, int]:
        cfr1, cfr2 = self._active.get(CFR1, 0), self._active[CFR2]
        if self.unmodelled:
            if not self._warned:
                self._warned = True
                logger.error("%s: RAM playback and ramps are not modelled: no output", self.name)
            return 0, 0, 0
        profile = self._active.get(PROFILE0 + self._profile, 0)
        frequency = (profile & 0xFFFFFFFF) * self._system_clock() / 2**32
        if cfr1 & _POWER_DOWN:
            asf = 0
        elif cfr1 & _OSK_ENABLE:
            asf = self._active.get(ASF, 0) >> 2 & _FULL_SCALE
        else:
            asf = profile >> 48 & _FULL_SCALE if cfr2 & _PROFILE_AMPLITUDE else _FULL_SCALE
        return 0 if cfr1 & _HOLD_CLEAR else frequency, profile >> 32 & 0xFFFF, asf
