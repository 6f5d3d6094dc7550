"""The analysis of `gate_error`: counts in, the gate's error and warnings in words out."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from analysis.amplified.budget import Budget, spread
from analysis.amplified.checks import Checks, check
from analysis.amplified.estimate import estimate, inverse, spectral_infidelity
from analysis.amplified.fit import Fit, Linear, Problem, clear_gain, without_noise
from analysis.amplified.result import Contrast, GateErrorResult
from analysis.amplified.selection import POOR_ALIGNMENT, explained
from analysis.amplified.spam import spam_errors
from analysis.amplified.transfer import resting
from analysis.channels.forms import from_transfer
from analysis.channels.language import process_chi
from analysis.channels.metrics import is_unitary
from analysis.channels.pauli import pauli_labels
from analysis.data.counts import Counts
from analysis.data.record import Record
from analysis.errors import InputError
from analysis.mle.checks import SIGNIFICANCE, drift_p_value, residuals

#: In a typical configuration. Below the first, long trains are often left out. Below the second,
#: the intervals miss.
FEW_SHOTS, _FEWEST_SHOTS = 25, 5
#: An infidelity, and the `stray` in radians, beyond which the counts are of something else.
_FAR_GATE, _FAR_SETTINGS = 0.3, 0.4


def analyze_gate_error(data: Record | Counts, target: str | np.ndarray | None) -> GateErrorResult:
    """See `analysis.analyze`. The intervals take no resampling."""
    record = data if isinstance(data, Record) else None
    counts = (data if isinstance(data, Counts) else Counts.from_record(data)).measured()
    name, chi = _target(counts.target if target is None else target, record, counts)
    counts, fitted = explained(counts, chi, pumped_to_bright=record is not None)
    notices = [*_run_notices(record), *counts.notices]
    problem, checks = fitted.linear.problem, check(fitted.linear)
    linear, model = fitted.linear, problem.gate
    inflation = checks.misfit.widening**2
    plain, noises, simpler = _demanded(fitted, inflation)
    gate, found = (simpler or linear).gate, estimate(linear, simpler, inflation)
    budget, labels = Budget(model), pauli_labels(counts.design.qubits)[1:]
    rotation = budget.rotation_error(gate)
    rotation_error = spread(budget.rotation_error, linear.gate, found, slice(model.angles))
    drift = drift_p_value(record) if record else None
    notices += _warnings(counts, fitted, checks, drift)
    markovian: float | None = None if noises else found.spectral_infidelity
    if plain and noises:
        markovian = max(spectral_infidelity(model.mean_gate(plain.gate), model.start), 0.0)
    objections = tuple(islice(_objections(counts, fitted, checks, name, found.infidelity), 1))
    if record is not None and not record.period:
        objections = ("The process played no pulse and took no time, so it has no error to show.",)
    bounded = model.errors.complete(model.design)
    if not bounded and not objections:
        notices.append(
            "The infidelity is a lower bound. These trains do not amplify every error of the gate, "
            "so noise that tilts its axis would go unseen. Those of iontomo's gate_error do, and "
            "iontomo export writes them."
        )
    if noises and not objections:
        notices.append(
            "Long trains lose contrast faster than exponentially, which the fit puts down to slow "
            f"noise{', some of which changes within a train' * (noises > 1)}. A fit without "
            "that noise, as in gate-set tomography, "
            + (f"reads a spectral {markovian:.2e}." if markovian else "does not converge.")
        )
    still = resting(model.start)
    spam, spam_error = _spam(linear, counts, record is not None, inflation)
    result = GateErrorResult(
        title=f"Gate error of {record.process if record else name}",
        notices=tuple(notices),
        record=record,
        counts=counts,
        target_name=name,
        chi=from_transfer(found.transfer),
        infidelity=found.infidelity,
        infidelity_interval=found.infidelity_interval
        if bounded
        else (found.infidelity_interval[0], 1.0),
        lower_bound=not bounded,
        spectral_infidelity=found.spectral_infidelity,
        spectral_infidelity_interval=found.spectral_infidelity_interval,
        markovian_spectral_infidelity=markovian,
        budget=budget.shares(gate, found),
        budget_error=budget.errors(linear.gate, found),
        rotation=dict(zip(labels, rotation.tolist(), strict=True)),
        rotation_error=dict(zip(labels, rotation_error.tolist(), strict=True)),
        angle_noise=float(np.sqrt(np.trace(still @ model.noise(gate).sum(axis=0)).clip(0))),
        correlated_noise=float(np.einsum("cii->", model.noise(gate)[1:]) / 4) * (noises > 1),
        angle_creep=float(np.linalg.norm(still @ model.creep(gate))),
        misalignment=linear.problem.misalignment,
        spam=spam,
        spam_error=spam_error,
        contrast=_contrast(problem, linear.probabilities),
        probabilities=linear.probabilities,
        checks=checks,
        drift_p_value=drift,
        converged=fitted.converged,
        objections=objections,
    )
    return result if result.ok else result.without_numbers()


def _demanded(fitted: Fit, inflation: float) -> tuple[Linear | None, int, Linear | None]:
    """The fit with no noise; how many of its parts the counts demand; their fit, unless it is all.

    Fitted noise cannot be negative, so where there is none it would take from the rates.
    """
    model = fitted.linear.problem.gate
    plain, lost = without_noise(fitted)
    if lost <= inflation * clear_gain(model):
        return plain, 0, plain
    if len(model.times) > 1:
        static, lost = without_noise(fitted, 1)
        if lost <= inflation * clear_gain(model, 1):
            return plain, 1, static
    return plain, len(model.times), None


def _spam(
    linear: Linear, counts: Counts, pumped_to_bright: bool, inflation: float
) -> tuple[dict[str, float], dict[str, float]]:
    """The errors of preparation and of readout, and their 1σ. A table starts from |0…0>."""
    problem, level = linear.problem, -int(pumped_to_bright)
    pumped, own = (
        int(counts.design.states[:, level, level].real.argmax()),
        slice(problem.size, None),
    )
    errors = partial(spam_errors, problem.states, problem.effects, pumped)
    point = linear.parameters[own]
    found = errors(point)
    slopes = np.array([errors(moved) - found for moved in point + 1e-6 * np.eye(len(point))]) / 1e-6
    # The prior picks the frame, so this is the scatter in that frame.
    response = linear.rows[:, own] @ inverse(linear.information[own, own]) @ slopes
    variances = inflation * (response**2).sum(axis=0)
    values, spreads = (
        dict(zip(("preparation", "readout"), each.tolist(), strict=True))
        for each in (found.clip(0), np.sqrt(variances))
    )
    return values, spreads


def _target(
    target: str | np.ndarray | None, record: Record | None, counts: Counts
) -> tuple[str, np.ndarray]:
    if target is None and record is not None:
        name, chi = record.process, record.target
    elif target is None:
        raise InputError(
            "These counts are of a repeated gate, and do not say which. Give the gate that was "
            "meant with --target (in Python, target=), such as rx(pi/2), or identity for an idle "
            "gate."
        )
    elif isinstance(target, str):
        name, chi = target, process_chi(target, counts.design.qubits)
    else:
        name, chi = "the given χ", np.asarray(target)
    if chi.shape != (4**counts.design.qubits,) * 2 or not is_unitary(chi):
        raise InputError(
            f"Repetition measures the error of a unitary gate, and {name} is none on these "
            "qubits. Give the gate that was meant, such as rx(pi/2)."
        )
    return name, chi


def _contrast(problem: Problem, probabilities: np.ndarray) -> Contrast:
    """The least-squares factor between what is seen and an ideal gate's signal, in each train."""
    zero = np.zeros(len(problem.precision))
    mixed = problem.spam(zero)[1][..., 0] / len(problem.gate.start) ** 0.25
    signal = problem.probabilities(zero) - mixed
    plan, which = problem.plan
    shots = problem.shots[:, 0]
    norms = np.maximum(np.bincount(which, shots * (signal**2).sum(axis=1)), 1e-9)

    def projected(seen: np.ndarray) -> np.ndarray:
        return np.bincount(which, shots * ((seen - mixed) * signal).sum(axis=1)) / norms

    chances = np.clip(probabilities, 0, 1)
    variances = (chances * signal**2).sum(axis=1) - (chances * signal).sum(axis=1) ** 2
    errors = np.sqrt(np.bincount(which, shots * np.maximum(variances, 0))) / norms
    # In a train with few settings, an ideal gate may give no signal at all.
    shown = norms > 1e-6
    columns = projected(problem.counts / problem.shots), errors, projected(probabilities)
    return Contrast(plan.trains.select(shown), *(column[shown] for column in columns))


