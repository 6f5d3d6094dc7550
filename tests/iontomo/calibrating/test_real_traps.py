"""Traps with errors that hide one another, the final check, and the short form."""

import pytest

from benchmarks.truth import as_datasets, true_calibration
from iontomo.calibrating.steps import GROUPS
from iontomo.errors import RunError
from sim_backend.profile import load_profile
from tests.iontomo.calibrating.support import SIMULATED, calibrate, saved, statuses

SHIFTED = {"spectator_shifts": 1, "tone_imbalance": 0.02, "hide_strength": 1.5}


def truth_of(trap, ions=2):
    return true_calibration(load_profile("nominal", {k: str(v) for k, v in trap.items()}), ions)


def test_the_ms_amplitude_is_right_although_the_light_shift_and_the_mode_are_off():
    trap = SHIFTED | {"axial_frequency": 1.202e6, "ms_scale": 1.15}
    job, summary = calibrate(trap, steps="ms_amplitude", shots=20)
    assert saved(job) == {"ms_light_shift", "axial_frequency", "ms_amplitude"}
    miss = summary["values"]["ms_amplitude"] - truth_of(trap)["ms_amplitude"]
    assert abs(miss) < 4 * summary["errors"]["ms_amplitude"] < 0.01
    assert "leans on axial_frequency, which did not hold" in summary["notices"][-1]


def test_the_dead_time_is_found_and_taken_out_of_the_pi_times_that_held_it():
    stored = {SIMULATED + "pi_time": 5.25e-6, SIMULATED + "ions4.stark_pi_times": [30.25e-6] * 4}
    job, summary = calibrate({"dead_time": 250e-9}, stored, ions=1, steps="pulse_offset", shots=20)
    assert summary["values"]["pulse_offset"] == pytest.approx(250e-9, abs=20e-9)
    assert job.datasets.kept[SIMULATED + "pi_time"] == pytest.approx(5e-6, abs=20e-9)
    assert job.datasets.kept[SIMULATED + "ions4.stark_pi_times"] == pytest.approx(30e-6, abs=20e-9)
    assert "iontomo.simulated.calibrated_at.pi_time" not in job.datasets.kept


@pytest.mark.parametrize("factor", [0.55, 4])
def test_a_stark_pi_time_is_found_from_far_away(factor):
    _, summary = calibrate({"stark_scale": factor}, ions=1, steps="stark", shots=20)
    assert summary["values"]["stark_pi_times"] == pytest.approx([30e-6 / factor**2], rel=0.01)


@pytest.mark.parametrize(
    ("ions", "trap", "cause"),
    [
        (2, {}, None),
        (3, {}, None),
        (4, {}, None),
        (2, {"ms_scale": 1.25}, "Check ms_amplitude"),
        (2, {"ms_phase": 0.5}, "ms_phase"),
        (2, {"heating_rate": 4000}, "the heating rate"),
        (2, {"pumping_error": 0.15}, "preparation and readout"),
        (2, {"t2": 1e-3}, "dephasing"),
    ],
)
def test_a_poor_bell_state_fails_and_names_its_cause(ions, trap, cause):
    job, summary = calibrate(trap, ions=ions, steps="bell_fidelity", shots=25)
    assert summary["ok"] == (cause is None)
    assert (cause or "") in summary["steps"]["bell_fidelity"]["reason"]
    assert 0 < summary["errors"]["bell_fidelity"] < 0.03
    kept = job.datasets.kept[f"{SIMULATED}ions{ions}.bell_fidelity"]
    assert kept == summary["values"]["bell_fidelity"]


def test_the_short_form_follows_a_drift_within_100_seconds():
    before = SHIFTED | {"dead_time": 200e-9, "ms_phase": 1.0, "addressed_aux_strength": 0.6}
    drift = {"rabi_scale": 1.08, "stark_scale": 0.9, "laser_detuning": 4e3}
    after = before | drift | {"axial_frequency": 1.199e6}
    job, summary = calibrate(after, as_datasets(truth_of(before), 2), steps="short")
    assert statuses(summary) == dict.fromkeys(GROUPS["short"], "saved")
    assert job.report.timeline_seconds < 100
    kept = {k.rpartition(".")[2]: v for k, v in job.datasets.kept.items() if SIMULATED in k}
    for name, truth in truth_of(after).items():
        if "pi_time" in name or name == "ms_amplitude":
            assert kept[name] == pytest.approx(truth, rel=0.03), name
    assert kept["qubit_frequency"] == pytest.approx(-4e3, abs=40)


def test_a_run_follows_fluorescence_that_grows_by_most_of_an_ion():
    trap = {"fluorescence_drift": 0.2, "fluorescence_period": 130}
    steps = "thresholds, qubit_frequency"
    job, summary = calibrate(trap, ions=4, readout="pmt", steps=steps, shots=40)
    assert summary["ok"] and not summary["notices"]
    first, *_, last = (record.cooling_counts.mean() for *_, record in job.report.result.scans)
    assert last > 1.14 * first


def test_the_camera_vouches_for_four_dim_ions_and_not_for_three_bright_ones():
    arguments = {"ions": 4, "steps": "camera_thresholds", "shots": 10, "ion_timeout": 0.3}
    assert calibrate({"pmt_rate": 25e3}, **arguments)[1]["ok"]
    with pytest.raises(RunError, match="this run needs 4"):
        calibrate({"pmt_rate": 33e3, "lose_ion_at": 0}, **arguments)
    with pytest.raises(RunError, match="run calibrate with the step pmt_thresholds"):
        calibrate({"pmt_rate": 25e3}, **arguments | {"steps": "pi_time", "readout": "pmt"})


def test_a_confusion_matrix_that_a_drift_spoils_names_the_drift():
    _, summary = calibrate({"pmt_rate": 26.7e3}, ions=4, steps="pmt_confusion", shots=10)
    assert "The fluorescence has changed by -1" in summary["steps"]["pmt_confusion"]["reason"]
