"""The host's side of a run: which shots to play next, and what to do with those that return.

A block is committed whole or not at all. Its configurations leave the queue only when its counts
have arrived, so no fault, pause or repeat can count a shot twice or under another configuration.
"""

import logging
from collections import Counter
from collections.abc import Callable

import numpy as np

from iontomo.devices.camera_client import CameraClient
from iontomo.errors import BlockFault, RunError
from iontomo.pulses.table import MU, PulseTable
from iontomo.runtime.ion_watch import IonWatch
from iontomo.runtime.journal import RunJournal

logger = logging.getLogger(__name__)

#: A block lasts long against the RPC before it, and short against a user's patience.
BLOCK_SECONDS = 0.5
#: The counts of so many shots still fit into one asynchronous RPC.
BLOCK_SHOTS = 100
MAX_REPEATS = 5
MAX_ION_LOSSES = 50
_PROBE_SHOTS = 8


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

    :param watch: checks the number of ions, before, during and after; None trusts it.
    :param interrupted: asked between blocks. True makes the kernel return, for a pause.
    :param ion_timeout: how many seconds of cooling a dark ion gets to come back.
    :param shot_overhead: the most that a trigger adds to a shot, in seconds.
    :param camera: where the camera's counts come from, if not from the kernel.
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
        camera: CameraClient | None = None,
    ) -> None:
        self.table = table
        self.needs_initialising = True
        self.error: Exception | None = None
        self.faults: Counter[str] = Counter()
        self.timeline_seconds = 0.0
        self._queue = order
        self._journal = journal
        self._watch = watch
        self._interrupted = interrupted
        self._ion_timeout = ion_timeout
        self._durations = table.durations()
        self._shot_overhead = shot_overhead
        self._camera = camera
        self._in_flight = order[:0]
        self._delivered: tuple[list[int], list[int]] | None = None
        self._first_start_mu: int | None = None
        self._repeats = 0
        self._must_probe = watch is not None
        self._dark_seconds = 0.0

    @property
    def finished(self) -> bool:
        return len(self._queue) == 0 and not self._must_probe

    def next_block(self) -> list[int]:
        """The kernel's request for more. An empty block makes it return.

        An exception is kept in `error`, because one that passes through a kernel loses its cause.
        """
        self.needs_initialising = False
        try:
            self.commit()
            self._journal.require_writable()
            while not (self.finished or self._interrupted()):
                self._in_flight = self._choose_block()
                try:
                    if self._camera:
                        self._camera.arm(len(self._in_flight))
                    return self._in_flight.tolist()
                except BlockFault as fault:
                    self.repeat_block(fault)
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
        seconds = float((starts[-1] - starts[0]) * MU + self._durations[block[-1]])
        self.timeline_seconds += seconds
        try:
            if self._camera:
                rows[:, 1:] = self._camera.read(len(block), self.table.rois)
        except BlockFault as fault:
            self.repeat_block(fault)
            return
        self._repeats = 0
        if block[0] == self.table.probe:
            self._judge_probe(rows[:, 0], seconds)
            return
        if self._first_start_mu is None:
            self._first_start_mu = int(starts[0])
        self._journal.add(
            configuration=block,
            cooling_counts=rows[:, 0],
            counts=rows[:, 1:],
            times=(starts - self._first_start_mu) * MU,
        )
        self._queue = self._queue[len(block) :]
        self._must_probe = self._watch is not None and len(self._queue) == 0
        if self._watch and self._watch.alarmed_by(rows[:, 0]):
            self._lose_ion(self._watch)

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
        self._must_probe = self._watch is not None

    def _choose_block(self) -> np.ndarray:
        if self._must_probe:
            block = np.full(_PROBE_SHOTS, self.table.probe)
        else:
            block = self._queue[:BLOCK_SHOTS]
        ends = np.cumsum(self._durations[block] + self._shot_overhead)
        return block[: max(1, int(np.searchsorted(ends, BLOCK_SECONDS)) >> self._repeats)]

    def _judge_probe(self, cooling_counts: np.ndarray, seconds: float) -> None:
        watch = self._watch
        if watch is None:
            return
        seen = watch.ions_seen(cooling_counts)
        # A string that returns part-way through the probe must not pass for whole too early.
        if abs(seen - watch.ions) < 0.5 and not watch.alarmed_by(cooling_counts):
            self._must_probe, self._dark_seconds = False, 0.0
            watch.reset()
            return
        if not self._dark_seconds:
            self._lose_ion(watch)
        watch.reset()
        self._dark_seconds += seconds
        if self._dark_seconds > self._ion_timeout:
            raise RunError(
                f"The fluorescence during cooling is that of {seen:.1f} ions, and this run needs "
                f"{watch.ions}. It did not recover in {self._ion_timeout:g} s. Reload the trap, "
                "or run calibrate if the ions are there."
            )

    def _lose_ion(self, watch: IonWatch) -> None:
        lost = self._journal.set_aside(watch.suspects)
        self._queue = np.concatenate([lost, self._queue])
        self._must_probe, self._dark_seconds = True, MU
        watch.reset()
        self.faults["a lost or dark ion"] += 1
        logger.warning("An ion is lost or dark. %d shots set aside; cooling.", len(lost))
        if self.faults["a lost or dark ion"] > MAX_ION_LOSSES:
            raise RunError(f"Ions went dark more than {MAX_ION_LOSSES} times. Check the cooling.")
