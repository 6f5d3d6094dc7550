"""Many runs for the price of one: counts drawn again from a run's exact outcome probabilities."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from iontomo.standalone.runner import prepared


def planned_shots(request):
    """The shots that the request would take in each configuration."""
    with tempfile.TemporaryDirectory() as folder, prepared(request, Path(folder), "sim") as run:
        return run.experiment.checked_protocol().shots(run.experiment.shots)


def trap_seconds(record, shots):
    """The trap time of so many shots in each configuration, from a run of at least one each."""
    lengths = np.zeros(len(record.labels))
    lengths[record.configuration[-1]] = record.settings["timeline_seconds"] - record.times[-1]
    lengths[record.configuration[:-1]] = np.diff(record.times)
    return float(lengths @ shots)


def redraw(record, probabilities, shots, seed):
    """The record with `shots` new shots, or those of each configuration. A bright ion gives 1."""
    tally = np.random.default_rng(seed).multinomial(shots, probabilities)
    cells = np.repeat(np.arange(tally.size), tally.ravel())
    configuration, outcome = np.divmod(cells, tally.shape[1])
    counts, ions = outcome[:, None], np.arange(record.ions)
    probe = [record.ions] if record.readout == "pmt" else [1] * record.ions
    return replace(
        record,
        thresholds=0.5 + ions * (record.readout == "pmt"),
        configuration=configuration,
        counts=counts if record.readout == "pmt" else counts >> ions[::-1] & 1,
        cooling_counts=np.zeros(len(cells), int),
        times=np.zeros(len(cells)),
        valid=np.ones(len(cells), bool),
        settings=record.settings | {"probe_counts": [probe] * 8},
    )
