"""The simulator's own channel of a process, which estimates are measured against.

It is the channel of one repetition, with its dead time, on the qubit levels and in the laser's
frame. With the simulator's states after k and k + 1 repetitions as Pauli vectors, its transfer
matrix is V(k + 1) V(k)⁻¹, so it holds no error of preparation or measurement. Population that
leaves the qubit levels is lost, and lowers the trace of χ.

Without ancillas k is 1. With them k is 0, so that they are still maximally mixed and apart from the
system, and they are traced out. The channel is averaged over the noise from shot to shot.

It is also averaged over the noise with a memory, which is taken as constant during the one
repetition. That overstates such noise's share of the error by a third of the repetition's time over
the correlation time. `Setup` says where in the mains' cycle the gate is, and how warm the AOM.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np

from analysis.channels.forms import from_transfer
from analysis.channels.pauli import pauli_basis
from analysis.data.record import Record
from benchmarks.truth import usual_heat
from iontomo.gates import U, Wait
from iontomo.protocols.protocol import Configuration, Protocol
from iontomo.protocols.refocusing import rotate_each
from sim_backend import standin
from sim_backend.physics.noise import without_memory
from sim_backend.profile import load_profile
from sim_backend.trap import Trap

#: Each noise that is constant in a shot: the keys that it moves, and whether it is relative.
_NOISES = {
    "static_noise": (("laser_detuning",), False),
    "rabi_noise": (("rabi_scale", "stark_scale"), True),
}
_INPUTS = (None, U(math.pi), U(math.pi / 2), U(math.pi / 2, math.pi / 2))
#: A pulse about the laser's x axis shows where that axis is. A later one shows how fast it turns.
_MARKERS = ((Wait(40e-6), U(math.pi / 2)), (Wait(60e-6), U(math.pi / 2)))


@dataclass(frozen=True)
class Setup:
    """A simulated trap, and the calibration values that the sequencer has of it."""

    trap: str = "nominal"
    overrides: Mapping[str, str] = field(default_factory=dict)
    calibration: Mapping[str, Any] = field(default_factory=dict)
    stored: Mapping[str, Any] = field(default_factory=dict)  #: the datasets that `calibrate` left
    #: The AOM's, from 0 to 1. Light that is on for a share of the time brings it to that share.
    #: None is what a short shot's gates meet.
    heat: float | None = None
    #: With the mains trigger, the seconds from its edge to the gate. None is any phase alike.
    mains_at: float | None = None

    def memoryless(self) -> "Setup":
        """With noise that is new in each shot, in place of all that has a memory."""
        profile = load_profile(self.trap, self.overrides)
        heat = usual_heat(profile) if self.heat is None else self.heat
        changes = without_memory(profile, heat, self.mains_at)
        return replace(self, overrides={**self.overrides, **changes})

    def frozen(self) -> Iterator["Setup"]:
        """Setups with no noise from shot to shot, whose mean has this one's to third order."""
        profile = dict(load_profile(self.trap, self.overrides))
        noises = [key for key in _NOISES if profile.get(key)]
        quiet = {**self.overrides, **dict.fromkeys(noises, "0")}
        if not noises:
            yield self
        for noise, sign in product(noises, (1, -1)):
            keys, relative = _NOISES[noise]
            shift = sign * math.sqrt(len(noises)) * profile[noise]
            moved = {key: profile[key] + shift * (profile[key] if relative else 1) for key in keys}
            yield replace(self, overrides=quiet | {key: repr(moved[key]) for key in keys})


def true_channel(protocol: Protocol, setup: Setup = Setup()) -> np.ndarray:
    """χ of the process as `protocol` plays it: among its ancillas, or in its trains."""
    transfers = [_transfer(protocol, one) for one in setup.memoryless().frozen()]
    return from_transfer(np.mean(transfers, axis=0))


def exact_populations(protocol: Protocol, setup: Setup) -> tuple[Record, np.ndarray]:
    """A record, and the chance of each pattern of bright ions in each configuration."""
    return _watch(protocol, setup.memoryless(), lambda trap: trap.populations)[:2]


def readout_matrix(ions: int, setup: Setup, shots: int = 4000) -> np.ndarray:
    """P(camera's outcome | pattern of bright ions), counted in `shots` of each pattern."""
    patterns = product(_INPUTS[1::-1], repeat=ions)
    protocol = Protocol("scan", ions, tuple(Configuration("", rotate_each(p)) for p in patterns))
    _, populations = exact_populations(protocol, setup)
    tally = _simulate(protocol, setup, shots).tally()
    matrix = np.maximum(np.linalg.solve(populations, tally).T, 0)
    return matrix / matrix.sum(axis=0)


def _simulate(protocol: Protocol, setup: Setup, shots: int) -> Record:
    standin.register()
    from iontomo.experiment import Sequencer
    from iontomo.standalone.pilot import STEADY
    from iontomo.standalone.runner import Request, simulate

    arguments = {"shots": shots, "watch_ions": False}
    overrides = {**setup.overrides, **STEADY}
    request = Request("sqpt", arguments, setup.trap, overrides, 0, setup.calibration, setup.stored)
    with patch.object(Sequencer, "checked_protocol", lambda self: protocol):
        return simulate(request).record


