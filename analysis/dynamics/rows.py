"""What each configuration of a decay, Ramsey or DCRT run does, read from its states and effects."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from analysis.dynamics.data import Data
from analysis.errors import InputError

#: Every ion starts in |0>, or in |1>, and is read with no pulse. The Bell state Φ+ is read with no
#: pulse. Every ion has a Ramsey sequence. Φ+ gets a Bell measurement, whose Φ+ and Φ− are either
#: kept apart or pooled.
DECAY, GROUND, POPULATIONS, RAMSEY, BELL, POOLED = range(6)

_PHI = np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / math.sqrt(2)
_ALLOWED = {"decay": (DECAY, GROUND), "ramsey": (RAMSEY,), "dcrt": range(POOLED)}
_NEEDED = {
    "decay": (DECAY, "prepare |0> on one ion, and read it out without further pulses"),
    "ramsey": (RAMSEY, "prepare and measure one ion on the equator of the sphere"),
    "dcrt": (BELL, "prepare Φ+ on two ions and make a Bell measurement"),
}


@dataclass(frozen=True, eq=False)
class Rows:
    """C configurations. The columns of `counts` run from all ions dark to all ions bright."""

    kinds: np.ndarray
    waits: np.ndarray
    #: A Ramsey row's mean of σz, with dark as +1, is Re(pattern · coherence). That of a Bell
    #: measurement has the sign `pattern`.
    patterns: np.ndarray
    counts: np.ndarray  #: (C, ions + 1)

    @classmethod
    def of(cls, data: Data) -> "Rows":
        """Those that have shots."""
        kind, design, tally = data.counts.kind, data.counts.design, data.counts.counts
        needed, what = _NEEDED[kind]
        problem = InputError(f"A {kind} run must {what}.")
        if data.ions != 1 + (kind == "dcrt") or not 0 <= tally.shape[1] - data.ions - 1 < data.ions:
            raise problem
        kinds, patterns = _classify(design.states, design.effects[:, 0], design.effects[:, -1])
        if needed not in kinds or not np.isin(kinds, _ALLOWED[kind]).all():
            raise problem
        if tally.shape[1] == 4:  # which of the two ions is dark says nothing about T1 or T2
            tally = np.stack([tally[:, 0], tally[:, 1] + tally[:, 2], tally[:, 3]], axis=1)
        return cls(kinds, data.waits, patterns, tally).select(tally.sum(axis=1) > 0)

    @property
    def ions(self) -> int:
        return self.counts.shape[1] - 1

    @property
    def shots(self) -> np.ndarray:
        return self.counts.sum(axis=1)

    @property
    def signal(self) -> np.ndarray:
        """The measured mean of σz."""
        return (self.counts[:, 0] - self.counts[:, -1]) / self.shots

    @property
    def fittable(self) -> bool:
        return len(np.unique(self.waits)) >= 3 and self.shots.sum() >= 30

    def has(self, *kinds: int) -> bool:
        return bool(np.isin(self.kinds, kinds).any())

    def only(self, *kinds: int) -> "Rows":
        return self.select(np.isin(self.kinds, kinds))

    def select(self, mask: np.ndarray) -> "Rows":
        return Rows(*(getattr(self, field.name)[mask] for field in fields(self)))

    def like_first(self, waits: np.ndarray) -> "Rows":
        """The first row at other waits, to draw the model at."""
        return replace(self.select(np.zeros(len(waits), int)), waits=waits)

    def trusting_gates_until(self, wait: float) -> "Rows":
        """Without what later pulses tell. The coherence is gone by then, and the ions are hot.

        If T1 has to come from the Bell measurement, its late rows stay, with Φ+ and Φ− pooled.
        """
        late = (self.waits > wait) & (self.kinds >= RAMSEY)
        if self.has(DECAY):
            return self.select(~late)
        pooled = self.counts @ np.array([[1, 0, 0], [0, 1, 0], [1, 0, 0]])
        counts = np.where(late[:, None], pooled, self.counts)
        return replace(self, kinds=np.where(late, POOLED, self.kinds), counts=counts)


def _classify(
    states: np.ndarray, first: np.ndarray, last: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The kind of each row, or −1, and its pattern. `first` and `last` are effects."""

    def equal(matrices: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.isclose(matrices, others, atol=1e-5).all(axis=(1, 2))

    def coherence(matrices: np.ndarray) -> np.ndarray:
        """Twice <0|M|1> of one ion, if M is the same state on the equator for all; else 0."""
        one = np.einsum("cikjk->cij", matrices.reshape(len(matrices), *(2, size // 2) * 2))
        every = np.einsum("cij,ckl->cikjl", one, one).reshape(-1, 4, 4) if size == 4 else one
        return 2 * one[:, 0, 1] * (equal(matrices, every) & (abs(one[:, 0, 1]) > 0.499))

    size = states.shape[-1]
    dark, bright = (np.diag(np.eye(size)[k]) for k in (0, -1))
    plus, minus = (np.outer(phi, phi) if size == 4 else np.full((2, 2), np.nan) for phi in _PHI)
    bare = equal(first, dark) & equal(last, bright)
    fringe = coherence(states) * coherence(first).conj()
    sign = 1 * (equal(first, plus) & equal(last, minus)) - (equal(first, minus) & equal(last, plus))
    tests = {
        DECAY: bare & equal(states, dark),
        GROUND: bare & equal(states, bright),
        POPULATIONS: bare & equal(states, plus),
        RAMSEY: fringe != 0,
        BELL: (sign != 0) & equal(states, plus),
    }
    return np.select(list(tests.values()), list(tests), -1), fringe + sign + 0j
