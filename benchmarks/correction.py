"""Raw and corrected fidelities beside the simulator's own: python -m benchmarks.correction

The truth is `benchmarks.true_channel` of the very pulses that the method plays as its process.
`bias` analyses counts in the simulator's exact proportions, photon counting included, so it shows
the systematic error alone. `coverage` draws the run and its reference anew each time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from math import acos, sqrt

import numpy as np

from analysis import Record, analyze
from analysis.channels.language import process_chi
from analysis.channels.metrics import process_fidelity
from analysis.tomography.result import TomographyResult
from benchmarks.true_channel import Setup, exact_populations, readout_matrix, true_channel
from iontomo import protocols
from tests.redraw import redraw

PLAIN = (
    *("identity", "x", "y", "z", "rx(pi/2)", "rz(0.7); u(1.9, 2.6)"),
    *("amplitude_damping(0.6)", "phase_damping(0.6)"),
)
MS = "ms(pi/2, 0)"
SIZES = (0.01, 0.03, 0.1)
#: For each configuration: the defaults of the experiments.
SHOTS = {"dcqd": 250, "gm": 5000, "sqpt": 250}
EXACT_SHOTS = 100_000


def spoilt(target: str) -> Iterator[tuple[str, str]]:
    """(what is added, the process) for errors that cost about each of `SIZES`."""
    for size in SIZES:
        yield f"{size:.0%} coherent", f"{target}; ry({2 * acos(sqrt(1 - size)):.6f})"
        yield f"{size:.0%} dephasing", f"{target}; phase_damping({1 - (1 - 2 * size) ** 2:.6f})"
        yield (
            f"{size:.0%} decay",
            f"{target}; amplitude_damping({1 - (2 * sqrt(1 - size) - 1) ** 2:.6f})",
        )


@cache
def setup_of(trap: str, ions: int) -> Setup:
    """ "nominal" as it comes, or a number: that realistic trap, after `calibrate`."""
    return Setup(trap)


@cache
def readout_of(trap: str, ions: int) -> np.ndarray:
    return readout_matrix(ions, setup_of(trap, ions))


@cache
def simulated(trap: str, method: str, process: str) -> tuple[Record, np.ndarray]:
    """A record, and the probabilities of its outcomes."""
    protocol = getattr(protocols, method)(process)
    record, populations = exact_populations(protocol, setup_of(trap, protocol.ions))
    return record, populations @ readout_of(trap, protocol.ions).T


@dataclass(frozen=True)
class Case:
    trap: str
    method: str
    target: str
    process: str

    def truth(self) -> float:
        protocol = getattr(protocols, self.method)(self.process)
        chi = true_channel(protocol, setup_of(self.trap, protocol.ions))
        return float(process_fidelity(chi, process_chi(self.target, protocol.qubits)))

    def analyzed(self, shots: int, seed: int | None, bootstrap: int | None) -> TomographyResult:
        """With a run of the identity as the reference. Without a seed, no counts are drawn."""
        record, _ = simulated(self.trap, self.method, self.process)
        identity = "identity" if record.qubits == 1 else "identity@1"
        run, reference = (
            _in_proportion(*simulated(self.trap, self.method, process), shots)
            if seed is None
            else redraw(*simulated(self.trap, self.method, process), shots, [seed, index])
            for index, process in enumerate((self.process, identity))
        )
        options = {"bootstrap": bootstrap, "seed": seed or 0}
        return analyze(run, target=self.target, reference=reference, **options)


def _in_proportion(record: Record, probabilities: np.ndarray, shots: int) -> Record:
    tally = np.diff(np.round(shots * probabilities.cumsum(axis=1)), axis=1, prepend=0).astype(int)
    blank = redraw(record, probabilities, shots, 0)
    cells = np.random.default_rng(0).permutation(np.repeat(np.arange(tally.size), tally.ravel()))
    configuration, outcome = np.divmod(cells, tally.shape[1])
    counts = outcome[:, None] >> np.arange(record.ions)[::-1] & 1
    return replace(blank, configuration=configuration, counts=counts)
