"""The real-time kernel: an interpreter of pulse tables.

It knows no gate and holds no table, so it compiles once, in the same time for any run. It asks
the host for the table, records each shot for DMA, and plays blocks of shots until the host has
no more. Recorded shots have the same timing and phases in every repeat, whatever the CPU does.
"""

from typing import TYPE_CHECKING, Any

from artiq.coredevice.ad9910 import PHASE_MODE_TRACKING
from artiq.experiment import at_mu, delay_mu, kernel, now_mu, rpc

from iontomo.pulses.table import (
    CAPTURE,
    COUNT,
    DDS,
    END,
    IDLE,
    ROW_WORDS,
    SWITCH,
    SWITCHES,
    TTLS,
    TUNE,
)

if TYPE_CHECKING:
    int32 = int
    int64 = int
else:
    from numpy import int32, int64

#: How long after its due time an input may still arrive. It covers several mains cycles.
TIMEOUT_MU = 100_000_000


class CounterTimeout(Exception):
    """The edge counter did not answer."""


class MainsTimeout(Exception):
    """No edge came from the mains trigger."""


class Player:
    """Plays what `feed` hands it. Whatever happens, `play` leaves the light in its idle state.

    `feed` is the host's side of the conversation, an `iontomo.runtime.acquisition.Acquisition`.
    """

    kernel_invariants = {  # noqa: RUF012
        *("core", "dma", "pmt", "camera", "trigger"),
        *("dds", "cplds", "switches", "idle"),
    }

    def __init__(self, devices: dict[str, Any]) -> None:
        self.core = devices["core"]
        self.dma = devices["core_dma"]
        self.pmt = devices["pmt"]
        self.camera: Any = (
            GrabberReadout(devices["camera"]) if "camera" in devices else NoGrabber(self.core)
        )
        mains = devices.get("ttl_mains")
        self.trigger: Any = MainsTrigger(mains) if mains else NoTrigger(self.core)
        self.dds = [devices[name] for name in DDS]
        self.cplds = list(dict.fromkeys(dds.cpld for dds in self.dds))
        self.switches = [dds.sw for dds in self.dds]
        self.switches += [devices[name] for name in TTLS]
        self.idle = [name in IDLE for name in SWITCHES]
        self.feed: Any = None

    @kernel
    def play(self) -> None:
        try:
            self._make_safe()
            names = self.shot_names()
            if len(names) > 0:
                if self.needs_initialising():
                    self._initialise()
                self._serve(names)
        finally:
            self._make_safe()

    @kernel
    def _make_safe(self) -> None:
        self.core.reset()
        for line in range(len(self.switches)):
            self.switches[line].set_o(self.idle[line])
            delay_mu(int64(4000))
        self.camera.gate(0)
        self.core.wait_until_mu(now_mu())

    @kernel
    def _initialise(self) -> None:
        for cpld in self.cplds:
            self.core.break_realtime()
            cpld.init()
        for dds in self.dds:
            self.core.break_realtime()
            dds.init()

    @kernel
    def _serve(self, names: list[str]) -> None:
        attenuations = self.attenuations()
        rois = self.rois()
        mains_delay_mu = self.mains_delay_mu()
        words = self.table()
        for cpld in self.cplds:  # other users' channels on the same Urukul keep their attenuation
            self.core.break_realtime()
            cpld.get_att_mu()
        for channel in range(len(self.dds)):
            self.core.break_realtime()
            self.dds[channel].set_att_mu(attenuations[channel])
        self.camera.set_up(rois)
        self.trigger.set_up(mains_delay_mu)

        row = 0
        for name in names:
            with self.dma.record(name):
                row = self._record(words, row)
        handles = [self.dma.get_handle(name) for name in names]
        while self._block(handles, len(rois) // 4):
            pass

    @kernel
    def _record(self, words: list[int64], row: int32) -> int32:
        """Submit the shot that begins at `row`. Returns where the next one begins."""
        operation = SWITCH
        while operation != END:
            at_mu(words[row])
            operation = int32(words[row + 1])
            channel = int32(words[row + 2])
            value = int32(words[row + 3])
            if operation == SWITCH:
                self.switches[channel].set_o(value != 0)
            elif operation == TUNE:
                pow_ = int32(words[row + 4])
                asf = int32(words[row + 5])
                self.dds[channel].set_mu(value, pow_, asf, PHASE_MODE_TRACKING, int64(0))
            elif operation == COUNT:
                self.pmt.set_config(value != 0, False, value == 0, value != 0)
            elif operation == CAPTURE:
                self.camera.gate(value)
            row += ROW_WORDS
        return row

    @kernel
    def _block(self, handles: list[tuple[int32, int64, int32, bool]], regions: int32) -> bool:
        """Play the host's next block. Its counts are sent whole, or not at all."""
        order = self.next_block()
        if len(order) == 0:
            return False
        width = 1 + max(regions, 1)
        counts = [0] * (len(order) * width)
        starts = [int64(0)] * len(order)
        frame = [0] * regions
        for shot in range(len(order)):
            at_mu(max(now_mu(), self.core.get_rtio_counter_mu()))
            self.trigger.wait()
            at_mu((now_mu() + 7) & ~7)  # DDS phases repeat only on the coarse grid
            starts[shot] = now_mu()
            self.dma.playback_handle(handles[order[shot]])
            counts[shot * width] = self._count()
            if regions == 0:
                counts[shot * width + 1] = self._count()
            else:
                self.camera.read(frame)
                for region in range(regions):
                    counts[shot * width + 1 + region] = frame[region]
        self.deliver(counts, starts)
        return True

    @kernel
    def _count(self) -> int32:
        time_mu, count = self.pmt.fetch_timestamped_count(now_mu() + TIMEOUT_MU)
        if time_mu < 0:
            raise CounterTimeout()
        return count

    # The rest runs on the host.

    def shot_names(self) -> list[str]:
        return [f"iontomo{i}" for i in range(len(self.feed.table.shots))] if self.feed else []

    def needs_initialising(self) -> bool:
        return self.feed.needs_initialising

    def attenuations(self) -> list[int32]:
        return list(self.feed.table.attenuations_mu)

    def rois(self) -> list[int32]:
        return list(self.feed.table.rois)

    def mains_delay_mu(self) -> int64:
        return self.feed.table.mains_delay_mu

    def table(self) -> list[int64]:
        return self.feed.table.words()

    def next_block(self) -> list[int32]:
        return self.feed.next_block()

    @rpc(flags={"async"})
    def deliver(self, counts: list[int32], starts: list[int64]) -> None:
        self.feed.deliver(counts, starts)


class GrabberReadout:
    """Camera readout by a Grabber's ROI engines."""

    kernel_invariants = {"core", "grabber"}  # noqa: RUF012

    def __init__(self, grabber: Any) -> None:
        self.core = grabber.core
        self.grabber = grabber

    @kernel
    def set_up(self, rois: list[int32]) -> None:
        for n in range(len(rois) // 4):
            self.core.break_realtime()
            self.grabber.setup_roi(
                n, rois[4 * n], rois[4 * n + 1], rois[4 * n + 2], rois[4 * n + 3]
            )

    @kernel
    def gate(self, mask: int32) -> None:
        self.grabber.gate_roi(mask)

    @kernel
    def read(self, frame: list[int32]) -> None:
        self.grabber.input_mu(frame, now_mu() + TIMEOUT_MU)


class NoGrabber:
    """For runs in which the PMT detects, or the frames reach the host another way."""

    def __init__(self, core: Any) -> None:
        self.core = core

    @kernel
    def set_up(self, rois: list[int32]) -> None:
        pass

    @kernel
    def gate(self, mask: int32) -> None:
        pass

    @kernel
    def read(self, frame: list[int32]) -> None:
        """The host asks for the frames once the block is over, so wait until this one is sent."""
        self.core.wait_until_mu(now_mu())


class MainsTrigger:
    """Starts each shot at the same phase of the mains."""

    kernel_invariants = {"core", "ttl"}  # noqa: RUF012

    def __init__(self, ttl: Any) -> None:
        self.core = ttl.core
        self.ttl = ttl
        self.delay_mu = int64(0)

    @kernel
    def set_up(self, delay: int64) -> None:
        self.delay_mu = delay
        self.core.break_realtime()
        self.ttl.input()

    @kernel
    def wait(self) -> None:
        """Move the cursor to the next edge.

        A gate of fixed length would outlast the shot, so this one closes once the edge has come.
        """
        self.core.break_realtime()
        self.ttl.watch_stay_off()
        edge_mu = self.ttl.timestamp_mu(now_mu() + TIMEOUT_MU)
        self.core.break_realtime()
        self.ttl.watch_done()
        if edge_mu < 0:
            raise MainsTimeout()
        at_mu(edge_mu + self.delay_mu)


class NoTrigger:
    def __init__(self, core: Any) -> None:
        self.core = core

    @kernel
    def set_up(self, delay: int64) -> None:
        pass

    @kernel
    def wait(self) -> None:
        pass
