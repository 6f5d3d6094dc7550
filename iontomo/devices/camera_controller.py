"""The camera's network controller, for labs with no Grabber. docs/camera.md has the interface."""

import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Protocol

import numpy as np

from analysis.errors import InputError

#: The name under which the controller is served.
TARGET = "camera"
#: Only a simulated camera serves this one too.
SIMULATED_TARGET = "simulated_sensor"
#: How long to look for a frame too many, in seconds.
_SURPLUS_SECONDS = 0.002


class Driver(Protocol):
    """What a vendor's driver must do."""

    def start(self, frames: int) -> None:
        """Drop all frames so far, and expose at each trigger pulse from now on.

        The buffer must hold at least `frames`.
        """

    def next_frame(self, timeout: float) -> np.ndarray | None:
        """The oldest frame not yet taken, as [y, x], or None if none comes within `timeout`."""

    def close(self) -> None:
        """Release the camera."""


class CameraController:
    """Sums regions of each frame, as a Grabber does."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver

    # No method returns None, because `sipyco_rpctool list-methods` fails on that annotation.

    def ping(self) -> bool:
        """Answer the controller manager."""
        return True

    def arm(self, frames: int) -> bool:
        """Forget earlier frames, and return once the camera waits for `frames` triggers."""
        self._driver.start(frames + 1)
        return True

    def read(self, frames: int, rois: list[int], timeout: float) -> list[list[int]]:
        """The sums over `rois` (x0, y0, x1, y1 for each) in every frame since `arm`.

        There are fewer rows than `frames` if some did not come within `timeout` seconds, and one
        more if the camera took too many. The caller cannot tell which shot a row belongs to then.
        """
        deadline = time.monotonic() + timeout
        rows: list[list[int]] = []
        while len(rows) <= frames:
            wait = deadline - time.monotonic() if len(rows) < frames else 0.0
            image = self._driver.next_frame(max(wait, _SURPLUS_SECONDS))
            if image is None:
                break
            rows.append(_sums(np.asarray(image), rois))
        return rows


def _sums(image: np.ndarray, rois: list[int]) -> list[int]:
    if image.ndim != 2:
        raise ValueError(f"The driver's frame has the shape {image.shape}, not rows and columns.")
    height, width = image.shape
    sums = []
    for x0, y0, x1, y1 in np.reshape(rois, (-1, 4)).tolist():
        if x1 > width or y1 > height:
            raise ValueError(
                f"The region {x0, y0, x1, y1} is outside the frame of {width} × {height} pixels. "
                "Correct the calibration value rois."
            )
        # A driver that takes off the sensor's offset can leave a dark region below zero.
        sums.append(int(np.clip(np.rint(image[y0:y1, x0:x1].sum(dtype=float)), 0, 2**31 - 1)))
    return sums


def open_driver(name: str) -> Driver:
    module, _, class_name = name.partition(":")
    if not (module and class_name):
        raise InputError(f"--driver is {name!r}. Give MODULE:CLASS, such as my_camera:MyCamera.")
    sys.path.append(str(Path.cwd()))
    try:
        driver = getattr(import_module(module), class_name)()
    except Exception as error:
        raise InputError(f"The driver {name} failed: {type(error).__name__}: {error}") from None
    for method in ("start", "next_frame", "close"):
        if not callable(getattr(driver, method, None)):
            raise InputError(f"The driver {name} has no method {method}. See docs/camera.md.")
    return driver
