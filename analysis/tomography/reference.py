"""The correction by a reference run: which one applies, and what speaks against the reference."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from analysis.channels.language import parse_process
from analysis.data.counts import Counts, listing, require_complete
from analysis.data.record import Record
from analysis.errors import InputError
from analysis.mle.checks import SIGNIFICANCE, drift_p_value
from analysis.mle.estimate import Estimate, estimate
from analysis.mle.likelihood import Fits, maximize_likelihood
from analysis.mle.uncertainty import Resampler
from analysis.tomography.corrections import reference_blur, with_readout, with_reference
from analysis.tomography.error_model import Apparatus, ErrorModel, fit_errors
from analysis.tomography.propagation import Overwhelmed

_WORST_REFERENCE = 0.6
_STALE_HOURS = 12
_HALVES = (
    "The correction therefore puts half of the reference's error before the process and half "
    "after it, which can leave a few percent uncorrected."
)


@dataclass(frozen=True, eq=False)
class Measured:
    """A run, its configurations that have shots, and the confusion matrix that applies to it."""

    data: Record | Counts
    counts: Counts
    confusion: np.ndarray | None

    def read_out(self) -> Counts:
        """The counts, in a design that is corrected for readout."""
        if self.confusion is None:
            return self.counts
        return replace(self.counts, design=with_readout(self.counts.design, self.confusion))

    def apparatus(self) -> Apparatus | None:
        if not isinstance(self.data, Record) or self.data.evolution is None:
            return None
        apparatus = Apparatus(self.data, self.data.evolution, self.confusion)
        return apparatus if apparatus.describes_its_run() else None


def require_matching(reference: Record | Counts, data: Record | Counts) -> None:
    if isinstance(reference, Record):
        if reference.kind != "tomography" or reference.target[0, 0].real < 1 - 1e-9:
            raise InputError(
                f"The reference is a {reference.experiment} run of {reference.process}. "
                "Give a tomography run of the identity."
            )
        if isinstance(data, Record) and reference.simulated != data.simulated:
            raise InputError("A simulated run and a measured one cannot correct each other.")
        if reference.settings.get("untrusted"):
            causes = " ".join(reference.settings.get("notices", []))
            raise InputError(f"The reference's counts cannot be trusted. Take it again. {causes}")
    ours, theirs = (d.design if isinstance(d, Counts) else d for d in (data, reference))
    if ours.qubits != theirs.qubits or not all(
        a.shape == b.shape and np.allclose(a, b, atol=1e-6)
        for a, b in ((ours.states, theirs.states), (ours.effects, theirs.effects))
    ):
        raise InputError(
            "The reference has other input states or measurements than the run, and so other "
            "errors. Measure the identity with the same method, settings and readout."
        )


def against_reference(
    run: Measured, reference: Measured, target: np.ndarray, resamples: int, rng: np.random.Generator
) -> tuple[Estimate, ErrorModel | None, list[str]]:
    """The corrected estimate, the model behind it if there is one, and notices."""
    baseline = reference.read_out()
    fit = maximize_likelihood(baseline.design, baseline.counts[None])
    if (fidelity := fit.chi[0, 0, 0].real) < _WORST_REFERENCE:
        raise InputError(
            f"The reference has a fidelity of only {fidelity:.2f} to the identity; a "
            f"correction needs {_WORST_REFERENCE}. Check that it is a run of the identity."
        )
    # Readout errors that are fitted without a matrix must not come on top of the run's.
    alike = replace(run, confusion=None) if reference.confusion is None else run
    ours, theirs, model, notices = alike.apparatus(), reference.apparatus(), None, []
    if ours and theirs and [e.name for e in ours.errors] == [e.name for e in theirs.errors]:
        model = fit_errors(theirs, theirs.record.tally())
        try:
            design, nuisance = model.design(ours, ours.record.tally())
        except Overwhelmed:
            model = None
            notices.append(
                "The process lasts so long that dephasing hides what it does to the system from "
                f"what it does to the ancillas. {_HALVES} Use sqpt, which has no ancillas."
            )
    elif isinstance(run.data, Record) or isinstance(reference.data, Record):
        which = "The reference" if ours else "The run"
        notices.append(
            f"{which} does not store how its gates respond to errors, as in a file of format 1 or "
            f"a table. {_HALVES}"
        )
    if model is None:
        result = _by_halves(run.read_out(), baseline, fit, target, resamples, rng)
    else:
        result = estimate(run.counts, target, resamples, rng, design=design, nuisance=nuisance)
        result = replace(result, converged=result.converged and model.converged)
        if model.p_value < SIGNIFICANCE:
            notices.append(
                f"The error model does not fit the reference (p = {model.p_value:.2g}): the "
                "apparatus has an error that the model lacks, so the corrected values may be off "
                "by more than their error bars. Calibrate, and take both runs again."
            )
    return result, model, [*notices, *_doubts(run, reference, model is not None)]


def _by_halves(
    counts: Counts,
    reference: Counts,
    fit: Fits,
    target: np.ndarray,
    resamples: int,
    rng: np.random.Generator,
) -> Estimate:
    """The estimate with the reference's χ in the design and its noise in the error bars."""
    errors = fit.chi[0]
    design = with_reference(counts.design, errors)
    require_complete(design, "The reference erases these, so it cannot correct the run.")
    resampler, blur = Resampler(reference.design, reference.shots, rng), None
    if resamples:
        refits = resampler.bootstrap(errors, resamples).chi
        blur = reference_blur(counts.design, errors, refits, rng)
    result = estimate(counts, target, resamples, rng, blur, design)
    return replace(
        result,
        converged=result.converged and bool(fit.converged[0]),
        unconverged_resamples=result.unconverged_resamples + resampler.unconverged,
    )


