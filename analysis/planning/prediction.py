"""How many shots each method needs, and how far from the truth it then reads.

The Cramér–Rao bound fails for a good gate, because positivity holds the fit in. So the planner
draws counts from the outcome probabilities and fits them as the analysis would.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from analysis.channels.metrics import process_fidelity
from analysis.data.design import Design
from analysis.errors import InputError
from analysis.mle.likelihood import maximize_likelihood
from analysis.tomography.halves import with_reference

Quantity = Literal["fidelity", "chi"]

UNCERTAINTY_RANGE = (1e-5, 0.2)
#: Simulated runs behind a prediction, by qubit number. The scatter of a norm needs far fewer.
SAMPLES: dict[Quantity, dict[int, int]] = {"fidelity": {1: 2000, 2: 200}, "chi": {1: 300, 2: 12}}
_SEARCH_STEPS = 8
#: In all and for each configuration. With fewer, a fit scatters little only by being very wrong.
_FEWEST_SHOTS = (48, 4)
_ENDLESS_SHOTS = 1e8
_WORST_REFERENCE = 0.6


@dataclass(frozen=True, eq=False)
class Method:
    """One way to measure a process, on one apparatus."""

    name: str
    design: Design
    probabilities: np.ndarray  #: (C, K), with every error of the apparatus
    before_readout: np.ndarray  #: (C, K), had the detector made no errors
    seconds_per_shot: float
    weights: np.ndarray  #: (C,) factors on the shots of each configuration
    repeats: np.ndarray | None = None  #: (C,), for gate_error
    echoes: np.ndarray | None = None  #: as in `Counts`
    joints: np.ndarray | None = None  #: as in `Counts`

    @property
    def label(self) -> str:
        return self.name.upper() if self.repeats is None else self.name

    @property
    def longest(self) -> int:
        return 1 if self.repeats is None else int(self.repeats.max())

    @property
    def configurations(self) -> int:
        return len(self.probabilities)

    @property
    def fewest_shots(self) -> int:
        """For each configuration."""
        return max(math.ceil(_FEWEST_SHOTS[0] / self.configurations), _FEWEST_SHOTS[1])


@dataclass(frozen=True)
class Scatter:
    """How the raw estimates of repeated runs spread."""

    shots: int  #: for each configuration
    mean_fidelity: float
    fidelity: float  #: the standard deviation
    chi: float  #: the root of the summed variances of all elements


def scatter(
    method: Method, target: np.ndarray, shots: int, samples: int, rng: np.random.Generator
) -> Scatter:
    counts = rng.multinomial(shots, method.probabilities, size=(samples, method.configurations))
    chi = maximize_likelihood(method.design, counts).chi
    fidelities = process_fidelity(chi, target)
    spread = math.sqrt(chi.var(axis=0, ddof=1).sum())
    return Scatter(shots, float(fidelities.mean()), float(fidelities.std(ddof=1)), spread)


def shots_needed(
    method: Method,
    target: np.ndarray,
    uncertainty: float,
    quantity: Quantity,
    rng: np.random.Generator,
) -> Scatter:
    """The run whose `quantity` scatters by about `uncertainty`, or less in the smallest run."""
    samples = SAMPLES[quantity][method.design.qubits]
    quick = max(samples // 8, 6)
    least, most = method.fewest_shots, 10**12 // method.configurations
    found = scatter(method, target, max(2000 // method.configurations, 100), quick, rng)
    exponent = 0.5

    def aim() -> int:
        miss = max(getattr(found, quantity), 1e-300) / uncertainty
        factor = math.exp(np.clip(math.log(miss) / exponent, -5, 5))
        return min(max(math.ceil(found.shots * factor), least), most)

    for _ in range(_SEARCH_STEPS):
        if 0.6 < aim() / found.shots < 1.6:
            break
        before, found = found, scatter(method, target, aim(), quick, rng)
        if not 1 / 3 < found.shots / before.shots < 3:
            fall = (getattr(before, quantity) + 1e-300) / (getattr(found, quantity) + 1e-300)
            exponent = float(np.clip(math.log(fall, found.shots / before.shots), 0.5, 1.5))
    for _ in range(_SEARCH_STEPS):
        found = scatter(method, target, aim(), samples, rng)
        if 0.85 < aim() / found.shots < 1.18 or abs(aim() - found.shots) == 1:
            break
    # A new sample, because the last one was kept for looking right.
    return scatter(method, target, aim(), samples, rng)


def own_fidelity(process: Method, identity: Method, target: np.ndarray) -> float:
    """The fidelity of the process itself: endless shots, corrected by a run of the identity."""
    errors = _endless(identity.design, identity.before_readout)
    if errors[0, 0].real < _WORST_REFERENCE:
        raise InputError(
            f"On this trap even the identity has a fidelity of only {errors[0, 0].real:.2f}, so "
            "no method can measure a process. Plan for a calibrated trap."
        )
    chi = _endless(with_reference(process.design, errors), process.before_readout)
    return float(process_fidelity(chi, target))


@dataclass(frozen=True, eq=False)
class Forecast:
    """What one method needs. A bias is the fidelity that it reads, less the process's own."""

    method: Method
    run: Scatter  #: the run that has the wanted uncertainty of the fidelity
    chi_shots: int  #: for each configuration, for that uncertainty of χ as a whole
    gate_bias: float
    readout_bias: float
    shot_bias: float  #: from positivity; it fades with more shots

    @property
    def bias(self) -> float:
        return self.gate_bias + self.readout_bias + self.shot_bias

    @property
    def shots(self) -> int:
        return self.run.shots * self.method.configurations

    @property
    def seconds(self) -> float:
        return self.shots * self.method.seconds_per_shot

    @property
    def chi_seconds(self) -> float:
        return self.seconds * self.chi_shots / self.run.shots

    def summary(self) -> dict[str, Any]:
        return {
            "configurations": self.method.configurations,
            "longest": self.method.longest,
            "shots_per_configuration": self.run.shots,
            "shots": self.shots,
            "seconds": self.seconds,
            "fidelity": self.run.mean_fidelity,
            "uncertainty": self.run.fidelity,
            "bias": self.bias,
            "gate_bias": self.gate_bias,
            "readout_bias": self.readout_bias,
            "shot_bias": self.shot_bias,
            "chi_uncertainty": self.run.chi,
            "chi_shots": self.chi_shots * self.method.configurations,
            "chi_seconds": self.chi_seconds,
        }


