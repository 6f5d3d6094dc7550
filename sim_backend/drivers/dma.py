"""Recording and playback of events, with injected underflows."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from artiq.coredevice.exceptions import DMAError
from artiq.experiment import RTIOUnderflow

from sim_backend.drivers.core import Core, in_time_order
from sim_backend.timeline import Event

Handle = tuple[int, int, int, bool]


class CoreDMA:
    def __init__(self, dmgr: Any, core_device: str = "core", **_: Any) -> None:
        self.core: Core = dmgr.get(core_device)
        self.epoch = 0
        self._traces: dict[str, tuple[int, int]] = {}
        self._events: list[tuple[Event, ...]] = []
        self._faults: np.random.Generator | None = None

    def record(self, name: str, enable_ddma: bool = False) -> AbstractContextManager[None]:
        self.epoch += 1
        return self._recording(name)

    def get_handle(self, name: str) -> Handle:
        if name not in self._traces:
            raise DMAError("DMA trace not found")
        return (self.epoch, *self._traces[name], False)

    def playback(self, name: str) -> None:
        self.playback_handle(self.get_handle(name))

    def playback_handle(self, handle: Handle) -> None:
        epoch, duration_mu, index, _ = handle
        if epoch != self.epoch:
            raise DMAError("Invalid handle")
        events, cursor = self._events[index], self.core.cursor
        if self.core.trap.profile.underflow_rate:
            self._maybe_underflow(events)
        self.core.play(events, cursor.now_mu)
        cursor.take_time_mu(duration_mu)

    @contextmanager
    def _recording(self, name: str) -> Iterator[None]:
        cursor = self.core.cursor
        saved_mu, cursor.now_mu = cursor.now_mu, 0
        events = self.core.recording = []
        try:
            yield
        finally:
            index = self._traces[name][1] if name in self._traces else len(self._events)
            self._events[index : index + 1] = [in_time_order(events)]
            self._traces[name] = (cursor.now_mu, index)
            self.core.recording, cursor.now_mu = None, saved_mu

    def _maybe_underflow(self, events: tuple[Event, ...]) -> None:
        """Break off at a random event, which leaves the light as it happens to be."""
        trap = self.core.trap
        self._faults = self._faults or np.random.default_rng([trap.seed, 2])
        if events and self._faults.random() < trap.profile.underflow_rate:
            self.core.play(events[: self._faults.integers(len(events))], self.core.cursor.now_mu)
            raise RTIOUnderflow("RTIO underflow during DMA playback (injected)")
