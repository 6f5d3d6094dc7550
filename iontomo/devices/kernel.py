"""The real-time kernel: an interpreter of pulse tables.

It knows no gate and holds no table, so it compiles once, in the same time for any run. It asks
the host for the table, records each shot for DMA, and plays blocks of shots until the host has
no more. Recorded shots have the same timing and phases in every repeat, whatever the CPU does.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

from artiq.coredevice.ad9910 import PHASE_MODE_CONTINUOUS, PHASE_MODE_TRACKING
from artiq.experiment import RTIOUnderflow, at_mu, delay_mu, kernel, now_mu, rpc

from iontomo.apparatus.model import Apparatus
from iontomo.devices.counters import EdgeCounting, GateCounting, MainsTrigger, NoTrigger
from iontomo.devices.urukuls import Absent, Urukuls
from iontomo.pulses.table import (
    ATTENUATE,
    CAPTURE,
    COUNT,
    END,
    RETUNE,
    ROW_WORDS,
    SWITCH,
    TUNE,
    TUNE_AD9912,
    PulseTable,
    Rows,
    words,
)

if TYPE_CHECKING:
    int32 = int
    int64 = int
else:
    from numpy import int32, int64

_IDLE_TRACE = "iontomo_idle"
#: A DRTIO master asks its satellites for dropped events every 200 ms, in seconds with a margin.
_SURVEY_TIME = 0.25


class RtioStuck(Exception):
    """RTIO listens to the DMA engine, and not to the CPU."""


class Feed(Protocol):
    """The host's side of the conversation."""

    table: PulseTable

    def next_block(self) -> list[int]:
        """The configurations to play next. An empty block ends the kernel."""

    def deliver(self, counts: list[int], starts_mu: list[int]) -> None: ...


