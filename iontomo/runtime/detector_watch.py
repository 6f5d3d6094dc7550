"""Proves that the PMT, or each ion's region on the camera, sees a bright ion.

Any shot that reads bright is such a proof, so most runs need no probes between their first and
their last. A detector that has recovered passes any probe, but has left a streak of dark shots.
"""

import numpy as np

from analysis.data.record import Record

#: A probe is due once a detector has read nothing bright for this many times a probe's length.
_PATIENCE = 100
#: A streak is blindness if the earlier shots give it a chance below e^-25. One shot adds at most 1,
#: so that a short burst of a process's own errors stays in the data.
_ALARM, _MOST_PER_SHOT = 25.0, 1.0


class DetectorWatch:
    def __init__(self, record: Record) -> None:
        self.camera = record.readout == "camera"
        self._thresholds = record.thresholds if self.camera else record.thresholds[:1]
        #: For each configuration, its shots so far, and how many of them each detector read bright.
        self._played = np.zeros((len(record.labels), 1))
        self._bright = np.zeros((len(record.labels), len(self._thresholds)))
        self.reset()

    def reset(self) -> None:
        #: For each detector, the shots and the seconds since it last read bright.
        self._shots = np.zeros(len(self._thresholds), int)
        self._seconds = np.zeros(len(self._thresholds))
        self._surprise = np.zeros(len(self._thresholds))

    def take(self, block: np.ndarray, counts: np.ndarray, durations: np.ndarray) -> int:
        """Take in a block of the run's shots. Returns how many a streak puts in doubt, or 0."""
        bright = counts > self._thresholds
        chances = self._bright[block] / (self._played[block] + 2)
        total = self._surprise + np.minimum(-np.log1p(-chances), _MOST_PER_SHOT).cumsum(axis=0)
        surprises = total - np.maximum.accumulate(total * bright)
        self._surprise = surprises[-1]
        if (blind := surprises.max(axis=0) > _ALARM).any():
            return len(block) + int(self._shots[blind].max()) + 1
        np.add.at(self._played, block, 1)
        np.add.at(self._bright, block, bright)
        dark = np.logical_and.accumulate(~bright[::-1])
        self._shots = self._shots * dark[-1] + dark.sum(axis=0)
        self._seconds = self._seconds * dark[-1] + durations[::-1] @ dark
        return 0

    def due(self, probe_seconds: float) -> bool:
        return bool(self._seconds.max() > _PATIENCE * probe_seconds)

    def blind(self, probe_counts: np.ndarray) -> np.ndarray:
        """The detectors that read half of a probe's shots or more as dark."""
        return np.flatnonzero((probe_counts <= self._thresholds).mean(axis=0) >= 0.5)

    def suspects(self, probe_counts: np.ndarray) -> int:
        """How many of the latest shots a failed probe puts in doubt."""
        blind = self.blind(probe_counts)
        # The last bright shot goes too, or the outcome would decide which shots are kept.
        return int(self._shots[blind].max()) + 1 if len(blind) else 0

    def complaint(self, probe_counts: np.ndarray) -> str:
        first = self.blind(probe_counts)[0]
        reads = (
            f"reads {np.median(probe_counts[:, first]):.0f} counts for a bright ion, and its "
            f"threshold is {self._thresholds[first]:g}"
        )
        if self.camera:
            return (
                f"The camera does not see ion {first}: its region {reads}. Check the camera's "
                "shutter and gain, the detection light and the calibration value rois. If the "
                "ions are only dimmer, run calibrate."
            )
        return (
            f"The PMT does not see the ions during detection: it {reads}. Check the detection "
            "light. If the ions are only dimmer, run calibrate."
        )
