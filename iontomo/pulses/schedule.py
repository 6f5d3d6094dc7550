"""Places the pulses of one shot in time, within what the crate and the optics can do."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from operator import itemgetter
from typing import NamedTuple

from analysis.errors import InputError
from iontomo.apparatus.model import Apparatus, LightState
from iontomo.calibration.values import Calibration
from iontomo.pulses.modulators import DdsOutput, attenuator_word
from iontomo.pulses.table import (
    ATTENUATE,
    COARSE_MU,
    END,
    LEAD_TIME,
    RETUNE,
    SETTLING_CYCLES,
    SWITCH,
    TUNE,
    TUNE_AD9912,
    TUNE_LATENCY_MU,
    WRITES,
    Row,
    Rows,
)

#: An RTIO lane holds 128 events. The rest is margin for edges that cannot be put off.
_LOOK_AHEAD = 120
#: Edges of one instant take a lane each, and there are eight.
_EDGES_AT_ONCE = 6
#: From the end of a prelude to the next event, for the CPU to start the rest of the shot.
_HANDOVER_TIME = 100e-6


class _Loaded(NamedTuple):
    """What a DDS holds."""

    output: DdsOutput
    asf: int
    pow: int
    register: int  #: the phase word in its profile, which tracking mode has moved from `pow`


def setup_rows(apparatus: Apparatus) -> Rows:
    """Every attenuator, and the idle light's RF."""
    idle, rows = apparatus.light["idle"], []
    for channel, (name, dds) in enumerate(apparatus.dds.items()):
        rf = idle.get(name) or dds.rf
        dds.require_within_limits(dds.rf._replace(attenuation=rf.attenuation), "The calibration")
        rows.append(Row(0, ATTENUATE, channel, attenuator_word(dds, rf.attenuation)))
        if any(name in state for state in apparatus.light.values()):
            output = DdsOutput.nearest(dds, rf.frequency, [rf.amplitude])
            rows.append(Row(0, _untracked(output), channel, output.ftw, 0, output.levels[0]))
    return tuple(rows)


