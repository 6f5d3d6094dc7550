"""The correction by an error model, on the nominal trap. benchmarks/correction.py has the study."""

import json
from dataclasses import replace
from functools import reduce

import h5py
import numpy as np
import pytest

from analysis import InputError, analyze
from analysis.channels.metrics import process_fidelity
from benchmarks.true_channel import Setup, exact_populations
from iontomo import protocols
from iontomo.protocols.protocol import as_played
from tests.analysis.support import save
from tests.analysis.tomography.exact import run_of, simulated, truth, with_shots

SHOTS = 20_000


@pytest.mark.parametrize(
    ("method", "target", "added"),
    [
        ("dcqd", "rx(pi/2)", "identity"),
        ("dcqd", "phase_damping(0.6)", "identity"),
        ("dcqd", "x", "ry(0.35)"),
        ("dcqd", "x", "phase_damping(0.12)"),
        ("dcqd", "identity", "wait(0.0022)"),
        ("gm", "x", "identity"),
        ("gm", "x", "amplitude_damping(0.2)"),
    ],
)
def test_the_corrected_fidelity_is_the_simulators_own(method, target, added):
    process = f"{target}; {added}"
    result = analyze(run_of(process, method), target=target, bootstrap=0)
    assert result.fidelity < truth(method, process, target) - 0.01
    assert result.corrected.fidelity == pytest.approx(truth(method, process, target), abs=0.006)


@pytest.mark.parametrize("method", ["dcqd", "gm", "sqpt"])
def test_a_rabi_frequency_that_is_off_in_all_pulses_stays_in_the_process(method):
    off = {"rabi_scale": "1.05", "stark_scale": "1.05"}
    result = analyze(run_of("x", method, **off), bootstrap=0)
    assert truth(method, "x", **off) < 0.995
    # Counts in exact proportions lose nothing to noise, so χ's own fidelity is the one to compare.
    found = process_fidelity(result.corrected.chi, result.target)
    assert found == pytest.approx(truth(method, "x", **off), abs=0.006)


def test_sqpt_with_a_laser_that_is_kilohertz_off_is_withheld():
    result = analyze(run_of("rx(pi/2)", "sqpt", 200, laser_detuning="7000"), bootstrap=0)
    assert "kHz off the line" in result.causes[0]


@pytest.mark.parametrize(
    ("method", "shots", "detuning"),
    [("sqpt", 1050, "4000"), ("dcqd", 2400, "600"), ("dcqd", 2400, "-900"), ("gm", 14_000, "400")],
)
def test_the_default_shots_see_a_laser_too_far_off_to_correct_for(method, shots, detuning):
    shots = as_played(getattr(protocols, method)("x"), "camera").shots(shots)
    result = analyze(run_of("x", method, shots, laser_detuning=detuning), bootstrap=0)
    assert "kHz off the line" in result.causes[0]


def test_a_lesser_detuning_is_measured_and_corrected_for():
    shots = as_played(protocols.dcqd("x"), "camera").shots(2400)
    result = analyze(run_of("x", shots=shots, laser_detuning="200"), bootstrap=0)
    assert result.error_model.value("detuning") == pytest.approx(-200, abs=50)
    expected = truth("dcqd", "x", laser_detuning="200")
    assert result.corrected.fidelity == pytest.approx(expected, abs=0.006)


def test_the_reference_finds_an_ms_phase_that_is_off():
    result = analyze(run_of("h", ms_phase="0.3"), bootstrap=0)
    assert result.corrected.fidelity == pytest.approx(truth("dcqd", "h"), abs=0.006)


def test_a_good_gate_does_not_read_low():
    run, rng = simulated("sqpt", "u(1, 2)"), np.random.default_rng(0)
    fits = [analyze(with_shots(*run, 100, rng), bootstrap=0).corrected for _ in range(12)]
    gains = [fit.fidelity - process_fidelity(fit.chi, fit.target) for fit in fits]
    # The fit alone loses 0.03 at so few shots. The cut at 1 keeps a part of that lost.
    assert 0.01 < np.mean(gains) < 0.04
    assert all(fit.fidelity <= 1 for fit in fits)


def test_ions_that_pumping_leaves_outside_the_qubit_are_not_charged_to_the_process():
    result = analyze(run_of("y", pumping_error="0.01"), bootstrap=0)
    assert result.corrected.fidelity == pytest.approx(truth("dcqd", "y"), abs=0.004)
    pumping = result.summary()["error_model"]["errors"]["pumping error"]
    assert pumping["value"] == pytest.approx(0.01, rel=0.2)


def test_a_confusion_matrix_from_a_dimmer_moment_is_not_held_against_the_process():
    stale = reduce(np.kron, [np.array([[0.998, 0.012], [0.002, 0.988]])] * 4)
    result = analyze(replace(run_of("rx(pi/2)", "gm"), confusion=stale), bootstrap=0)
    assert result.corrected.fidelity == pytest.approx(truth("gm", "rx(pi/2)"), abs=0.006)


def test_a_reference_that_rules_out_its_matrix_still_serves_the_model():
    good, poor = (np.kron(*[np.array([[1 - p, p], [p, 1 - p]])] * 2) for p in (0.002, 0.2))
    run, reference = run_of("y", reference=False), run_of("identity", reference=False)
    result = analyze(
        replace(run, confusion=good), reference=replace(reference, confusion=poor), bootstrap=0
    )
    plain = analyze(run, reference=reference, bootstrap=0)
    assert result.error_model and result.corrected.fidelity == plain.corrected.fidelity


