"""The device `trap`: the simulated ions of one experiment."""

import secrets
from typing import Any

from sim_backend.camera import Objective
from sim_backend.profile import load_profile
from sim_backend.timeline import Event
from sim_backend.trap import Trap


class SimulatedTrap:
    """Stands in for the person who loads the trap. `ions` is what the other drivers play on."""

    def __init__(
        self,
        dmgr: Any,
        trap: str,
        overrides: dict[str, str],
        seed: int | None,
        camera: dict[str, Any] | None = None,
    ) -> None:
        """`camera` is the device DB's entry for a controller that gets the frames."""
        self.objective = Objective(camera) if camera else None
        self.profile = load_profile(trap, overrides)
        self.ions = Trap(self.profile, secrets.randbits(31) if seed is None else seed)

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
        return {"backend": "sim", "seed": self.ions.seed, "profile": self.profile.describe()}
