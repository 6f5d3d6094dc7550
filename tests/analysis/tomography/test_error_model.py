"""The correction by an error model, on the nominal trap. benchmarks/correction.py has the study."""

import json
from dataclasses import replace
from functools import reduce

import h5py
import numpy as np
import pytest

from analysis import InputError, analyze
from benchmarks import correction
from benchmarks.correction import MS, Case, simulated, with_shots
from benchmarks.true_channel import Setup, exact_populations
from iontomo import protocols
from tests.analysis.support import save

SHOTS = 20_000


@pytest.fixture(autouse=True)
def quick_readout(monkeypatch):
    """About the nominal camera's errors, which the benchmark counts in many shots."""
    one = np.array([[0.998, 0], [0.002, 1]])
    monkeypatch.setattr(correction, "readout_of", lambda _, ions: reduce(np.kron, [one] * ions))


def run_of(process, method="dcqd", shots=SHOTS):
    return with_shots(*simulated("nominal", method, process), shots)


def notices(run, reference):
    return " ".join(analyze(run, reference=reference, bootstrap=0).notices)


@pytest.mark.parametrize(
    ("method", "target", "added"),
    [
        ("dcqd", "rx(pi/2)", "identity"),
        ("dcqd", "phase_damping(0.6)", "identity"),
        ("dcqd", "x", "ry(0.35)"),
        ("dcqd", "x", "phase_damping(0.12)"),
        ("dcqd", "identity", "wait(0.0005)"),
        ("gm", "x", "identity"),
        ("gm", "x", "amplitude_damping(0.2)"),
    ],
)
def test_the_corrected_fidelity_is_the_simulators_own(method, target, added):
    case = Case("nominal", method, target, f"{target}; {added}")
    result, truth = case.analyzed(SHOTS, None, 0), case.truth()
    assert result.fidelity < truth - 0.01
    assert result.corrected.fidelity == pytest.approx(truth, abs=0.006)


def test_ions_that_pumping_leaves_outside_the_qubit_are_not_charged_to_the_process():
    setup = Setup("nominal", {"pumping_error": "0.01"})
    run, reference = (
        with_shots(*exact_populations(protocols.dcqd(process), setup), SHOTS)
        for process in ("y", "identity")
    )
    result = analyze(run, reference=reference, bootstrap=0)
    truth = Case("nominal", "dcqd", "y", "y").truth()
    assert result.corrected.fidelity == pytest.approx(truth, abs=0.004)
    pumping = result.summary()["error_model"]["errors"]["pumping error"]
    assert pumping["value"] == pytest.approx(0.01, rel=0.2)


def test_a_confusion_matrix_from_a_dimmer_moment_is_not_held_against_the_process():
    stale = reduce(np.kron, [np.array([[0.998, 0.012], [0.002, 0.988]])] * 4)
    case = Case("nominal", "gm", "rx(pi/2)", "rx(pi/2)")
    result = case.analyzed(SHOTS, None, 0, lambda run: replace(run, confusion=stale))
    assert result.corrected.fidelity == pytest.approx(case.truth(), abs=0.006)
    change = result.summary()["error_model"]["errors"]["bright read as dark, relative change"]
    assert change["value"] == pytest.approx(-1, abs=0.3)


def test_a_reference_that_rules_out_its_matrix_still_serves_the_model():
    good, poor = (np.kron(*[np.array([[1 - p, p], [p, 1 - p]])] * 2) for p in (0.002, 0.2))
    run, reference = replace(run_of("y"), confusion=good), run_of("identity")
    result = analyze(run, reference=replace(reference, confusion=poor), bootstrap=0)
    plain = analyze(run_of("y"), reference=reference, bootstrap=0)
    assert result.error_model and result.corrected.fidelity == plain.corrected.fidelity


def test_a_cameras_crosstalk_is_not_taken_for_an_error_of_the_gates():
    readout = np.eye(4)
    for true in (1, 2):  # a dark ion beside a bright one
        readout[[true, 3], true] = 0.99, 0.01
    run, reference = (
        with_shots(record, populations @ readout.T, SHOTS)
        for record, populations in (
            exact_populations(protocols.dcqd(process), Setup()) for process in ("y", "identity")
        )
    )
    truth = Case("nominal", "dcqd", "y", "y").truth()
    result = analyze(run, reference=reference, bootstrap=0)
    assert result.corrected.fidelity == pytest.approx(truth, abs=0.003)


