"""`calibrate` on simulated traps whose truth it is not told."""

import math
import re
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import analysis
from analysis.calibration.curves import TOO_NOISY, fit_curve
from analysis.errors import InputError
from iontomo.calibrating.steps import NEEDS
from iontomo.calibration.values import ENTRIES
from iontomo.errors import RunError
from iontomo.runtime.live import PROGRESS, SECONDS_LEFT
from iontomo.standalone.runner import prepared
from tests.iontomo.calibrating.support import (
    OFF,
    SIMULATED,
    calibrate,
    fidelity,
    request,
    saved,
    statuses,
)

LIVE = "iontomo.live.calibration."


@pytest.fixture(scope="module")
def whole():
    """A default calibration of the trap that is off, and what it broadcast."""
    heard = []
    with patch("iontomo.runtime.session._POLL_SECONDS", np.inf):  # as on the fastest machine
        job, summary = calibrate(OFF, listen=lambda job, *update: heard.append(update))
    return job, summary, heard


def test_identity_dcqd_is_poor_before_and_as_on_the_nominal_trap_after(whole):
    nominal = fidelity("dcqd", shots=2500)
    assert not fidelity("dcqd", OFF, shots=250) > 0.8  # NaN if it is withheld
    assert fidelity("dcqd", OFF, whole[0].datasets.kept, shots=2500) > nominal - 0.01


def test_a_process_that_hides_and_addresses_ions_recovers_too(whole):
    process = "x; phase_damping(0.6)"
    nominal = fidelity("dcqd", process=process, shots=2500)
    assert not fidelity("dcqd", OFF, process=process, shots=200) > 0.92
    after = fidelity("dcqd", OFF, whole[0].datasets.kept, process=process, shots=2500)
    assert after > nominal - 0.015


def test_every_measured_value_is_saved_and_is_the_truth(whole):
    job, summary, _ = whole
    assert summary["ok"] and statuses(summary) == dict.fromkeys(NEEDS, "saved")
    assert saved(job) == {name for name, entry in ENTRIES.items() if entry.measured}
    assert all(key.startswith("iontomo.simulated.") for key in job.datasets.kept)
    truths = {
        "qubit_frequency": (-2000, 20),
        "hide_splitting": (-2.00225664 * 1.39962449e6 * 4.2, 400),
        "aux_splitting": (-2 * 1.2003340 * 1.39962449e6 * 4.2, 400),
        **dict.fromkeys(("pi_time", "hide_pi_time", "aux_pi_time"), (5e-6 / 1.1, 25e-9)),
        "addressed_pi_times": ([13e-6 / 1.1] * 2, 80e-9),
        "stark_pi_times": ([30e-6 / 1.21] * 2, 150e-9),
        "axial_frequency": (1.2e6, 160),
        "ms_amplitude": (math.sqrt(2) / 5.76 / 1.21, 0.005),
        "ms_phase": (0, 0.02),
        **dict.fromkeys(
            ("addressed_hide_pi_times", "addressed_aux_pi_times"), ([11.8e-6] * 2, 3e-7)
        ),
        "pulse_offset": (0, 10e-9),
        "ms_light_shift": (0, 60),
        "cooling_rate": (30e3, 500),
    }
    for name, (truth, tolerance) in truths.items():
        assert summary["values"][name] == pytest.approx(truth, abs=tolerance), name
    assert np.diag(np.reshape(summary["values"]["camera_confusion"], (4, 4))).min() > 0.98


def test_each_scan_is_broadcast_and_the_progress_bar_crosses_once(whole):
    job, summary, heard = whole
    percents = [value for key, value in heard if key == PROGRESS]
    # The bar goes with trap time, and moves within a scan too.
    assert (np.diff(percents) > -1e-9).all() and np.diff(percents).max() < 4
    left = [value for key, value in heard if key == SECONDS_LEFT]
    assert (left[0], left[-1]) == (pytest.approx(job.report.timeline_seconds, rel=0.1), 0)
    assert (percents[0], percents[-1]) == (0, 100)
    parts = [[value for key, value in heard if key == LIVE + part] for part in ("x", "y", "fit")]
    titles = [value for key, value in heard if key == LIVE + "title"]
    for *arrays, title, scan in zip(*parts, titles, summary["scans"], strict=True):
        assert title.startswith(scan["title"])
        assert {(a.shape, a.dtype.kind) for a in arrays} == {((len(arrays[0]),), "f")}
    assert not [key for key in job.datasets.archived if ".live." in key]


