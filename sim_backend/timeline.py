"""What the control crate does to the apparatus: the one interface into the simulated trap.

Both the `sim` drivers and the virtual core device reduce a kernel to these events. Times are in
machine units of 1 ns. Lines and channels carry the names of their aliases in device_db.py.
"""

from typing import NamedTuple

__all__ = ["Attenuate", "Switch", "Tune"]

#: AD9910 channels, clocked at 1 GHz. Each has an RF switch, which is a line of the same name.
DDS_CHANNELS = ("dds_global", "dds_tone_a", "dds_tone_b", "dds_addressed")
TTL_LINES = (
    "ttl_cooling",
    "ttl_detection",
    "ttl_pumping",
    "ttl_repump",
    "ttl_address0",
    "ttl_address1",
    "ttl_camera",
)
#: The edge counter's gate. Closing it yields one count.
PMT_GATE = "pmt"


class Switch(NamedTuple):
    """An edge on a TTL line, an RF switch or the PMT gate."""

    time_mu: int
    line: str
    on: bool


class Tune(NamedTuple):
    """New words taking effect in an AD9910. `clear` zeroes its phase accumulator first."""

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
