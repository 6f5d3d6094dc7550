"""What there is to fit in some counts, and which of their trains one gate explains."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from analysis.amplified.checks import check
from analysis.amplified.fit import Fit, Problem, fit
from analysis.amplified.gate import GateModel
from analysis.amplified.germs import FEWEST_STEPS, Errors
from analysis.amplified.spam import Side, distinct, spam_model
from analysis.amplified.trains import NO_PULSE, Trains
from analysis.data.counts import Counts
from analysis.errors import InputError
from analysis.report.misfit import SIGNIFICANT, Misfit

MAX_LENGTHS = 200
#: Distinct states, and distinct measurements.
MAX_SETTINGS = 36
_FEWEST_LENGTHS = 3
#: A misfit among so few plain lengths is not one of long trains, unless joints undo it in others.
_SHORT_LENGTHS = 5
#: The correlation times of the noise in units of the longest part, and the shortest in gates.
_TIMES, _SHORTEST_TIME = (5.0, 0.5), 10
#: The values of `GateModel.saturation` from which a creep is sought, and the χ² that it must gain.
_SATURATIONS, _SATURATION_GAIN = (10.0, 60.0), 7.0
#: Trains are left out below this p-value, in so many rounds at most for each number of qubits.
_MISFITTING, _ROUNDS = 1e-3, {1: 12, 2: 3}
#: Of the states and measurements, in radians rms.
POOR_ALIGNMENT = 0.02

Posing = Callable[[Counts], Problem]


def trains_of(counts: Counts) -> Trains:
    """Those of each configuration."""
    size = len(counts.labels)
    axes = np.zeros((size, 2)) if counts.echoes is None else counts.echoes
    degrees = np.degrees(np.arctan2(axes[:, 1], axes[:, 0])).round() % 360
    pulses = np.where(axes.any(axis=1), degrees, NO_PULSE)
    parts, shifts = (1 + axes.any(axis=1), 0 * pulses) if counts.joints is None else counts.joints.T
    return Trains.of(np.column_stack([np.asarray(counts.repeats), parts, shifts % 360, pulses]))


def problem_of(
    counts: Counts, chi: np.ndarray, pumped_to_bright: bool, lone: bool = True
) -> Problem:
    """What there is to fit. Raises `InputError` if the design cannot show a gate's error.

    With `lone`, the gate counts as one pulse if it could be, and its joints have no pulses.
    """
    design = counts.design
    if counts.repeats is None or design.states.shape[-1] != 2**design.qubits:
        raise InputError(
            "The analysis of repeated gates takes SQPT's settings, without ancillas, and the "
            "number of repeats of each."
        )
    trains = trains_of(counts)
    plain, kinds = ~trains.jointed, Trains.of(np.unique(trains.rows, axis=0))
    lengths = np.unique(trains.lengths[plain])
    if not _FEWEST_LENGTHS <= len(lengths) <= MAX_LENGTHS:
        raise InputError(
            f"The counts have {len(lengths)} different numbers of repeats. It takes "
            f"{_FEWEST_LENGTHS} to {MAX_LENGTHS} to tell the gate's error from that of preparation "
            "and measurement. For plain tomography of a table, keep the rows of one and leave the "
            "column out."
        )
    if kinds.jointed.sum() > MAX_LENGTHS:
        raise InputError(f"The limit is {MAX_LENGTHS} different trains with joints.")
    if max(len(distinct(side)[0]) for side in (design.states, design.effects)) > MAX_SETTINGS:
        raise InputError(f"The limit is {MAX_SETTINGS} different states, and as many measurements.")
    states, effects = spam_model(design, pumped_to_bright)
    errors = Errors(chi)
    # A PMT cannot see one antisymmetric combination of two ions, which the interval allows for.
    blind = design.effects.shape[1] < 2**design.qubits
    size, repeats = len(errors.target), trains.lengths * plain
    if (
        _rank(states, errors.target, repeats) < size
        or _rank(effects, errors.target.T, repeats) < size - blind
    ):
        raise InputError(
            "The design is incomplete. Each qubit needs four independent input states, such as "
            "z+, z-, x+ and y+, and measurements along x, y and z."
        )
    many = kinds.parts >= FEWEST_STEPS
    if lone and errors.equatorial and many.any() and not (many & kinds.pulsed).any():
        errors = Errors(chi, lone=True)
    # Only trains that undo slow noise often can tell how slow it is.
    part = kinds.germs[many & kinds.sparse, 0].max(initial=0)
    times = [t * part for t in _TIMES if _SHORTEST_TIME <= t * part < kinds.lengths.max() / 2]
    model = GateModel(errors, kinds, (np.inf, *times))
    return Problem(model, states, effects, trains, counts.counts)


def _rank(side: Side, transfer: np.ndarray, repeats: np.ndarray) -> int:
    """Of the states or the effects, with those that the trains themselves turn them into."""
    turned = [
        side.ideal[np.unique(side.which[repeats == n])] @ np.linalg.matrix_power(transfer, n).T
        for n in np.unique(repeats)
    ]
    vectors = np.concatenate([side.ideal, *turned]).reshape(-1, len(transfer))
    return int(np.linalg.matrix_rank(vectors, 1e-6))


def explained(counts: Counts, chi: np.ndarray, pumped_to_bright: bool) -> tuple[Counts, Fit]:
    """`_fitting`. A gate is not one pulse if all settings would have to turn for it."""
    pose = partial(problem_of, chi=chi, pumped_to_bright=pumped_to_bright)
    found = _fitting(counts, pose)
    problem = found[1].linear.problem
    if problem.gate.errors.lone and found[1].least_misalignment > POOR_ALIGNMENT:
        other = _fitting(counts, partial(pose, lone=False))
        if other[1].linear.problem.misalignment < problem.misalignment / 2:
            return other
    return found


def _fitting(counts: Counts, pose: Posing) -> tuple[Counts, Fit]:
    """The counts less any long trains that the fit cannot use, with a notice, and their fit."""
    counts, fitted = _countable(counts, pose)
    if _misfit(fitted).p_value >= SIGNIFICANT:
        return counts, fitted
    problem = pose(counts)
    trials = [fitted, *(_creeping(problem, s) for s in (problem.gate.saturation, *_SATURATIONS))]
    fitted = min(trials, key=lambda one: one.misfit + _SATURATION_GAIN * _saturates(one))
    if _misfit(fitted).p_value >= _MISFITTING:
        return counts, fitted
    kept, better = counts, fitted
    with suppress(InputError):
        for _ in range(_ROUNDS[counts.design.qubits]):
            if not (worst := _worst(better)).any():
                break
            problem = pose(kept.select(~worst))
            kept, trials = kept.select(~worst), [fit(problem)]
            if _saturates(fitted) and _misfit(trials[0]).p_value < SIGNIFICANT:
                trials.append(_creeping(problem, fitted.linear.problem.gate.saturation))
            better = min(trials, key=lambda one: one.misfit + _SATURATION_GAIN * _saturates(one))
            if _misfit(better).p_value >= SIGNIFICANT:
                break
    left = _misfit(better)
    if left.p_value < _MISFITTING and left.size > _misfit(fitted).size / 2:
        return counts, fitted
    gone = ~(trains_of(counts).rows[:, None] == better.linear.problem.gate.design.rows).all(2).any(
        1
    )
    notice = (
        f"No single gate explains the long trains (p = {_misfit(fitted).p_value:.1g}), so "
        f"{gone.sum()} configurations of {np.asarray(counts.repeats)[gone].min()} repetitions or "
        "more are left out, and the values are those of the trains that fit. Look for drift, or "
        "for a gate that changes along a train."
    )
    return replace(kept, notices=(*kept.notices, notice)), replace(better, ambiguous=None)


def _countable(counts: Counts, pose: Posing) -> tuple[Counts, Fit]:
    """The fit, without any trains whose turns the shorter ones cannot count, if enough are left."""
    problem = pose(counts)
    fitted, trains = fit(problem), problem.trains
    if fitted.ambiguous is not None:
        notice = (
            f"The plain trains of {fitted.ambiguous} repetitions or more are left out, because the "
            "shorter ones do not fix the gate's angle well enough to count their turns. To use "
            "them, take more shots, or add lengths below that one."
        )
        shorter = replace(counts, notices=(*counts.notices, notice))
        with suppress(InputError):
            kept = shorter.select(trains.jointed | (trains.lengths < fitted.ambiguous))
            return _countable(kept, pose)
    return counts, fitted


def _creeping(problem: Problem, saturation: float) -> Fit:
    """The turns were counted without the creep, which leaves only the first angle less certain."""
    model = replace(problem.gate, saturation=saturation)
    return replace(fit(replace(problem, gate=model), creeping=True), ambiguous=None)


def _saturates(fitted: Fit) -> bool:
    return fitted.linear.problem.gate.saturation > 1


def _misfit(fitted: Fit) -> Misfit:
    return check(fitted.linear).misfit


def _worst(fitted: Fit) -> np.ndarray:
    """The configurations of the long train that fits worst, and of the longer ones of its germ."""
    problem = fitted.linear.problem
    (plan, which), every = problem.plan, problem.trains
    trains, outcomes = plan.trains, problem.counts.shape[1]
    squares = (fitted.linear.residuals.reshape(-1, outcomes) ** 2).sum(axis=1)
    freedom = np.bincount(which) * (outcomes - 1)
    excess = (np.bincount(which, squares) - freedom) / np.sqrt(2 * freedom)
    undone = (trains.sparse & (trains.parts >= FEWEST_STEPS)).any()
    plain = np.unique(trains.lengths[~trains.jointed])
    short = plain[: _FEWEST_LENGTHS if undone else _SHORT_LENGTHS][-1]
    # The shortest train of each germ stays, or an error would go unamplified.
    shortest = np.unique(trains.germs, axis=0, return_index=True)[1]
    excess[shortest[~trains.sparse[shortest]]] = -np.inf
    excess[trains.lengths <= short] = -np.inf
    worst = int(excess.argmax())
    alike = (every.germs == trains.germs[worst]).all(axis=1)
    return alike & (every.lengths >= trains.lengths[worst]) & (excess[worst] > 1)
