"""The analysis of `gate_error`: counts in, the gate's error and warnings in words out."""

from collections.abc import Iterator

import numpy as np

from analysis.amplified.budget import Budget, spread
from analysis.amplified.checks import Checks, check
from analysis.amplified.estimate import estimate, spectral_infidelity
from analysis.amplified.fit import Fit, Problem, clear_gain, fit, without_noise
from analysis.amplified.gate import GateModel, lever, noisy_directions, own_rotation, turn
from analysis.amplified.result import Contrast, GateErrorResult
from analysis.amplified.spam import distinct, spam_model
from analysis.channels.forms import from_transfer, to_transfer
from analysis.channels.language import process_chi
from analysis.channels.metrics import is_unitary
from analysis.channels.pauli import pauli_labels
from analysis.data.counts import Counts
from analysis.data.record import Record
from analysis.errors import InputError
from analysis.mle.checks import SIGNIFICANCE, drift_p_value, residuals

MAX_LENGTHS = 100
#: Distinct states, and distinct measurements.
MAX_SETTINGS = 36
#: χ² this many times its expected value leaves nothing of the result.
_HOPELESS_MISFIT = 3.0
FEW_SHOTS = 25
_POOR_GATE, _POOR_ALIGNMENT = 0.3, 0.02


def analyze_gate_error(data: Record | Counts, target: str | np.ndarray | None) -> GateErrorResult:
    """See `analysis.analyze`. The intervals take no resampling."""
    record = data if isinstance(data, Record) else None
    counts = (data if isinstance(data, Counts) else Counts.from_record(data)).measured()
    notices = [*_run_notices(record), *counts.notices]
    if target is None and record is None and counts.target is None:
        notices.append("No target was given (--target), so the error is that from the identity.")
    name, chi = _target(counts.target if target is None else target, record, counts)
    problem = problem_of(counts, chi, pumped_to_bright=record is not None)

    fitted = fit(problem)
    checks = check(fitted.linear)
    if checks.p_value < SIGNIFICANCE:
        fitted = min(fitted, fit(problem, creeping=True), key=lambda one: one.misfit)
        checks = check(fitted.linear)
    linear, model = fitted.linear, problem.gate
    misfits = checks.p_value < SIGNIFICANCE
    inflation = max(checks.misfit, 1) if misfits else 1
    plain, lost = without_noise(fitted)
    # Fitted noise cannot be negative, so where there is none it would take from the rates.
    noisy = lost > inflation * clear_gain(model)
    quiet = None if noisy else plain
    gate, found = (quiet or linear).gate, estimate(linear, quiet, inflation)
    budget, labels = Budget(model, own_rotation(chi)), pauli_labels(counts.design.qubits)[1:]
    rotation = budget.rotation_error(gate)
    rotation_error = spread(budget.rotation_error, linear.gate, found, slice(model.angles))
    drift = drift_p_value(record) if record else None
    notices += _warnings(counts, fitted, checks, drift, found.infidelity)
    markovian: float | None = found.spectral_infidelity if quiet else None
    if plain and not quiet:
        markovian = max(spectral_infidelity(model.mean_gate(plain.gate), model.start), 0.0)
    if noisy:
        notices.append(
            "Long trains lose contrast faster than exponentially, which the fit puts down to noise "
            "from shot to shot. In a gate of several pulses such noise also tilts the axis, which "
            "only the intervals allow for. A fit without that noise, as in gate-set tomography, "
            + (f"reads a spectral {markovian:.2e}." if markovian else "does not converge.")
        )
    return GateErrorResult(
        title=f"Gate error of {record.process if record else name}",
        notices=tuple(notices),
        record=record,
        counts=counts,
        target_name=name,
        chi=from_transfer(found.transfer),
        infidelity=found.infidelity,
        infidelity_interval=found.infidelity_interval,
        spectral_infidelity=found.spectral_infidelity,
        spectral_infidelity_interval=found.spectral_infidelity_interval,
        markovian_spectral_infidelity=markovian,
        budget=budget.shares(gate, found),
        budget_error=budget.errors(linear.gate, found),
        rotation=dict(zip(labels, rotation.tolist(), strict=True)),
        rotation_error=dict(zip(labels, rotation_error.tolist(), strict=True)),
        angle_noise=float(np.sqrt(np.trace(model.noise(gate)))),
        angle_creep=float(np.linalg.norm(model.creep(gate))),
        misalignment=linear.problem.misalignment,
        contrast=_contrast(problem, linear.probabilities, echoed=False),
        echo_contrast=_contrast(problem, linear.probabilities, echoed=True),
        probabilities=linear.probabilities,
        checks=checks,
        drift_p_value=drift,
        converged=fitted.converged,
        trusted=not (misfits and checks.misfit > _HOPELESS_MISFIT),
    )


