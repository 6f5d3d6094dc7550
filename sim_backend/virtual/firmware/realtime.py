"""RTIO and DMA."""

from sim_backend.virtual.cpu.emulator import signed
from sim_backend.virtual.cpu.memory import Abort
from sim_backend.virtual.crate import Recording
from sim_backend.virtual.firmware.machine import Raise, Syscalls
from sim_backend.virtual.peripherals.rtio import (
    DESTINATION_BIT,
    LANE_DEPTH,
    Deadlock,
    Output,
    Overflow,
    Underflow,
)
from sim_backend.virtual.report.trace import Playback

MAX_RECORDED_EVENTS = 1_000_000
#: After so many reads of the counter in a row, the CPU may be waiting in a loop.
_POLLS = 4
_UNDERFLOW = "RTIO underflow at channel {rtio_channel_info:0}, {1} mu"


class RtioCalls(Syscalls):
    _polls = _last_poll = 0

    def rtio_init(self) -> None:
        self._spend(self._costs.firmware_call)
        self._rtio.reset()

    def rtio_get_destination_status(self) -> None:
        self._spend(self._costs.firmware_call)
        destinations = {0, *(channel >> DESTINATION_BIT for channel in self._rtio.phys)}
        self._cpu.give(self._cpu.argument(0) in destinations)

    def rtio_get_counter(self) -> None:
        self._spend(self._costs.event)
        self._polls = self._polls + 1 if self._machine.calls_made == self._last_poll + 1 else 0
        self._last_poll = self._machine.calls_made
        # Trying a loop out takes time, so one that cannot be skipped is tried ever more rarely.
        if self._polls >= _POLLS and self._polls.bit_count() == 1:
            end_mu = self._cpu.end_of_polling(self._rtio.clock_mu)
            if end_mu > self._rtio.clock_mu:
                # At worst the last read just misses, and the loop goes round once more.
                self._rtio.clock_mu, self._polls = end_mu + self._costs.event, 0
        self._cpu.give_long(self._rtio.clock_mu)

    def rtio_output(self) -> None:
        self._output(self._cpu.argument(1))

    def rtio_output_wide(self) -> None:
        self._output(int.from_bytes(self._memory.slice(self._cpu.argument(1), 4), "little"))

    def rtio_input_timestamp(self) -> None:
        self._cpu.give_long(self._input(self._cpu.argument(2), self._cpu.long_argument(0))[0])

    def rtio_input_data(self) -> None:
        self._cpu.give(self._input(self._cpu.argument(0), -1)[1])

    def rtio_input_timestamped_data(self) -> None:
        result = self._input(self._cpu.argument(3), self._cpu.long_argument(1))
        self._memory.pack("<qI", self._cpu.argument(0), *result)

    def _output(self, data: int) -> None:
        target, time_mu = self._cpu.argument(0), self._memory.now_mu
        event = time_mu, target >> 8, target & 0xFF, data
        if self._machine.recording:
            self._record(self._machine.recording, event)
            return
        if self._crate.dma_selected:
            self._spend(self._costs.event)
            return
        late = False
        try:
            slack_mu, _ = self._rtio.submit([event], 0, self._costs.event)
        except Underflow as underflow:
            late, slack_mu = True, underflow.slack_mu
        if self._crate.trace:
            self._crate.trace.add_cpu_event(time_mu)
            self._crate.trace.add_slack(slack_mu, event, self._machine.backtrace)
        if late:
            message = _UNDERFLOW + ", slack {2} mu"
            raise Raise("RTIOUnderflow", message, target >> 8, time_mu, signed(slack_mu, 64))

    def _record(self, recording: Recording, event: Output) -> None:
        self._spend(self._costs.dma_record)
        recording.events.append(event)
        if self._crate.trace:
            recording.origins.append(self._machine.backtrace())
        if len(recording.events) > MAX_RECORDED_EVENTS:
            raise Abort(f"a DMA recording has more than {MAX_RECORDED_EVENTS} events")

    def _input(self, channel: int, timeout_mu: int) -> tuple[int, int]:
        """A timeout is unsigned, as in the gateware, so a negative one never comes."""
        self._spend(self._costs.event)
        if self._crate.dma_selected:  # the request never arrives, and the status is an old one
            return 0, 0
        try:
            found = self._rtio.read(channel, timeout_mu if timeout_mu >= 0 else None)
        except Overflow:
            message = "RTIO input overflow on channel {rtio_channel_info:0}"
            raise Raise("RTIOOverflow", message, channel) from None
        except Deadlock:
            raise Abort(
                f"it waits with no timeout for an input on channel {self._rtio.describe(channel)}, "
                "and none can come. A crate would hang here"
            ) from None
        if found and (cause := self._crate.wiring.why_made_up(channel)):
            raise Abort(f"it reads channel {self._rtio.describe(channel)}, but {cause}")
        return found or (-1, 0)


class DmaCalls(Syscalls):
    def dma_record_start(self) -> None:
        if self._machine.recording:
            raise Raise("DMAError", "DMA is already recording")
        self._machine.recording = Recording(self._name(0))
        self._crate.recordings.erase(self._machine.recording.name)

    def dma_record_stop(self) -> None:
        self._spend(self._costs.firmware_call)
        recording, self._machine.recording = self._machine.recording, None
        if recording is None:
            raise Raise("DMAError", "DMA is not recording")
        recording.duration_mu = self._cpu.long_argument(0)
        self._crate.recordings.keep(recording)

    def dma_erase(self) -> None:
        self._crate.recordings.erase(self._name(0))

    def dma_retrieve(self) -> None:
        recording = self._crate.recordings.by_name.get(self._name(1))
        if recording is None:
            raise Raise("DMAError", "DMA trace not found")
        trace = recording.duration_mu, recording.pointer, False
        self._memory.pack("<qI?", self._cpu.argument(0), *trace)

    def dma_playback(self) -> None:
        """The CPU waits until the engine has put the last event into a lane."""
        recording = self._crate.recordings.by_pointer.get(self._cpu.argument(2))
        if recording is None:
            raise Abort("it plays a DMA trace that has been erased or recorded anew")
        start_mu, events, late = self._cpu.long_argument(0), recording.events, False
        self._spend(self._costs.dma_start)
        was_selected, self._crate.dma_selected = self._crate.dma_selected, True
        first, stall = 0, self._crate.injected_stall(len(events))
        try:
            if stall is not None:
                self._rtio.submit(events[:stall], start_mu, self._costs.dma_event)
                first = stall
                self._rtio.clock_mu = max(self._rtio.clock_mu, start_mu + events[stall][0])
            slack_mu, index = self._rtio.submit(events[first:], start_mu, self._costs.dma_event)
        except Underflow as underflow:
            late, slack_mu, index = True, underflow.slack_mu, first + underflow.index
        if len(events) > LANE_DEPTH:  # the CPU has waited here, so this is where a kill finds it
            self._machine.host.link.check()
        self._crate.dma_selected = was_selected and self._crate.soc
        if (trace := self._crate.trace) and events:
            playback = Playback(start_mu, recording.duration_mu, len(events), recording.name)
            trace.add_playback(playback)
            trace.add_slack(slack_mu, events[index], recording.origins[index].copy, playback)
        if late:
            offset_mu, channel, _, _ = events[index]
            raise Raise("RTIOUnderflow", _UNDERFLOW, channel, signed(start_mu + offset_mu, 64))

    def _name(self, position: int) -> str:
        self._spend(self._costs.firmware_call)
        return self._string(position)[0].decode(errors="replace")
