"""Random numbers that depend on the seed alone, whatever the release of numpy or Python."""

import math
import random
from bisect import bisect
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import ndtri, pdtr

#: Counts with a larger mean are drawn from a Gaussian.
MAX_POISSON_MEAN = 1e4

Uniform = Callable[[], float]


def uniform_stream(seed: int, purpose: str) -> Uniform:
    """Numbers in [0, 1). Python promises the same sequence from `random()` in every release."""
    return random.Random(f"{purpose} {int(seed)}").random


def normal_stream(seed: int, purpose: str) -> Callable[[int], np.ndarray]:
    """Arrays of normal numbers. numpy promises that `RandomState` never changes."""
    return np.random.RandomState(int(uniform_stream(seed, purpose)() * 2**32)).standard_normal


def poisson(mean: float, uniform: float) -> int:
    if mean > MAX_POISSON_MEAN:
        return round(mean + math.sqrt(mean) * ndtri(max(uniform, 1e-16)))
    least, cumulative = _poisson_table(mean)
    return least + bisect(cumulative, uniform)


@lru_cache(256)
def _poisson_table(mean: float) -> tuple[int, list[float]]:
    reach = 7 * math.sqrt(mean) + 10
    least = max(math.floor(mean - reach), 0)
    return least, pdtr(np.arange(least, mean + reach), mean).tolist()
