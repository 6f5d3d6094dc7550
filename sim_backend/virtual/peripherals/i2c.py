"""Kasli's I2C bus: two switches, and behind them the EEPROMs of the cards."""

#: The firmware clocks the bus in software, at 5 kHz.
BIT_MU = 200_000

_SWITCHES = (0xE0, 0xE2)
#: Which output of the two switches leads to each port, from artiq.coredevice.kasli_i2c.
PORTS = {
    **{f"EEM{i}": n for i, n in enumerate((7, 5, 4, 3, 2, 1, 0, 6, 12, 13, 15, 14))},
    "SFP0": 8,
    "SFP1": 9,
    "SFP2": 10,
    "LOC0": 11,
}


class Eeprom:
    def __init__(self) -> None:
        self.data = bytearray(b"\xff" * 256)
        self._pointer = 0

    def write(self, byte: int, first: bool) -> None:
        if first:
            self._pointer = byte
        else:
            self.data[self._pointer] = byte
            self._pointer = (self._pointer + 1) % len(self.data)

    def read(self) -> int:
        byte = self.data[self._pointer]
        self._pointer = (self._pointer + 1) % len(self.data)
        return byte


class _Switch:
    def __init__(self) -> None:
        self.outputs = 0

    def write(self, byte: int, first: bool) -> None:
        self.outputs = byte

    def read(self) -> int:
        return self.outputs


class I2cBus:
    def __init__(self) -> None:
        #: By switch output and 8-bit address.
        self.eeproms: dict[tuple[int, int], Eeprom] = {}
        self._switches = {address: _Switch() for address in _SWITCHES}
        self._addressed: Eeprom | _Switch | None = None
        self._written = 0

    def start(self) -> None:
        """A start or stop condition: either ends the transaction in progress."""
        self._addressed, self._written = None, 0

    def write(self, byte: int) -> bool:
        """Returns whether the byte was acknowledged."""
        if self._written == 0:
            self._addressed = self._find(byte & 0xFE)
        elif self._addressed:
            self._addressed.write(byte, first=self._written == 1)
        self._written += 1
        return self._addressed is not None

    def read(self) -> int:
        return self._addressed.read() if self._addressed else 0xFF

    def _find(self, address: int) -> Eeprom | _Switch | None:
        low, high = (switch.outputs for switch in self._switches.values())
        for (port, own_address), eeprom in self.eeproms.items():
            if own_address == address and (high << 8 | low) >> port & 1:
                return eeprom
        return self._switches.get(address)
