"""The kernel's side of camera readout.

A frame carries no mark of its shot. So each shot must bring exactly one before the next begins:
counting them over a block would let a lost frame hide one too many.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from artiq.coredevice.rtio import rtio_input_timestamped_data
from artiq.experiment import kernel, now_mu

from iontomo.devices.camera_client import CameraClient
from iontomo.devices.counters import TIMEOUT_MU

if TYPE_CHECKING:
    int32 = int
    int64 = int
else:
    from numpy import int32, int64

#: How long after a frame is due a second one is waited for.
_SURPLUS_MU = 20_000


class SurplusFrame(Exception):
    """A shot brought two frames."""


class ControllerFailed(Exception):
    """`ControllerReadout.error` says how."""


class GrabberReadout:
    """Camera readout by a Grabber's ROI engines."""

    kernel_invariants = {"core", "grabber", "fifo"}  # noqa: RUF012

    def __init__(self, grabber: Any, on_crate: bool) -> None:
        self.core = grabber.core
        self.grabber = grabber
        self.fifo = _Fifo(grabber) if on_crate else grabber
        #: The most by which a frame has come later than camera_readout_time allows.
        self.late_mu = int64(0)

    @kernel
    def set_up(self, rois: list[int32]) -> None:
        self.late_mu = int64(0)
        for n in range(len(rois) // 4):
            self.core.break_realtime()
            self.grabber.setup_roi(
                n, rois[4 * n], rois[4 * n + 1], rois[4 * n + 2], rois[4 * n + 3]
            )

    @kernel
    def arm(self, frames: int32) -> None:
        pass

    @kernel
    def gate(self, mask: int32) -> None:
        self.grabber.gate_roi(mask)

    @kernel
    def read(self, frame: list[int32]) -> None:
        self.grabber.input_mu(frame, now_mu() + TIMEOUT_MU)
        self.late_mu = max(self.late_mu, self.core.get_rtio_counter_mu() - now_mu())
        if self.fifo.has_input(now_mu() + self.late_mu + _SURPLUS_MU):
            raise SurplusFrame()


class _Fifo:
    """The Grabber's driver can tell that its FIFO is empty only by an exception, which is slow."""

    kernel_invariants = {"core", "channel"}  # noqa: RUF012

    def __init__(self, grabber: Any) -> None:
        self.core = grabber.core
        self.channel = grabber.channel_base + 1

    @kernel
    def has_input(self, timeout_mu: int64) -> bool:
        time_mu, _ = rtio_input_timestamped_data(timeout_mu, self.channel)
        return time_mu != -1


class NoCamera:
    def __init__(self, core: Any) -> None:
        self.core = core

    @kernel
    def set_up(self, rois: list[int32]) -> None:
        pass

    @kernel
    def arm(self, frames: int32) -> None:
        pass

    @kernel
    def gate(self, mask: int32) -> None:
        pass

    @kernel
    def read(self, frame: list[int32]) -> None:
        pass


class ControllerReadout(NoCamera):
    """Camera readout by a controller, which the host asks after each shot."""

    def __init__(self, core: Any, client: CameraClient) -> None:
        super().__init__(core)
        self.client = client
        self.rois: Sequence[int] = ()
        #: Kept here, because an exception that passes through a kernel loses its cause.
        self.error: Exception = ControllerFailed()

    @kernel
    def arm(self, frames: int32) -> None:
        if not self.arm_controller(frames):
            raise ControllerFailed()

    @kernel
    def read(self, frame: list[int32]) -> None:
        self.core.wait_until_mu(now_mu())
        sums = self.read_controller()
        if len(sums) == 0:
            raise ControllerFailed()
        for region in range(len(frame)):
            frame[region] = sums[region]

    # The rest runs on the host.

    def arm_controller(self, frames: int32) -> bool:
        try:
            self.client.arm(int(frames))
        except Exception as error:
            self.error = error
            return False
        return True

    def read_controller(self) -> list[int32]:
        try:
            return self.client.read(1, self.rois)[0].tolist()
        except Exception as error:
            self.error = error
            return []
