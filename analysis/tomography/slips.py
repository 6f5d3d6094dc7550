"""The usual slips behind a poor fidelity. One that fits is named, and never applied."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from analysis.channels.language import parse_process, steps_chi
from analysis.channels.metrics import process_fidelity
from analysis.channels.pauli import pauli_labels
from analysis.channels.targets import Target
from analysis.data.counts import Counts
from analysis.data.design import Design
from analysis.mle.likelihood import maximize_likelihood

#: Above this fidelity nothing is tried.
_GOOD = 0.98
#: A slip fits if it leaves a third of the infidelity, or gains this much and reaches `_FAIR`.
_GAIN, _FAIR = 0.25, 0.7
#: Slips that come this close to the best one cannot be told from it.
_ALIKE = 0.01


def slip_notices(chi: np.ndarray | None, target: Target, counts: Counts | None) -> list[str]:
    """A notice if another reading of the target, or of the labels of `counts`, fits far better.

    :param chi: the fit of the data, or None to have `counts` fitted here.
    """
    if chi is None:
        if counts is None or not counts.design.complete:
            return []
        chi = _fit(counts.design, counts)
    fidelity = float(process_fidelity(chi, target.chi))
    if fidelity > _GOOD:
        return []
    trials = {slip: float(process_fidelity(chi, other)) for slip, other in _other_targets(target)}
    if counts:
        for slip, design in _other_designs(counts):
            trials[slip] = float(process_fidelity(_fit(design, counts), target.chi))
    best = max(trials.values(), default=0)
    if not (1 - best < (1 - fidelity) / 3 or best > max(fidelity + _GAIN, _FAIR)):
        return []
    fitting = [slip for slip, value in trials.items() if value > best - _ALIKE]
    return [
        f"The fidelity would be {best:.4f} if {'; or if '.join(fitting)}. "
        "Nothing was changed: check the conventions, and mend the counts or the target."
    ]


def _fit(design: Design, counts: Counts) -> np.ndarray:
    return maximize_likelihood(design, counts.counts[None]).chi[0]


def _other_targets(target: Target) -> Iterator[tuple[str, np.ndarray]]:
    qubits = len(target.chi).bit_length() // 2
    if qubits == 2:
        labels = pauli_labels(2)
        order = [labels.index(label[::-1]) for label in labels]
        yield "the target had its two qubits exchanged", target.chi[order][:, order]
    if target.text is None:
        return
    steps = parse_process(target.text)
    if any(step.bare for step in steps):
        in_degrees = parse_process(target.text, math.pi / 180)
        yield "the target's angles were degrees (write 5deg)", steps_chi(in_degrees, qubits)
    if any(step.name == "amplitude_damping" for step in steps):
        (flip,) = parse_process("x")
        mirrored = [
            part
            for step in steps
            for around in [[replace(flip, qubit=step.qubit)] * (step.name == "amplitude_damping")]
            for part in (*around, step, *around)
        ]
        yield (
            "the target were mirrored, with |1> decaying to |0> (x; amplitude_damping(p); x)",
            steps_chi(mirrored, qubits),
        )


def _other_designs(counts: Counts) -> Iterator[tuple[str, Design]]:
    states, effects, qubits = counts.design.states, counts.design.effects, counts.design.qubits
    names = counts.outcomes
    if sorted(reverse := [name[::-1] for name in names]) == list(names) != reverse:
        order = [names.index(name) for name in reverse]
        yield "the outcomes had their bits reversed", Design(states, effects[:, order], qubits)
    # Complex conjugation exchanges y+ with y-, and leaves x and z alone.
    for where, design in {
        "the states": Design(states.conj(), effects, qubits),
        "the measurements": Design(states, effects.conj(), qubits),
        "both states and measurements": Design(states.conj(), effects.conj(), qubits),
    }.items():
        yield f"Y had the other sign in {where}", design
