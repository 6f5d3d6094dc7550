"""gate_error from the experiment file to the result, on the simulated trap."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from analysis import Counts, InputError, analyze
from analysis.amplified.selection import problem_of
from iontomo import protocols
from iontomo.standalone.pilot import pilot
from iontomo.standalone.runner import Request, simulate
from tests.redraw import redraw
from tests.support import exact_run

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_traps_dephasing_is_read_through_far_larger_errors_of_preparation():
    trap = {"t2": "2e-3", "pumping_error": "0.03"}
    record, exact = exact_run("gate_error", "ideal", trap, process="rx(pi/2)", longest=200)
    result = analyze(redraw(record, exact / exact.sum(axis=1, keepdims=True), 2000, 0))
    low, high = result.infidelity_interval
    # Coherence falls by exp(−t/T2), which is a phase flip with the chance t / 2 T2.
    assert low < result.period / (2 * 2e-3) < high < 2 * low
    assert result.budget["dephasing"] > 0.8 * result.infidelity
    # Earlier releases played and stored trains of nothing.
    assert "no pulse" in analyze(replace(result.record, period=0.0)).causes[0]


@pytest.mark.parametrize("bench", ["bench_b", "bench_c"])
def test_one_ion_and_a_pmt_are_enough(bench):
    arguments = {"process": "rx(pi/2)", "longest": 30, "shots": 40, "readout": "pmt"}
    device_db = EXAMPLES / bench / "device_db.py"
    request = Request("gate_error", arguments, "nominal", {"rabi_scale": "1.02"}, 1)
    result = simulate(replace(request, device_db=device_db)).analyze()
    assert result.rotation["X"] == pytest.approx(0.0285, abs=4 * result.rotation_error["X"])
    assert result.rotation_error["X"] < 0.006 and result.p_value > 0.001


def test_drift_is_flagged():
    arguments = {"process": "x", "longest": 12, "shots": 60}
    result = simulate(
        Request("gate_error", arguments, "ideal", {"rabi_drift": "1e-3"}, 1)
    ).analyze()
    assert any("drifted" in notice for notice in result.notices)


@pytest.mark.parametrize(
    ("process", "longest"), [("rx(pi/2)", 3000), ("wait(1e-3)", 20), ("ms(pi/2, 0)", 48)]
)
def test_the_lengths_grow_gently_to_what_coherence_and_the_crate_allow(process, longest):
    protocol = protocols.gate_error(process)
    lengths = sorted({c.repeats for c in protocol.configurations if c.parts == 1})
    assert lengths[:2] == [0, 1] and lengths[-1] == longest
    assert all(b <= 6 * a for a, b in pairwise(lengths[1:]))
    assert protocol.shots(1000).mean() == pytest.approx(1000, rel=0.01)


@pytest.mark.parametrize("bench", [None, "bench_b", "bench_c"])
@pytest.mark.parametrize("process", ["rx(pi/2)", "h", "rx(1); rz(0.7)"])
def test_every_joint_is_exact_on_an_ideal_trap(process, bench):
    """Two of the benches have no SYNC, and one has a double pass and no addressed beam."""
    arguments = {"process": process, "longest": 24, "readout": "pmt"}
    device_db = bench and EXAMPLES / bench / "device_db.py"
    method, record = pilot(Request("gate_error", arguments, "ideal", device_db=device_db))
    ideal = problem_of(Counts.from_record(record), record.target, True)
    expected = ideal.probabilities(np.zeros(len(ideal.precision)))
    assert record.joints[:, 1].any() and record.joints[:, 0].max() > 5
    assert method.before_readout == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("process", "bench"),
    [("identity", None), ("rx(0); wait(0)", None), ("z", EXAMPLES / "bench_b" / "device_db.py")],
)
def test_a_process_that_plays_nothing_is_refused(process, bench):
    arguments = {"process": process, "longest": 4, "shots": 1}
    with pytest.raises(InputError, match=r"plays no pulse.*wait\(1e-5\)"):
        simulate(Request("gate_error", arguments, device_db=bench))


@pytest.mark.parametrize("arguments", [{}, {"process": "wait(1e-5)"}])
def test_the_default_process_and_an_idle_gate_take_time(arguments):
    run = simulate(Request("gate_error", arguments | {"longest": 4, "shots": 1}))
    assert run.analyze().period > 1e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("phase_damping(0.1)",), "not unitary"), *((("x", n), "longest is") for n in (3, -1, 8.5))],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        protocols.gate_error(*arguments)