def test_a_cameras_crosstalk_is_not_taken_for_an_error_of_the_gates():
    readout = np.eye(4)
    for true in (1, 2):  # a dark ion beside a bright one
        readout[[true, 3], true] = 0.99, 0.01
    record, populations = exact_populations(as_played(protocols.dcqd("y"), "camera"), Setup())
    result = analyze(with_shots(record, populations @ readout.T, SHOTS), bootstrap=0)
    assert result.corrected.fidelity == pytest.approx(truth("dcqd", "y"), abs=0.003)


def test_the_corrected_value_does_not_depend_on_its_error_bars():
    run = run_of("h", shots=300)
    first, second = (analyze(run, bootstrap=b, seed=b).corrected for b in (0, 20))
    assert first.fidelity == second.fidelity


def test_two_qubits_on_four_ions():
    # The simulator's channel takes long to read out here, so the benchmark's figure stands in.
    result = analyze(run_of("ms(pi/2, 0)", shots=5000), bootstrap=0)
    assert result.fidelity < 0.87
    assert result.corrected.fidelity == pytest.approx(0.975, abs=0.012)
    dephasing = result.summary()["error_model"]["errors"]["collective dephasing"]
    assert dephasing["value"] == pytest.approx(1 / 19.4e-3, rel=0.06)


def test_the_corrected_errors_are_the_distance_of_repeated_runs_from_the_truth():
    """Their scatter is smaller: what a reference leaves open is the same in each run on a trap."""
    process, rng = "x; phase_damping(0.5)", np.random.default_rng(0)
    record, probabilities = simulated("dcqd", process)

    def corrected(reference_shots, bootstrap):
        shots = np.where(record.repeats, 10_000, reference_shots)
        run = with_shots(record, probabilities, shots, rng)
        return analyze(run, target="x", bootstrap=bootstrap).corrected

    fits = [corrected(100, 30 * (run < 8)) for run in range(30)]
    distance = np.sqrt(np.mean([(fit.fidelity - truth("dcqd", process, "x")) ** 2 for fit in fits]))
    error = np.mean([fit.fidelity_error for fit in fits[:8]])
    assert 0.5 * distance < error < 2 * distance  # 4σ of their ratio
    assert corrected(10_000, 100).fidelity_error < 0.8 * error


@pytest.mark.parametrize(
    ("added", "shots", "withheld"), [(0.1, 2000, True), (0.012, 100_000, False)]
)
def test_an_error_that_the_model_lacks_widens_the_interval_or_withholds_it(added, shots, withheld):
    record, probabilities = simulated("dcqd", "x")
    spoilt = probabilities.copy()
    spoilt[4, 1] += added  # X errors, but only on the reference's first input state
    spoilt /= spoilt.sum(axis=1, keepdims=True)
    bad, good = (
        analyze(with_shots(record, p, shots), bootstrap=20) for p in (spoilt, probabilities)
    )
    assert good.ok and not good.notices and good.corrected.widening == 1
    if withheld:
        assert "No known error" in bad.causes[0]
        assert bad.corrected is bad.summary()["corrected"] is bad.summary()["fidelity"] is None
    else:
        assert bad.corrected.widening > 1.5
        assert np.ptp(bad.corrected.fidelity_interval) > np.ptp(good.corrected.fidelity_interval)


def test_a_process_that_outlasts_the_coherence_is_withheld():
    assert "lasts so long" in analyze(run_of("wait(0.1)", shots=300), bootstrap=0).causes[0]


def test_gates_that_do_not_work_withhold_the_result():
    result = analyze(run_of("x", shots=300, laser_detuning="5000"), bootstrap=0)
    assert "reference has a fidelity of only" in result.causes[0]


def test_the_report_shows_the_fitted_errors(tmp_path):
    run = run_of("x", shots=300)
    missing = replace(run, valid=np.arange(len(run.valid)) > 3)
    result = analyze(missing, bootstrap=20)
    result.report(tmp_path / "run.html")
    assert "collective dephasing" in (tmp_path / "run.html").read_text(encoding="utf-8")
    assert json.loads(result.to_json())["error_model"]["p_value"] > 0.01


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data.pop("steps"),
        lambda data: data["sequences"][0].append(10**6),
        lambda data: data["steps"][0][1].append([0, 0, float("nan")]),
        lambda data: data["errors"][0].__setitem__(1, "__import__('os')"),
        lambda data: data["operators"][0].pop(),
        lambda data: data["sequences"].append([0] * 60_000),
    ],
)
def test_a_damaged_account_is_refused_by_name(damage, tmp_path):
    record = run_of("x", shots=10)
    data = json.loads(record.evolution.to_json())
    damage(data)
    with h5py.File(save(record, tmp_path / "run.h5"), "r+") as file:
        del file["datasets/iontomo.evolution"]
        file["datasets/iontomo.evolution"] = json.dumps(data)
    with pytest.raises(InputError, match=r"iontomo\.evolution is damaged"):
        analyze(tmp_path / "run.h5")
