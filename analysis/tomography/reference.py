"""The correction by a reference: which one applies, and whether it holds."""

import math
from dataclasses import dataclass, replace

import numpy as np

from analysis.channels.metrics import is_unitary
from analysis.mle.likelihood import linear_inversion
from analysis.tomography.correction import Uncorrectable
from analysis.tomography.error_model import Apparatus, ErrorModel, fit_errors
from analysis.tomography.estimate import Estimate, estimate
from analysis.tomography.halves import ancillas_share, by_halves
from analysis.tomography.measured import Measured

#: The least fidelity of a reference, and its noise in units of 1/√shots.
_WORST_REFERENCE, _NOISE = 0.6, 5.0
#: The priors of an uncalibrated trap are used if they lower the cost of the fit by this much.
_EVIDENCE = 8.0
#: From this gain on, a detuning of so many hertz withholds the result.
_PROOF, _MOST_DETUNING = 14.0, 3e3
#: The same with ancillas. Further off the line, the model's account of an MS gate is too rough.
_MOST_MS_DETUNING = 300.0
_CALIBRATE = "Run calibrate, and then this run again."


@dataclass(frozen=True, eq=False)
class Modelled:
    """The errors that were fitted to a reference, and the run that they act on."""

    model: ErrorModel
    run: Apparatus


def require_usable(reference: Measured) -> None:
    counts = reference.taken().read_out()
    fidelity = linear_inversion(counts.design, counts.counts)[0, 0].real
    noise = _NOISE / math.sqrt(counts.shots.sum())
    if reference.counts.shots.all() and fidelity + noise < _WORST_REFERENCE:
        raise Uncorrectable(
            f"The identity reference has a fidelity of only {max(fidelity, 0):.2f}, and a "
            f"correction needs {_WORST_REFERENCE}. The method's own gates or the readout do not "
            f"work. {_CALIBRATE}"
        )


def modelled(run: Measured, reference: Measured) -> Modelled | None:
    """None if the run does not say how its gates respond to errors."""
    if not (run.record and run.evolution and reference.evolution):
        return None
    readout = run.record.readout
    # Readout errors that are fitted without a matrix must not come on top of the run's.
    if reference.confusion is None:
        run = replace(run, confusion=None)
    ours, theirs = (
        Apparatus(part.counts.design, readout, part.evolution, part.confusion)
        for part in (run.taken(), reference.taken())
        if part.evolution
    )
    if not (ours.describes_its_run() and theirs.describes_its_run()):
        return None
    counts = reference.taken().counts.counts
    model = fit_errors(theirs, counts)
    # Short pulses still work kilohertz off the line, which lies too far out for the fit to find.
    if ours.ions == ours.ideal.qubits:
        other = fit_errors(theirs.uncalibrated(), counts)
        detuning = abs(other.value("detuning"))
        if other.cost < model.cost - _PROOF and detuning > _MOST_DETUNING:
            raise _off_the_line(detuning)
        if other.cost < model.cost - _EVIDENCE:
            model, ours = other, ours.uncalibrated()
    elif (detuning := abs(model.value("detuning"))) > _MOST_MS_DETUNING:
        raise _off_the_line(detuning)
    if model.misfit.gross:
        raise Uncorrectable(
            f"No known error of the apparatus explains the identity reference (p = "
            f"{model.p_value:.2g}), so nothing tells its errors from the process's. {_CALIBRATE}"
        )
    return Modelled(model, ours)


def _off_the_line(detuning: float) -> Uncorrectable:
    return Uncorrectable(
        f"The identity reference shows a laser that is roughly {detuning / 1e3:.1f} kHz off the "
        f"line, which is too far to correct for. {_CALIBRATE}"
    )


def against_reference(
    run: Measured,
    reference: Measured,
    target: np.ndarray | None,
    resamples: int,
    rng: np.random.Generator,
) -> tuple[Estimate, ErrorModel | None]:
    """The corrected estimate, and the model behind it if there is one. Or `Uncorrectable`."""
    counts = run.taken().read_out()
    if found := modelled(run, reference):
        model = found.model
        design, nuisance = model.design(found.run, counts.counts)
        result = estimate(counts, target, resamples, rng, design, nuisance, model.misfit.widening)
        result = replace(result, converged=result.converged and model.converged)
        # The model does not know that a damping pumps an ion back which lay outside the qubit.
        pumps = run.record is not None and not is_unitary(run.record.target)
        return _extended(result, 0, pumps * model.value("pumping error")), model
    baseline = reference.taken().read_out()
    result = estimate(counts, target, resamples, rng, *by_halves(counts, baseline))
    return _extended(result, *ancillas_share(counts, baseline, result.chi, target)), None


def _extended(result: Estimate, below: float, above: float) -> Estimate:
    """With room in the interval for what the correction cannot know."""
    if result.fidelity_interval is None:
        return result
    low, high = result.fidelity_interval
    return replace(result, fidelity_interval=(max(low - below, 0.0), min(high + above, 1.0)))