def _watch(
    protocol: Protocol, setup: Setup, look: Callable[[Trap], np.ndarray]
) -> tuple[Record, np.ndarray, np.ndarray]:
    """A record, what `look` sees after each configuration, and when each shot ends.

    Every shot is played again from the same moment, so that all states are in the same frame.
    """
    standin.register()
    from sim_backend.drivers.dma import CoreDMA

    engines, playback = set(), CoreDMA.playback_handle

    def noted(dma: CoreDMA, handle: Any) -> None:
        engines.add(dma)
        playback(dma, handle)

    with patch.object(CoreDMA, "playback_handle", noted):
        record = _simulate(protocol, setup, 1)
    (dma,) = engines
    trap, seen = dma.core.trap, []
    shots = dma._events[: len(protocol.configurations)]
    optics, start = trap._optics, dma.core.cursor.now_mu + 10**6
    for events in shots:
        trap._optics = copy.deepcopy(optics, {id(optics._recordings): optics._recordings})
        trap.load_ions(protocol.ions)
        trap.play(events, start - start % 8)
        seen.append(look(trap))
    return record, np.array(seen), np.array([events[-1][0] for events in shots]) * 1e-9


def _transfer(protocol: Protocol, setup: Setup) -> np.ndarray:
    qubits, ancillas = protocol.qubits, protocol.ions - protocol.qubits
    longest = max(protocol.configurations, key=lambda c: c.repeats or 0)
    # Of three ancillas, the patterns of even parity leave any two maximally mixed.
    patterns = [p for p in product(_INPUTS[:2], repeat=ancillas) if len(p) < 3 or p.count(None) % 2]
    variants = [(patterns[0], ending) for ending in _MARKERS] + [(p, ()) for p in patterns]

    def played(rotations: Any, times: int, variant: Any) -> Configuration:
        prepare, ending = rotate_each(rotations + variant[0]), variant[1]
        if longest.repeats is None:
            return Configuration("", prepare, longest.process * times, ending)
        return Configuration("", prepare, longest.process, ending, repeats=times)

    cases = product(product(_INPUTS, repeat=qubits), (0, 1) if ancillas else (1, 2), variants)
    # The longest train is played too, because it may set the period of all.
    probe = replace(protocol, kind="scan", configurations=(*(played(*c) for c in cases), longest))
    record, states, ends = _watch(probe, setup, lambda trap: _system(trap.density_matrix(), qubits))
    shape = (4**qubits, 2, len(variants))
    vectors = np.einsum("mij,sji->sm", pauli_basis(qubits), states[:-1]).real.reshape(*shape, -1)
    calibration = record.settings["calibration"]
    # A marker shows the axis as it stood in its middle, which is this long before the detection.
    lag = calibration["pi_time"] / 4 + calibration["aom_settling_time"]
    ends = ends[:-1].reshape(shape)
    before, after = (_in_laser_frame(vectors[:, k], ends[:, k], lag) for k in (0, 1))
    return after @ np.linalg.inv(before)


def _system(state: np.ndarray, qubits: int) -> np.ndarray:
    """The first ions' state on their qubit levels, from that of all ions on four levels each."""
    size = 4**qubits
    reduced = np.einsum("iaja->ij", state.reshape((size, len(state) // size) * 2))
    levels = np.ravel_multi_index(np.indices((2,) * qubits), (4,) * qubits).ravel()
    return reduced[np.ix_(levels, levels)]


def _in_laser_frame(vectors: np.ndarray, ends: np.ndarray, lag: float) -> np.ndarray:
    """V, from the Pauli vectors of each input (axis 0) and variant (axis 1) in the ions' frame."""
    qubits, times = vectors.shape[-1].bit_length() // 2, ends - ends.min()
    for ion in range(qubits):
        rows, rate = np.arange(4) * 4 ** (qubits - 1 - ion), 0.0
        for _ in range(4):
            pairs = (
                _turned(vectors[:, [2, marker]], ion, rate * (times[:, [marker] * 2] - lag))
                for marker in (0, 1)
            )
            early, late = (_azimuth(*pair[..., rows].transpose(1, 2, 0)) for pair in pairs)
            rate += math.remainder(late - early, math.tau) / (times[:, 1] - times[:, 0]).mean()
        vectors = _turned(vectors, ion, rate * times + early)
    return vectors[:, 2:].mean(axis=1).T


def _turned(vectors: np.ndarray, ion: int, angles: np.ndarray) -> np.ndarray:
    """Pauli vectors, with the x axis of one ion moved to the azimuth `angles`."""
    split = vectors.reshape(*angles.shape, 4**ion, 4, -1).copy()
    plane = (split[..., 1, :] + 1j * split[..., 2, :]) * np.exp(-1j * angles)[..., None, None]
    split[..., 1, :], split[..., 2, :] = plane.real, plane.imag
    return split.reshape(vectors.shape)


def _azimuth(before: np.ndarray, after: np.ndarray) -> float:
    """That of the axis of the rotation that best takes the Bloch vectors `before` to `after`."""
    left, _, right = np.linalg.svd(after[1:] @ before[1:].T)
    rotation = left * [1, 1, np.linalg.det(left @ right)] @ right
    return math.atan2(rotation[0, 2] - rotation[2, 0], rotation[2, 1] - rotation[1, 2])