@pytest.mark.parametrize("step", NEEDS)
def test_each_step_runs_alone_and_saves_only_its_own(step):
    job, summary = calibrate(steps=step, shots=15, ramsey_time=2e-4, search_span=1e5)
    assert statuses(summary) == {step: "saved"}
    assert saved(job) - {"cooling_rate", "cooling_background"} == {step}


def test_a_lab_without_a_camera_calibrates_a_trap_that_is_off_the_other_way():
    truth = {"rabi_scale": 0.9, "laser_detuning": -2000, "ms_scale": 0.9, "stark_scale": 0.9}
    truth |= {"ms_phase": 0.5, "axial_frequency": 1.207e6, "pmt_rate": 70e3, "field_gauss": 4.21}
    job, summary = calibrate(truth, readout="pmt")
    assert summary["ok"] and not [name for name in saved(job) if "camera" in name]
    assert {record.readout for *_, record in job.report.result.scans} == {"pmt"}
    after = fidelity("dcqd", truth, job.datasets.kept, readout="pmt", shots=1500)
    assert after > fidelity("dcqd", readout="pmt", shots=1500) - 0.01


@pytest.mark.parametrize("ions", [3, 4])
def test_longer_strings_find_their_ms_gate(ions):
    truth = {"ms_scale": 1.2, "ms_phase": -1.0}
    _, summary = calibrate(truth, ions=ions, steps="ms_amplitude, ms_phase", amplification=9)
    # The amplitude is that for the tones' distance from the stored mode.
    mode = summary["values"].get("axial_frequency", 1.2e6)
    amplitude = ions**0.5 / 5.76 / 1.2 * (1 + (mode - 1.2e6) * 120e-6)
    assert summary["values"]["ms_amplitude"] == pytest.approx(amplitude, rel=0.02)
    assert summary["values"]["ms_phase"] == pytest.approx(1.0, abs=0.08)


def test_one_ion_is_found_from_far_away():
    truth = {"laser_detuning": -350e3, "rabi_scale": 0.6, "pmt_rate": 200e3}
    _, summary = calibrate(truth, ions=1, readout="pmt", steps="thresholds qubit_frequency pi_time")
    assert summary["values"]["qubit_frequency"] == pytest.approx(350e3, abs=25)
    assert summary["values"]["pi_time"] == pytest.approx(5e-6 / 0.6, rel=0.01)


def test_a_refused_step_keeps_its_value_and_holds_back_only_those_that_rely_on_it(caplog):
    stored = {SIMULATED + "ions2.ms_amplitude": 0.25}
    steps = "pi_time, ms_amplitude, ms_phase, pmt_confusion"
    job, summary = calibrate({"ms_scale": 0.2}, stored, steps=steps, shots=20)
    assert list(statuses(summary).values()) == ["saved", "refused", "skipped", "skipped", "saved"]
    assert saved(job) == {"pi_time", "pmt_confusion"}
    assert not summary["ok"] and summary["previous"]["ms_amplitude"] == 0.25
    refusal, *skips, added = summary["notices"]
    assert re.fullmatch(r"axial_frequency was refused\. Axial mode.*nearer by hand\.", refusal)
    assert skips[1] == "ms_phase was skipped. It relies on axial_frequency."
    assert caplog.messages == [added, refusal, *skips]


def test_a_good_coarse_scan_is_not_saved_if_the_fine_one_fails_and_the_remedy_works():
    job, summary = calibrate({"t2": 1e-3}, ions=1, steps="qubit_frequency")
    assert saved(job) == set() and summary["scans"][0]["problem"] is None
    assert "shorten ramsey_time" in summary["notices"][0]
    assert calibrate({"t2": 1e-3}, ions=1, steps="qubit_frequency", ramsey_time=3e-4)[1]["ok"]


def test_a_scan_that_is_only_too_noisy_is_played_again_with_more_shots(monkeypatch):
    def noisy_at_few_shots(scan, record):
        few = scan.model == "fringe" and len(record.valid) < 200
        return replace(fit_curve(scan, record), **{"problem": TOO_NOISY} if few else {})

    monkeypatch.setattr("analysis.calibration.run.fit_curve", noisy_at_few_shots)
    job, summary = calibrate(ions=1, steps="qubit_frequency", shots=15, ramsey_time=1e-5)
    (first, noisy, few), (again, _, many) = job.report.result.scans[-2:]
    assert summary["ok"] and first == again and "too noisy" in noisy.problem
    assert len(many.valid) == 4 * len(few.valid)


