"""What the paper ran and found. Nothing in the simulator is set from these results."""

import math
from dataclasses import dataclass
from typing import Any

AMPLITUDE_DAMPING, PHASE_DAMPING = "amplitude_damping(0.6)", "phase_damping(0.6)"


@dataclass(frozen=True)
class Published:
    """One number of the paper, with its 1σ error, and the run that reproduces it."""

    experiment: str
    process: str | None
    shots: int  #: a configuration
    quantity: str  #: a key of the analysis' summary
    value: float
    error: float

    @property
    def run_name(self) -> str:
        return (
            f"{self.experiment}-{self.process.split('(')[0]}" if self.process else self.experiment
        )

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of the paper's own sequence, its Bell measurement included."""
        arguments: dict[str, Any] = {"shots": self.shots}
        if self.process:
            arguments["process"] = self.process
        if self.experiment in ("dcqd", "dcrt"):
            arguments["measurement"] = "paper"
        if self.experiment != "ramsey":
            arguments["reference"] = False
        if self.experiment == "dcrt":
            arguments["dephasing"] = "collective"
        if self.experiment in ("dcrt", "decay"):
            arguments["placement"] = "paper"
        return arguments

    def distance(self, value: float, error: float) -> float:
        """How far a value lies above this one, in combined σ."""
        return (value - self.value) / math.hypot(error, self.error)


def _fidelity(experiment: str, process: str, shots: int, percent: float, error: float) -> Published:
    return Published(experiment, process, shots, "fidelity", percent / 100, error / 100)


TABLE_II = (
    _fidelity("dcqd", "identity", 250, 97.5, 0.6),
    _fidelity("dcqd", "x", 250, 96.5, 1.0),
    _fidelity("dcqd", "y", 250, 96.6, 1.4),
    _fidelity("dcqd", AMPLITUDE_DAMPING, 250, 95.3, 1.9),
    _fidelity("dcqd", PHASE_DAMPING, 250, 97.4, 0.8),
    _fidelity("sqpt", "identity", 84, 98.1, 1.3),
    _fidelity("sqpt", "x", 84, 98.1, 1.3),
    _fidelity("sqpt", "y", 84, 97.5, 1.4),
    _fidelity("sqpt", AMPLITUDE_DAMPING, 84, 95.2, 2.7),
    _fidelity("sqpt", PHASE_DAMPING, 250, 95.7, 0.8),
)
GM = (
    _fidelity("gm", "identity", 5000, 99.70, 0.02),
    _fidelity("gm", "x", 5000, 97.30, 0.29),
    _fidelity("gm", "y", 5000, 99.80, 0.01),
    _fidelity("gm", "z", 5000, 99.40, 0.02),
)
TIMES = (
    Published("dcrt", None, 250, "t2", 18.8e-3, 0.5e-3),
    Published("ramsey", None, 250, "t2", 19.4e-3, 0.8e-3),
    Published("dcrt", None, 250, "t1", 1.130, 0.047),
    Published("decay", None, 250, "t1", 1.160, 0.030),
)
