"""Where the scans place their waits, from rough guesses of T1 and T2 in seconds.

The waits are never evenly spaced, and a few are very short, so that a detuning of many kilohertz
shows as what it is and not as its alias. docs/relaxation.md gives the precision that they reach.

The `*_waits` span the whole decay with the same shots at each wait, as the paper does. The
`quick_*` return a factor on the shots for each wait, and spend trap time where it tells most.
"""

from collections.abc import Collection, Iterable

import numpy as np

from analysis.channels.language import MAX_WAIT
from analysis.errors import InputError

__all__ = [
    "DCRT_POINTS",
    "DECAY_POINTS",
    "RAMSEY_POINTS",
    "SCAN_POINTS",
    "dcrt_waits",
    "decay_waits",
    "fittable",
    "population_checks",
    "quick_dcrt",
    "quick_decay",
    "ramsey_waits",
    "scan_waits",
]

DCRT_POINTS = 180
RAMSEY_POINTS = 16
DECAY_POINTS = 12
SCAN_POINTS = 20
_FEWEST_WAITS = 3

#: (shortest wait, longest wait, share of the points)
Span = tuple[float, float, float]


def dcrt_waits(
    t1: float, t2: float, points: int = DCRT_POINTS, equilibrium: float = 0.0
) -> np.ndarray:
    """Most waits follow the Bell state's coherence: they are quick, and must also fix a detuning.

    A small detuning and a short T2 look alike. They differ most at 0.4 and at 2.8 coherence times,
    so the waits gather there. The flipped population peaks at T1 ln 2, where it says nothing about
    T1, so the other waits favour both flanks. A mixed equilibrium flattens the falling flank, which
    then needs many more of them. If T2 is like T1, the first waits cover the rising flank too.
    """
    coherence = 1 / (4 / min(t2, 2 * t1) - 1 / t1)
    mixed = min(equilibrium / 0.15, (1 - equilibrium) / 0.15, 1)
    alike = min((8 * coherence / t1) ** 2, 1)
    spans = [
        (coherence / 300, coherence / 6, 0.13),
        (coherence / 6, 0.8 * coherence, 0.40),
        (0.8 * coherence, 2 * coherence, 0.05),
        (2 * coherence, 6 * coherence, 0.19),
        (min(6 * coherence, t1 / 30), t1 / 10, 0.02),
        (t1 / 10, t1 / 3, 0.16 + 0.1 * mixed - 0.14 * alike),
        (t1 / 3, 1.5 * t1, 0.015),
        (1.5 * t1, (3 - 0.7 * mixed + alike) * t1, 0.035 + 0.28 * mixed + 0.14 * alike),
    ]
    return _place(spans, points)


def ramsey_waits(t2: float, points: int = RAMSEY_POINTS) -> np.ndarray:
    return _place([(t2 / 1000, t2 / 4, 0.3), (t2 / 4, 2.5 * t2, 0.7)], points)


def decay_waits(t1: float, points: int = DECAY_POINTS) -> np.ndarray:
    return _place([(t1 / 50, t1 / 3, 0.25), (t1 / 3, 3 * t1, 0.75)], points)


def scan_waits(t2: float, points: int = SCAN_POINTS) -> np.ndarray:
    """Like a Ramsey scan, with more weight early on, where slow noise bends the decay."""
    return _place([(t2 / 1000, t2 / 20, 0.2), (t2 / 20, 2.5 * t2, 0.8)], points)


def quick_decay(t1: float, points: int = DECAY_POINTS) -> dict[float, float]:
    """Most shots wait a fifth of T1.

    A wait of x T1 tells x / (exp(x) − 1) about T1 in a given trap time, so the shortest are best
    until the rest of the shot outweighs them. A few long ones show a second rate.
    """
    waits = _place([(t1 / 12, t1 / 3.3, 0.7), (t1 / 3.3, 3 * t1, 0.3)], points)
    weights = np.interp(waits / t1, [0, 0.08, 0.31, 0.6, 1.5, 3], [8, 3.8, 2.9, 0.16, 0.08, 0.06])
    return dict(zip(waits.tolist(), weights.tolist(), strict=True))


class _DcrtWaits(dict[float, float]):
    """The waits that follow the coherence, which bring those for the populations with them."""

    checks: dict[float, float]


def quick_dcrt(t1: float, t2: float, points: int = DCRT_POINTS) -> dict[float, float]:
    """The waits of the Bell measurement and the Ramsey sequence; see `population_checks`.

    Each wait has several configurations, so that there are about `points` of those in all.
    """
    t2, count = min(t2, 2 * t1), max(points // 7, 8)
    waits = _place([(t2 / 1000, t2 / 12, 0.2), (t2 / 12, 2.5 * t2, 0.8)], count)
    weights = np.interp(waits / t2, [0, 0.001, 0.1, 0.6, 1.2, 2.5], [70, 16, 24, 88, 88, 16])
    placed = _DcrtWaits(zip(waits.tolist(), (weights / count).tolist(), strict=True))
    decay = quick_decay(t1, min(max(points // 15, 6), DECAY_POINTS))
    placed.checks = {t: 0.49 * DECAY_POINTS / len(decay) * w for t, w in decay.items()}
    placed.checks[0.0] *= 2
    return placed


def population_checks(waits: Iterable[float]) -> dict[float, float]:
    """The waits and factors for DCRT's populations, if `quick_dcrt` has placed these waits."""
    return waits.checks if isinstance(waits, _DcrtWaits) else {}


def fittable(waits: Collection[float]) -> Collection[float]:
    """The waits, unless they are too few for a fit. It is better to hear that before the run."""
    if len(waits) < _FEWEST_WAITS:
        raise InputError(
            f"A fit needs at least {_FEWEST_WAITS} waits, not {len(waits)}. List more, or leave "
            "waits empty to have them placed from the guesses."
        )
    return waits


def _place(spans: list[Span], points: int) -> np.ndarray:
    """Zero, then waits that are evenly spaced in log t within each span. Spans may overlap."""
    ends = np.log([span[:2] for span in spans])
    ends -= np.maximum(ends[:, 1:] - np.log(MAX_WAIT), 0)
    knots = np.unique(ends)
    passed = np.clip((knots[:, None] - ends[:, 0]) / (ends[:, 1] - ends[:, 0]), 0, 1)
    shares = passed @ [span[2] for span in spans]
    waits = np.exp(np.interp(np.linspace(0, shares[-1], points - 1), shares, knots))
    return np.union1d(0.0, np.round(waits, 8))