@pytest.mark.parametrize(
    ("truth", "cause"),
    [({"lose_ion_at": 0}, "3 peaks"), ({"lose_ion_at": 1, "lost_for": 0.5}, "an ion goes dark")],
)
def test_nothing_is_saved_without_all_the_ions(truth, cause):
    job, summary = calibrate(truth, readout="pmt")
    assert saved(job) == set() and set(statuses(summary).values()) == {"refused", "skipped"}
    assert cause in summary["steps"]["pmt_thresholds"]["reason"]


def test_a_scan_that_the_crate_cannot_play_refuses_its_step():
    _, summary = calibrate(stored={SIMULATED + "pi_time": 500e-6}, steps="qubit_frequency")
    assert "Lower search_span" in summary["steps"]["qubit_frequency"]["reason"]


def test_save_off_changes_nothing_but_later_steps_use_the_values():
    truth = {"laser_detuning": 90e3}
    job, summary = calibrate(truth, ions=1, steps="qubit_frequency, pi_time", save=False)
    assert job.datasets.kept == {} and set(statuses(summary).values()) == {"measured"}
    assert summary["values"]["pi_time"] == pytest.approx(5e-6, rel=0.01)


def test_new_thresholds_clear_the_confusion_matrix_of_the_old_ones():
    key = SIMULATED + "ions1.pmt_confusion"
    stored = {key: [0.9, 0.1, 0.1, 0.9]}
    job, summary = calibrate({"pmt_rate": 90e3}, stored, ions=1, steps="pmt_thresholds")
    assert len(job.datasets.kept[key]) == 0
    assert "pmt_confusion was cleared" in summary["notices"][0]


def test_a_stop_keeps_the_steps_that_are_done_and_every_shot(monkeypatch):
    monkeypatch.setattr("iontomo.runtime.session._POLL_SECONDS", 0)

    def stop_after_the_coarse_scan(job, key, value):
        job.scheduler.stopping |= key == LIVE + "title" and value.startswith("Aux π time, in")

    steps = "aux_splitting, aux_pi_time, stark"
    job, summary = calibrate(steps=steps, ions=1, listen=stop_after_the_coarse_scan)
    assert list(statuses(summary).values()) == ["saved", "stopped", "stopped"]
    assert saved(job) == {"aux_splitting"} and not summary["ok"]
    assert summary["shots"] >= 50 * (17 + 9 + 17)
    assert "did not do aux_pi_time, stark_pi_times" in summary["notices"][0]
    assert len(job.report.result.figure().axes) >= 2


def test_a_lost_ion_ends_the_run_and_leaves_a_result_and_journals(tmp_path):
    steps = "stark, camera_confusion"
    wanted = request("calibrate", {"lose_ion_at": 37}, steps=steps, ions=1, ion_timeout=1)
    with prepared(wanted, tmp_path, "sim") as job, pytest.raises(RunError, match="Reload"):
        job.run()
    summary = job.analyze().summary()
    assert statuses(summary) == {"stark_pi_times": "saved", "camera_confusion": "stopped"}
    scans = [analysis.analyze(path).summary()["scans"][0] for path in Path().glob("*.journal")]
    assert sorted(s["title"] for s in scans) == sorted(s["title"] for s in summary["scans"])
    assert {scan["value"] for scan in scans} == {None}  # nothing confirms a scan on its own


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": "pitime"}, "Did you mean pi_time"),
        ({"steps": ""}, "The steps are pmt_thresholds"),
        ({"steps": "ms", "ions": 1}, "needs at least two ions"),
        ({"steps": "camera_confusion", "readout": "pmt"}, "needs readout=camera"),
        ({"ions": 5}, "at most 4"),
        ({"shots": 2}, "at least 10"),
    ],
)
def test_bad_arguments_are_refused_before_the_run(arguments, message, tmp_path):
    with pytest.raises(InputError, match=message):
        prepared(request("calibrate", **arguments), tmp_path, "sim").__enter__()
