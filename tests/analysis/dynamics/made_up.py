"""Tables of scans as other labs take them, drawn from closed forms."""

import numpy as np

from analysis import Counts, Design


def table(kind, waits, first, phases=0.0, shots=500, seed=0):
    """A Ramsey scan starts along x, and is read along the axis at `phases` from x."""
    if kind == "decay":
        start, read = np.array([1, 0]), np.tile([1, 0], (len(waits), 1))
    else:
        start = np.sqrt([0.5, 0.5])
        read = start * np.exp(1j * np.outer(phases + 0 * waits, [0, 1]))
    seen = read[:, :, None] * read[:, None].conj() + 0j
    states = np.array([np.outer(start, start) + 0j] * len(waits))
    design = Design(states, np.stack([seen, np.eye(2) - seen], axis=1), 1)
    hits = np.random.default_rng(seed).binomial(shots, first)
    return Counts(design, np.stack([hits, shots - hits], 1), waits=waits, kind=kind)


def random_scan(seed):
    """A scan at a random time scale, with its true values. A time is that to 1/e.

    One in four is a decay, with a floor or without. The others are Ramsey scans with one, two or
    four phases, whose decay is exponential, Gaussian, a mixture, or of any power from 0.8 to 3.
    """
    rng = np.random.default_rng(seed)
    time, points = 10 ** rng.uniform(-7, 1), int(rng.integers(15, 80))
    shots, end = int(10 ** rng.uniform(2, 3.7)), rng.uniform(1.5, 5)
    x = [
        np.linspace(0, end, points),
        np.linspace(end / points / 3, end, points),
        np.geomspace(end / 300, end, points),
        np.sort(rng.uniform(0, end, points)),
    ][rng.integers(4)]
    low, high = rng.uniform(0, 0.06), rng.uniform(0.9, 1)
    if rng.random() < 0.25:
        floor = rng.choice([0, rng.uniform(0, 0.3)])
        first = low + (high - low) * (floor + (1 - floor) * np.exp(-x))
        return table("decay", x * time, first, 0, shots, seed), {"t1": time}
    share = rng.random()
    exponent = [x, x**2, x + share * (x**2 - x), x ** rng.uniform(0.8, 3)][rng.integers(4)]
    # Radians in one T2, from a fraction of a turn up to what the mean spacing resolves.
    turning = (rng.random() < 0.7) * 0.3 * (0.8 * np.pi * points / end / 0.3) ** rng.random()
    phases = np.pi / 2 * np.arange(rng.choice([1, 1, 2, 4]))
    if len(phases) > 1:
        turning *= rng.choice([-1, 1])
    start = rng.choice([0, np.pi]) + rng.normal(0, 0.1) * (turning != 0)
    fringe = np.exp(-exponent[:, None]) * np.cos(phases + turning * x[:, None] + start)
    first = low + (high - low) * (1 + fringe.ravel()) / 2
    waits, phases = np.repeat(x * time, len(phases)), np.tile(phases, points)
    truth = {"t2": time, "detuning": turning / time / (2 * np.pi)}
    if not phases.any():
        truth["detuning"] = abs(truth["detuning"])
    return table("ramsey", waits, first, phases, shots, seed), truth
