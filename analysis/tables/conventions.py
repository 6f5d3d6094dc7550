"""Which outcome is |0>? Labs differ, so the counts must show it or the user must say it.

Exchanging 0 and 1 turns the Bloch sphere inside out, which no physical process does. So the wrong
reading fits grossly worse, unless the process is very noisy or the states are exchanged too.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import rel_entr

from analysis.data.counts import Counts
from analysis.errors import InputError
from analysis.mle.likelihood import maximize_likelihood
from analysis.tables.labels import Labels
from analysis.tables.reading import Reading, option

#: The counts rule a reading out if its deviance is larger by this much, which is 3.5σ.
_DECISIVE = 12.0
#: The shortest trains or waits show it best, and these many of them are enough.
_LENGTHS = 3


def confirmed(counts: Counts, labels: Labels, reread: Callable[[Reading], Counts]) -> Counts:
    """The counts, once they have shown that their labels were read in the right way."""
    reading, assumed = labels.reading, labels.assumed
    if labels.either_way or (not assumed and labels.bit in ("", *reading.settled)):
        return counts
    deviance = _deviance(counts)
    if not assumed and deviance < _DECISIVE + counts.counts.size:
        return counts
    best = min(
        _deviance(reread(other)) for other in other_readings(reading, assumed or [labels.bit])
    )
    if best < min(deviance - 2 * _DECISIVE, deviance / 4):
        raise question(
            assumed or [labels.bit],
            "No physical process gives these counts as they are read. They fit when the outcomes "
            "are swapped, as they would if the states or one axis had the other sign",
        )
    if assumed and best < deviance + _DECISIVE:
        raise question(assumed, "Labs differ on that, and these counts do not show it")
    for word in assumed:
        reading.confirm(word)
    notices = [
        f"{w!r} is read as {reading.bits[w]}: only then does a process fit." for w in assumed
    ]
    return replace(counts, notices=(*counts.notices, *notices))


def other_readings(reading: Reading, words: list[str]) -> Iterator[Reading]:
    for size in range(1, len(words) + 1):
        yield from map(reading.swapped, combinations(words, size))


def question(words: list[str], why: str) -> InputError:
    ways = (" or ".join(option("label", word, bit) for bit in "01") for word in words)
    return InputError(f"which outcome is |0>? {why}. Say which with {', and '.join(ways)}.")


def _deviance(counts: Counts) -> float:
    """That of a process of its own for each of the shortest trains or waits."""
    counts = counts.measured()
    columns = [
        v for v in (counts.repeats, counts.waits, counts.echoes, counts.joints) if v is not None
    ]
    keys = np.column_stack([np.zeros(len(counts.labels)), *columns])
    parts = (counts.select((keys == key).all(axis=1)) for key in np.unique(keys, axis=0)[:_LENGTHS])
    return sum(map(_own_deviance, parts))


def _own_deviance(part: Counts) -> float:
    """A train of no gates cannot turn the qubit, as a process could to undo a wrong reading."""
    if part.repeats is None or part.repeats.any():
        return float(maximize_likelihood(part.design, part.counts[None]).deviance[0])
    one = np.eye(4**part.design.qubits)
    losses = np.geomspace(1e-4, 1, 20)[:, None, None]
    chi = (1 - losses) * np.outer(one[0], one[0]) + losses * one / len(one)
    expected = part.shots[:, None] * part.design.probabilities(chi)
    return float(2 * rel_entr(part.counts, expected).sum(axis=(1, 2)).min())
