"""How much of a pulse table a crate can hold, and how long a run's trains may then be."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from analysis.amplified.trains import MOST_GATES
from analysis.errors import InputError
from iontomo.gates import Circuit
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

        @cache
        def cost(process: Circuit, shift: float, echo: float | None, part: int) -> np.ndarray:
            """Of a repetition and its share of the joints. A plain train has parts of 0."""
            train = Configuration("", process=process, shift=shift, echo=echo)
            sizes = [size(replace(train, repeats=n, parts=n if part else 1)) for n in _SAMPLES]
            whole = np.diff(sizes, axis=0)[0] / np.ptp(_SAMPLES)
            plain = cost(process, 0.0, None, 0) if part else whole
            return plain + (whole - plain) / (part or 1)

        parts = np.array([c.repeats // c.parts * (c.parts > 1) for c in self._trains if c.repeats])
        self._amplifying = (parts > 0) & (parts <= MOST_GATES)
        pairs = zip(self._trains, parts.tolist(), strict=True)
        self._costs = np.reshape([cost(c.process, c.shift, c.echo, n) for c, n in pairs], (-1, 2))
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
        rest = self._shots * np.array(self._size(replace(fullest, repeats=_SAMPLES[1], parts=2)))
        fits = longest = int(self._repeats.max())
        while fits > _SAMPLES[1]:
            step = 10 ** max(len(str(fits - 1)) - 2, 0)
            fits = (fits - 1) // step * step
            repeats = self._repeats ** math.log(fits, longest)
            # Trains with many joints stop growing, so they shrink only as far as they must.
            repeats = np.where(self._amplifying, self._repeats.clip(max=fits / 2), repeats)
            if (
                rest + (repeats - _SAMPLES[1]).clip(0) @ self._costs <= _MARGIN * self._limits
            ).all():
                return fits
        return 0
