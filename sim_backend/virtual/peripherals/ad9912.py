"""An AD9912 at register level: serial port, frequency and phase words, PLL."""

from collections.abc import Callable

_PRODUCT_ID, _POWER, _N_DIVIDER, _PLL_CONFIGURATION, _FTW, _POW = (
    0x2,
    0x10,
    0x20,
    0x22,
    0x1A6,
    0x1AC,
)
_AT_POWER_ON = {_PRODUCT_ID: 0x82, _PRODUCT_ID + 1: 0x19, _POWER: 0xC0, _N_DIVIDER: 0x12}
_READ, _STREAMING, _PLL_OFF, _DOUBLER = 0x8000, 3, 0x10, 0x08
#: ARTIQ streams the phase word and the frequency word in one go.
_STREAMED_BYTES = 8


class Ad9912:
    dividers = (1, 1, 2, 4)
    unmodelled = False

    def __init__(self, reference: float) -> None:
        self.reference = reference
        self.listener: Callable[[int, float, int, int, bool], None] | None = None
        self.reset(0)

    def reset(self, time_mu: int) -> None:
        self._active: dict[int, int] = dict(_AT_POWER_ON)
        self._buffered: dict[int, int] = {}
        self.reset_port()

    def reset_port(self) -> None:
        self._instruction: list[int] = []
        self._address = self._left = 0

    def shift(self, word: int, length: int) -> int:
        """A 16-bit instruction, and then bytes from its address downwards."""
        reply = 0
        for shift in range(length - 8, -1, -8):
            reply = reply << 8 | self._exchange(word >> shift & 0xFF)
        return reply

    def _exchange(self, byte: int) -> int:
        if len(self._instruction) < 2:
            self._instruction.append(byte)
            instruction = int.from_bytes(self._instruction)
            size = instruction >> 13 & 3
            self._address = instruction & 0x1FFF
            self._left = _STREAMED_BYTES if size == _STREAMING else size + 1
            return 0
        reply = self._active.get(self._address, 0)
        if not int.from_bytes(self._instruction) & _READ:
            self._buffered[self._address] = byte
        self._address, self._left = self._address - 1, self._left - 1
        if not self._left:
            self.reset_port()
        return reply

    def select_profile(self, time_mu: int, profile: int) -> None:
        """It has no profiles."""

    def io_update(self, time_mu: int) -> None:
        if not self._buffered:
            return
        self._active.update(self._buffered)
        self._buffered.clear()
        if self.listener:
            frequency = self._word(_FTW, 6) * self._system_clock() / 2**48
            self.listener(time_mu, frequency, self._word(_POW, 2) << 2, 0x3FFF, False)

    @property
    def locked(self) -> bool:
        return not self._active[_POWER] & _PLL_OFF

    def _system_clock(self) -> float:
        doubling = 2 if self._active.get(_PLL_CONFIGURATION, 0) & _DOUBLER else 1
        return self.reference * (
            doubling * 2 * (self._active[_N_DIVIDER] + 2) if self.locked else 1
        )

    def _word(self, address: int, size: int) -> int:
        return int.from_bytes([self._active.get(address + i, 0) for i in range(size)], "little")
