"""The analysis of a tomography run: raw χ, corrected χ, and warnings in words."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from analysis.channels.forms import to_transfer
from analysis.channels.language import process_chi
from analysis.data.counts import Counts, is_positive, listing, require_complete
from analysis.data.record import Record
from analysis.errors import InputError
from analysis.mle.checks import SIGNIFICANCE, drift_p_value, residuals
from analysis.mle.estimate import Estimate, estimate
from analysis.tomography.corrections import reviewed_confusion
from analysis.tomography.reference import Measured, against_reference, require_matching
from analysis.tomography.result import TomographyResult

_FEW_SHOTS = 10
#: A raw fidelity below this is poor: with up to two ions, and with more.
_POOR = 0.9, 0.75


def analyze_tomography(
    data: Record | Counts,
    target: str | np.ndarray | None,
    resamples: int,
    reference: Record | Counts | None,
    confusion: ArrayLike | None,
    seed: int,
) -> TomographyResult:
    """See `analysis.analyze`, which checks the arguments that every analysis shares."""
    record = data if isinstance(data, Record) else None
    counts, rng = _usable_counts(data), np.random.default_rng(seed)
    name, target_chi = _target(target, record, counts.design.qubits)
    notices = [*_run_notices(record), *counts.notices]
    if target is None and record is None:
        notices.append("No target was given (--target), so the fidelity is that to the identity.")

    run, doubts = _measured(data, counts, confusion)
    notices += doubts
    corrections = [] if run.confusion is None else ["readout"]
    if reference is not None:
        baseline, more = _reference(reference, run, confusion)
        notices += [f"In the reference: {notice}" for notice in more if notice not in doubts]
        corrections.append("preparation and measurement")

    raw, corrected, model = estimate(counts, target_chi, resamples, rng), None, None
    if reference is not None:
        corrected, model, doubts = against_reference(run, baseline, target_chi, resamples, rng)
        notices += doubts
    elif corrections:
        corrected = estimate(run.read_out(), target_chi, resamples, rng)
    drift = drift_p_value(record) if record else None
    notices += _warnings(counts, raw, corrected, drift)
    if record and reference is None and raw.fidelity < _POOR[record.ions > 2]:
        notices.append(
            f"The raw fidelity of {raw.fidelity:.2f} includes the errors of preparation and "
            "measurement (SPAM): pumping, readout and the method's own gates. To tell them from "
            "the process's, give a run of the identity as --reference, or use gate_error."
        )
    return TomographyResult(
        title=f"{counts.method} of {record.process}" if record else f"{counts.method} counts",
        notices=tuple(notices),
        record=record,
        counts=counts,
        target=target_chi,
        target_name=name,
        raw=raw,
        corrected=corrected,
        corrections=tuple(corrections),
        drift_p_value=drift,
        error_model=model,
    )


def _usable_counts(data: Record | Counts) -> Counts:
    planned = data if isinstance(data, Counts) else Counts.from_record(data)
    counts = planned.measured()
    empty = listing(np.array(planned.labels)[planned.shots == 0])
    remedy = f"There are no shots of {empty}: measure them." if empty else "Add configurations."
    require_complete(counts.design, remedy)
    impossible = (counts.design.response[..., 0] < 1e-12) & (counts.counts > 0)
    if impossible.any():
        label = counts.labels[impossible.any(axis=1).argmax()]
        raise InputError(f"Configuration {label} has counts of an outcome that no process gives.")
    return counts


def _target(
    target: str | np.ndarray | None, record: Record | None, qubits: int
) -> tuple[str, np.ndarray]:
    if isinstance(target, str):
        return target, process_chi(target, qubits)
    if target is not None:
        name, chi = "the given χ", np.asarray(target)
    elif record is not None:
        name, chi = record.process, record.target
    else:
        return "identity", process_chi("identity", qubits)
    size = 4**qubits
    if not (
        chi.shape == (size, size)
        and chi.dtype.kind in "iufc"
        and is_positive(chi)
        and np.allclose(to_transfer(chi)[0], np.eye(size)[0], atol=1e-6)
    ):
        raise InputError(
            f"The target must be a process such as 'rx(pi/2)', or a positive, trace-preserving "
            f"{size} × {size} χ with trace 1."
        )
    return name, chi.astype(complex)


def _measured(
    data: Record | Counts, counts: Counts, given: ArrayLike | None
) -> tuple[Measured, list[str]]:
    """The run with the confusion matrix given, or else its own, unless its counts rule that out."""
    if given is None and isinstance(data, Record) and data.confusion.size:
        given = data.confusion
    if given is None:
        return Measured(data, counts, None), []
    confusion, notices = reviewed_confusion(given, counts)
    return Measured(data, counts, confusion), notices


def _reference(
    reference: Record | Counts, run: Measured, given: ArrayLike | None
) -> tuple[Measured, list[str]]:
    """The reference, corrected for readout if the run is."""
    require_matching(reference, run.data)
    try:
        counts = _usable_counts(reference)
    except InputError as error:
        raise InputError(f"In the reference: {error}") from None
    if run.confusion is None:
        return Measured(reference, counts, None), []
    has_own = isinstance(reference, Record) and reference.confusion.size
    return _measured(reference, counts, given if has_own else run.confusion)


def _run_notices(record: Record | None) -> Iterator[str]:
    if record is not None:
        yield from record.settings.get("notices", [])
        if not record.valid.all():
            yield f"{(~record.valid).sum()} of {len(record.valid)} shots were set aside."


def _warnings(
    counts: Counts, raw: Estimate, corrected: Estimate | None, drift: float | None
) -> Iterator[str]:
    for name, result in (("fit", raw), ("corrected fit", corrected)):
        if result is None:
            continue
        if not result.converged:
            yield f"The {name} did not converge. χ is physical, but may not be the most likely."
        if result.unconverged_resamples:
            yield (
                f"{result.unconverged_resamples} of the refits behind the error bars of the {name} "
                "did not converge. They are included as they stood."
            )
    if raw.p_value < SIGNIFICANCE and corrected and corrected.p_value >= SIGNIFICANCE:
        yield (
            f"Without the corrections no single process explains these counts (p = "
            f"{raw.p_value:.2g}), and with them one does. Quote the corrected values."
        )
    elif raw.p_value < SIGNIFICANCE:
        deviations = residuals(counts.counts, counts.design.probabilities(raw.chi))
        row, column = np.unravel_index(np.abs(deviations).argmax(), deviations.shape)
        yield (
            f"No single process explains these counts (p = {raw.p_value:.2g}). The worst is "
            f"outcome {counts.outcomes[column]} of {counts.labels[row]}, off by "
            f"{deviations[row, column]:+.1f}σ. Look for errors of preparation, readout or "
            "labelling, or for drift; the error bars cover projection noise only."
        )
    # Only resamples can tell how much misfit the noise of a reference explains.
    elif corrected and len(corrected.resamples) and corrected.p_value < SIGNIFICANCE:
        yield (
            f"The corrections do not fit this run (p = {corrected.p_value:.2g}): in some respect "
            "it has less error than they assume. The errors depend on the process, or have "
            "changed, so the corrected values may be off by more than their error bars."
        )
    if drift is not None and drift < SIGNIFICANCE:
        yield (
            f"The outcome probabilities drifted during the run (p = {drift:.2g}), so χ is an "
            "average over changing conditions. Calibrate again, or take shorter runs."
        )
    if counts.shots.min() < _FEW_SHOTS:
        yield (
            f"Some configurations have fewer than {_FEW_SHOTS} shots. Expect a noisy χ and a "
            "fidelity that is too low."
        )