def forecast(
    method: Method, target: np.ndarray, own: float, uncertainty: float, rng: np.random.Generator
) -> Forecast:
    run = shots_needed(method, target, uncertainty, "fidelity", rng)
    chi_shots = shots_needed(method, target, uncertainty, "chi", rng).shots
    unread, read = (
        float(process_fidelity(_endless(method.design, probabilities), target))
        for probabilities in (method.before_readout, method.probabilities)
    )
    return Forecast(method, run, chi_shots, unread - own, read - unread, run.mean_fidelity - read)


def check_uncertainty(uncertainty: float) -> None:
    low, high = UNCERTAINTY_RANGE
    if not low <= uncertainty <= high:
        raise InputError(
            f"The uncertainty is {uncertainty:g}, but must lie between {low:g} and {high:g}. "
            "Give a fraction: 0.01 is one percent."
        )


def scaling(
    method: Method, target: np.ndarray, totals: np.ndarray, samples: int, rng: np.random.Generator
) -> list[Scatter]:
    """The scatter at about each of these total shot numbers."""
    each = np.maximum(np.round(totals / method.configurations), method.fewest_shots)
    return [scatter(method, target, int(shots), samples, rng) for shots in np.unique(each)]


def _endless(design: Design, probabilities: np.ndarray) -> np.ndarray:
    return maximize_likelihood(
        design, probabilities[None] * _ENDLESS_SHOTS / len(probabilities)
    ).chi[0]
