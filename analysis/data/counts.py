"""Outcome counts with the design that they were measured in."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from analysis.channels.forms import adjoint
from analysis.data.design import Design
from analysis.data.record import Record
from analysis.errors import InputError

MAX_COUNT = 10**12
MAX_CELLS = 20_000
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Counts:
    """How often each of K outcomes came up in each of C configurations, in any design."""

    design: Design
    counts: np.ndarray  #: (C, K)
    labels: tuple[str, ...] = ()  #: (C,); numbers by default
    outcomes: tuple[str, ...] = ()  #: (K,); numbers by default
    method: str = "Process tomography"
    notices: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        problem = _design_problem(self.design)
        if problem:
            raise InputError(f"The design cannot be analysed: {problem}.")
        counts, shape = np.asarray(self.counts), self.design.effects.shape[:2]
        if counts.shape != shape or counts.dtype.kind not in "iuf":
            raise InputError(f"The counts must be numbers in the design's shape {shape}.")
        if not ((counts >= 0) & (counts <= MAX_COUNT) & (counts == np.round(counts))).all():
            raise InputError(f"Counts must be whole numbers from 0 to {MAX_COUNT:.0e}.")
        object.__setattr__(self, "counts", counts.astype(np.int64))
        for name, size in zip(("labels", "outcomes"), shape, strict=True):
            names = tuple(map(str, getattr(self, name) or range(size)))
            if len(names) != size:
                raise InputError(f"The design needs {size} {name}, not {len(names)}.")
            object.__setattr__(self, name, names)

    @classmethod
    def from_record(cls, record: Record) -> "Counts":
        """The valid shots of a run, thresholded."""
        outcomes = tuple(
            f"{k} bright" if record.readout == "pmt" else f"{k:0{record.ions}b}"
            for k in range(record.effects.shape[1])
        )
        design = Design(record.states, record.effects, record.qubits)
        return cls(design, record.tally(), record.labels, outcomes, record.experiment.upper())

    @property
    def shots(self) -> np.ndarray:
        """The shots of each configuration."""
        return self.counts.sum(axis=1)

    def measured(self) -> "Counts":
        """Without the configurations that have no shots, and with a notice about those."""
        taken = self.shots > 0
        if taken.all():
            return self
        if not taken.any():
            raise InputError("There are no valid shots to analyse. Repeat the run.")
        labels = np.array(self.labels)
        return replace(
            self,
            design=self.design.select(taken),
            counts=self.counts[taken],
            labels=tuple(labels[taken]),
            notices=(*self.notices, f"Left out for having no shots: {listing(labels[~taken])}."),
        )


def require_complete(design: Design, remedy: str) -> None:
    """Raise `InputError`, naming what is missing, unless the design determines χ."""
    if not design.complete:
        pairs = listing(f"{before}→{after}" for before, after in design.undetermined())
        raise InputError(
            f"The design is incomplete: it leaves {len(design.blind_directions)} of the "
            f"{design.slopes.shape[1]} parameters of χ undetermined, in the Pauli transfer "
            f"elements (input→output) {pairs}. {remedy}"
        )


def listing(names: Iterable[str], limit: int = 12) -> str:
    """The first few names, for a message."""
    names = list(names)
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest


def is_positive(matrices: np.ndarray) -> bool:
    """Whether all are Hermitian and positive semidefinite, up to the rounding of a file."""
    return bool(
        np.isfinite(matrices).all()
        and np.abs(matrices - adjoint(matrices)).max() < _ROUNDING
        and np.linalg.eigvalsh(matrices).min() > -_ROUNDING
    )


def _design_problem(design: Design) -> str | None:
    states, effects = design.states, design.effects
    if design.qubits not in (1, 2):
        return "the process must act on one or two qubits"
    if effects.ndim != 4 or not effects.size or states.shape != effects[:, 0].shape:
        return "states must have the shape (C, D, D) and effects (C, K, D, D)"
    size = states.shape[-1]
    if size != states.shape[-2] or size % 2**design.qubits:
        return f"matrices of the shape {states.shape[1:]} do not hold {design.qubits} qubits"
    if effects.shape[0] * effects.shape[1] > MAX_CELLS:
        return f"it has more than the limit of {MAX_CELLS} outcomes over all configurations"
    if not is_positive(states) or np.abs(np.einsum("cii->c", states) - 1).max() > _ROUNDING:
        return "an input state is not a density matrix"
    if not is_positive(effects) or np.abs(effects.sum(axis=1) - np.eye(size)).max() > _ROUNDING:
        return "the effects of a configuration are not positive, or do not add up to 1"
    return None
