"""The device `iontomo_trap`: the simulated ions of one experiment."""

import secrets
from pathlib import Path
from typing import Any

from sim_backend.bench import STANDARD, load_bench
from sim_backend.camera import Objective
from sim_backend.drivers.detectors import Grabber
from sim_backend.profile import load_profile, trap_name
from sim_backend.timeline import Event
from sim_backend.trap import Trap
from sim_backend.wiring import entry_of, lines_by_device, resolve


class SimulatedTrap:
    """Stands in for the person who loads the trap. `ions` is what the other drivers play on."""

    def __init__(self, dmgr: Any, trap: str, overrides: dict[str, str], seed: int | None) -> None:
        self._dmgr = dmgr
        self._seed = secrets.randbits(31) if seed is None else seed
        self.profile = load_profile(trap, overrides)
        self._name = trap_name(trap, overrides)
        self.bench = STANDARD
        self._wire()

    def connect(self, path: str | Path | None) -> None:
        """Build the bench that the file describes, if there is one."""
        if (bench := load_bench(path)) != self.bench:
            self.bench = bench
            self._wire()

    def grabber(self) -> Grabber:
        """What stands in for a camera's controller."""
        return Grabber(self._dmgr, 0)

    def _wire(self) -> None:
        device_db = self._dmgr.get_device_db()
        camera = entry_of(device_db, self.bench.camera).get("camera_address")
        self.objective = Objective(camera) if camera else None
        self.lines = lines_by_device(device_db, self.bench)
        self.mains = self.bench.mains and resolve(device_db, self.bench.mains)
        self.ions = Trap(self.profile, self._seed, self.bench)

    def load_ions(self, n: int, seed: int | None = None) -> None:
        self.ions.load_ions(n, seed)

    def play(self, events: tuple[Event, ...], offset_mu: int) -> None:
        self.ions.play(events, offset_mu)
        while self.objective and self.ions.frames:
            self.objective(self.ions.frames.popleft())

    def close(self) -> None:
        if self.objective:
            self.objective.close()

    def describe(self) -> dict[str, Any]:
        trap = {"trap": self._name, "profile": self.profile.describe()}
        return {"backend": "sim", "seed": self.ions.seed, **trap}
