"""How many shots each method needs, and how far from the truth it then reads.

The Cramér–Rao bound fails for a good gate, because positivity holds the fit in. So the planner
draws counts from the outcome probabilities and fits them as the analysis would.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from analysis.corrections import with_reference
from analysis.design import Design
from analysis.errors import InputError
from analysis.likelihood import maximize_likelihood
from analysis.metrics import process_fidelity
from analysis.page import Table
from analysis.record import MAX_SHOTS
from analysis.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
    """The run whose `quantity` scatters by `uncertainty`, or by less if it is the smallest."""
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
            exponent = float(np.clip(math.log(fall, found.shots / before.shots), 0.5, 1))
    for _ in range(_SEARCH_STEPS):
        found = scatter(method, target, aim(), samples, rng)
        if 0.75 < aim() / found.shots < 1.33:
            break
    # The last step is short, so the power law is more exact there than a new sample would be.
    shots = aim()
    shrink = (found.shots / shots) ** exponent
    return Scatter(shots, found.mean_fidelity, found.fidelity * shrink, found.chi * shrink)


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


@dataclass(frozen=True, eq=False)
class Plan(Result):
    """The forecasts of all methods for one process, and which to use."""

    process: str
    target: np.ndarray
    uncertainty: float
    own_fidelity: float
    forecasts: Sequence[Forecast]
    notices: tuple[str, ...] = ()
    title: str = "Shot plan"
    record: None = None

    @property
    def simulated(self) -> bool:
        return True

    @property
    def recommended(self) -> Forecast:
        """The quickest method whose apparatus bias is within the uncertainty, or the truest."""
        fair = [f for f in self.forecasts if _lasting(f) <= self.uncertainty]
        return min(fair, key=lambda f: f.seconds) if fair else min(self.forecasts, key=_lasting)

    def reason(self) -> str:
        best, quickest = self.recommended, min(self.forecasts, key=lambda f: f.seconds)
        if _lasting(best) > self.uncertainty:
            return (
                "Gate and readout errors shift every method by more than the uncertainty, and "
                "this one the least. Correct it with an identity run (analyze --reference)."
            )
        if best is quickest:
            return "It is the quickest, and its gate and readout bias is within the uncertainty."
        return (
            f"{quickest.method.name.upper()} is quicker, but its gate and readout errors shift "
            f"the fidelity by {quickest.gate_bias + quickest.readout_bias:+.2g}."
        )

    def summary(self) -> dict[str, Any]:
        return {
            "process": self.process,
            "uncertainty": self.uncertainty,
            "process_fidelity": self.own_fidelity,
            "methods": {f.method.name: f.summary() for f in self.forecasts},
            "recommendation": self.recommended.method.name,
            "reason": self.reason(),
            "quickest_for_chi": min(self.forecasts, key=lambda f: f.chi_seconds).method.name,
        }

    def rows(self) -> list[tuple[str, str]]:
        best = self.recommended
        return [
            ("Process", f"{self.process}, with a fidelity of {self.own_fidelity:.4f} on this trap"),
            ("Wanted 1σ", f"{self.uncertainty:g}"),
            ("Recommendation", f"{best.method.name.upper()} with shots={best.run.shots}"),
            ("Why", self.reason()),
            ("Quickest for all of χ", self.summary()["quickest_for_chi"].upper()),
        ]

    def tables(self) -> list[Table]:
        digits = max(4, 1 - math.floor(math.log10(self.uncertainty)))
        columns = [
            {
                "Configurations": str(f.method.configurations),
                "Shots in each": str(f.run.shots),
                "Shots in all": str(f.shots),
                "Time": _duration(f.seconds),
                "1σ of the fidelity": f"{f.run.fidelity:.{digits}f}",
                "Fidelity that it reads": f"{f.run.mean_fidelity:.{digits}f}",
                "Bias from gates": f"{f.gate_bias:+z.{digits}f}",
                "Bias from readout": f"{f.readout_bias:+z.{digits}f}",
                "Bias from few shots": f"{f.shot_bias:+z.{digits}f}",
                "1σ of χ as a whole": f"{f.run.chi:.{digits}f}",
                f"Shots for {self.uncertainty:g} in χ": str(f.summary()["chi_shots"]),
                f"Time for {self.uncertainty:g} in χ": _duration(f.chi_seconds),
            }
            for f in self.forecasts
        ]
        rows = [(label, *(column[label] for column in columns)) for label in columns[0]]
        header = ("", *(f.method.name.upper() for f in self.forecasts))
        return [Table(rows, header, "What each method needs")]

    def figure(self) -> "Figure":
        """Simulates every method at seven shot numbers, which takes longer than the plan did."""
        figure = self.new_figure(9, 3.8)
        left, right = figure.subplots(1, 2)
        rng = np.random.default_rng(0)
        shots = [f.shots for f in self.forecasts]
        totals = np.geomspace(min(shots) / 10, max(shots) * 100, 7)
        for f in self.forecasts:
            samples = SAMPLES["fidelity"][f.method.design.qubits] // 5
            draw_scaling(
                (left, right), f.method, scaling(f.method, self.target, totals, samples, rng)
            )
        for axes in (left, right):
            axes.axhline(self.uncertainty, color="0.5", linestyle=":", label="wanted")
        left.legend()
        figure.suptitle(self.process[:80], parse_math=False)
        return figure


def make_plan(
    process: str,
    target: np.ndarray,
    methods: Sequence[Method],
    own: float,
    uncertainty: float,
    notices: Sequence[str] = (),
    seed: int = 0,
) -> Plan:
    """Forecast each method. `own` is the fidelity of the process itself, from `own_fidelity`."""
    check_uncertainty(uncertainty)
    rng = np.random.default_rng(seed)
    forecasts = [forecast(method, target, own, uncertainty, rng) for method in methods]
    too_long = [
        f"{f.method.name.upper()} needs more than the {MAX_SHOTS} shots that one run holds."
        for f in forecasts
        if f.shots > MAX_SHOTS
    ]
    return Plan(process, target, uncertainty, own, forecasts, (*notices, *too_long))


def scaling(
    method: Method, target: np.ndarray, totals: np.ndarray, samples: int, rng: np.random.Generator
) -> list[Scatter]:
    """The scatter at about each of these total shot numbers."""
    each = np.maximum(np.round(totals / method.configurations), method.fewest_shots)
    return [scatter(method, target, int(shots), samples, rng) for shots in np.unique(each)]


def draw_scaling(panels: Sequence["Axes"], method: Method, runs: Sequence[Scatter]) -> None:
    """The fidelity's uncertainty on the first panel, and that of χ on the second."""
    totals = [run.shots * method.configurations for run in runs]
    labels = {"fidelity": "1σ of the fidelity", "chi": "1σ of χ as a whole"}
    for axes, (quantity, label) in zip(panels, labels.items(), strict=True):
        values = [getattr(run, quantity) for run in runs]
        axes.loglog(totals, values, "o-", markersize=3, label=method.name.upper())
        axes.set(xlabel="shots in all", ylabel=label)
        axes.grid(True, alpha=0.3)


def _endless(design: Design, probabilities: np.ndarray) -> np.ndarray:
    return maximize_likelihood(
        design, probabilities[None] * _ENDLESS_SHOTS / len(probabilities)
    ).chi[0]


def _lasting(found: Forecast) -> float:
    return abs(found.gate_bias + found.readout_bias)


def _duration(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s"