class Player:
    """Plays what `feed` hands it. Whatever happens, `play` leaves the light in its idle state.

    The compiler takes the types of `counter`, `camera` and `trigger` from the objects.
    """

    kernel_invariants = {  # noqa: RUF012
        *("core", "dma", "counter", "camera", "trigger", "urukuls", "on_crate"),
        *("outputs", "inouts", "places", "idle", "waits_for_rf", "survey_mu"),
    }

    def __init__(
        self,
        apparatus: Apparatus,
        devices: Mapping[str, Any],
        camera: Any,
        on_crate: bool,
        satellites: bool,
    ) -> None:
        """`on_crate` is False if the kernel runs as Python, on simulated drivers."""
        self.survey_mu = int64(round(_SURVEY_TIME / apparatus.mu) * satellites)
        self.core = devices["core"]
        self.dma = devices["core_dma"]
        self.on_crate = on_crate
        counting = EdgeCounting if apparatus.edge_counter else GateCounting
        self.counter: Any = counting(devices[apparatus.counter])
        self.camera = camera
        mains = devices.get(apparatus.mains or "")
        self.trigger: Any = MainsTrigger(mains) if mains else NoTrigger(self.core)
        self.urukuls = Urukuls(self.core, list(apparatus.dds.values()), devices)
        lines = apparatus.switches
        switches = [devices[n].sw if n in apparatus.dds else devices[n] for n in lines]
        # A kernel's list holds one class, so a place is in one list or, negated, in the other.
        self.outputs = [s for s in switches if type(s) is type(switches[0])]
        self.inouts = [s for s in switches if s not in self.outputs] or [Absent(self.core)]
        self.places = [
            self.outputs.index(s) if s in self.outputs else -1 - self.inouts.index(s)
            for s in switches
        ]
        lit = [line for name in apparatus.light["idle"] for line in apparatus.lines(name)]
        self.idle = [(line in lit) != (line in apparatus.active_low) for line in lines]
        self.waits_for_rf = [line in lit and line in apparatus.dds for line in lines]
        self.rf_is_set = False
        #: With no `setup`, the kernel only switches the light. With no `feed`, it plays no shot.
        self.setup: Rows = ()
        self.feed: Feed | None = None

    @kernel
    def play(self) -> None:
        self.rf_is_set = False
        if self.on_crate:
            self._take_rtio_back()
        try:
            self._make_safe()
            setup = self.setup_words()
            if len(setup) > 0:
                self._set_up(setup)
                self._serve()
        finally:
            self._make_safe()
            # Dropped events are reported when a kernel ends, as far as the master knows of them.
            self.core.wait_until_mu(now_mu() + self.survey_mu)

    @kernel
    def _take_rtio_back(self) -> None:
        """A kernel that is killed during a playback leaves RTIO switched to the DMA engine.

        The end of a playback switches it back, unless the firmware restores what it found.
        """
        self._play_idle()
        if not self.counter.answers():
            self.rf_is_set = True  # by the kernel that was killed, and it cannot be set now
            self._play_idle()
            raise RtioStuck()

    @kernel
    def _play_idle(self) -> None:
        with self.dma.record(_IDLE_TRACE):
            self._switch_to_idle()
        handle = self.dma.get_handle(_IDLE_TRACE)
        for _ in range(2):  # the first may only see an old playback out
            self.core.reset()
            try:  # noqa: SIM105
                self.dma.playback_handle(handle)
            except RTIOUnderflow:
                pass
        self.core.wait_until_mu(now_mu())

    @kernel
    def _make_safe(self) -> None:
        self.core.reset()
        self._switch_to_idle()
        self.camera.gate(0)
        self.core.wait_until_mu(now_mu())

    @kernel
    def _switch_to_idle(self) -> None:
        for line in range(len(self.idle)):
            if self.rf_is_set or not self.waits_for_rf[line]:
                self._switch(line, self.idle[line])
                delay_mu(int64(6000))
        for line in range(len(self.inouts)):
            self.inouts[line].output()
            delay_mu(int64(6000))

    @kernel
    def _switch(self, line: int32, level: bool) -> None:
        place = self.places[line]
        if place >= 0:
            self.outputs[place].set_o(level)
        else:
            self.inouts[-1 - place].set_o(level)

    @kernel
    def _set_up(self, setup: list[int64]) -> None:
        self.urukuls.set_up()
        for row in range(0, len(setup), ROW_WORDS):
            self.core.break_realtime()
            self._do(setup, row)
        self.rf_is_set = True
        self.core.break_realtime()
        delay_mu(int64(6000))  # the last words are still in their DDS's pipeline
        self._switch_to_idle()

    @kernel
    def _serve(self) -> None:
        names = self.shot_names()
        if len(names) == 0:
            return
        table = self.table()
        preludes, regions = int32(table[0]), int32(table[1])
        self.trigger.set_up(table[2])
        self.counter.set_up()
        rois = [0] * (4 * regions)
        for index in range(len(rois)):
            rois[index] = int32(table[3 + index])
        self.camera.set_up(rois)
        row = 3 + 4 * regions
        for name in names:
            with self.dma.record(name):
                row = self._record(table, row)
        handles = [self.dma.get_handle(name) for name in names]
        while self._block(handles, preludes, regions):
            pass

    @kernel
    def _record(self, table: list[int64], row: int32) -> int32:
        """Submit the recording that begins at `row`. Returns where the next one begins."""
        while table[row + 1] != END:
            at_mu(table[row])
            self._do(table, row)
            row += ROW_WORDS
        at_mu(table[row])
        return row + ROW_WORDS

    @kernel
    def _do(self, table: list[int64], row: int32) -> None:
        operation = int32(table[row + 1])
        channel = int32(table[row + 2])
        value = table[row + 3]
        if operation == SWITCH:
            self._switch(channel, value != 0)
        elif operation == TUNE or operation == RETUNE:  # noqa: SIM109
            mode = PHASE_MODE_TRACKING if operation == TUNE else PHASE_MODE_CONTINUOUS
            self.urukuls.tune(
                channel, int32(value), int32(table[row + 4]), int32(table[row + 5]), mode
            )
        elif operation == TUNE_AD9912:
            self.urukuls.tune_ad9912(channel, value)
        elif operation == ATTENUATE:
            self.urukuls.attenuate(channel, int32(value))
        elif operation == COUNT:
            self.counter.gate(value != 0)
        elif operation == CAPTURE:
            self.camera.gate(int32(value))

    @kernel
    def _block(
        self, handles: list[tuple[int32, int64, int32, bool]], preludes: int32, regions: int32
    ) -> bool:
        """Play the host's next block. Its counts are sent whole, or not at all."""
        order = self.next_block()
        if len(order) == 0:
            return False
        width = 1 + max(regions, 1)
        counts = [0] * (len(order) * width)
        starts = [int64(0)] * len(order)
        frame = [0] * regions
        if regions > 0:
            self.camera.arm(len(order))
        for shot in range(len(order)):
            at_mu(max(now_mu(), self.core.get_rtio_counter_mu()))
            self.trigger.wait()
            at_mu((now_mu() + 7) & ~7)  # DDS phases repeat only on the coarse grid
            starts[shot] = now_mu()
            self.dma.playback_handle(handles[preludes + order[shot]])
            counts[shot * width] = self.counter.count()
            if preludes > 0:
                at_mu(starts[shot])
                self.dma.playback_handle(handles[order[shot]])
            if regions == 0:
                counts[shot * width + 1] = self.counter.count()
            else:
                self.camera.read(frame)
                for region in range(regions):
                    counts[shot * width + 1 + region] = frame[region]
        self.deliver(counts, starts)
        return True

    # The rest runs on the host.

    def setup_words(self) -> list[int64]:
        return words(self.setup)

    def shot_names(self) -> list[str]:
        recordings = (*self.feed.table.shots, *self.feed.table.preludes) if self.feed else ()
        return [f"iontomo{i}" for i in range(len(recordings))]

    def table(self) -> list[int64]:
        """Where the preludes begin, the ROIs' number, the mains delay, the ROIs, and the rows."""
        table = self._feeding().table
        head = [len(table.preludes), len(table.rois) // 4, table.mains_delay_mu, *table.rois]
        return head + words(row for rows in (*table.shots, *table.preludes) for row in rows)

    def next_block(self) -> list[int32]:
        return self._feeding().next_block()

    @rpc(flags={"async"})
    def deliver(self, counts: list[int32], starts: list[int64]) -> None:
        self._feeding().deliver(counts, starts)

    def _feeding(self) -> Feed:
        if self.feed is None:
            raise RuntimeError("The kernel asks for shots, and nothing feeds it.")
        return self.feed
