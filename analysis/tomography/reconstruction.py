"""The analysis of a tomography run: raw χ, corrected χ, and what speaks against them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from analysis.channels.forms import to_transfer
from analysis.channels.language import process_chi
from analysis.data.counts import Counts, is_positive, listing, require_complete
from analysis.data.record import Record
from analysis.errors import InputError
from analysis.mle.checks import SIGNIFICANCE, drift_p_value, residuals
from analysis.tomography.correction import Uncorrectable
from analysis.tomography.estimate import Estimate, estimate
from analysis.tomography.measured import run_and_reference
from analysis.tomography.reference import against_reference, require_usable
from analysis.tomography.result import READOUT, SPAM, TomographyResult

#: Errors of the ancillas fit no process of the system. Unless a model takes them out, they leave a
#: misfit of about 0.08 in a good trap, and only one beyond this size is gross.
_ANCILLAS_MISFIT = 0.2


def analyze_tomography(
    data: Record | Counts,
    target: str | np.ndarray | None,
    resamples: int,
    reference: Record | Counts | None,
    confusion: ArrayLike | None,
    seed: int,
) -> TomographyResult:
    """See `analysis.analyze`, which checks the arguments that every analysis shares."""
    run, baseline, notices = run_and_reference(data, reference, confusion)
    record, counts, rng = run.record, _usable(run.counts), np.random.default_rng(seed)
    name, aim = _target(target, record, counts.design.qubits)
    raw, corrected, model, doubts = estimate(counts, aim, resamples, rng), None, None, []
    corrections = [READOUT] * (run.confusion is not None)
    if baseline:
        try:
            require_usable(baseline)
            corrected, model = against_reference(run, baseline, aim, resamples, rng)
            corrections.append(SPAM)
        except Uncorrectable as error:
            corrections, doubts = [], [str(error)]
    elif corrections:
        corrected = estimate(run.taken().read_out(), aim, resamples, rng)
    drift = drift_p_value(record) if record else None
    fit, ancillas = corrected or raw, counts.design.states.shape[-1] > 2**counts.design.qubits
    expected = ancillas and model is None and fit.misfit.size < _ANCILLAS_MISFIT
    doubts = doubts or list(_doubts(counts, fit, fit.misfit.gross and not expected))
    notices += [*counts.notices, *([] if doubts else _remarks(fit, drift, aim is None))]
    if SPAM in corrections and not model:
        notices.append(
            "As a table or a file of format 1, the run does not say how its gates respond to "
            "errors. So half of the reference's error is put before the process, and half after."
        )
    if model and not doubts and model.misfit.widening > 1:
        notices.append(
            f"The error model fits the reference poorly (p = {model.p_value:.2g}), so the "
            f"corrected error bars are at least {model.misfit.widening:.1f} times wider."
        )
    return TomographyResult(
        title=f"{counts.method} of {record.process}" if record else f"{counts.method} counts",
        notices=tuple(dict.fromkeys(notices)),
        record=record,
        counts=counts,
        target=aim,
        target_name=name,
        raw=raw,
        adjusted=corrected,
        corrections=tuple(corrections),
        drift_p_value=drift,
        error_model=model,
        reference_shots=int(baseline.counts.shots.sum()) if baseline else 0,
        objections=tuple(doubts),
    )


def _usable(planned: Counts) -> Counts:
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
) -> tuple[str | None, np.ndarray | None]:
    if isinstance(target, str):
        return target, process_chi(target, qubits)
    if target is not None:
        name, chi = "the given χ", np.asarray(target)
    elif record is not None:
        name, chi = record.process, record.target
    else:
        return None, None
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


def _doubts(counts: Counts, fit: Estimate, gross: bool) -> Iterator[str]:
    if gross:
        deviations = residuals(counts.counts, fit.probabilities)
        row, column = np.unravel_index(np.abs(deviations).argmax(), deviations.shape)
        yield (
            f"No single process explains these counts (p = {fit.p_value:.2g}). The worst is "
            f"outcome {counts.outcomes[column]} of {counts.labels[row]}, off by "
            f"{deviations[row, column]:+.1f}σ. Look for errors of labelling, for drift, or for "
            "errors of preparation and readout that no identity reference has shown."
        )
    elif not fit.converged:
        yield "The fit did not converge, so χ may not be the most likely process."


def _remarks(fit: Estimate, drift: float | None, aimless: bool) -> Iterator[str]:
    if aimless:
        yield "No target was given, so there is no fidelity. Name one with --target."
    if fit.unconverged_resamples:
        yield (
            f"{fit.unconverged_resamples} of the refits behind the error bars did not converge. "
            "They are included as they stood."
        )
    if fit.misfit.widening > 1:
        yield (
            f"The counts deviate a little from every single process (p = {fit.p_value:.2g}), so "
            f"the error bars are {fit.misfit.widening:.1f} times wider than projection noise."
        )
    if drift is not None and drift < SIGNIFICANCE:
        yield (
            f"The outcome probabilities drifted during the run (p = {drift:.2g}), so χ is the "
            "process's mean over that time."
        )
