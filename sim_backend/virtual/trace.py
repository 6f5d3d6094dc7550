"""What happened on the core, kept for a timing report."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from sim_backend.timeline import Event
from sim_backend.virtual.rtio import Output, Rtio

#: A longer run is traced up to this many changes of the light. Slack and errors cover all of it.
MAX_EVENTS = 1_000_000


class Trace:
    def __init__(self, rtio: Rtio) -> None:
        self._rtio = rtio
        self._light: list[Event] = []
        self._complete = True
        self._kernels = 0
        #: Start, duration, number of events and name of each DMA playback.
        self._playbacks: list[tuple[int, int, int, str]] = []
        self._least: dict[str, dict[str, Any]] = {}

    def add_kernel(self) -> None:
        self._kernels += 1

    def add_light(self, events: Sequence[Event]) -> None:
        self._complete &= len(self._light) + len(events) <= MAX_EVENTS
        if self._complete:
            self._light += events

    def add_playback(self, start_mu: int, duration_mu: int, events: int, name: str) -> None:
        self._complete &= len(self._playbacks) < MAX_EVENTS
        if self._complete:
            self._playbacks.append((start_mu, duration_mu, events, name))

    def add_slack(
        self,
        slack_mu: int,
        event: Output,
        calls: Callable[[], list[int]],
        recording: str | None = None,
        start_mu: int = 0,
    ) -> None:
        """Keep the event with the least slack, for the CPU and for the DMA engine."""
        source = "cpu" if recording is None else "dma"
        if source not in self._least or slack_mu < self._least[source]["slack_mu"]:
            self._least[source] = {
                "slack_mu": slack_mu,
                "time_mu": start_mu + event[0],
                "channel": self._rtio.describe(event[1]),
                "recording": recording,
                "offset_mu": None if recording is None else event[0],
                "kernel": self._kernels - 1,
                "calls": calls(),
            }

    def write(self, path: Path) -> None:
        rtio = self._rtio
        contents = {
            "end_mu": rtio.clock_mu,
            "complete": self._complete,
            "rtio_events": rtio.submitted,
            "errors": [
                {"error": error, "channel": rtio.describe(channel), "count": count}
                for (error, channel), count in rtio.errors.items()
            ],
            "least_slack": self._least,
            "playbacks": self._playbacks,
            "light": self._light,
        }
        path.write_text(json.dumps(contents))
