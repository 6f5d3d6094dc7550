"""How much of a pulse table a crate can hold, and how long a run's trains may then be."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from analysis.errors import InputError
from iontomo.protocols.protocol import Configuration
from iontomo.pulses.table import ROW_WORDS

#: A recorded event is 17 bytes in a vector that grows by doubling: up to 34 bytes, and 51 while
#: it is moved. So these fill at most half of a Kasli's heap of 64 MiB. Exhausting it crashes the
#: core (artiq/firmware: ksupport/lib.rs, runtime/rtio_dma.rs, firmware.ld).
MAX_EVENTS = 600_000
#: The table comes by RPC onto the kernel's stack, of which a Kasli-SoC has 16 MiB. A Kasli has
#: 175 MiB, more than `MAX_EVENTS` can fill.
MAX_SOC_ROWS = (12 << 20) // (8 * ROW_WORDS)
#: What a repetition takes is read from trains of these two lengths.
_SAMPLES = (2, 4)
#: For the rounding of the shorter trains' lengths.
_MARGIN = 0.97


class Room:
    """Refuses a run whose trains alone are too large at once, and any other as its shots come.

    :param size: the events and the rows of a configuration's shot.
    """

    def __init__(
        self,
        configurations: Sequence[Configuration],
        soc: bool,
        size: Callable[[Configuration], tuple[int, int]],
    ) -> None:
        self._limits = np.array([MAX_EVENTS, MAX_SOC_ROWS if soc else math.inf])
        self._size, self._shots = size, len(configurations) + 1
        self._trains = [c for c in configurations if (c.repeats or 0) > _SAMPLES[1]]
        self._repeats = np.array([c.repeats for c in self._trains], int)
        costs = {
            process: np.diff([size(replace(c, repeats=n)) for n in _SAMPLES], axis=0)[0]
            for process, c in {c.process: c for c in self._trains}.items()
        }
        self._costs = np.reshape([costs[c.process] for c in self._trains], (-1, 2)) / np.ptp(
            _SAMPLES
        )
        self.require(*self._repeats @ self._costs)

    def require_more(self, events: int, more: int) -> None:
        self.require(events + more, 0)

    def require(self, events: float, rows: float) -> None:
        if events > self._limits[0]:
            limit = f"{MAX_EVENTS} RTIO events in DMA memory"
        elif rows > self._limits[1]:
            limit = f"{MAX_SOC_ROWS} operations on the stack of a Kasli-SoC"
        else:
            return
        remedy = "Use a shorter process or fewer configurations."
        if fits := self._longest_that_fits():
            longest = self._repeats.max()
            remedy = f"Its trains have up to {longest} repetitions. Set longest={fits} or less."
        raise InputError(f"The run needs more than the limit of {limit}. {remedy}")

    def _longest_that_fits(self) -> int:
        """To two digits, if the lengths are a geometric series from 1. It is 0 if none fits."""
        if not self._trains:
            return 0
        fullest = max(self._trains, key=lambda c: len(c.prepare + c.measure) + (c.echo is not None))
        rest = self._shots * np.array(self._size(replace(fullest, repeats=_SAMPLES[1])))
        fits = longest = int(self._repeats.max())
        while fits > _SAMPLES[1]:
            step = 10 ** max(len(str(fits - 1)) - 2, 0)
            fits = (fits - 1) // step * step
            repeats = self._repeats ** math.log(fits, longest) - _SAMPLES[1]
            if (rest + repeats.clip(0) @ self._costs <= _MARGIN * self._limits).all():
                return fits
        return 0