def test_the_corrected_value_does_not_depend_on_the_seed_of_the_error_bars():
    run, reference = run_of("x", shots=300), run_of("identity", shots=300)
    first, second = (analyze(run, reference=reference, bootstrap=0, seed=k) for k in (1, 2))
    assert first.corrected.fidelity == second.corrected.fidelity


def test_two_qubits_on_four_ions():
    # The simulator's channel takes long to read out here, so the benchmark's figure stands in.
    result = Case("nominal", "dcqd", MS, MS).analyzed(5000, None, 0)
    assert result.fidelity < 0.87
    assert result.corrected.fidelity == pytest.approx(0.975, abs=0.01)
    dephasing = result.summary()["error_model"]["errors"]["collective dephasing"]
    assert dephasing["value"] == pytest.approx(1 / 19.4e-3, rel=0.06)


def test_the_corrected_errors_are_the_scatter_of_repeated_pairs_of_runs():
    run, identity = (simulated("nominal", "dcqd", p) for p in ("x; phase_damping(0.5)", "identity"))

    def corrected(seed, reference_shots, bootstrap):
        rng = np.random.default_rng(seed)
        reference = with_shots(*identity, reference_shots, rng)
        options = {"target": "x", "reference": reference, "bootstrap": bootstrap}
        return analyze(with_shots(*run, 10_000, rng), **options).corrected

    scatter = np.std([corrected(seed, 100, 0).fidelity for seed in range(12)])
    noisy, sharp = corrected(0, 100, 60), corrected(0, 10_000, 60)
    assert 0.5 * scatter < noisy.fidelity_error < 2 * scatter
    assert np.ptp(noisy.fidelity_interval) > 1.3 * np.ptp(sharp.fidelity_interval)


def test_an_error_that_the_model_lacks_is_flagged():
    record, probabilities = simulated("nominal", "dcqd", "identity")
    spoilt = probabilities.copy()
    spoilt[0, 1] += 0.1  # X errors, but only on the first input state
    spoilt /= spoilt.sum(axis=1, keepdims=True)
    assert "does not fit the reference" in notices(run_of("x"), with_shots(record, spoilt, 2000))
    assert not notices(run_of("x"), with_shots(record, probabilities, 2000))


def test_a_wait_in_the_reference_is_named_and_not_charged_to_the_gates():
    run, waited = run_of("x; phase_damping(0.3)"), run_of("wait(0.001)")
    plain, modelled, halved = (
        analyze(run, target="x", reference=reference, bootstrap=0)
        for reference in (run_of("identity"), waited, replace(waited, evolution=None))
    )
    assert modelled.corrected.fidelity == pytest.approx(plain.corrected.fidelity, abs=0.004)
    assert halved.corrected.fidelity > plain.corrected.fidelity + 0.02
    for result in (modelled, halved):
        assert any("reference played wait(0.001)" in notice for notice in result.notices)


def test_whatever_else_sets_the_reference_apart_is_named():
    run, reference = run_of("x", shots=300), run_of("identity", shots=300)

    def changed(**settings):
        return replace(reference, settings=reference.settings | settings)

    recalibrated = reference.settings["calibration"] | {"pi_time": 6e-6}
    for other, words in [
        (run_of("x; x", shots=300), "reference played x; x"),
        (changed(calibration=recalibrated), "other calibration values (pi_time)"),
        (changed(started="2013-02-08T00:00:00+00:00"), "hours from the run"),
        (changed(notices=["An ion left."]), "In the reference: An ion left."),
    ]:
        assert words in notices(run, other)
    assert "very counts of the run" in notices(reference, reference)
    with pytest.raises(InputError, match=r"cannot be trusted.*Events were dropped"):
        notices(run, changed(untrusted=True, notices=["Events were dropped."]))


def test_without_its_own_account_a_run_gets_the_correction_by_halves():
    run, reference = run_of("x", shots=300), run_of("identity", shots=300)
    of_gm = simulated("nominal", "gm", "identity")[0].evolution
    for evolution in (None, of_gm):
        result = analyze(replace(run, evolution=evolution), reference=reference, bootstrap=0)
        assert result.error_model is None
        assert "format 1" in result.notices[0]
        assert result.corrected.fidelity > result.fidelity


def test_a_process_that_outlasts_the_coherence_is_not_taken_apart():
    assert "lasts so long" in notices(run_of("wait(0.1)", shots=300), run_of("identity"))


def test_the_report_shows_the_fitted_errors(tmp_path):
    run = run_of("x", shots=300)
    missing = replace(run, valid=np.arange(len(run.valid)) > 3)
    result = analyze(missing, reference=run_of("identity"), bootstrap=20)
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