def _run_notices(record: Record | None) -> Iterator[str]:
    if record is not None:
        yield from record.settings.get("notices", [])
        if not record.valid.all():
            yield f"{(~record.valid).sum()} of {len(record.valid)} shots were set aside."


def _objections(
    counts: Counts, fitted: Fit, checks: Checks, target: str, infidelity: float
) -> Iterator[str]:
    """Why there is no result. Each may be the cause of those that follow it."""
    if np.median(counts.shots) < _FEWEST_SHOTS:
        yield (
            f"Most configurations have fewer than {_FEWEST_SHOTS} shots, which is too few for an "
            "interval. Take more."
        )
    if fitted.ambiguous is not None:
        yield (
            "The shorter trains do not fix the gate's angle well enough to count the turns of "
            f"{fitted.ambiguous} repetitions. Take more shots, or add lengths below that one."
        )
    if checks.misfit.gross:
        yield (
            f"{_misfit(counts, fitted, checks)} Check the target and the settings. Then look for "
            "drift, leakage, or a gate that changes along a train, as by heating. Shorter trains "
            "help."
        )
    if checks.stray > _FAR_SETTINGS:
        yield (
            f"The states and measurements are {checks.stray:.1f} rad rms from what they should be. "
            + (
                "They are about opposite, so check whether the outcomes 0 and 1 are swapped."
                if checks.stray > np.pi / 2
                else "Check their labels, the detection and the calibration."
            )
        )
    if infidelity > _FAR_GATE:
        yield (
            f"The gate that was played is far from {target}, so its error is not one of a good "
            "gate repeated. Check the target and the calibration. Tomography shows what it does."
        )
    if not fitted.converged:
        yield "The fit did not converge. Check the target, and try shorter trains."


