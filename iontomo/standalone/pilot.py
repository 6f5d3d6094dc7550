"""The outcome probabilities of an experiment on the simulated trap, without shot noise.

A few shots of the real experiment are played, and the trap tells the populations that it drew
each of them from. Counted frequencies would not do: their noise hides how near a good gate is to
the edge of the physical processes, and that sets its uncertainty.
"""

import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy.special import gammaincc, pdtrc
from scipy.stats import poisson

from analysis.data.design import Design
from analysis.data.record import Record
from analysis.planning.prediction import Method
from iontomo.standalone.runner import Request, prepared
from iontomo.standalone.simulator import chosen_trap
from sim_backend.bench import Bench
from sim_backend.physics.camera import ROI_SIZE
from sim_backend.physics.noise import without_memory
from sim_backend.profile import Profile
from sim_backend.timeline import Event
from sim_backend.trap import Trap

#: The keys of a profile that a plan leaves out, because their effect depends on the run's length.
STEADY = {
    "lose_ion_at": "inf",
    **dict.fromkeys(("frame_loss", "false_frames", "underflow_rate", "pace"), "0"),
    **dict.fromkeys(("detuning_drift", "rabi_drift", "fluorescence_drift"), "0"),
}
_SHOTS = 48
_DECAY_TIMES = 8


class _WatchedTrap(Trap):
    """Keeps the populations of every shot: of each playback from DMA that detects the ions."""

    def __init__(self, profile: Profile, bench: Bench) -> None:
        super().__init__(profile, 0, bench)
        self.seen: list[np.ndarray] = []

    def play(self, events: tuple[Event, ...], offset_mu: int = 0) -> None:
        before = self._detection
        super().play(events, offset_mu)
        if offset_mu and self._detection is not before:
            self.seen.append(self.populations)


def pilot(request: Request) -> tuple[Method, Record]:
    """What the requested experiment would measure, and the record of the few shots played."""
    chosen = chosen_trap(request.trap, request.overrides, None)
    memoryless = without_memory(chosen.profile, 0.0, None)
    request = replace(
        request,
        arguments={**request.arguments, "watch_ions": False, "shots": 2},
        overrides={**request.overrides, **memoryless, **STEADY},
        seed=0,
    )
    with tempfile.TemporaryDirectory() as folder, prepared(request, Path(folder), "sim") as run:
        device = run.experiment.get_device("iontomo_trap")
        profile = device.profile
        device.ions = watched = _WatchedTrap(profile, device.bench)
        configurations = run.experiment._protocol.configurations
        run.experiment.shots = max(_SHOTS // len(configurations), 2)
        run.run()
    record = run.record
    readout = record.readout
    patterns = np.zeros((len(record.labels), 2**record.ions))
    np.add.at(patterns, record.configuration, np.maximum(watched.seen, 0))
    patterns /= patterns.sum(axis=1, keepdims=True)
    bits = np.array(list(product((0, 1), repeat=record.ions)))
    perfect = np.eye(record.ions + 1)[bits.sum(axis=1)] if readout == "pmt" else np.eye(len(bits))
    seconds = record.settings["calibration"][f"{readout}_time"]
    read = patterns @ np.array([_readings(profile, record, bright, seconds) for bright in bits])
    method = Method(
        request.experiment,
        Design(record.states, record.effects, record.qubits),
        read / read.sum(axis=1, keepdims=True),
        patterns @ perfect,
        float(np.diff(record.times).mean()),
        np.array([c.weight for c in configurations]),
        record.repeats if record.kind == "gate_error" else None,
        record.echoes if record.echoes.size else None,
        record.joints if record.joints.size else None,
    )
    return method, record


def _readings(profile: Profile, record: Record, bright: np.ndarray, seconds: float) -> np.ndarray:
    """The chance of each outcome, given who is bright as a detection of `seconds` begins."""
    edges = np.linspace(0, seconds, _DECAY_TIMES + 1)
    still_dark = np.exp(-edges * (1 - profile.equilibrium_population) / profile.t1)
    # A dark ion shines from the moment of its decay: (seconds of light, chance).
    dark = [*zip(seconds - (edges[1:] + edges[:-1]) / 2, -np.diff(still_dark), strict=True)]
    fates = ([*dark, (0.0, still_dark[-1])], [(seconds, 1.0)])
    light, chances = np.array(list(product(*(fates[bit] for bit in bright)))).transpose(2, 0, 1)
    if record.readout == "pmt":
        means = profile.pmt_rate * light.sum(axis=1, keepdims=True)
        means += profile.pmt_background * seconds
    else:
        neighbours = np.eye(len(bright), k=1) + np.eye(len(bright), k=-1)
        means = profile.camera_rate * (light + profile.camera_crosstalk * light @ neighbours)
        means += profile.camera_background * seconds
    thresholds = np.floor(record.thresholds)
    excess = 0.0
    if record.readout == "camera":
        thresholds = thresholds - profile.camera_offset * ROI_SIZE**2
        excess = profile.camera_excess_noise - 1
    if not profile.photon_noise:
        above = 1.0 * (means.round() > thresholds)
    else:
        above = _above(thresholds, means, excess)
    if record.readout == "pmt":
        outcomes = -np.diff(above, axis=1, prepend=1, append=0)
    else:
        bits = np.array(list(product((False, True), repeat=len(bright))))
        outcomes = np.where(bits, above[:, None], 1 - above[:, None]).prod(axis=2)
    return chances.prod(axis=1) @ outcomes


def _above(thresholds: np.ndarray, means: np.ndarray, excess: float) -> np.ndarray:
    """The chance of a count above the threshold, if a photon's gain has the variance `excess`."""
    limits = np.maximum(thresholds, 0)
    if excess:
        photons = np.arange(1, means.max() + 10 * np.sqrt(means.max()) + 10)
        passing = gammaincc(photons / excess, (limits[:, None] + 0.5) / excess)
        above = (poisson.pmf(photons, means[..., None]) * passing).sum(axis=-1)
    else:
        above = pdtrc(limits, means)
    return np.where(thresholds < 0, 1, above)
