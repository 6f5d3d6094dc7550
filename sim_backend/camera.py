"""A simulated camera for the camera controller, and the light's way to it.

The ions are in another process than the controller. So the trap's side sends each exposure to a
second target of the controller, which stands for the objective.
"""

from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sim_backend.physics.camera import Frame

#: The name under which the controller serves a `Sensor`.
TARGET = "simulated_sensor"
_TIMEOUT_SECONDS = 5.0


class SimulatedCamera:
    """A camera driver, with the interface of a vendor's."""

    def __init__(self) -> None:
        self.frames: deque[Frame] = deque(maxlen=0)

    def start(self, frames: int) -> None:
        self.frames = deque(maxlen=frames)

    def next_frame(self, timeout: float) -> np.ndarray | None:
        """Exposures are sent before their shots end, so there is nothing to wait for."""
        return self.frames.popleft().image() if self.frames else None

    def close(self) -> None:
        self.frames.clear()


class Sensor:
    """Where the light of the simulated ions arrives."""

    def __init__(self, camera: SimulatedCamera) -> None:
        self._camera = camera

    def expose(self, exposure: list[Any]) -> bool:
        """Take one frame, from what `Frame.exposure` gave."""
        self._camera.frames.append(Frame(*exposure))
        return True


class Objective:
    """Sends frames to the controller of a device DB `entry`. With nobody there, they are lost."""

    def __init__(self, entry: Mapping[str, Any]) -> None:
        self._address = entry["host"], entry["port"]
        self._client: Any = None

    def __call__(self, frame: Frame) -> None:
        from sipyco.pc_rpc import Client, IncompatibleServer

        # The first try may only find out that the controller has been restarted.
        for _ in range(1 + (self._client is not None)):
            try:
                if self._client is None:
                    self._client = Client(*self._address, TARGET, timeout=_TIMEOUT_SECONDS)
                self._client.expose(frame.exposure())
                return
            except (OSError, EOFError, SyntaxError, IncompatibleServer):  # PYON v1 on a closed link
                self.close()

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with suppress(OSError):
                client.close_rpc()
