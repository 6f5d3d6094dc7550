"""The test of the AOMs on the standard bench, where the lines are weak, far off or silent."""

from pathlib import Path

import pytest

from tests.iontomo.calibrating.support import calibrate, saved
from tests.real_artiq import ROOT

QUICK = {"ions": 1, "readout": "pmt", "shots": 25, "ramsey_time": 2e-5}


@pytest.fixture
def reversed_last_aom(monkeypatch):
    text = (ROOT / "iontomo" / "apparatus" / "standard.toml").read_text(encoding="utf-8")
    Path("true.toml").write_text(text.replace("passes = 1", "passes = -1"), encoding="utf-8")
    monkeypatch.setenv("IONTOMO_BENCH", str(Path("true.toml").resolve()))


def test_a_step_that_only_leans_on_a_weak_far_line_names_a_wrong_aom(reversed_last_aom):
    job, summary = calibrate(
        {"laser_detuning": -350e3, "rabi_scale": 0.6}, steps="pi_time", **QUICK
    )
    reason = summary["steps"]["qubit_frequency"]["reason"]
    assert "AOM of dds_tone_a, dds_tone_b" in reason and "as with passes = -1." in reason
    assert saved(job) == set()


def test_a_line_beyond_the_span_blames_no_aom():
    """It lies where a double pass would leave the light."""
    _, summary = calibrate({"laser_detuning": -650e3}, steps="qubit_frequency", **QUICK)
    (notice,) = summary["notices"]
    assert "Widen search_span" in notice and "AOM of" not in notice


def test_a_silent_aux_line_leaves_the_first_aom_untested_and_says_so():
    job, summary = calibrate({"aux_strength": 0.02}, steps="qubit_frequency", **QUICK)
    (notice,) = summary["notices"]
    assert "did not tell whether the AOM of dds_global has passes = 2" in notice
    assert saved(job) == {"qubit_frequency"}


def test_with_a_silent_aux_line_either_aom_may_be_the_wrong_one(reversed_last_aom):
    job, summary = calibrate({"aux_strength": 0.02}, steps="qubit_frequency", **QUICK)
    assert "AOM of dds_tone_a, dds_tone_b or that of dds_global" in summary["notices"][0]
    assert saved(job) == set()
