"""The light shift of the pulses that hide an ion."""

import pytest

from benchmarks.true_channel import Setup, true_channel
from benchmarks.truth import as_datasets, true_calibration
from iontomo import protocols
from sim_backend.profile import load_profile
from tests.iontomo.calibrating.support import calibrate


def test_hiding_leaves_no_phase_once_its_light_shift_is_measured():
    trap = {"spectator_shifts": "1", "hide_strength": "0.5", "aux_strength": "2"}
    values = true_calibration(load_profile("nominal", trap), 1)
    shift = values.pop("hide_light_shift")
    stored = as_datasets(values, 1)
    job, summary = calibrate(trap, stored, ions=1, steps="hide_light_shift", ramsey_time=5e-4)
    assert summary["values"]["hide_light_shift"] == pytest.approx(shift, rel=0.1)
    before, after = (
        true_channel(protocols.sqpt("phase_damping(0)"), Setup("nominal", trap, stored=kept))
        for kept in (stored, stored | job.datasets.kept)
    )
    assert before[3, 3].real > 0.07 and after[3, 3].real < 0.02
