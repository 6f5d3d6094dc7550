"""Places the pulses of one shot in time, within what the crate and the optics can do."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from analysis.errors import InputError
from iontomo.pulses.table import (
    COARSE_MU,
    DDS,
    LEAD_MU,
    MU,
    SWITCH,
    SWITCHES,
    TUNE,
    TUNE_EVENTS,
    TUNE_MU,
    Row,
)

DDS_CLOCK = 1e9
_MAX_FREQUENCY = 400e6
_FULL_SCALE = 0x3FFF
#: An RTIO lane holds 128 events. The rest is margin for edges that cannot be put off.
_LOOK_AHEAD = 120


def to_mu(seconds: float) -> int:
    return round(seconds / MU)


@dataclass(frozen=True)
class DdsOutput:
    """The output of one DDS. `turns` gives its phase word for a pulse that starts at some time."""

    dds: str
    ftw: int
    asf: int
    turns: Callable[[int], float] = lambda start_mu: 0.0

    @classmethod
    def nearest(cls, dds: str, frequency: float, amplitude: float) -> "DdsOutput":
        if not 0 < frequency <= _MAX_FREQUENCY or not 0 <= amplitude <= 1:
            raise InputError(
                f"A pulse needs {frequency / 1e6:g} MHz at amplitude {amplitude:.3g} from {dds}, "
                f"which gives up to {_MAX_FREQUENCY / 1e6:g} MHz and amplitude 1. Check the pulse "
                "and the calibration."
            )
        return cls(dds, round(frequency / DDS_CLOCK * 2**32), round(amplitude * _FULL_SCALE))

    @property
    def frequency(self) -> float:
        return self.ftw * DDS_CLOCK / 2**32

    def phased(self, turns: Callable[[int], float]) -> "DdsOutput":
        return replace(self, turns=turns)

    def words(self, start_mu: int) -> tuple[int, int, int]:
        return self.ftw, round(self.turns(start_mu) * 0x10000) & 0xFFFF, self.asf


class ShotTimeline:
    """A cursor through one shot. Every pulse starts on the coarse RTIO grid."""

    def __init__(self, gap_mu: int, deflector_mu: int, event_mu: int) -> None:
        self._gap_mu = gap_mu
        self._deflector_mu = deflector_mu
        self._event_mu = event_mu
        self._now_mu = LEAD_MU
        self._rows: list[Row] = []
        self._words: dict[str, tuple[int, int, int]] = {}
        self._addressed: int | None = None
        self._deflector_free_mu = LEAD_MU + COARSE_MU
        self._event_times: list[int] = []
        self._fed_mu = LEAD_MU // 2

    @property
    def events(self) -> int:
        return len(self._event_times)

    def rows(self) -> tuple[Row, ...]:
        return tuple(sorted(self._rows, key=lambda row: row.time_mu))

    def wait(self, duration_mu: int) -> None:
        self._now_mu = _on_grid(self._now_mu + duration_mu)

    def mark(self, operation: int, value: int) -> None:
        self._add(Row(self._now_mu, operation, value=value))
        self.wait(COARSE_MU)

    def switch(self, lines: Iterable[str], on: bool) -> None:
        self._edges(lines, on, self._now_mu)
        self.wait(self._gap_mu)

    def pulse(self, lines: Sequence[str], duration_mu: int) -> None:
        self._now_mu = max(self._now_mu, _on_grid(self._fed(2 * len(lines))))
        self._gate(lines, duration_mu)

    def drive(self, tones: Sequence[DdsOutput], duration_mu: int, ion: int | None) -> None:
        """Program the DDSs that need it, aim the deflector at `ion` if there is one, and pulse."""
        if duration_mu < COARSE_MU:  # both edges in one cycle would collide
            return
        ready_mu = self._now_mu if ion is None else max(self._now_mu, self._aim(ion))
        # Phase words depend on the start, and the start on how many words change.
        for writes in range(len(tones) + 1):
            first_mu = max(self._now_mu, _on_grid(self._fed(writes * TUNE_EVENTS + 2 * len(tones))))
            start_mu = max(ready_mu, first_mu + writes * TUNE_MU)
            stale = [tone for tone in tones if self._words.get(tone.dds) != tone.words(start_mu)]
            if len(stale) <= writes:
                break
        for index, tone in enumerate(stale):
            self._words[tone.dds] = tone.words(start_mu)
            row = Row(first_mu + index * TUNE_MU, TUNE, DDS.index(tone.dds), *tone.words(start_mu))
            self._add(row, TUNE_EVENTS)
        self._now_mu = start_mu
        self._gate([tone.dds for tone in tones], duration_mu)
        if ion is not None:
            self._deflector_free_mu = self._now_mu

    def _aim(self, ion: int) -> int:
        """Move the deflector as soon as its last pulse is over. Returns when it has settled."""
        if ion == self._addressed:
            return self._now_mu
        self._addressed = ion
        self._edges(["ttl_address0"], bool(ion & 1), self._deflector_free_mu)
        self._edges(["ttl_address1"], bool(ion & 2), self._deflector_free_mu)
        return _on_grid(self._deflector_free_mu + self._deflector_mu)

    def _gate(self, lines: Sequence[str], duration_mu: int) -> None:
        self._edges(lines, True, self._now_mu)
        self._edges(lines, False, self._now_mu + duration_mu)
        self.wait(duration_mu + self._gap_mu)

    def _edges(self, lines: Iterable[str], on: bool, time_mu: int) -> None:
        for line in lines:
            self._add(Row(time_mu, SWITCH, SWITCHES.index(line), int(on)))

    def _add(self, row: Row, events: int = 1) -> None:
        self._rows.append(row)
        self._fed_mu = self._fed(events)
        self._event_times += [row.time_mu + TUNE_MU * i // events for i in range(events)]

    def _fed(self, events: int) -> int:
        """By when the DMA engine will have queued so many more events.

        It can run only a lane's depth ahead of the clock, so dense pulses have to wait for it.
        """
        fed_mu = self._fed_mu
        for index in range(self.events - _LOOK_AHEAD, self.events - _LOOK_AHEAD + events):
            fed_mu = max(fed_mu, self._event_times[index] if index >= 0 else 0) + self._event_mu
        return fed_mu


def _on_grid(time_mu: int) -> int:
    return -(-time_mu // COARSE_MU) * COARSE_MU