class ShotTimeline:
    """A cursor through one shot, which begins in the idle light.

    Every pulse starts on the coarse RTIO grid.
    """

    def __init__(self, apparatus: Apparatus, calibration: Calibration) -> None:
        self._apparatus = apparatus
        self._switches = {line: index for index, line in enumerate(apparatus.switches)}
        self._settling_mu = [
            self.to_mu(SETTLING_CYCLES / dds.clock) for dds in apparatus.dds.values()
        ]
        self._gap_mu = self.to_mu(calibration.aom_settling_time)
        self._deflector_mu = self.to_mu(calibration.deflector_settling_time)
        self._event_mu = self.to_mu(calibration.event_time)
        self.now_mu = _on_grid(self.to_mu(LEAD_TIME))
        self.prelude: Rows = ()
        #: From the start of a train on, no pulse's time depends on how many came before.
        self.in_train = False
        #: How often each DDS has changed its frequency.
        self.hops = dict.fromkeys(apparatus.dds, 0)
        self._rows: list[Row] = []
        self._loaded: dict[str, _Loaded] = {}
        self._open = self._lines(apparatus.light["idle"])
        #: Of each light's DDS: (frequency word, amplitude word), and the attenuator's word.
        self._resting = {(row.operation, row.channel): row for row in setup_rows(apparatus)}
        self._settings = dict(self._resting)
        self._addressed: int | None = None
        self._deflector_free_mu = self.now_mu + COARSE_MU
        self._event_times: list[int] = []
        self._fed_mu = self.now_mu // 2
        #: The cursor, `_fed_mu` and the number of rows as the latest repetition began.
        self._begun = 0, 0, 0

    @property
    def events(self) -> int:
        return len(self._event_times)

    def to_mu(self, seconds: float) -> int:
        return round(seconds / self._apparatus.mu)

    def wait(self, seconds: float) -> None:
        self._skip(self.to_mu(seconds))

    def mark(self, operation: int, value: int) -> None:
        self._add(Row(self.now_mu, operation, value=value))
        self._skip(COARSE_MU)

    def end_prelude(self) -> None:
        """Make all so far a recording of its own, during which the CPU is free."""
        self.prelude, self._rows = self._finished(), []
        self._fed_mu = self.now_mu + self.to_mu(_HANDOVER_TIME) // 2
        self.wait(_HANDOVER_TIME)
        self._deflector_free_mu = self.now_mu + COARSE_MU

    def finish(self) -> Rows:
        """The shot, which leaves the RF as it found it."""
        for row in self._resting.values():
            self._set(row)
        return self._finished()

    def shine(self, state: LightState) -> None:
        """Change to a light state, and let it settle."""
        begun = self.now_mu, self.events
        if self._change(state):
            self._skip(self._gap_mu)
        self._keep_pace(*begun)

    def pulse(self, state: LightState, seconds: float, after: LightState) -> tuple[int, int]:
        """`state` for that long, and then `after`. Returns when the pulse begins and ends."""
        begun = self.now_mu, self.events
        self.now_mu = max(self.now_mu, _on_grid(self._fed(2 * len(self._lines(state)))))
        self._change(state)
        start_mu = self.now_mu
        self.wait(seconds)
        end_mu = self.now_mu
        self._change(after)
        self._skip(self._gap_mu)
        self._keep_pace(*begun)
        return start_mu, end_mu

    def prepare_for(self, state: LightState) -> None:
        """Set the RF of a state that is still dark."""
        for name, rf in state.items():
            if rf is not None:
                dds, channel = self._apparatus.dds[name], self._switches[name]
                output = DdsOutput.nearest(dds, rf.frequency, [rf.amplitude])
                self._set(Row(0, ATTENUATE, channel, attenuator_word(dds, rf.attenuation)))
                self._set(Row(0, _untracked(output), channel, output.ftw, 0, output.levels[0]))

    def drive(
        self, outputs: Sequence[DdsOutput], steps: Sequence[float], ion: int | None
    ) -> tuple[int, int]:
        """Program the DDSs that need it, aim at `ion`, and pulse. Returns its start and end."""
        *steps_mu, duration_mu = map(self.to_mu, accumulate(steps))
        if duration_mu < COARSE_MU:  # both edges in one cycle would collide
            return self.now_mu, self.now_mu
        begun = self.now_mu, self.events
        lines = list(self._lines(output.dds.name for output in outputs))
        ready_mu = self.now_mu if ion is None else max(self.now_mu, self.aim(ion))
        shaping = len(steps_mu) * WRITES[RETUNE].events + 2 * len(lines)
        # Phase words depend on the start, and the start on how many words change.
        stale: list[DdsOutput] = []
        while True:
            writes = [(self._tuning(o), self._switches[o.dds.name]) for o in stale]
            fed_mu = self._fed(sum(WRITES[operation].events for operation, _ in writes) + shaping)
            self.now_mu = max(begun[0], _on_grid(fed_mu))
            start_mu = max(ready_mu, self.now_mu + sum(self._busy_mu(*write) for write in writes))
            more = [o for o in outputs if o not in stale and not self._holds(o, start_mu)]
            if not more:
                break
            stale += more
        for output in (output for output in outputs if output in stale):
            if not self._holds(output, start_mu):
                self._load(output, output.levels[0], output.pow(start_mu))
        self._edges(lines, True, start_mu)
        self._shape(outputs, start_mu, steps_mu)
        self._edges(lines, False, start_mu + duration_mu)
        self.now_mu = _on_grid(start_mu + duration_mu + self._gap_mu)
        if ion is not None:
            self._deflector_free_mu = self.now_mu
        self._keep_pace(*begun)
        return start_mu, start_mu + duration_mu

    def aim(self, ion: int) -> int:
        """Move the deflector as soon as its last pulse is over. Returns when it has settled."""
        if ion == self._addressed or not self._apparatus.address_bits:
            return self.now_mu
        self._addressed = ion
        for place, line in enumerate(self._apparatus.address_bits):
            self._edges([line], bool(ion >> place & 1), self._deflector_free_mu)
        return _on_grid(self._deflector_free_mu + self._deflector_mu)

    def follow(self, rehearsal: "ShotTimeline", events: int) -> None:
        """Begin a train: leave the DDSs and the deflector as a repetition of `events` does."""
        self.in_train = True
        for loaded in rehearsal._loaded.values():
            if not self._holds(replace(loaded.output, levels=(loaded.asf,)), self.now_mu):
                self._load(loaded.output, loaded.asf, loaded.output.pow(self.now_mu))
        if rehearsal._addressed is not None:
            self.now_mu = max(self.now_mu, self.aim(rehearsal._addressed))
        # The DMA engine must be far enough ahead to hold up no repetition.
        self.now_mu = max(self.now_mu, _on_grid(self._fed(min(events, _LOOK_AHEAD))))

    def resonant_outputs(self) -> list[DdsOutput]:
        """What the DDSs hold that a repetition may use as it is."""
        held = self._loaded.values()
        return [replace(one.output, levels=(one.asf,)) for one in held if one.output.resonant]

    def rephase(self, outputs: Sequence[DdsOutput]) -> None:
        """A joint of a train. It takes the time of a short write, even if no phase changes."""
        since_mu, events = self.now_mu, self.events
        for output in outputs:
            if not self._holds(output, self.now_mu):
                self._load(output, output.levels[0], output.pow(self.now_mu), step=True)
        events = max(self.events - events, WRITES[RETUNE].events)
        busy_mu = max(
            self._busy_mu(TUNE_AD9912, channel) for channel in range(len(self._settling_mu))
        )
        self.now_mu = max(self.now_mu, _on_grid(since_mu + max(events * self._event_mu, busy_mu)))

    def forget_words(self) -> None:
        """Have every DDS written anew for its next pulse."""
        self._loaded = {name: loaded._replace(asf=-1) for name, loaded in self._loaded.items()}

    def begin_repetition(self) -> None:
        self._deflector_free_mu = self.now_mu
        self._begun = self.now_mu, self._fed_mu, len(self._rows)

    def repeat_again(self, times: int) -> bool:
        """Copy the latest repetition, if it only switches and nothing before it still has a say."""
        start_mu, fed_mu, first = self._begun
        period_mu, rows = self.now_mu - start_mu, self._rows[first:]
        if any(row.operation != SWITCH for row in rows):
            return False
        if rows:
            latest = self._event_times[-_LOOK_AHEAD - 2 * len(rows) :]
            steady = all(
                b - a == period_mu for a, b in zip(latest, latest[len(rows) :], strict=False)
            )
            if not (steady and self._fed_mu - fed_mu == period_mu):
                return False
            self._fed_mu += times * period_mu
        shifts = [period_mu * count for count in range(1, times + 1)]
        parts = [(row.time_mu, row[1:]) for row in rows]
        copies = [tuple.__new__(Row, (at + by, *rest)) for by in shifts for at, rest in parts]
        self._rows += copies
        self._event_times += [row[0] for row in copies]
        self.now_mu += times * period_mu
        return True

    def _keep_pace(self, since_mu: int, events: int) -> None:
        if self.in_train:
            paced_mu = _on_grid(since_mu + (self.events - events) * self._event_mu)
            self.now_mu = max(self.now_mu, paced_mu)

    def _holds(self, output: DdsOutput, start_mu: int) -> bool:
        loaded = self._loaded.get(output.dds.name)
        if loaded is None or (loaded.output.ftw, loaded.asf) != (output.ftw, output.levels[0]):
            return False
        if self.in_train:  # a rounded frequency word is left as the small detuning that it is
            return output.resonant and loaded.output.turns == output.turns
        return loaded.pow == output.pow(start_mu)

    def _tuning(self, output: DdsOutput) -> int:
        """Clearing the accumulator keeps the phase only where IO_UPDATE is synchronised."""
        tracked = output.dds.synchronised and not self._keeps_phase(output)
        return TUNE if tracked else _untracked(output)

    def _keeps_phase(self, output: DdsOutput) -> bool:
        """Whether a DDS with no phase of its own needs only a new amplitude."""
        loaded = self._loaded.get(output.dds.name)
        if loaded is None or self.in_train or output.gain or output.turns:
            return False
        return (loaded.output.ftw, loaded.pow) == (output.ftw, 0)

    def _load(self, output: DdsOutput, asf: int, pow_: int, step: bool = False) -> None:
        """With `step`, a tracked DDS that keeps its frequency takes the short write."""
        name, operation, register = output.dds.name, self._tuning(output), pow_
        held = self._loaded.get(name)
        if step and operation == TUNE and held and held.output.ftw == output.ftw:
            operation, register = RETUNE, held.register + pow_ - held.pow & 0xFFFF
        elif operation == TUNE:  # as `AD9910.set_mu` computes it
            elapsed_mu = self.now_mu + WRITES[TUNE].effect_mu - TUNE_LATENCY_MU
            cycles = elapsed_mu * round(output.dds.clock * self._apparatus.mu)
            register = pow_ + (cycles * output.ftw >> 16) & 0xFFFF
        elif self._keeps_phase(output):
            register = self._loaded[name].register
        self.hops[name] += name not in self._loaded or self._loaded[name].output.ftw != output.ftw
        self._loaded[name] = _Loaded(output, asf, pow_, register)
        word = pow_ if operation == TUNE else register
        self._write(Row(self.now_mu, operation, self._switches[name], output.ftw, word, asf))

    def _shape(self, outputs: Sequence[DdsOutput], start_mu: int, steps_mu: list[int]) -> None:
        """The amplitude steps of a pulse, which leave the phase accumulator running."""
        self.now_mu = start_mu - WRITES[RETUNE].effect_mu
        for step, step_mu in enumerate(steps_mu, 1):
            for output in (o for o in outputs if o.levels[step] != o.levels[step - 1]):
                name, asf = output.dds.name, output.levels[step]
                channel = self._switches[name]
                write_mu = start_mu + round(step_mu / COARSE_MU) * COARSE_MU
                write_mu -= WRITES[RETUNE].effect_mu
                if write_mu < max(self.now_mu, start_mu):
                    least = self._busy_mu(RETUNE, channel) * self._apparatus.mu
                    raise InputError(
                        f"A step of a pulse's edge is shorter than the {least * 1e6:.2f} µs that a "
                        "DDS takes to be written. Raise the calibration value edge_time."
                    )
                loaded = self._loaded[name] = self._loaded[name]._replace(asf=asf)
                self._write(Row(write_mu, RETUNE, channel, output.ftw, loaded.register, asf))

    def _lines(self, channels: Iterable[str]) -> Mapping[str, None]:
        return {line: None for channel in channels for line in self._apparatus.lines(channel)}

    def _change(self, state: LightState) -> bool:
        """What is to go dark goes first, and what is to shine waits for its RF."""
        before, self._open = self._open, self._lines(state)
        closing = [line for line in before if line not in self._open]
        opening = [line for line in self._open if line not in before]
        events = self.events
        self.now_mu = self._edges(closing, False, self.now_mu)
        if len(closing) + len(opening) >= _EDGES_AT_ONCE:
            self._skip(COARSE_MU)
        self.prepare_for(state)
        self.now_mu = self._edges(opening, True, self.now_mu)
        return self.events > events

    def _set(self, row: Row) -> None:
        if self._settings[row.operation, row.channel] != row:
            self._settings[row.operation, row.channel] = row
            self.now_mu = max(self.now_mu, _on_grid(self._fed(WRITES[row.operation].events)))
            self._write(row._replace(time_mu=self.now_mu))

    def _edges(self, lines: Sequence[str], on: bool, time_mu: int) -> int:
        """Returns the time of the last."""
        for index, line in enumerate(lines):
            time_mu += COARSE_MU * (index > 0 and index % _EDGES_AT_ONCE == 0)
            level = on != (line in self._apparatus.active_low)
            self._add(Row(time_mu, SWITCH, self._switches[line], int(level)))
        return time_mu

    def _write(self, row: Row) -> None:
        events, duration_mu, _ = WRITES[row.operation]
        self._add(row, events, duration_mu)
        self.now_mu = row.time_mu + self._busy_mu(row.operation, row.channel)

    def _busy_mu(self, operation: int, channel: int) -> int:
        """From the start of a write until the bus is free, and the RF is what was written."""
        _, duration_mu, effect_mu = WRITES[operation]
        return _on_grid(max(duration_mu, effect_mu + self._settling_mu[channel]))

    def _add(self, row: Row, events: int = 1, duration_mu: int = 0) -> None:
        self._rows.append(row)
        self._fed_mu = self._fed(events)
        self._event_times += [row.time_mu + duration_mu * i // events for i in range(events)]

    def _skip(self, duration_mu: int) -> None:
        self.now_mu = _on_grid(self.now_mu + duration_mu)

    def _finished(self) -> Rows:
        return (*sorted(self._rows, key=itemgetter(0)), Row(self.now_mu, END))

    def _fed(self, events: int) -> int:
        """By when the DMA engine will have queued so many more events.

        It can run only a lane's depth ahead of the clock, so dense pulses have to wait for it.
        """
        fed_mu, times = self._fed_mu, self._event_times
        for index in range(self.events - _LOOK_AHEAD, self.events - _LOOK_AHEAD + events):
            fed_mu = max(fed_mu, times[index] if 0 <= index < len(times) else 0) + self._event_mu
        return fed_mu


def _untracked(output: DdsOutput) -> int:
    return TUNE_AD9912 if output.dds.chip == "AD9912" else RETUNE


def _on_grid(time_mu: int) -> int:
    return -(-time_mu // COARSE_MU) * COARSE_MU
