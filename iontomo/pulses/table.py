"""The pulse table: every shot of a run in machine units, as the kernel plays it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

#: The kernel's operations.
SWITCH, TUNE, COUNT, CAPTURE, END = range(5)
ROW_WORDS = 6

#: Aliases in device_db.py. A channel is an index into DDS for TUNE, and into SWITCHES for SWITCH.
DDS = ("dds_global", "dds_tone_a", "dds_tone_b", "dds_addressed")
TTLS = (
    "ttl_cooling",
    "ttl_repump",
    "ttl_detection",
    "ttl_pumping",
    "ttl_address0",
    "ttl_address1",
    "ttl_camera",
)
SWITCHES = DDS + TTLS
#: What is on between shots and after a run, so that the ions stay cold. All else is off.
IDLE = ("ttl_cooling", "ttl_repump")

#: One machine unit in seconds, and the coarse RTIO cycle in machine units.
MU = 1e-9
COARSE_MU = 8
#: A shot has no event before this. The ions are cooling, and the CPU gains its slack.
LEAD_MU = 500_000

#: `AD9910.set_mu` in tracking mode: its events, its length, and how long after the reference time
#: the phase of its output equals the phase word.
TUNE_EVENTS = 16
TUNE_MU = 2664
TUNE_LATENCY_MU = 1248


class Row(NamedTuple):
    """One operation, at a time counted from the start of its shot.

    SWITCH sets a line to `value`. TUNE gives a DDS the frequency word `value`, `pow` and `asf`.
    COUNT opens (1) or closes (0) the PMT gate. CAPTURE sets the camera's ROI mask. END ends the
    shot.
    """

    time_mu: int
    operation: int
    channel: int = 0
    value: int = 0
    pow: int = 0
    asf: int = 0


@dataclass(frozen=True, eq=False)
class PulseTable:
    """One shot for each configuration, and last a probe shot with no gates."""

    shots: tuple[tuple[Row, ...], ...]
    attenuations_mu: tuple[int, ...]
    rois: tuple[int, ...]  #: x0, y0, x1, y1 for each ion; empty when the PMT detects
    mains_delay_mu: int

    @property
    def probe(self) -> int:
        return len(self.shots) - 1

    @property
    def detectors(self) -> int:
        """How many counts the detection of one shot yields."""
        return len(self.rois) // 4 or 1

    def durations(self) -> np.ndarray:
        """The length of each shot in seconds."""
        return np.array([shot[-1].time_mu for shot in self.shots]) * MU

    def words(self) -> list[int]:
        return [word for shot in self.shots for row in shot for word in row]
