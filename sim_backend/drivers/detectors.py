"""The PMT's edge counter and the camera's Grabber."""

from typing import Any

from artiq.coredevice.grabber import GrabberTimeoutException, OutOfSyncException

from sim_backend.drivers.core import Core
from sim_backend.timeline import PMT_GATE


class EdgeCounter:
    """Only the bench's counter sees photons."""

    def __init__(
        self, dmgr: Any, channel: int, core_device: str = "core", name: str = "", **_: Any
    ) -> None:
        self.core: Core = dmgr.get(core_device)
        self.channel = channel
        self._name = name

    @property
    def _wired(self) -> bool:
        return self.core.loader.lines.get(self._name) == PMT_GATE

    def set_config(
        self, count_rising: bool, count_falling: bool, send_count_event: bool, reset_to_zero: bool
    ) -> None:
        if self._wired and send_count_event:
            self.core.switch(PMT_GATE, False)
        if self._wired and (count_rising or count_falling):
            self.core.switch(PMT_GATE, True)

    def gate_rising_mu(self, duration_mu: int) -> int:
        self.set_config(True, False, False, True)
        self.core.cursor.take_time_mu(duration_mu)
        self.set_config(False, False, True, False)
        return self.core.cursor.now_mu

    def gate_rising(self, duration: float) -> int:
        return self.gate_rising_mu(int(self.core.seconds_to_mu(duration)))

    def fetch_timestamped_count(self, timeout_mu: int = -1) -> tuple[int, int]:
        self.core.flush()
        counts = self.core.trap.pmt_counts
        if self._wired and counts:
            time_mu = self.core.timebase.mu(counts[0][0])
            if not 0 <= timeout_mu < time_mu:
                self.core.wait_until_mu(time_mu)
                return time_mu, counts.popleft()[1]
        _time_out(self.core, timeout_mu, "a PMT count")
        return -1, 0

    def fetch_count(self) -> int:
        return self.fetch_timestamped_count()[1]


class Grabber:
    """The ROI mask is not an event here: every frame is read with the last mask that was not 0."""

    def __init__(self, dmgr: Any, channel_base: int, core_device: str = "core", **_: Any) -> None:
        self.core: Core = dmgr.get(core_device)
        self.channel_base = channel_base
        self._rois: dict[int, tuple[int, int, int, int]] = {}
        self._enabled: list[int] = []

    def setup_roi(self, n: int, x0: int, y0: int, x1: int, y1: int) -> None:
        self._rois[n] = (x0, y0, x1, y1)
        self.core.cursor.take_time_mu(4 * self.core.ref_multiplier)

    def gate_roi(self, mask: int) -> None:
        if mask:
            self._enabled = [n for n in range(16) if mask >> n & 1]

    def has_input(self, timeout_mu: int) -> bool:
        """Wait for a frame. On a crate, the kernel asks the RTIO channel itself."""
        self.core.flush()
        frames = self.core.trap.frames
        time_mu = self.core.timebase.mu(frames[0].time_mu) if self._enabled and frames else None
        if time_mu is None or 0 <= timeout_mu < time_mu:
            _time_out(self.core, timeout_mu, "a camera frame")
            return False
        self.core.wait_until_mu(time_mu)
        return True

    def input_mu(self, data: list[int], timeout_mu: int = -1) -> None:
        if not self.has_input(timeout_mu):
            raise GrabberTimeoutException("Timeout before Grabber frame available")
        frame = self.core.trap.frames.popleft()
        if len(data) != len(self._enabled):
            raise OutOfSyncException
        data[:] = [frame.roi_sum(*self._rois.get(n, (0, 0, 0, 0))) for n in self._enabled]


def _time_out(core: Core, timeout_mu: int, awaited: str) -> None:
    if timeout_mu < 0:
        raise RuntimeError(f"On a crate, this kernel would wait for {awaited} for ever.")
    core.wait_until_mu(timeout_mu)
