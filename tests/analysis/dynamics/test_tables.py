"""Tables of scans from other labs, drawn from closed forms."""

import json

import numpy as np
import pytest

from analysis import Counts, Design
from analysis.dynamics import analyze_dynamics
from tests.analysis.dynamics.synthetic import dcrt, one_ion, projector, pull, says


def fitted(kind, waits, first, phases=0.0):
    """A Ramsey scan starts along x, and is read along the axis at `phases` from x."""
    if kind == "decay":
        start, read = [1, 0], np.tile([1, 0], (len(waits), 1))
    else:
        start = np.sqrt([0.5, 0.5])
        read = start * np.exp(1j * np.outer(phases + 0 * waits, [0, 1]))
    effects = np.array([[projector(ket), np.eye(2) - projector(ket)] for ket in read])
    design = Design(np.array([projector(start)] * len(waits)), effects, 1)
    hits = np.random.default_rng(0).binomial(500, first)
    counts = np.stack([hits, 500 - hits], 1)
    return analyze_dynamics(Counts(design, counts, waits=waits, kind=kind))


def test_a_decay_is_fitted_through_a_poor_readout():
    waits = np.tile(np.linspace(3e-4, 0, 15), 2)
    result = fitted("decay", waits, 0.04 + 0.9 * np.exp(-waits / 8e-5))
    assert abs(pull(result.t1, 8e-5)) < 3 and result.t1.error < 4e-6
    summary = json.loads(result.to_json())
    assert (summary["shots"], summary["configurations"], summary["simulated"]) == (15000, 30, None)
    assert result.ok and not result.notices and "15000 at 15 waits" in str(result)


@pytest.mark.parametrize("start", [0, 1, np.pi / 2, np.pi])
def test_a_plain_fringe_gives_t2_and_the_size_of_the_detuning(start):
    waits = np.linspace(0, 0.05, 60)
    fringe = 0.47 * np.exp(-waits / 0.02) * np.cos(2 * np.pi * 110 * waits + start)
    result = fitted("ramsey", waits, 0.5 + fringe)
    assert abs(pull(result.t2, 0.02)) < 3 and abs(pull(result.detuning, 110)) < 3
    assert says(result, "sign of the detuning")


def test_phases_give_the_sign_of_the_detuning():
    waits, phases = np.repeat(np.geomspace(1e-4, 0.05, 12), 3), np.tile([1.0, 3.0, 5.0], 12)
    fringe = 0.47 * np.exp(-waits / 0.02) * np.cos(phases - 2 * np.pi * 30 * waits)
    result = fitted("ramsey", waits, 0.5 - fringe, phases)
    assert abs(pull(result.t2, 0.02)) < 3 and abs(pull(result.detuning, -30)) < 3


def test_a_fringe_that_does_not_turn_gives_t2():
    waits = np.linspace(0, 0.05, 30)
    result = fitted("ramsey", waits, 0.5 - 0.47 * np.exp(-waits / 0.02))
    assert abs(pull(result.t2, 0.02)) < 3


@pytest.mark.parametrize("kind", ["dcrt", "scan"])
def test_the_counts_of_a_run_give_the_result_of_the_run(kind):
    waits = np.append(0, np.geomspace(2e-4, 0.1, 12))
    source = dcrt(waits, 0.05, 0.04) if kind == "dcrt" else one_ion(kind, waits, 0.05, 0.04)
    record = source.record()
    run, table = (analyze_dynamics(d, bootstrap=0) for d in (record, Counts.from_record(record)))
    assert table.record is None and table.summary() == run.summary() and run.summary()["t2"]
