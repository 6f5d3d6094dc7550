"""Ways to run an experiment from a test."""

import subprocess
import sys
from unittest.mock import patch

import numpy as np

from analysis.data.design import Design
from analysis.mle.likelihood import linear_inversion
from iontomo.standalone.runner import Request, simulate
from sim_backend.drivers.dma import CoreDMA
from tests.real_artiq import environment


def iontomo(*arguments, **variables):
    command = [sys.executable, "-m", "iontomo", *map(str, arguments)]
    return subprocess.run(
        command, env=environment(**variables), capture_output=True, text=True, timeout=300
    )


def exact_run(experiment, trap="ideal", overrides=None, calibration=None, **arguments):
    """A record, and the probabilities that the simulator drew each configuration's outcomes from.

    The whole path from the experiment file to the ions is taken, without the projection noise.
    """
    populations = {}
    playback = CoreDMA.playback_handle

    def observed(dma, handle):
        playback(dma, handle)
        populations[handle[2]] = dma.core.trap.populations

    arguments = {"shots": 1, **arguments}
    request = Request(experiment, arguments, trap, overrides or {}, 1, calibration or {})
    with patch.object(CoreDMA, "playback_handle", observed):
        record = simulate(request).record
    patterns = np.array([populations[index] for index in range(len(record.labels))])
    if record.readout == "camera":
        return record, patterns
    bright = [pattern.bit_count() for pattern in range(patterns.shape[1])]
    return record, np.array([np.bincount(bright, row) for row in patterns])


def exact_chi(experiment, *args, **kwargs):
    record, probabilities = exact_run(experiment, *args, **kwargs)
    design, own = Design(record.states, record.effects, record.qubits), record.repeats > 0
    return linear_inversion(design.select(own), probabilities[own])
