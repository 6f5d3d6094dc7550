"""Records from a master equation that QuTiP builds, sharing nothing with the fitted models."""

from functools import cache
from itertools import product

import numpy as np
import qutip
from scipy.linalg import expm

from analysis import analyze
from analysis.channels.language import process_chi
from analysis.data.record import Record
from iontomo import protocols
from iontomo.protocols import protocol
from iontomo.waits import population_checks, quick_dcrt
from tests.redraw import redraw

ROOT_HALF = np.sqrt(0.5)
PHI_PLUS, PHI_MINUS = np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) * ROOT_HALF
KETS = {
    "z+": np.array([1, 0]),
    "z-": np.array([0, 1]),
    "x+": np.array([1, 1]) * ROOT_HALF,
    "x-": np.array([1, -1]) * ROOT_HALF,
    "y+": np.array([1, 1j]) * ROOT_HALF,
    "y-": np.array([1, -1j]) * ROOT_HALF,
}
ONE_ION_SETTINGS = {
    "ramsey": [("y+", output) for output in ("y+", "x-", "y-", "x+")],
    "decay": [("z+", "z+")],
    "scan": list(product(("z+", "z-", "x+", "y+"), ("x+", "y+", "z+"))),
}


def projector(ket):
    return np.outer(ket, np.conj(ket)).astype(complex)


def bell_effects(measurement="bell", readout="camera"):
    phase = 1 if measurement == "bell" else 1j
    kets = [PHI_PLUS, *(np.array([0, 1, s * phase, 0]) * ROOT_HALF for s in (1, -1)), PHI_MINUS]
    a, b, c, d = map(projector, kets if measurement == "bell" else kets[::-1])
    return np.array([a, b, c, d] if readout == "camera" else [a, b + c, d])


@cache
def liouvillian(
    ions, t1, t2, detuning=0.0, dephasing="collective", equilibrium=0.0, drive=0.0, gradient=0.0
):
    def on_each(operator):
        return [qutip.expand_operator(operator, dims=[2] * ions, targets=k) for k in range(ions)]

    z = on_each(qutip.sigmaz())
    hamiltonian = np.pi * (-detuning * sum(z) + drive * sum(on_each(qutip.sigmax())))
    hamiltonian += np.pi * gradient * (z[0] - z[-1]) / 2
    jumps = on_each(np.sqrt((1 - equilibrium) / t1) * qutip.sigmam())
    jumps += on_each(np.sqrt(equilibrium / t1) * qutip.sigmap())
    strength = np.sqrt((1 / t2 - 0.5 / t1) / 2)
    shared = {"collective": 1, "independent": 0}.get(dephasing, dephasing)
    jumps += [strength * np.sqrt(shared) * sum(z), *(strength * np.sqrt(1 - shared) * o for o in z)]
    return qutip.liouvillian(hamiltonian, jumps).full()


def evolve(states, waits, generator):
    """QuTiP stacks the columns of a density matrix."""
    times, group = np.unique(waits, return_inverse=True)
    propagators = expm(generator * times[:, None, None])[group]
    columns = states.swapaxes(1, 2).reshape(len(states), -1, 1)
    return (propagators @ columns).reshape(states.shape).swapaxes(1, 2)


class Source:
    """Draws records with fixed outcome probabilities."""

    shots = 250

    def __init__(self, kind, states, effects, waits, probabilities, readout="camera", **fields):
        probabilities = np.maximum(probabilities, 0)
        self.probabilities = probabilities / probabilities.sum(axis=1, keepdims=True)
        ions = states.shape[-1].bit_length() - 1
        self.empty = Record(
            experiment=kind,
            kind=kind,
            process="wait",
            readout=readout,
            qubits=1,
            simulated=True,
            target=process_chi("identity"),
            labels=tuple(map(str, range(len(states)))),
            states=states,
            effects=effects,
            waits=np.asarray(waits, float),
            thresholds=np.zeros(ions),
            confusion=np.zeros((0, 0)),
            counts=np.zeros((0, 1 if readout == "pmt" else ions), int),
            **dict.fromkeys(("configuration", "cooling_counts"), np.zeros(0, int)),
            times=np.zeros(0),
            valid=np.zeros(0, bool),
            **fields,
        )

    def record(self, seed=0, shots=None):
        shots = self.shots if shots is None else shots
        return redraw(self.empty, self.probabilities, shots, seed)

    def analyze(self, seed=0, shots=None, bootstrap=0, **options):
        return analyze(self.record(seed, shots), bootstrap=bootstrap, **options)


