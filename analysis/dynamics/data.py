"""What the fits of this folder take: outcome counts, and the run behind them if there is one."""

from dataclasses import dataclass, replace

import numpy as np

from analysis.data.counts import Counts
from analysis.data.record import Record
from analysis.errors import InputError

#: The search for a frequency grows with the number of different waits.
MAX_WAITS = 2000


@dataclass(frozen=True, eq=False)
class Data:
    counts: Counts
    waits: np.ndarray  #: (C,)
    record: Record | None  #: None for a table

    @classmethod
    def of(cls, source: Record | Counts) -> "Data":
        if isinstance(source, Record):
            if (source.waits < 0).any():
                raise InputError("The stored run is inconsistent: a wait is negative.")
            stored = source.settings.get("notices")
            notices = tuple(map(str, stored)) if isinstance(stored, list) else ()
            return cls(replace(Counts.from_record(source), notices=notices), source.waits, source)
        waits = np.zeros(len(source.labels)) if source.waits is None else source.waits
        if (different := len(np.unique(waits))) > MAX_WAITS:
            raise InputError(f"The scan has {different} waits, and the limit is {MAX_WAITS}.")
        return cls(source, waits, None)

    @property
    def ions(self) -> int:
        return self.counts.design.states.shape[-1].bit_length() - 1

    def measured(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The waits, counts, states and effects of the configurations that have shots."""
        used, design = self.counts.shots > 0, self.counts.design
        return self.waits[used], self.counts.counts[used], design.states[used], design.effects[used]

    def size(self) -> dict[str, int]:
        return {"configurations": len(self.waits), "shots": int(self.counts.shots.sum())}
