"""A run and its reference, as the fits take them, and what rules a reference out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike

from analysis.channels.language import parse_process
from analysis.data.conditions import differences
from analysis.data.counts import Counts, listing
from analysis.data.evolution import Evolution
from analysis.data.record import Record
from analysis.errors import InputError
from analysis.mle.checks import drift_p_value
from analysis.report.misfit import CERTAIN
from analysis.tomography.confusion import checked_confusion, objection, with_readout

_STALE_HOURS = 12
#: Calibration values with these words in their names change no gate.
_NO_GATES = ("threshold", "confusion", "cooling_rate", "cooling_background", "residual")


@dataclass(frozen=True, eq=False)
class Measured:
    """The configurations of a process, or those of its reference."""

    counts: Counts
    record: Record | None = None
    evolution: Evolution | None = None  #: of these configurations
    confusion: np.ndarray | None = None

    def select(self, mask: np.ndarray) -> "Measured":
        evolution = self.evolution and self.evolution.select(mask)
        return replace(self, counts=self.counts.select(mask), evolution=evolution)

    def taken(self) -> "Measured":
        """Without the configurations that have no shots."""
        counts = self.counts.measured()
        return replace(self.select(self.counts.shots > 0), counts=counts)

    def read_out(self) -> Counts:
        """The counts, in a design that is corrected for readout."""
        if self.confusion is None:
            return self.counts
        return replace(self.counts, design=with_readout(self.counts.design, self.confusion))


def run_and_reference(
    data: Record | Counts, other: Record | Counts | None, confusion: ArrayLike | None
) -> tuple[Measured, Measured | None, list[str]]:
    """The run, its reference and their notices. `other` replaces an interleaved reference."""
    whole, notices = _measured(data, confusion)
    run, reference = _parts(whole)
    if other is None:
        return run, reference, notices
    has_own = isinstance(other, Record) and other.confusion.size
    whole, more = _measured(other, confusion if has_own else run.confusion, checked=False)
    reference, _ = _parts(whole)
    _require_matching(reference, run)
    if run.evolution and _error_names(whole) == _error_names(run):
        reference = whole  # its own reference is more of the same
    elif run.evolution:
        reference = replace(reference, evolution=run.evolution.without_process())
    if run.confusion is None:
        reference = replace(reference, confusion=None)
    return run, reference, notices + [f"In the reference: {n}" for n in more if n not in notices]


def _error_names(measured: Measured) -> list[str]:
    return [error.name for error in measured.evolution.errors] if measured.evolution else []


def _measured(
    data: Record | Counts, given: ArrayLike | None, checked: bool = True
) -> tuple[Measured, list[str]]:
    """With the matrix `given`, or else the stored one. A `checked` one must be usable."""
    record = data if isinstance(data, Record) else None
    counts = data if isinstance(data, Counts) else Counts.from_record(data)
    notices, confusion, evolution = list(counts.notices), None, None
    if record:
        notices += record.settings.get("notices", [])
        if not record.valid.all():
            notices.append(f"{(~record.valid).sum()} of {len(record.valid)} shots were set aside.")
        if record.evolution and len(record.evolution.configurations) == len(record.labels):
            evolution = record.evolution
    stored = record.confusion if record and record.confusion.size else None
    if (matrix := stored if given is None else given) is not None:
        confusion = checked_confusion(matrix, len(counts.outcomes))
        if problem := objection(confusion, counts):
            if given is not None and checked:
                raise InputError(problem)
            notices.append(f"{problem} It is not used.")
            confusion = None
    return Measured(counts, record, evolution, confusion), notices


def _parts(whole: Measured) -> tuple[Measured, Measured | None]:
    """The configurations that play the process, and the others if they have shots."""
    if whole.record is None or (plays := whole.record.repeats > 0).all():
        return whole, None
    if not plays.any():
        raise InputError("The stored run is inconsistent: no configuration plays the process.")
    reference = whole.select(~plays)
    return whole.select(plays), reference if reference.counts.shots.any() else None


def _require_matching(reference: Measured, run: Measured) -> None:
    record, process = reference.record, reference.counts.target
    if record:
        process = record.process
        if record.kind != run.counts.kind or record.target[0, 0].real < 1 - 1e-9:
            raise InputError(
                f"The reference is a {record.experiment} run of {process}. "
                "Give a run of the identity by the same method."
            )
        if cause := record.settings.get("untrusted"):
            raise InputError(f"The reference's counts cannot be trusted. Take it again. {cause}")
    if not reference.counts.shots.any():
        raise InputError("The reference has no valid shots. Take it again.")
    if process and _plays_something(process):
        raise InputError(
            f"The reference played {process}, whose errors would pass for those of preparation and "
            "measurement. Take it with process=identity."
        )
    if record and run.record and (found := list(_differences(run.record, record))):
        raise InputError(
            f"The run and the reference differ in {'; and in '.join(found)}. So the reference's "
            "errors are not those of the run. Take both under the same conditions, or let the run "
            "play its own reference."
        )
    ours, theirs = run.counts.design, reference.counts.design
    if ours.qubits != theirs.qubits or not all(
        a.shape == b.shape and np.allclose(a, b, atol=1e-6)
        for a, b in ((ours.states, theirs.states), (ours.effects, theirs.effects))
    ):
        raise InputError(
            "The reference has other input states or measurements than the run, and so other "
            "errors. Measure the identity with the same method, settings and readout."
        )
    same_shots = not (record and run.record) or np.array_equal(record.counts, run.record.counts)
    if same_shots and np.array_equal(run.counts.counts, reference.counts.counts):
        raise InputError(
            "The reference has the very counts of the run, so the corrected fidelity would be 1 "
            "whatever they are. Take a separate run as the reference."
        )
    for name, played in (("reference", record), ("run", run.record)):
        if played and (drift := drift_p_value(played)) is not None and drift < CERTAIN:
            raise InputError(
                f"The outcome probabilities drifted during the {name} (p = {drift:.2g}), so the "
                "errors of the two differ. Let the run play its own reference."
            )


def _differences(run: Record, reference: Record) -> Iterator[str]:
    yield from differences(run, reference)
    ours, theirs = (record.settings.get("calibration") for record in (run, reference))
    if isinstance(ours, dict) and isinstance(theirs, dict) and run.ions == reference.ions:
        shared = (n for n in ours if n in theirs and not any(word in n for word in _NO_GATES))
        if changed := listing((n for n in shared if not np.array_equal(ours[n], theirs[n])), 5):
            yield f"calibration values ({changed})"
    hours = _hours_apart(run.settings.get("started"), reference.settings.get("started"))
    if hours > _STALE_HOURS and not run.simulated:
        yield f"time ({hours:.0f} hours, and the limit is {_STALE_HOURS})"


def _plays_something(process: str) -> bool:
    try:
        return any(step.name != "identity" for step in parse_process(process))
    except InputError:  # the name of a circuit
        return True


def _hours_apart(first: object, second: object) -> float:
    try:
        gap = datetime.fromisoformat(str(first)) - datetime.fromisoformat(str(second))
    except (TypeError, ValueError):
        return 0.0
    return abs(gap.total_seconds()) / 3600