def _target(
    target: str | np.ndarray | None, record: Record | None, counts: Counts
) -> tuple[str, np.ndarray]:
    if target is None and record is not None:
        name, chi = record.process, record.target
    elif target is None or isinstance(target, str):
        name = "identity" if target is None else target
        chi = process_chi(name, counts.design.qubits)
    else:
        name, chi = "the given χ", np.asarray(target)
    if chi.shape != (4**counts.design.qubits,) * 2 or not is_unitary(chi):
        raise InputError(
            f"Repetition measures the error of a unitary gate, and {name} is none on these "
            "qubits. Give the gate that was meant, such as rx(pi/2)."
        )
    return name, chi


def problem_of(counts: Counts, chi: np.ndarray, pumped_to_bright: bool) -> Problem:
    """What there is to fit. Raises `InputError` if the design cannot show a gate's error."""
    design, repeats = counts.design, counts.repeats
    size = 4**design.qubits
    if repeats is None or design.states.shape[-1] != 2**design.qubits:
        raise InputError(
            "The analysis of repeated gates takes SQPT's settings, without ancillas, and the "
            "number of repeats of each."
        )
    echo, echoed = _echo(counts)
    lengths = np.unique(repeats[~echoed])
    if not 3 <= len(lengths) <= MAX_LENGTHS:
        raise InputError(
            f"The counts have {len(lengths)} different numbers of repeats. It takes 3 to "
            f"{MAX_LENGTHS} to tell the gate's error from that of preparation and measurement. "
            "For plain tomography of a table, keep the rows of one and leave the column out."
        )
    if max(len(distinct(side)[0]) for side in (design.states, design.effects)) > MAX_SETTINGS:
        raise InputError(f"The limit is {MAX_SETTINGS} different states, and as many measurements.")
    states, effects = spam_model(design, pumped_to_bright)
    # A PMT cannot see one antisymmetric combination of two ions, which the interval allows for.
    blind = design.effects.shape[1] < 2**design.qubits
    ranks = [
        np.linalg.matrix_rank(side.ideal.reshape(-1, size), 1e-6) for side in (states, effects)
    ]
    if ranks[0] < size or ranks[1] < size - blind:
        raise InputError(
            "The design is incomplete. Each qubit needs four independent input states, such as "
            "z+, z-, x+ and y+, and measurements along x, y and z."
        )
    longest = int(repeats.max())
    model = GateModel(to_transfer(chi), noisy_directions(chi, longest), longest, lever(chi), echo)
    return Problem(model, states, effects, repeats, echoed, counts.counts)


def _echo(counts: Counts) -> tuple[np.ndarray | None, np.ndarray]:
    """Its transfer matrix, and the configurations that have it."""
    if counts.echoes is None or not counts.echoes.any():
        return None, np.zeros(len(counts.labels), bool)
    echoed = np.hypot(*counts.echoes.T) > 0
    axes = counts.echoes[echoed]
    if counts.design.qubits > 1 or np.ptp(axes, axis=0).max() > 1e-4:
        raise InputError("Echoes are for one qubit, and must all be about the same axis.")
    return turn(np.pi * np.append(axes[0], 0)), echoed


