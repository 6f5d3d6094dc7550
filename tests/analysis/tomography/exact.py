"""Runs on the nominal trap from the simulator's exact probabilities, with its own channel."""

from dataclasses import replace
from functools import cache, reduce

import numpy as np

from analysis.channels.language import process_chi
from analysis.channels.metrics import process_fidelity
from benchmarks.true_channel import Setup, exact_populations, true_channel
from iontomo import protocols
from iontomo.protocols.protocol import as_played
from tests.redraw import redraw

#: About the nominal camera's errors.
ONE_ION = np.array([[0.998, 0], [0.002, 1]])


@cache
def simulated(method, process, reference=True, diagonal=False, **overrides):
    """A record, and the probabilities of its outcomes."""
    options = {"diagonal": True} if diagonal else {}
    protocol = getattr(protocols, method)(process, reference=reference, **options)
    record, populations = exact_populations(
        as_played(protocol, "camera"), Setup("nominal", overrides)
    )
    return record, populations @ reduce(np.kron, [ONE_ION] * protocol.ions).T


@cache
def truth(method, process, target=None, **overrides):
    protocol = getattr(protocols, method)(process)
    chi = true_channel(protocol, Setup("nominal", overrides))
    return float(process_fidelity(chi, process_chi(target or process, protocol.qubits)))


def with_shots(record, probabilities, shots, rng=None):
    """The record with new shots: drawn, or without `rng` in the exact proportions."""
    if rng is None:
        edges = np.round(np.reshape(shots, (-1, 1)) * probabilities.cumsum(axis=1)).astype(int)
        tally = np.diff(edges, axis=1, prepend=0)
    else:
        tally = rng.multinomial(shots, probabilities)
    cells = np.repeat(np.arange(tally.size), tally.ravel())
    configuration, outcome = np.divmod(
        (rng or np.random.default_rng(0)).permutation(cells), tally.shape[1]
    )
    counts = outcome[:, None] >> np.arange(record.ions)[::-1] & 1
    return replace(
        redraw(record, probabilities, shots, 0), configuration=configuration, counts=counts
    )


def run_of(process, method="dcqd", shots=20_000, **options):
    return with_shots(*simulated(method, process, **options), shots)
