"""What the step `residuals` stored in format 2: its scan, its values, and the priors of a run."""

import json
from pathlib import Path

import pytest

import analysis
from iontomo.calibration.names import misspelt
from iontomo.standalone.runner import simulate
from tests.iontomo.calibrating.support import request

FOLDER = Path(__file__).parent / "residuals"
STORED = json.loads((FOLDER / "dataset_db.json").read_text())
READINGS = STORED["iontomo.simulated.calibration.ions2.residuals"]


def test_its_values_draw_no_complaint():
    assert not misspelt(STORED)
    assert not simulate(request("dcqd", stored=STORED, shots=1)).record.settings["notices"]


def test_its_result_file_opens_whole():
    result = analysis.analyze(FOLDER / "calibrate.h5")
    summary = json.loads(result.to_json())
    assert summary["ok"] and summary["shots"] == 387
    assert summary["values"]["residuals"] == READINGS
    ((_, fit, _),) = result.scans
    assert len(fit.y) == 19 and fit.y[:2] == pytest.approx([0, 1], abs=0.1)  # no pulse, and π
    assert result.details() and result.figures()["residuals"].axes


def test_a_run_keeps_the_priors_that_it_was_played_with():
    errors = analysis.load(FOLDER / "dcqd.h5").evolution.errors
    assert all(error.measured for error in errors)
    assert [error.expected for error in errors] == READINGS[::2]
