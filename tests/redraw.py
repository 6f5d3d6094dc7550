"""Many runs for the price of one: counts drawn again from a run's exact outcome probabilities."""

from dataclasses import replace

import numpy as np


def redraw(record, probabilities, shots, seed):
    """The record with `shots` new shots in each configuration. Each bright ion gives one photon."""
    tally = np.random.default_rng(seed).multinomial(shots, probabilities)
    cells = np.repeat(np.arange(tally.size), tally.ravel())
    configuration, outcome = np.divmod(cells, tally.shape[1])
    counts, ions = outcome[:, None], np.arange(record.ions)
    return replace(
        record,
        thresholds=0.5 + ions * (record.readout == "pmt"),
        configuration=configuration,
        counts=counts if record.readout == "pmt" else counts >> ions[::-1] & 1,
        cooling_counts=np.zeros(len(cells), int),
        times=np.zeros(len(cells)),
        valid=np.ones(len(cells), bool),
    )
