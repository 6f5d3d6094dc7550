"""Everything that outlasts a kernel: the clock, the devices, the ions, DMA traces and the cache."""

import random
import secrets
import time
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from sim_backend.bench import FILE, load_bench
from sim_backend.profile import load_profile, trap_name
from sim_backend.timeline import Timebase
from sim_backend.trap import Trap
from sim_backend.virtual.cpu.memory import Abort
from sim_backend.virtual.peripherals.apparatus import Apparatus
from sim_backend.virtual.peripherals.rtio import Output, Rtio
from sim_backend.virtual.peripherals.wiring import Wiring, read_device_db
from sim_backend.virtual.report.trace import Tracer
from sim_backend.virtual.settings import CoreError, Costs, Settings
from sim_backend.wiring import entry_of

#: A Kasli's heap of 64 MiB, less the firmware, at the 34 bytes that an event can take.
MAX_KEPT_EVENTS = (60 << 20) // 34
#: How long queued events get to happen once their client has left.
_IDLE_MU = 60 * 10**9
#: In seconds. A paced core cannot be interrupted while it sleeps.
_LONGEST_SLEEP = 5


@dataclass
class Recording:
    """A DMA trace."""

    name: str
    events: list[Output] = field(default_factory=list)
    #: For each event, the calls that led to it. Kept only for a timing report.
    origins: list[list[int]] = field(default_factory=list)
    duration_mu: int = 0
    #: What kernels know it by.
    pointer: int = 0


class Recordings:
    def __init__(self) -> None:
        self.by_name: dict[str, Recording] = {}
        self.by_pointer: dict[int, Recording] = {}
        self._kept = self._events = 0

    def keep(self, recording: Recording) -> None:
        if self._events + len(recording.events) > MAX_KEPT_EVENTS:
            raise Abort(
                f"the DMA traces would hold more than the {MAX_KEPT_EVENTS} events of the heap"
            )
        self._events += len(recording.events)
        self._kept += 1
        recording.pointer = 64 * self._kept % 2**31
        self.by_name[recording.name] = self.by_pointer[recording.pointer] = recording

    def erase(self, name: str) -> None:
        if recording := self.by_name.pop(name, None):
            self._events -= len(recording.events)
            del self.by_pointer[recording.pointer]


class VirtualCrate:
    def __init__(self, settings: Settings) -> None:
        if settings.lanes not in (1, 2, 4, 8, 16, 32):
            raise CoreError(f"A core cannot have {settings.lanes} lanes. Give a power of 2 to 32.")
        try:
            profile = load_profile(settings.trap, settings.overrides)
            bench = load_bench(Path(settings.device_db).with_name(FILE))
        except ValueError as error:
            raise CoreError(str(error)) from None
        device_db = read_device_db(settings.device_db)
        core = entry_of(device_db, "core").get("arguments", {})
        if core.get("ref_multiplier", 8) != 8 or not 1e-10 < core.get("ref_period", 0) < 1e-8:
            raise CoreError(
                "The device 'core' needs a ref_period near 1e-9 and a ref_multiplier of 8."
            )
        self.timebase = Timebase(core["ref_period"])
        #: The CPU is a Kasli's all the same, but the firmware behaves as a Kasli-SoC's.
        self.soc = core.get("target") == "cortexa9"
        #: In machine units.
        self.costs = Costs(
            **{k: max(self.timebase.mu(v), 1) for k, v in vars(settings.costs).items()}
        )
        self._seed = settings.seed
        self._name = trap_name(settings.trap, settings.overrides)
        self.apparatus = Apparatus(Trap(profile, self._configured_seed(), bench), self.timebase)
        self.rtio = Rtio(settings.lanes)
        self.wiring = Wiring(device_db, self.rtio, self.apparatus, settings.io_update_delays)
        #: RTIO obeys the DMA engine, and not the CPU, from the start of a playback to its end.
        self.dma_selected = False
        self.trace = Tracer(self.rtio, self.timebase, bench, self.soc) if settings.trace else None
        if self.trace:
            self.apparatus.light_listeners.append(self.trace.add_light)
            for name, output in self.wiring.spare_outputs().items():
                output.listeners.append(partial(self.trace.add_edge, name))
        #: The timeline cursor as the last kernel left it.
        self.now_mu = 0
        self.cache: dict[bytes, bytes] = {}
        self.recordings = Recordings()
        self.finished_cleanly = True
        self._faults = random.Random(self.apparatus.trap.seed)
        self._paced_mu = 0
        if profile.pace:
            self.rtio.settlers.append(self._pace)

    def idle(self) -> None:
        self.rtio.run_out(_IDLE_MU)

    def load_ions(self, n: int, seed: int | None) -> None:
        """New ions and new random numbers. The light and the DDSs stay as they are."""
        self.rtio.catch_up()
        self.apparatus.load_ions(n, self._configured_seed() if seed is None else seed)
        self._faults.seed(self.apparatus.trap.seed)

    def injected_stall(self, events: int) -> int | None:
        """The event at which the profile's `underflow_rate` holds up a playback, if it does."""
        stalls = events and self._faults.random() < self.apparatus.trap.profile.underflow_rate
        return self._faults.randrange(events) if stalls else None

    def describe(self) -> dict[str, Any]:
        trap = self.apparatus.trap
        profile = trap.profile.describe()
        return {"backend": "virtual", "seed": trap.seed, "trap": self._name, "profile": profile}

    def _pace(self, time_mu: int) -> None:
        seconds, self._paced_mu = (time_mu - self._paced_mu) / 1e9, time_mu
        time.sleep(min(seconds * self.apparatus.trap.profile.pace, _LONGEST_SLEEP))

    def _configured_seed(self) -> int:
        return secrets.randbits(31) if self._seed is None else self._seed
