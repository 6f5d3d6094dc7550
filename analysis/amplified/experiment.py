"""The analysis of `gate_error`: counts in, the gate's error and warnings in words out."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from analysis.amplified.budget import Budget, spread
from analysis.amplified.checks import Checks, check
from analysis.amplified.estimate import Interval, estimate, spectral_infidelity
from analysis.amplified.fit import Fit, Problem, clear_gain, fit, without_noise
from analysis.amplified.gate import GateModel, lever, noisy_directions, own_rotation, turn
from analysis.amplified.result import Contrast, GateErrorResult
from analysis.amplified.spam import Side, distinct, spam_model
from analysis.channels.forms import from_transfer, to_transfer
from analysis.channels.language import process_chi
from analysis.channels.metrics import is_unitary
from analysis.channels.pauli import pauli_labels
from analysis.data.counts import Counts
from analysis.data.record import Record
from analysis.errors import InputError
from analysis.mle.checks import SIGNIFICANCE, drift_p_value, residuals

MAX_LENGTHS = 200
#: Distinct states, and distinct measurements.
MAX_SETTINGS = 36
_FEWEST_LENGTHS = 3
#: In a typical configuration. Below the first, long trains are often left out. Below the second,
#: the intervals miss.
FEW_SHOTS, _FEWEST_SHOTS = 25, 5
#: An infidelity, and the `stray` in radians, beyond which the counts are of something else.
_FAR_GATE, _FAR_SETTINGS = 0.3, 0.4
_POOR_ALIGNMENT = 0.02


def analyze_gate_error(data: Record | Counts, target: str | np.ndarray | None) -> GateErrorResult:
    """See `analysis.analyze`. The intervals take no resampling."""
    record = data if isinstance(data, Record) else None
    counts = (data if isinstance(data, Counts) else Counts.from_record(data)).measured()
    name, chi = _target(counts.target if target is None else target, record, counts)
    counts, fitted = _countable(counts, chi, pumped_to_bright=record is not None)
    notices = [*_run_notices(record), *counts.notices]
    problem, checks = fitted.linear.problem, check(fitted.linear)
    linear, model = fitted.linear, problem.gate
    inflation = checks.misfit.widening**2
    plain, lost = without_noise(fitted)
    # Fitted noise cannot be negative, so where there is none it would take from the rates.
    noisy = lost > inflation * clear_gain(model)
    quiet = None if noisy else plain
    gate, found = (quiet or linear).gate, estimate(linear, quiet, inflation)
    budget, labels = Budget(model, own_rotation(chi)), pauli_labels(counts.design.qubits)[1:]
    rotation = budget.rotation_error(gate)
    rotation_error = spread(budget.rotation_error, linear.gate, found, slice(model.angles))
    drift = drift_p_value(record) if record else None
    notices += _warnings(counts, fitted, checks, drift)
    # The fit counts only a part of any leakage, as decoherence.
    leaked = abs(checks.leakage) * (checks.leakage_p_value < SIGNIFICANCE)
    markovian: float | None = found.spectral_infidelity if quiet else None
    if plain and not quiet:
        markovian = max(spectral_infidelity(model.mean_gate(plain.gate), model.start), 0.0)
    objections = tuple(islice(_objections(counts, fitted, checks, name, found.infidelity), 1))
    if record is not None and not record.period:
        objections = ("The process played no pulse and took no time, so it has no error to show.",)
    if noisy and not objections:
        notices.append(
            "Long trains lose contrast faster than exponentially, which the fit puts down to noise "
            "from shot to shot. In a gate of several pulses such noise also tilts the axis, which "
            "only the intervals allow for. A fit without that noise, as in gate-set tomography, "
            + (f"reads a spectral {markovian:.2e}." if markovian else "does not converge.")
        )
    result = GateErrorResult(
        title=f"Gate error of {record.process if record else name}",
        notices=tuple(notices),
        record=record,
        counts=counts,
        target_name=name,
        chi=from_transfer(found.transfer),
        infidelity=found.infidelity,
        infidelity_interval=_raised(found.infidelity_interval, leaked),
        spectral_infidelity=found.spectral_infidelity,
        spectral_infidelity_interval=_raised(found.spectral_infidelity_interval, leaked),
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
        objections=objections,
    )
    return result if result.ok else result.without_numbers()


def _countable(counts: Counts, chi: np.ndarray, pumped_to_bright: bool) -> tuple[Counts, Fit]:
    """The fit, without any trains whose turns the shorter ones cannot count, if enough are left."""
    problem = problem_of(counts, chi, pumped_to_bright)
    fitted = fit(problem)
    if fitted.ambiguous is not None:
        notice = (
            f"The trains of {fitted.ambiguous} repetitions or more are left out, because the "
            "shorter ones do not fix the gate's angle well enough to count their turns. To use "
            "them, take more shots, or add lengths below that one."
        )
        shorter = replace(counts, notices=(*counts.notices, notice))
        with suppress(InputError):
            kept = shorter.select(problem.repeats < fitted.ambiguous)
            return _countable(kept, chi, pumped_to_bright)
    if check(fitted.linear).misfit.p_value < SIGNIFICANCE:
        fitted = min(fitted, fit(problem, creeping=True), key=lambda one: one.misfit)
    return counts, fitted


def _raised(interval: Interval, by: float) -> Interval:
    return interval[0], min(interval[1] + by, 1.0)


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
    if not _FEWEST_LENGTHS <= len(lengths) <= MAX_LENGTHS:
        raise InputError(
            f"The counts have {len(lengths)} different numbers of repeats. It takes "
            f"{_FEWEST_LENGTHS} to {MAX_LENGTHS} to tell the gate's error from that of preparation "
            "and measurement. For plain tomography of a table, keep the rows of one and leave the "
            "column out."
        )
    if max(len(distinct(side)[0]) for side in (design.states, design.effects)) > MAX_SETTINGS:
        raise InputError(f"The limit is {MAX_SETTINGS} different states, and as many measurements.")
    states, effects = spam_model(design, pumped_to_bright)
    # A PMT cannot see one antisymmetric combination of two ions, which the interval allows for.
    blind = design.effects.shape[1] < 2**design.qubits
    transfer = to_transfer(chi)
    if (
        _rank(states, transfer, repeats) < size
        or _rank(effects, transfer.T, repeats) < size - blind
    ):
        raise InputError(
            "The design is incomplete. Each qubit needs four independent input states, such as "
            "z+, z-, x+ and y+, and measurements along x, y and z."
        )
    longest = int(repeats.max())
    model = GateModel(transfer, noisy_directions(chi, longest), longest, lever(chi), echo)
    return Problem(model, states, effects, repeats, echoed, counts.counts)


def _rank(side: Side, transfer: np.ndarray, repeats: np.ndarray) -> int:
    """Of the states or the effects, with those that the trains themselves turn them into."""
    turned = [
        side.ideal[np.unique(side.which[repeats == n])] @ np.linalg.matrix_power(transfer, n).T
        for n in np.unique(repeats)
    ]
    vectors = np.concatenate([side.ideal, *turned]).reshape(-1, len(transfer))
    return int(np.linalg.matrix_rank(vectors, 1e-6))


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
    # At a length with few settings, an ideal gate may give no signal at all.
    shown = (trains.echoed == echoed) & (norms > 1e-6)
    return Contrast(*(column[shown] for column in columns))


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
            f"of {abs(checks.leakage):.1g} a gate would cause. The fit counts a part of that as "
            "decoherence, and the intervals reach higher by all of it."
        )
    if drift is not None and drift < SIGNIFICANCE:
        yield (
            f"The outcome probabilities drifted during the run (p = {drift:.2g}). The result is an "
            "average, in which the drift appears as noise from shot to shot. Calibrate again, or "
            "take shorter runs."
        )
    if fitted.least_misalignment > _POOR_ALIGNMENT and not checks.misfit.gross:
        yield (
            "States and measurements are misaligned by "
            f"{fitted.linear.problem.misalignment:.2f} rad rms, which leaves the tilt of the "
            "gate's axis poorly known and the infidelity's interval wide. A detuning does that, "
            "and so do wrong pulse lengths. Calibrate again."
        )
