"""A run with nothing to rely on shows no number in any output, and does not exit with 0."""

import csv
import json
from pathlib import Path

import h5py
import pytest

import analysis
from iontomo.applets import pictures
from iontomo.standalone.managers import Scheduler

BLIND = ("watch_ions=false", "--set", "camera_rate=0", "--seed", "1", "--bootstrap", "20")


@pytest.mark.parametrize(
    ("run", "key"),
    [
        (("dcqd", "shots=50"), "fidelity"),
        (("dcqd", "shots=200", "diagonal=true"), "fidelity"),
        (("gate_error", "process=x", "longest=8", "shots=5"), "infidelity"),
        (("decay", "shots=30"), "t1"),
        (("scan", "points=4", "shots=5"), "chi_real"),
    ],
)
def test_a_blind_camera_gives_no_number_anywhere(command, run, key):
    status, text, _ = command("run", *run, *BLIND, "-o", "run.h5")
    assert status == 1
    assert "withheld" in text and "bright" in text and "95%" not in text and "±" not in text
    with h5py.File("run.h5") as file:
        assert file["datasets/iontomo.result.ok"][()] == 0
        assert f"datasets/iontomo.result.{key}" not in file

    options = ("--json", "--csv", "run.csv", "--report", "run.html", "--bootstrap", "20")
    status, text, _ = command("analyze", "run.h5", *options)
    printed = json.loads(text)
    assert (status, printed["ok"], printed[key]) == (1, False, None)
    assert printed["shots"] and "bright" in printed["notices"][0]
    table = dict(csv.reader(Path("run.csv").read_text("utf-8").splitlines()))
    assert (table["ok"], table[key]) == ("False", "")
    assert "withheld" in (page := Path("run.html").read_text("utf-8")) and "95%" not in page

    result = analysis.analyze("run.h5", bootstrap=20)
    picture = pictures.of_result(result)
    assert picture["headline"].startswith("Withheld") and not picture["panels"]
    assert "=" not in result.figure().get_suptitle()


@pytest.mark.parametrize("experiment", ["dcqd", "decay", "calibrate"])
def test_a_run_that_is_stopped_before_its_first_block_fails(command, monkeypatch, experiment):
    monkeypatch.setattr(Scheduler, "stopping", property(lambda _: True, lambda *_: None), False)
    monkeypatch.setattr("iontomo.runtime.session._POLL_SECONDS", 0)
    status, _, errors = command("run", experiment, "-o", "run.h5")
    assert status == 1 and "Error:" in errors


def test_a_run_whose_analysis_fails_keeps_its_shots_and_fails(command, monkeypatch):
    monkeypatch.setattr("analysis.dispatch.analyze", lambda *_, **__: 1 / 0)
    status, _, errors = command("run", "sqpt", "shots=5", "-o", "run.h5")
    assert status == 1 and "no result" in errors
    assert analysis.load("run.h5").valid.any()
    with h5py.File("run.h5") as file:
        assert file["datasets/iontomo.result.ok"][()] == 0