def _misfit(counts: Counts, fitted: Fit, checks: Checks) -> str:
    deviations = residuals(counts.counts, np.clip(fitted.linear.probabilities, 0, 1))
    row, column = np.unravel_index(np.abs(deviations).argmax(), deviations.shape)
    return (
        f"No single gate explains all trains (p = {checks.misfit.p_value:.2g}). The worst is "
        f"outcome {counts.outcomes[column]} of {counts.labels[row]}, off by "
        f"{deviations[row, column]:+.1f}σ."
    )


def _warnings(counts: Counts, fitted: Fit, checks: Checks, drift: float | None) -> Iterator[str]:
    """What the intervals allow for."""
    if checks.misfit.widening > 1 and not checks.misfit.gross:
        yield (
            f"{_misfit(counts, fitted, checks)} The misfit is small, and the intervals are "
            f"{checks.misfit.widening:.1f} times wider for it."
        )
    if checks.leakage_p_value < SIGNIFICANCE:
        yield (
            f"Long trains read more often {'1 (bright)' if checks.leakage > 0 else '0 (dark)'} in "
            f"every basis (p = {checks.leakage_p_value:.2g}), as leakage out of the qubit levels "
            f"of {abs(checks.leakage):.1g} a gate would cause. The infidelity includes it."
        )
    if drift is not None and drift < SIGNIFICANCE:
        yield (
            f"The outcome probabilities drifted during the run (p = {drift:.2g}). The result is an "
            "average, in which the drift appears as noise from shot to shot. Calibrate again, or "
            "take shorter runs."
        )
    if fitted.least_misalignment > POOR_ALIGNMENT and not checks.misfit.gross:
        yield (
            "States and measurements are misaligned by "
            f"{fitted.linear.problem.misalignment:.2f} rad rms, which the fit and its intervals "
            "allow for. A detuning does that, and so do wrong pulse lengths. Calibrate again."
        )
