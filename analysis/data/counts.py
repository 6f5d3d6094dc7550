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
MAX_REPEATS = 10**6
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
    #: (C,) how often the process was played in a row, for `gate_error`; else None
    repeats: np.ndarray | None = None
    waits: np.ndarray | None = None  #: (C,) seconds, for a scan; else None
    #: One of `record.KINDS`; it selects the analysis. Counts with `repeats` are "gate_error".
    kind: str = "tomography"
    target: str | None = None  #: the process that the counts' file names, if it names one
    echoes: np.ndarray | None = None  #: (C, 2) as in `Record`, if any train has an echo; else None
    joints: np.ndarray | None = None  #: (C, 2) as in `Record`, or None as if that were empty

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
        for name, most in (("repeats", MAX_REPEATS), ("waits", np.finfo(float).max)):
            if getattr(self, name) is not None:
                values = np.asarray(getattr(self, name))
                numbers = values.shape == shape[:1] and values.dtype.kind in "iuf"
                if not numbers or not ((values >= 0) & (values <= most)).all():
                    raise InputError(f"The design needs {shape[0]} {name}, from 0 to {most:.0e}.")
                object.__setattr__(self, name, values.astype(float))
        if self.repeats is not None:
            if (self.repeats % 1).any():
                raise InputError("The repeats must be whole numbers.")
            object.__setattr__(self, "repeats", self.repeats.astype(np.int64))
            object.__setattr__(self, "kind", "gate_error")
        if self.echoes is not None:
            axes = np.asarray(self.echoes)
            numbers = axes.shape == (shape[0], 2) and axes.dtype.kind in "iuf"
            if not numbers or not np.isin(np.hypot(*axes.T).round(5), (0, 1)).all():
                raise InputError(f"The design needs {shape[0]} echoes: unit vectors (x, y), or 0.")
            if self.repeats is None:
                raise InputError("An echo lies within a train, so it needs the repeats.")
            object.__setattr__(self, "echoes", axes.astype(float))
        if self.joints is not None:
            object.__setattr__(self, "joints", self._checked_joints())

    def _checked_joints(self) -> np.ndarray:
        joints, size = np.asarray(self.joints), len(self.labels)
        if joints.shape != (size, 2) or joints.dtype.kind not in "iu":
            raise InputError(f"The design needs {size} joints: whole parts, and whole degrees.")
        if self.repeats is None:
            raise InputError("A joint lies within a train, so it needs the repeats.")
        parts, shifts = joints.T
        pulsed = False if self.echoes is None else self.echoes.any(axis=1)
        # An echo has always been allowed in a train of any length.
        uneven = (parts > 2) & ((self.repeats < parts) | (self.repeats % parts.clip(1) > 0))
        for wrong, problem in (
            ((parts < 1) | uneven, "cannot be cut into that many equal parts"),
            (
                (parts == 1) & ((shifts != 0) | pulsed),
                "has a shift or an echo, and needs 2 parts or more",
            ),
        ):
            if wrong.any():
                raise InputError(f"The train {self.labels[wrong.argmax()]} {problem}.")
        return joints.astype(np.int64)

    @classmethod
    def from_record(cls, record: Record) -> "Counts":
        """The valid shots of a run, thresholded."""
        outcomes = tuple(
            f"{k} bright" if record.readout == "pmt" else f"{k:0{record.ions}b}"
            for k in range(record.effects.shape[1])
        )
        design = Design(record.states, record.effects, record.qubits)
        return cls(
            design,
            record.tally(),
            record.labels,
            outcomes,
            record.experiment.upper(),
            repeats=record.repeats if record.kind == "gate_error" else None,
            waits=record.waits if record.waits.any() else None,
            kind=record.kind,
            echoes=record.echoes if record.echoes.size else None,
            joints=record.joints if record.joints.size else None,
        )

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
        notice = f"Left out for having no shots: {listing(np.array(self.labels)[~taken])}."
        return replace(self.select(taken), notices=(*self.notices, notice))

    def select(self, mask: np.ndarray) -> "Counts":
        """Those of some of the configurations."""
        return replace(
            self,
            design=self.design.select(mask),
            counts=self.counts[mask],
            labels=tuple(np.array(self.labels)[mask]),
            repeats=None if self.repeats is None else self.repeats[mask],
            waits=None if self.waits is None else self.waits[mask],
            echoes=None if self.echoes is None else self.echoes[mask],
            joints=None if self.joints is None else self.joints[mask],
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