def _doubts(run: Measured, reference: Measured, modelled: bool) -> Iterator[str]:
    """Whatever may make the reference's errors differ from those of the run's own gates."""
    data = reference.data
    process = data.process if isinstance(data, Record) else data.target
    if process and not _plays_nothing(process):
        consequence = (
            "The model allows for its dephasing, but takes its other errors"
            if modelled
            else "The correction takes its errors, such as the dephasing of a wait,"
        )
        yield (
            f"The reference played {process}, not the plain identity. {consequence} for those of "
            "preparation and measurement, and may then read too high. Take process=identity."
        )
    if np.array_equal(run.counts.counts, reference.counts.counts):
        yield (
            "The reference has the very counts of the run, so the corrected fidelity is near 1 "
            "whatever they are. Take a separate run as the reference."
        )
    if not isinstance(data, Record):
        return
    for notice in reference.counts.notices:
        yield f"In the reference: {notice}"
    own = run.data.settings if isinstance(run.data, Record) else {}
    for notice in data.settings.get("notices", []):
        if notice not in own.get("notices", []):
            yield f"In the reference: {notice}"
    if (drift := drift_p_value(data)) is not None and drift < SIGNIFICANCE:
        yield (
            f"The outcome probabilities drifted during the reference (p = {drift:.2g}), so its "
            "errors may not be those of the run."
        )
    ours, theirs = own.get("calibration"), data.settings.get("calibration")
    if isinstance(ours, dict) and isinstance(theirs, dict):
        shared = (name for name in ours if name in theirs)
        if changed := listing((n for n in shared if not np.array_equal(ours[n], theirs[n])), 5):
            yield (
                f"The reference was taken with other calibration values ({changed}), so its errors "
                "may not be those of the run. Take both with one calibration."
            )
    if (hours := _hours_apart(own.get("started"), data.settings.get("started"))) > _STALE_HOURS:
        yield f"The reference was taken {hours:.0f} hours from the run, and errors change."


def _plays_nothing(process: str) -> bool:
    try:
        return all(step.name == "identity" for step in parse_process(process))
    except InputError:  # the name of a circuit
        return False


def _hours_apart(first: object, second: object) -> float:
    try:
        gap = datetime.fromisoformat(str(first)) - datetime.fromisoformat(str(second))
    except (TypeError, ValueError):
        return 0.0
    return abs(gap.total_seconds()) / 3600
