"""Proves that the PMT, or each ion's region on the camera, sees a bright ion.

Any shot that reads bright is such a proof, so most runs need no probes between their first and
their last.
"""

import numpy as np

from analysis.data.record import Record

#: A probe is due once a detector has read nothing bright for this many times a probe's length.
_PATIENCE = 100


class DetectorWatch:
    def __init__(self, record: Record) -> None:
        self.camera = record.readout == "camera"
        self._thresholds = record.thresholds if self.camera else record.thresholds[:1]
        self.reset()

    def reset(self) -> None:
        #: For each detector, the shots and the seconds since it last read bright.
        self._shots = np.zeros(len(self._thresholds), int)
        self._seconds = np.zeros(len(self._thresholds))

    def take(self, counts: np.ndarray, durations: np.ndarray) -> None:
        """Take in a block of the run's shots."""
        dark = np.logical_and.accumulate(counts[::-1] <= self._thresholds)
        self._shots = self._shots * dark[-1] + dark.sum(axis=0)
        self._seconds = self._seconds * dark[-1] + durations[::-1] @ dark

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