def pull(estimate, truth):
    return (estimate.value - truth) / estimate.error


def says(result, words):
    return any(words in notice for notice in result.all_notices)


def with_slow_noise(states, waits, hertz, own):
    """A Gaussian phase on each of two ions, the same or its own, averaged in closed form."""
    z = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / 2
    turns = z[:, None] - z
    variance = (turns**2).sum(axis=2) if own else turns.sum(axis=2) ** 2
    return states * np.exp(
        -variance * (2 * np.pi * hertz * np.array(waits)[:, None, None]) ** 2 / 2
    )


def interleaved(t1=1.16, t2=0.0194, *, guesses=None, static_noise=0.0, more=1, **physics):
    """A default DCRT run with `more` times the shots. The slow noise is collective.

    Each state has 1% of white noise, and the readout flips bits.
    """
    placed = quick_dcrt(*guesses or (t1, t2))
    played = protocols.dcrt(placed, checks=population_checks(placed))
    ideal, effects = protocol.input_states(played), protocol.effects(played, "camera")
    waits = [configuration.wait for configuration in played.configurations]
    states = evolve(0.99 * ideal + np.eye(4) / 400, waits, liouvillian(2, t1, t2, **physics))
    states = with_slow_noise(states, waits, static_noise, own=False)
    flips = np.array([[0.99, 0.003], [0.01, 0.997]])
    read = np.einsum("ckij,cji->ck", effects, states).real @ np.kron(flips, flips).T
    source = Source("dcrt", ideal, effects, waits, read)
    source.shots = played.shots(250 * more)
    return source


def dcrt(
    waits,
    t1=1.16,
    t2=0.0194,
    *,
    measurement="bell",
    readout="camera",
    phase=0.05,
    error=0.01,
    arguments=None,
    static_noise=0.0,
    **physics,
):
    """The paper's one configuration.

    The prepared state has a phase, an imbalance and white noise, and the readout flips bits.
    """
    angle = np.pi / 4 + 2 * error
    prepared = projector([np.cos(angle), 0, 0, np.sin(angle) * np.exp(1j * phase)])
    prepared = (1 - error) * prepared + error * np.eye(4) / 4
    states = evolve(np.array([prepared] * len(waits)), waits, liouvillian(2, t1, t2, **physics))
    states = with_slow_noise(states, waits, static_noise, physics.get("dephasing") == "independent")
    flips = np.array([[1 - error / 2, error / 4], [error / 2, 1 - error / 4]])
    read = (
        np.einsum("kij,cji->ck", bell_effects(measurement), states).real @ np.kron(flips, flips).T
    )
    if readout == "pmt":
        read = np.stack([read[:, 0], read[:, 1] + read[:, 2], read[:, 3]], axis=1)
    assumed = {"reference": False, "dephasing": "collective"}
    assumed |= {key: physics[key] for key in ("dephasing", "equilibrium") if key in physics}
    return Source(
        "dcrt",
        np.array([projector(PHI_PLUS)] * len(waits)),
        np.array([bell_effects(measurement, readout)] * len(waits)),
        waits,
        read,
        readout,
        settings={"arguments": assumed if arguments is None else arguments},
    )


def one_ion(kind, waits, t1=1.16, t2=0.0194, *, error=0.01, static_noise=0.0, **physics):
    """Each input and each measurement is turned by its own small error, and readout flips bits."""
    settings = ONE_ION_SETTINGS[kind]
    rng = np.random.default_rng(5)
    turns = {
        key: expm(
            -1j
            * error
            * sum(a * s.full() for a, s in zip(rng.normal(size=3), _SIGMAS, strict=True))
        )
        for key in product(KETS, (0, 1))
    }
    ideal, actual = (
        [
            np.array(
                [projector(turn((s[side], side)) @ KETS[s[side]]) for s in settings] * len(waits)
            )
            for side in (0, 1)
        ]
        for turn in (lambda key: np.eye(2), turns.get)
    )
    waits = np.repeat(waits, len(settings))
    states = evolve(actual[0], waits, liouvillian(1, t1, t2, **physics))
    fading = np.exp(-((2 * np.pi * static_noise * waits) ** 2) / 2)
    states[:, [0, 1], [1, 0]] *= fading[:, None]
    first = np.einsum("cij,cji->c", actual[1], states).real * (1 - 0.7 * error) + 0.2 * error
    effects = np.stack([ideal[1], np.eye(2) - ideal[1]], axis=1)
    return Source(kind, ideal[0], effects, waits, np.stack([first, 1 - first], axis=1))


_SIGMAS = (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())
