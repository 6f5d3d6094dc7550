"""The host's side of a run: which shots to play next, and what to do with those that return.

A block is committed whole or not at all. Its configurations leave the queue only when its counts
have arrived, so no fault, pause or repeat can count a shot twice or under another configuration.
"""

import logging
from collections import Counter
from collections.abc import Callable

import numpy as np

from iontomo.errors import BlockFault, RunError
from iontomo.pulses.table import PulseTable
from iontomo.runtime.detector_watch import DetectorWatch
from iontomo.runtime.ion_watch import IonWatch
from iontomo.runtime.journal import RunJournal

logger = logging.getLogger(__name__)

#: A block lasts long against the RPC before it, and short against a user's patience.
BLOCK_SECONDS = 0.5
#: Long shots would each pay for an RPC, so a block may last longer to hold a few of them.
_FEW_SHOTS, _LONGEST_BLOCK_SECONDS = 10, 2.0
#: The counts of so many shots still fit into one asynchronous RPC.
BLOCK_SHOTS = 100
MAX_REPEATS = 5
MAX_ION_LOSSES = 50
#: A full probe counts the ions and tries the detectors. A glance is one shot, for the detectors.
_GLANCE = 1
_LOST_ION, _BLIND = "a lost or dark ion", "a blind detector"


