"""Errors that a run of the identity cannot show: `calibrate` measures them for the correction."""

from dataclasses import replace

import numpy as np
import pytest

from analysis import analyze
from analysis.channels.language import process_chi
from analysis.channels.metrics import process_fidelity
from benchmarks.correction import with_shots
from benchmarks.true_channel import Setup, exact_populations, true_channel
from benchmarks.truth import true_calibration
from iontomo import protocols
from iontomo.calibration.store import CalibrationStore
from iontomo.calibration.values import Calibration
from iontomo.runtime.error_budget import errors
from iontomo.standalone.runner import calibration_datasets
from sim_backend.profile import load_profile
from tests.iontomo.calibrating.support import Datasets, calibrate, saved
from tests.real_artiq import ROOT

UNEVEN = {"rabi_ion0": "1.02", "rabi_ion1": "0.98", "ms_scale": "0.99", "photon_noise": "false"}
STORED = calibration_datasets({"stark_pi_times": [30e-6 / 1.02**2, 30e-6 / 0.98**2]})
PROCESS = "rz(0.7); u(1.9, 2.6)"


@pytest.fixture(scope="module")
def measured():
    return STORED | calibrate(UNEVEN, STORED, steps="residuals")[0].datasets.kept


def corrected(setup):
    run, reference = (
        with_shots(*exact_populations(protocols.dcqd(process), setup), 20_000)
        for process in (PROCESS, "identity")
    )
    return analyze(run, reference=reference, bootstrap=0)


def test_the_step_finds_what_the_trap_was_given(measured):
    calibration = CalibrationStore(Datasets(measured), 2, True).load()
    found = {error.name: error.expected for error in errors(calibration)}
    assert found["slope of the global beam"] == pytest.approx(-0.04 / 2**0.5, abs=0.003)
    amplitude = true_calibration(load_profile("nominal", UNEVEN), 2)["ms_amplitude"]
    angle = (calibration.ms_amplitude / amplitude) ** 2 - 1
    assert angle < -0.02 and found["MS angle"] == pytest.approx(angle, abs=0.012)
    assert found["collective dephasing"] == pytest.approx(1 / 19.4e-3, abs=25)


def test_the_correction_needs_it_where_the_beam_is_uneven(measured):
    setup = Setup("nominal", UNEVEN, stored=measured)
    truth = process_fidelity(true_channel(protocols.dcqd(PROCESS), setup), process_chi(PROCESS))
    assert corrected(replace(setup, stored=STORED)).corrected.fidelity < truth - 0.02
    result = corrected(setup)
    assert result.corrected.fidelity == pytest.approx(truth, abs=0.006)
    assert not [notice for notice in result.notices if "steps=residuals" in notice]


def test_a_new_value_outdates_the_errors_that_depend_on_it_and_no_others(measured):
    setup = Setup("nominal", UNEVEN, {"stark_pi_times": [30e-6, 31e-6]}, measured)
    result = corrected(setup)
    outdated = [e.name for e in result.record.evolution.errors if not e.measured]
    assert outdated == ["Z angle, ion 0", "Z angle, ion 1"]
    assert [notice for notice in result.notices if "steps=residuals" in notice]


def test_gates_that_the_model_does_not_describe_are_refused():
    job, summary = calibrate({"laser_detuning": 5000}, steps="residuals", shots=20)
    assert "does not describe these gates" in summary["notices"][0] and not saved(job)


def test_a_strong_noise_may_drift_in_proportion():
    readings = np.zeros((len(errors(Calibration.for_ions(2))), 2))
    readings[0] = 3000, 30
    dephasing, *_ = errors(Calibration.for_ions(2).replaced({"residuals": readings.ravel()}))
    assert (dephasing.expected, dephasing.scale) == pytest.approx((3000, 1000), rel=0.01)


def test_the_stored_order_is_that_of_the_manual():
    page = (ROOT / "docs" / "calibration.md").read_text(encoding="utf-8")
    listed = " ".join(page.split("in this order:")[1].split(". ")[0].split()).split("; ")
    calibration = Calibration.for_ions(4)
    assert listed == [error.name for error in errors(calibration)]
    assert calibration.replaced({"residuals": np.zeros(2 * len(listed))}).residuals


def test_hiding_leaves_no_phase_once_its_light_shift_is_measured():
    trap = {"spectator_shifts": "1", "hide_strength": "0.5", "aux_strength": "2"}
    values = true_calibration(load_profile("nominal", trap), 1)
    shift = values.pop("hide_light_shift")
    stored = calibration_datasets(values)
    job, summary = calibrate(trap, stored, ions=1, steps="hide_light_shift", ramsey_time=5e-4)
    assert summary["values"]["hide_light_shift"] == pytest.approx(shift, rel=0.1)
    before, after = (
        true_channel(protocols.sqpt("phase_damping(0)"), Setup("nominal", trap, stored=kept))
        for kept in (stored, stored | job.datasets.kept)
    )
    assert before[3, 3].real > 0.07 and after[3, 3].real < 0.02