def _contrast(problem: Problem, probabilities: np.ndarray, echoed: bool) -> Contrast:
    """The least-squares factor between what is seen and an ideal gate's signal, at each length."""
    zero = np.zeros(len(problem.precision))
    mixed = problem.spam(zero)[1][..., 0] / len(problem.gate.start) ** 0.25
    signal = problem.probabilities(zero) - mixed
    trains, which = problem.trains
    shots = problem.shots[:, 0]
    norms = np.maximum(np.bincount(which, shots * (signal**2).sum(axis=1)), 1e-9)

    def projected(seen: np.ndarray) -> np.ndarray:
        return np.bincount(which, shots * ((seen - mixed) * signal).sum(axis=1)) / norms

    chances = np.clip(probabilities, 0, 1)
    variances = (chances * signal**2).sum(axis=1) - (chances * signal).sum(axis=1) ** 2
    errors = np.sqrt(np.bincount(which, shots * np.maximum(variances, 0))) / norms
    columns = (
        trains.lengths,
        projected(problem.counts / problem.shots),
        errors,
        projected(probabilities),
    )
    return Contrast(*(column[trains.echoed == echoed] for column in columns))


def _run_notices(record: Record | None) -> Iterator[str]:
    if record is not None:
        yield from record.settings.get("notices", [])
        if not record.valid.all():
            yield f"{(~record.valid).sum()} of {len(record.valid)} shots were set aside."


def _warnings(
    counts: Counts, fitted: Fit, checks: Checks, drift: float | None, infidelity: float
) -> Iterator[str]:
    linear = fitted.linear
    if not fitted.converged:
        yield "The fit did not converge. The gate is physical, but may not be the most likely."
    if checks.p_value < SIGNIFICANCE:
        deviations = residuals(counts.counts, np.clip(linear.probabilities, 0, 1))
        row, column = np.unravel_index(np.abs(deviations).argmax(), deviations.shape)
        yield (
            f"No single gate explains all trains (p = {checks.p_value:.2g}). The worst is outcome "
            f"{counts.outcomes[column]} of {counts.labels[row]}, off by "
            f"{deviations[row, column]:+.1f}σ. The intervals are {np.sqrt(checks.misfit):.1f} "
            "times wider for it, and may still miss. Check the target. Then look for drift, "
            "leakage, or a gate that changes along a train, as by heating; shorter trains help."
        )
    if checks.leakage_p_value < SIGNIFICANCE:
        yield (
            f"Long trains read more often {'1 (bright)' if checks.leakage > 0 else '0 (dark)'} in "
            f"every basis (p = {checks.leakage_p_value:.2g}), as leakage out of the qubit levels "
            f"of {abs(checks.leakage):.1g} a gate or more would cause. The fit takes leakage for "
            "decoherence, and counts only a part of it in the infidelity."
        )
    if drift is not None and drift < SIGNIFICANCE:
        yield (
            f"The outcome probabilities drifted during the run (p = {drift:.2g}). The result is an "
            "average, in which the drift appears as noise from shot to shot. Calibrate again, or "
            "take shorter runs."
        )
    if fitted.ambiguous is not None:
        yield (
            f"The shorter trains do not fix the gate's angle well enough to count the turns of "
            f"{fitted.ambiguous} repetitions, so the result may be off by more than its interval. "
            "Take more shots, or add lengths below that one."
        )
    if np.median(counts.shots) < FEW_SHOTS:
        yield (
            f"Most configurations have fewer than {FEW_SHOTS} shots. The fit may then miscount the "
            "turns of a long train, and the intervals may miss."
        )
    if infidelity > _POOR_GATE:
        yield "The gate is far from its target. Check the target, and the calibration."
    if fitted.least_misalignment > _POOR_ALIGNMENT:
        yield (
            f"States and measurements are misaligned by {linear.problem.misalignment:.2f} rad rms, "
            "so the tilt of the gate's axis is poorly known, and with it the infidelity. A "
            "detuning does that, and so do wrong pulse lengths. Calibrate again."
        )
