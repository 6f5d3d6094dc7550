"""Ways to calibrate from a test."""

import json
import tempfile
from pathlib import Path

import numpy as np

from analysis.data.record import Record
from iontomo.standalone.runner import Request, prepared, simulate

SIMULATED = "iontomo.simulated.calibration."
OFF = {"rabi_scale": 1.1, "laser_detuning": 2000, "ms_scale": 1.1, "stark_scale": 1.1}


class Datasets(dict):
    def get_dataset(self, key, default, archive):
        return self.get(key, default)

    def set_dataset(self, key, value, persist, archive):
        self[key] = value


def request(experiment, truth=None, stored=None, seed=1, **arguments):
    overrides = {key: str(value) for key, value in (truth or {}).items()}
    return Request(experiment, arguments, "nominal", overrides, seed, stored=stored or {})


def calibrate(truth=None, stored=None, seed=1, listen=lambda job, key, value: None, **arguments):
    """The run, and its summary. `listen` hears each broadcast as it is made."""
    wanted = request("calibrate", truth, stored, seed, **arguments)
    with (
        tempfile.TemporaryDirectory() as folder,
        prepared(wanted, Path(folder), "sim", lambda *update: listen(job, *update)) as job,
    ):
        job.run()
    return job, json.loads(job.analyze().to_json())


def fidelity(experiment, truth=None, stored=None, **arguments):
    run = simulate(request(experiment, truth, stored, seed=2, **arguments))
    return run.analyze(bootstrap=0).fidelity


def statuses(summary):
    return {step: outcome["status"] for step, outcome in summary["steps"].items()}


def saved(job):
    """The names of the values that a run made permanent."""
    return {key.rpartition(".")[2] for key in job.datasets.kept if key.startswith(SIMULATED)}


def record_of(counts, configuration, ions=1, readout="pmt", thresholds=(5,), cooling=None):
    """A scan's record with these photon counts."""
    points, shots, size = configuration.max() + 1, len(configuration), 2**ions
    outcomes = ions + 1 if readout == "pmt" else size
    return Record(
        *("Calibrate", "calibration", "", readout, 1, True, np.eye(4)),
        labels=tuple(map(str, range(points))),
        states=np.zeros((points, size, size)),
        effects=np.zeros((points, outcomes, size, size)),
        waits=np.zeros(points),
        thresholds=np.array(thresholds, float),
        confusion=np.zeros((0, 0)),
        configuration=configuration,
        counts=np.reshape(counts, (shots, -1)).astype(int),
        cooling_counts=np.full(shots, 90) if cooling is None else cooling,
        times=np.zeros(shots),
        valid=np.ones(shots, bool),
    )
