"""Where the scans place their waits, from rough guesses of T1 and T2 in seconds.

The waits are never evenly spaced, and a few are very short, so that a detuning of many kilohertz
shows as what it is and not as its alias. docs/relaxation.md gives the precision that they reach.
"""

import numpy as np

from analysis.process import MAX_WAIT

DCRT_POINTS = 120
RAMSEY_POINTS = 16
DECAY_POINTS = 12
SCAN_POINTS = 14

#: (shortest wait, longest wait, share of the points)
Span = tuple[float, float, float]


def dcrt_waits(t1: float, t2: float, points: int = DCRT_POINTS) -> np.ndarray:
    """Most waits follow the Bell state's coherence: they are quick, and must also fix a detuning.

    The flipped population peaks at T1 ln 2, where it says nothing about T1, so the other waits
    favour both flanks.
    """
    coherence = 1 / (4 / min(t2, 2 * t1) - 1 / t1)
    spans = [
        (coherence / 300, coherence / 5, 0.09),
        (coherence / 5, 8 * coherence, 0.73),
        (min(8 * coherence, t1 / 20), t1 / 3, 0.09),
        (t1 / 3, 1.5 * t1, 0.03),
        (1.5 * t1, 3 * t1, 0.06),
    ]
    return _place(spans, points)


def ramsey_waits(t2: float, points: int = RAMSEY_POINTS) -> np.ndarray:
    return _place([(t2 / 1000, t2 / 4, 0.3), (t2 / 4, 2.5 * t2, 0.7)], points)


def decay_waits(t1: float, points: int = DECAY_POINTS) -> np.ndarray:
    return _place([(t1 / 50, t1 / 3, 0.25), (t1 / 3, 3 * t1, 0.75)], points)


def scan_waits(t2: float, points: int = SCAN_POINTS) -> np.ndarray:
    """Like a Ramsey scan, with more weight early on, where slow noise bends the decay."""
    return _place([(t2 / 1000, t2 / 8, 0.3), (t2 / 8, 2.5 * t2, 0.7)], points)


def _place(spans: list[Span], points: int) -> np.ndarray:
    """Zero, then waits that are evenly spaced in log t within each span. Spans may overlap."""
    ends = np.log([span[:2] for span in spans])
    ends -= np.maximum(ends[:, 1:] - np.log(MAX_WAIT), 0)
    knots = np.unique(ends)
    passed = np.clip((knots[:, None] - ends[:, 0]) / (ends[:, 1] - ends[:, 0]), 0, 1)
    shares = passed @ [span[2] for span in spans]
    waits = np.exp(np.interp(np.linspace(0, shares[-1], points - 1), shares, knots))
    return np.append(0.0, np.round(waits, 8))