def shuffled_order(shots: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """So many shots of each configuration, in shuffled rounds, so that drift touches all alike.

    A configuration with fewer shots than others sits out rounds that are evenly spread.
    """
    rounds = int(shots.max())
    played = np.diff((np.arange(rounds + 1)[:, None] * shots + rounds // 2) // rounds, axis=0) > 0
    order = rng.permuted(np.where(played, np.arange(len(shots), dtype=np.int32), -1), axis=1)
    return order[order >= 0]


class Acquisition:
    """Feeds the kernel until every shot of `order` is in `journal`.

    :param watch: checks the number of ions, before, during and after; None trusts it. With it,
        probes also prove that each detector sees a bright ion, except in a calibration, whose
        thresholds may be wrong. A camera that does see every ion is a witness there too.
    :param interrupted: asked between blocks. True makes the kernel return, for a pause.
    :param ion_timeout: how many seconds of cooling a dark ion gets to come back.
    :param shot_overhead: the most that a trigger adds to a shot, in seconds.
    """

    def __init__(
        self,
        table: PulseTable,
        order: np.ndarray,
        journal: RunJournal,
        watch: IonWatch | None,
        interrupted: Callable[[], bool],
        ion_timeout: float,
        shot_overhead: float = 0.0,
    ) -> None:
        self.table = table
        self.error: Exception | None = None
        self.faults: Counter[str] = Counter()
        self.timeline_seconds = 0.0
        self._queue = order
        self._wanted = np.bincount(order, minlength=len(table.shots))
        self._journal = journal
        self._watch = watch
        self._full_probe = min(watch.probe_shots, BLOCK_SHOTS) if watch else 0
        self._interrupted = interrupted
        self._ion_timeout = ion_timeout
        self._durations = table.durations()
        self._shot_overhead = shot_overhead
        self._in_flight = order[:0]
        self._delivered: tuple[list[int], list[int]] | None = None
        self._first_start_mu: int | None = None
        self._repeats = 0
        record = journal.log.record()
        detectors = DetectorWatch(record) if watch else None
        self._detectors = None if record.kind == "calibration" else detectors
        self._camera = detectors if record.readout == "camera" else None
        #: The shots of the probe that must pass before the run goes on, or 0.
        self._probe_shots = 0
        #: How long probes have failed in a row. None while all is well.
        self._dark_seconds: float | None = None
        self.recheck_ions()

    @property
    def finished(self) -> bool:
        return len(self._queue) == 0 and not self._probe_shots

    @property
    def seconds_left(self) -> float:
        """The trap time of the shots that are still to be played, if nothing goes wrong."""
        lengths = self._durations
        if self._shot_overhead:
            # A triggered shot lasts until the next edge, half a period on average.
            lengths = lengths + self._shot_overhead / 2
        probes = self._probe_shots + (self._full_probe if len(self._queue) else 0)
        return float(self._wanted @ lengths + probes * lengths[-1])

    def next_block(self) -> list[int]:
        """The kernel's request for more. An empty block makes it return.

        An exception is kept in `error`, because one that passes through a kernel loses its cause.
        """
        try:
            self.commit()
            self._journal.require_writable()
            if not (self.finished or self._interrupted()):
                self._in_flight = self._choose_block()
                return self._in_flight.tolist()
        except Exception as error:
            self.error = error
        return []

    def deliver(self, counts: list[int], starts_mu: list[int]) -> None:
        """The kernel's asynchronous RPC, which must not fail: that would cut the kernel off."""
        self._delivered = counts, starts_mu

    def commit(self) -> None:
        """Take in the block that was delivered, if one was."""
        if self._delivered is None:
            return
        (counts, starts_mu), self._delivered = self._delivered, None
        block, starts = self._in_flight, np.array(starts_mu, dtype=np.int64)
        rows = np.array(counts, dtype=np.int32).reshape(len(block), -1)
        seconds = float((starts[-1] - starts[0]) * self.table.mu + self._durations[block[-1]])
        self.timeline_seconds += seconds
        self._repeats = 0
        if self._watch and block[0] == self.table.probe:
            self._judge_probe(self._watch, rows[:, 0], rows[:, 1:], seconds)
            return
        if self._first_start_mu is None:
            self._first_start_mu = int(starts[0])
        self._journal.add(
            configuration=block,
            cooling_counts=rows[:, 0],
            counts=rows[:, 1:],
            times=(starts - self._first_start_mu) * self.table.mu,
        )
        self._queue = self._queue[len(block) :]
        np.subtract.at(self._wanted, block, 1)
        unseen = 0
        if self._detectors:
            durations = self._durations[block] + self._shot_overhead
            unseen = self._detectors.take(block, rows[:, 1:], durations)
            if self._detectors.due(self._durations[-1] + self._shot_overhead):
                self._probe_shots = _GLANCE
        if len(self._queue) == 0:
            self.recheck_ions()
        if self._watch and self._watch.alarmed_by(rows[:, 0]):
            self._set_aside(max(self._watch.suspects, unseen), _LOST_ION)
        elif unseen:
            self._set_aside(unseen, _BLIND)

    def repeat_block(self, fault: BlockFault) -> None:
        """Forget the block in flight. It stays in the queue, and is tried again shorter."""
        self._delivered = None
        self.faults[str(fault)] += 1
        self._repeats += 1
        if self._repeats > MAX_REPEATS:
            raise RunError(
                f"A block failed {self._repeats} times in a row, last by {fault}. {fault.detail}"
            )
        logger.warning("Repeating a block after %s.", fault)

    def recheck_ions(self) -> None:
        self._probe_shots = self._full_probe

    def _choose_block(self) -> np.ndarray:
        if self._probe_shots:
            block = np.full(self._probe_shots, self.table.probe)
        else:
            block = self._queue[:BLOCK_SHOTS]
        ends = np.cumsum(self._durations[block] + self._shot_overhead)
        usual, most = np.searchsorted(ends, (BLOCK_SECONDS, _LONGEST_BLOCK_SECONDS)).tolist()
        return block[: max(1, max(usual, min(most, _FEW_SHOTS)) >> self._repeats)]

    def _judge_probe(
        self, watch: IonWatch, cooling_counts: np.ndarray, counts: np.ndarray, seconds: float
    ) -> None:
        detectors = self._detectors
        blind = detectors is not None and len(detectors.blind(counts)) > 0
        if self._probe_shots == _GLANCE:
            self._probe_shots = self._full_probe * blind
            if detectors and not blind:
                detectors.reset()
            return
        # Dim ions and a missing one can give a PMT the same light. A camera tells them apart,
        # once the shots that were in doubt have been set aside.
        seen = self._camera is not None and len(self._camera.blind(counts)) == 0
        may_adopt = seen and (self._dark_seconds is not None or not self._journal.log.taken)
        whole = watch.passes(cooling_counts) or (may_adopt and watch.adopts(cooling_counts))
        if whole and not blind:
            self._probe_shots, self._dark_seconds = 0, None
            self._start_afresh()
            if detectors:
                self._journal.log.settings.setdefault("probe_counts", counts.tolist())
            return
        if self._dark_seconds is None:
            if not whole:
                self._set_aside(watch.suspects, _LOST_ION)
            elif detectors:
                self._set_aside(detectors.suspects(counts), _BLIND)
        self._start_afresh()
        self._dark_seconds = (self._dark_seconds or 0.0) + seconds
        if self._dark_seconds <= self._ion_timeout:
            return
        if not whole:
            calibrate = "run calibrate" + " with the step pmt_thresholds" * (detectors is None)
            remedy = f"Reload the trap, or {calibrate} if the ions are there."
            if seen:
                remedy = f"The camera shows them all, so check the PMT and {calibrate}."
            raise RunError(
                "The fluorescence during cooling is that of "
                f"{watch.ions_seen(cooling_counts):.1f} ions, and this run needs {watch.ions}. "
                f"It did not recover in {self._ion_timeout:g} s. {remedy}"
            )
        if detectors:
            raise RunError(detectors.complaint(counts))

    def _start_afresh(self) -> None:
        for watch in (self._watch, self._detectors):
            if watch:
                watch.reset()

    def _set_aside(self, suspects: int, fault: str) -> None:
        """Put the latest shots back in the queue, and play only probes until one passes."""
        lost = self._journal.set_aside(suspects)
        self._queue = np.concatenate([lost, self._queue])
        np.add.at(self._wanted, lost, 1)
        self._probe_shots, self._dark_seconds = self._full_probe, 0.0
        self._start_afresh()
        logger.warning("Met %s. %d shots set aside; cooling.", fault, len(lost))
        if not self._journal.log.taken:
            return
        self.faults[fault] += 1
        if self.faults[fault] > MAX_ION_LOSSES:
            raise RunError(
                f"Ions went dark more than {MAX_ION_LOSSES} times. Check the cooling."
                if fault == _LOST_ION
                else f"A detector went blind more than {MAX_ION_LOSSES} times. Run calibrate."
            )
