"""An experiment's connection to the camera controller.

ARTIQ's own client for a controller waits for ever and never reconnects, so this one is ours.
"""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from analysis.errors import InputError
from iontomo.devices.camera_controller import SIMULATED_TARGET, TARGET
from iontomo.errors import BlockFault, RunError

#: In seconds: for a frame after its shot has ended, and for any answer of the controller.
FRAME_TIMEOUT, ANSWER_TIMEOUT = 0.5, 5.0
#: Before each new connection. All repeats of a block outlast a restart by `artiq_ctlmgr`.
RECONNECT_PAUSE = 2.0


class CameraClient:
    """Contacts the controller of a device DB `entry`, but not before `connect`."""

    def __init__(self, entry: Mapping[str, Any], simulated: bool) -> None:
        if not (isinstance(entry.get("host"), str) and isinstance(entry.get("port"), int)):
            raise InputError("In device_db.py, the camera's controller needs a host and a port.")
        self._host, self._port = entry["host"], entry["port"]
        self._simulated = simulated
        self._client: Any = None

    def connect(self) -> None:
        """Make sure that the right camera is there, before any pulse."""
        try:
            self._call("ping")
        except BlockFault as fault:
            raise RunError(
                f"Found {fault}. {fault.detail} Start it with `iontomo camera -p {self._port}`."
            ) from None

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with suppress(OSError):
                client.close_rpc()

    def arm(self, frames: int) -> None:
        if self._client is None:
            time.sleep(RECONNECT_PAUSE)
        self._call("arm", frames)

    def read(self, frames: int, rois: Sequence[int]) -> np.ndarray:
        """One row of counts for each shot since `arm`."""
        rows = self._call("read", frames, list(rois), FRAME_TIMEOUT)
        if len(rows) != frames:
            raise BlockFault(
                "a lost camera frame" if len(rows) < frames else "a surplus camera frame",
                "Check the camera's trigger, and camera_readout_time.",
            )
        return np.array(rows, dtype=np.int32)

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            if self._client is None:
                self._open()
            return getattr(self._client, method)(*arguments)
        except (InputError, RunError):
            self.close()
            raise
        except Exception as error:  # sipyco raises here whatever the vendor's driver raised
            self.close()
            raise BlockFault(
                "a failure of the camera controller",
                f"At {self._host} port {self._port}: {str(error).rstrip('.') or 'no answer'}.",
            ) from None

    def _open(self) -> None:
        try:
            from sipyco.pc_rpc import Client
        except ImportError:
            raise InputError(
                "The camera controller needs sipyco, which comes with ARTIQ. Unset IONTOMO_CAMERA."
            ) from None
        # The greeting lists the targets, so the wrong camera gets no call.
        self._client = Client(self._host, self._port, None, timeout=ANSWER_TIMEOUT)
        if (SIMULATED_TARGET in self._client.get_rpc_id()[0]) != self._simulated:
            trap, camera = ("simulated", "real") if self._simulated else ("real", "simulated")
            raise RunError(
                f"The trap is {trap}, but the camera at {self._host} port {self._port} is "
                f"{camera}. Start `iontomo camera` with{'out' * self._simulated} --driver."
            )
        self._client.select_rpc_target(TARGET)
