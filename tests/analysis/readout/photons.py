"""Photon counts with known truth, from Poisson statistics and nothing of the simulator."""

from dataclasses import dataclass

import numpy as np

from analysis.channels.language import process_chi
from analysis.data.record import Record

PMT_THRESHOLDS = (19, 89, 151, 211)


@dataclass(frozen=True)
class Detector:
    """Counts in one detection. The defaults are those of the nominal trap's camera."""

    readout: str = "camera"
    signal: float = 45
    background: float = 3
    excess: float = 1  # the variance over the mean
    offset: int = 0
    gain: int = 1
    drift: float = 0  # of the signal, over `cycles` periods in a run
    cycles: float = 1
    decays: float = 0.003  # the share of dark ions that light up during the detection

    def record(self, ions, shots, seed, bright=0.5, probed=True, kind="tomography", **fields):
        """A record, and the true outcome of each shot. Each ion is bright with that chance."""
        rng = np.random.default_rng(seed)
        states = rng.random((shots, ions)) < bright
        turns = self.cycles * np.arange(shots) / shots + rng.random()
        light = np.where(
            states, 1, rng.random(states.shape) * (rng.random(states.shape) < self.decays)
        )
        light = light * (1 + self.drift * np.sin(2 * np.pi * turns))[:, None]
        probe = np.full((8, ions), 1 + self.drift * np.sin(2 * np.pi * turns[0]))
        pmt, size = self.readout == "pmt", 2**ions
        thresholds = np.array(PMT_THRESHOLDS[:ions] if pmt else [19] * ions)
        values = {
            "experiment": "test",
            "kind": kind,
            "process": "identity",
            "readout": self.readout,
            "qubits": 1,
            "simulated": True,
            "target": process_chi("identity"),
            "labels": ("only",),
            "states": np.eye(size)[None] / size,
            "effects": np.zeros((1, ions + 1 if pmt else size, size, size)),
            "waits": np.zeros(1),
            "thresholds": thresholds * self.gain + self.offset,
            "confusion": np.empty((0, 0)),
            "configuration": np.zeros(shots, int),
            "counts": self._counts(light, rng),
            "cooling_counts": np.zeros(shots, int),
            "times": np.zeros(shots),
            "valid": np.ones(shots, bool),
            "settings": {"probe_counts": self._counts(probe, rng).tolist()} if probed else {},
        }
        truth = states.sum(axis=1) if pmt else states @ (1 << np.arange(ions)[::-1])
        return Record(**values | fields), truth

    def _counts(self, light, rng):
        if self.readout == "pmt":
            light = light.sum(axis=1, keepdims=True)
        else:
            ions = light.shape[1]
            light = light + 0.04 * light @ (np.eye(ions, k=1) + np.eye(ions, k=-1))
        photons = rng.poisson(self.background + self.signal * light)
        if self.excess > 1:
            photons = rng.gamma(photons / (self.excess - 1), self.excess - 1)
        return np.round(self.offset + self.gain * photons).astype(int)


def pmt(**changes):
    return Detector("pmt", **{"signal": 60} | changes)
