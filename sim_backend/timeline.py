"""What the control crate does to the apparatus: the one interface into the simulated trap.

Both the `sim` drivers and the virtual core device reduce a kernel to these events. Times are in
units of 1 ns, and frequency words are those of a 1 GHz clock. Lines and channels carry the names
that the bench gives them; a DDS's RF switch is a line of the same name.
"""

from typing import NamedTuple

__all__ = ["Attenuate", "Switch", "Tune"]

#: The PMT's gate. Closing it yields one count.
PMT_GATE = "pmt"


class Switch(NamedTuple):
    """An edge on a TTL line, an RF switch or the PMT gate."""

    time_mu: int
    line: str
    on: bool


class Tune(NamedTuple):
    """New words entering a DDS's pipeline. `clear` zeroes its phase accumulator first."""

    time_mu: int
    channel: str
    ftw: int  #: 32 bits, unsigned
    pow: int  #: 16 bits
    asf: int  #: 14 bits
    clear: bool


class Attenuate(NamedTuple):
    """A new attenuator word: 255 is 0 dB, in steps of 1/8 dB. It is 0 at power-on."""

    time_mu: int
    channel: str
    att_mu: int


Event = Switch | Tune | Attenuate


class Timebase:
    """Converts the times and the words of a crate whose clocks are not the timeline's."""

    def __init__(self, ref_period: float) -> None:
        self._scale = round(ref_period * 1e9, 12)
        #: For each DDS, the phase that it gained while the time of its last clearing was rounded.
        self._skews: dict[str, int] = {}

    def ns(self, time_mu: int) -> int:
        return time_mu if self._scale == 1 else round(time_mu * self._scale)

    def mu(self, time_ns: int) -> int:
        return time_ns if self._scale == 1 else round(time_ns / self._scale)

    def tune(
        self, time_mu: int, channel: str, frequency: float, pow_: int, asf: int, clear: bool
    ) -> Tune:
        time_ns = self.ns(time_mu)
        if clear:
            self._skews[channel] = round(
                frequency * (time_ns - time_mu * self._scale) * 2**16 / 1e9
            )
        pow_ += self._skews.get(channel, 0)
        ftw = round(frequency * 2**32 / 1e9) % 2**32
        return Tune(time_ns, channel, ftw, pow_ & 0xFFFF, asf, clear)
