"""What the ions went through in each configuration, and how each kind of error would change it.

The sequencer writes this from the gates that it played. It holds no gates, only steps whose
operators are all diagonal in one product basis. See docs/file-format.md.
"""

import json
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

#: An offset adds to a step's phases, and a noise to their variance. A spread is the variance of an
#: offset that is new in each shot, and the same in all its steps. An absence is each ion's chance
#: of being bright but outside the qubit's levels, where no step acts on it.
KINDS = OFFSET, NOISE, SPREAD, ABSENCE = "offset", "noise", "spread", "absence"
#: In place of an error's index, it marks a term of the intended evolution.
INTENDED = -1
MAX_ERRORS, MAX_OPERATORS, MAX_STEPS = 64, 64, 50_000
_LARGEST = 1e9


class Error(NamedTuple):
    name: str
    kind: str  #: one of `KINDS`
    scale: float  #: how large it may well be in a calibrated trap
    unit: str
    expected: float = 0.0  #: what the calibration suggests; `scale` is about this value
    measured: bool = False  #: in format 2, whether `expected` and `scale` were measured


class Step(NamedTuple):
    """Each term is (error, operator, weight). With the error's value v and the operator A, it is
    exp(−i v weight A) for an offset, and the same with a random angle of variance v weight for a
    noise."""

    axis: float | None  #: the azimuth of the ions' basis on the equator, or None for that of σz
    terms: tuple[tuple[int, int, float], ...]


@dataclass(frozen=True)
class Evolution:
    errors: tuple[Error, ...]
    operators: tuple[tuple[float, ...], ...]  #: their diagonals, of length D
    steps: tuple[Step, ...]
    sequences: tuple[tuple[int, ...], ...]  #: of steps
    #: For each, the sequences of its preparation from |1…1>, its process and its measurement.
    configurations: tuple[tuple[int, int, int], ...]

    def select(self, mask: np.ndarray) -> "Evolution":
        """That of some of the configurations."""
        return replace(self, configurations=tuple(compress(self.configurations, mask)))

    def without_process(self) -> "Evolution":
        """That of the same configurations around the identity."""
        nothing = len(self.sequences)
        around = tuple((prepare, nothing, measure) for prepare, _, measure in self.configurations)
        return replace(self, sequences=(*self.sequences, ()), configurations=around)

    def to_json(self) -> str:
        errors = [error if error.measured else error[:-1] for error in self.errors]
        return json.dumps(vars(self) | {"errors": errors}, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "Evolution":
        """Raises ValueError or TypeError if the text is anything else."""
        try:
            data = json.loads(text)
            errors = tuple(
                Error(str(name), kind, _number(scale), str(unit), _number(expected), any(measured))
                for name, kind, scale, unit, expected, *measured in data["errors"]
            )
            operators = tuple(tuple(map(_number, row)) for row in data["operators"])
            steps = tuple(
                Step(
                    None if axis is None else _number(axis),
                    tuple(
                        (_index(e, errors, INTENDED), _index(a, operators), _number(weight))
                        for e, a, weight in terms
                    ),
                )
                for axis, terms in data["steps"]
            )
            sequences = tuple(tuple(_index(s, steps) for s in row) for row in data["sequences"])
            configurations = tuple(
                (_index(a, sequences), _index(b, sequences), _index(c, sequences))
                for a, b, c in data["configurations"]
            )
        except KeyError as error:
            raise ValueError(f"it lacks the key {error}") from None
        if any(error.kind not in KINDS or error.scale <= 0 for error in errors):
            raise ValueError("an error has an unknown kind, or a scale that is not positive")
        if any(error.kind != OFFSET and error.expected < 0 for error in errors):
            raise ValueError("a noise is expected to be negative")
        if np.array(operators).ndim != 2:
            raise ValueError("it has no operators")
        evolution = cls(errors, operators, steps, sequences, configurations)
        if evolution.too_large:
            raise ValueError(
                f"it is beyond the limits of {MAX_ERRORS} errors, {MAX_OPERATORS} operators and "
                f"{MAX_STEPS} steps"
            )
        return evolution

    @property
    def too_large(self) -> bool:
        played = sum(map(len, self.sequences))
        return (
            len(self.errors) > MAX_ERRORS
            or len(self.operators) > MAX_OPERATORS
            or max(played, len(self.steps)) > MAX_STEPS
        )


def _number(value: Any) -> float:
    if not isinstance(value, int | float) or not abs(value) < _LARGEST:
        raise ValueError(f"{value!r:.40} is not a number below {_LARGEST:.0e}")
    return value


def _index(value: Any, table: tuple[Any, ...], lowest: int = 0) -> int:
    if not isinstance(value, int) or not lowest <= value < len(table):
        raise ValueError(f"the index {value!r:.40} points at nothing")
    return value
