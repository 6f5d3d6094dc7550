"""Frames of the simulated camera."""

from functools import cache
from typing import Any

import numpy as np

SIZE = 128
SPACING = 16
ROI_SIZE = 12
SPOT_WIDTH = 1.8  # pixels, rms


@cache
def default_rois(ions: int) -> tuple[tuple[int, int, int, int], ...]:
    """(x0, y0, x1, y1) around each ion."""
    half, middle = ROI_SIZE // 2, SIZE // 2
    centres = [middle + SPACING * (2 * ion - ions + 1) // 2 for ion in range(ions)]
    return tuple((x - half, middle - half, x + half, middle + half) for x in centres)


class Frame:
    """One exposure. Its counts are drawn for the default ROIs, and spread over pixels on demand."""

    __slots__ = ("_background", "_counts", "_image", "_means", "_offset", "_seed", "time_mu")

    def __init__(
        self,
        time_mu: int,
        counts: list[int],
        means: list[float],
        background: float,
        seed: tuple[int, int] | None,
        offset: int = 0,
    ) -> None:
        """`means` and `background` are photons an ROI. With no seed, pixels have no noise.

        Every pixel reads `offset` more than its share of `counts`.
        """
        self.time_mu = time_mu  #: when the frame arrives
        self._counts = counts
        self._means = means
        self._background = background
        self._seed = seed
        self._offset = offset
        self._image: np.ndarray | None = None

    def exposure(self) -> list[Any]:
        """The arguments that make this frame again, in another process."""
        means = [float(mean) for mean in self._means]
        background = float(self._background)
        return [int(self.time_mu), self._counts, means, background, self._seed, self._offset]

    def roi_sum(self, x0: int, y0: int, x1: int, y1: int) -> int:
        """The counts with x0 <= x < x1 and y0 <= y < y1, as a Grabber's ROI engine sums them."""
        rois = default_rois(len(self._counts))
        if (x0, y0, x1, y1) in rois:
            return self._counts[rois.index((x0, y0, x1, y1))] + self._offset * ROI_SIZE**2
        return int(self.image()[max(y0, 0) : max(y1, 0), max(x0, 0) : max(x1, 0)].sum())

    def image(self) -> np.ndarray:
        """Counts as a read-only array [y, x]."""
        if self._image is None:
            random = np.random.RandomState(np.random.PCG64(self._seed)) if self._seed else None
            level = self._background / ROI_SIZE**2
            if random is None:
                image = _spread(round(level * SIZE**2), np.full((SIZE, SIZE), SIZE**-2), None)
            else:
                image = random.poisson(level, (SIZE, SIZE)).astype(np.int32)
            rois = default_rois(len(self._counts))
            for (x0, y0, x1, y1), count, mean in zip(rois, self._counts, self._means, strict=True):
                stray = self._background / mean if mean else 1.0
                shape = stray / ROI_SIZE**2 + max(1 - stray, 0) * _SPOT
                image[y0:y1, x0:x1] = _spread(count, shape, random)
            image += self._offset
            image.flags.writeable = False
            self._image = image
        return self._image


def _spread(photons: int, shape: np.ndarray, random: np.random.RandomState | None) -> np.ndarray:
    """Share out photons over the pixels of a normalised shape."""
    if random is None:
        pixels = np.diff(np.rint(photons * shape.cumsum()), prepend=0)
    else:
        pixels = random.multinomial(photons, shape.ravel() / shape.sum())
    return pixels.astype(np.int32).reshape(shape.shape)


_PROFILE = np.exp(-(((np.arange(ROI_SIZE) - (ROI_SIZE - 1) / 2) / SPOT_WIDTH) ** 2) / 2)
_SPOT = np.outer(_PROFILE, _PROFILE) / _PROFILE.sum() ** 2
