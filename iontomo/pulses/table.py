"""The pulse table: every shot of a run in machine units, as the kernel plays it."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

#: The kernel's operations.
SWITCH, TUNE, RETUNE, TUNE_AD9912, ATTENUATE, COUNT, CAPTURE, END = range(8)
ROW_WORDS = 6

#: The coarse RTIO cycle in machine units.
COARSE_MU = 8
#: A shot has no event for so many seconds. The ions are cooling, and the CPU gains its slack.
LEAD_TIME = 500e-6


class Write(NamedTuple):
    """What one of ARTIQ's driver calls costs, and when its new value enters the chip."""

    events: int
    duration_mu: int
    effect_mu: int


WRITES = {
    TUNE: Write(16, 2664, 1952),
    RETUNE: Write(8, 1256, 1248),
    TUNE_AD9912: Write(8, 1392, 1376),
    ATTENUATE: Write(2, 1600, 1600),
}
#: How long after the reference time a TUNE has the phase of its phase word, ahead of the pipeline.
TUNE_LATENCY_MU = 1248
#: An AD9910's output follows its IO_UPDATE by 80 to 100 cycles of its clock.
PIPELINE_CYCLES = 90
#: A switch waits so long after any write to its channel, the AD9912's and the attenuator's too.
SETTLING_CYCLES = 128


class Row(NamedTuple):
    """One operation, at a time counted from the start of its shot.

    SWITCH sets one of `Apparatus.switches` to the level `value`. The next three give one of
    `Apparatus.dds` the frequency word `value`, `pow` and `asf`: TUNE in tracking mode, and RETUNE
    with its phase accumulator running on. ATTENUATE sets its attenuator. COUNT opens (1) or
    closes (0) the PMT gate. CAPTURE sets the camera's ROI mask. END ends a recording.
    """

    time_mu: int
    operation: int
    channel: int = 0
    value: int = 0
    pow: int = 0
    asf: int = 0


Rows = tuple[Row, ...]


def words(rows: Iterable[Row]) -> list[int]:
    return list(chain.from_iterable(rows))


@dataclass(frozen=True, eq=False)
class PulseTable:
    """One shot for each configuration, and last a probe shot with no gates."""

    shots: tuple[Rows, ...]
    #: If the CPU must count the photons, each shot's cooling stands here, to be played before it.
    preludes: tuple[Rows, ...]
    #: The RF that every shot begins and ends with.
    setup: Rows
    rois: tuple[int, ...]  #: x0, y0, x1, y1 for each ion; empty when the PMT detects
    mains_delay_mu: int
    mu: float  #: the machine unit in seconds
    #: For each configuration, when each of its operations begins and ends, in seconds.
    gate_times: tuple[tuple[tuple[float, float], ...], ...]
    period: float  #: of one repetition in seconds, or 0 if nothing is repeated
    notices: tuple[str, ...]

    @property
    def probe(self) -> int:
        return len(self.shots) - 1

    @property
    def detectors(self) -> int:
        """How many counts the detection of one shot yields."""
        return len(self.rois) // 4 or 1

    def durations(self) -> np.ndarray:
        """The length of each shot in seconds."""
        return np.array([shot[-1].time_mu for shot in self.shots]) * self.mu
