"""A calibration from the command line, and its file."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import analysis
from analysis.errors import InputError
from tests.iontomo.calibrating.support import calibrate
from tests.real_artiq import ROOT, artiq_python, needs_artiq
from tests.support import iontomo


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "calibrate.h5"
    steps = "thresholds, qubit_frequency, stark, ms_amplitude, camera_confusion"
    job, summary = calibrate({"ms_scale": 0.3}, steps=steps, shots=20)
    job.datasets.write_hdf5(path)
    return path, summary


def edited(path, change):
    shutil.copy(path, "edited.h5")
    with h5py.File("edited.h5", "r+") as file:
        change(file["datasets"])
    return "edited.h5"


def replacing(key, edit):
    def change(datasets):
        value = datasets.pop(key)[()]
        if edit:
            datasets[key] = edit(value)

    return change


def test_the_next_run_in_the_folder_uses_the_new_values():
    truth = ("--set", "rabi_scale=1.3", "--seed", 1, "--json")
    run = iontomo("run", "calibrate", "ions=1", "steps=pi_time", "-o", "c.h5", *truth)
    assert run.returncode == 0, run.stderr
    pi_time = json.loads(run.stdout)["values"]["pi_time"]
    assert pi_time == pytest.approx(5e-6 / 1.3, rel=0.01)
    assert not list(Path().rglob("*.journal"))
    run = iontomo("run", "sqpt", "process=x", "-o", "x.h5", "--bootstrap", 0, *truth)
    assert json.loads(run.stdout)["fidelity"] > 0.97
    assert analysis.load("x.h5").settings["calibration"]["pi_time"] == pi_time


def test_a_script_can_tell_that_a_step_was_refused():
    run = iontomo("run", "calibrate", "ions=1", "steps=pi_time", "--set", "rabi_scale=0.05")
    assert run.returncode == 1
    assert "qubit_frequency was refused" in run.stderr and "Saved:" in run.stderr
    assert not [key for key in json.loads(Path("dataset_db.json").read_text()) if "pi_time" in key]
    later = iontomo("run", "sqpt", "--set", "rabi_scale=0.05")
    assert later.returncode == 2 and "failed in the last calibration" in later.stderr


def test_the_file_gives_the_same_result_and_a_page_with_every_step(stored):
    path, summary = stored
    run = iontomo("analyze", path, "--json", "--report", "page.html", "--csv", "values.csv")
    assert run.returncode == 1, run.stderr
    assert json.loads(run.stdout) == summary
    page = Path("page.html").read_text(encoding="utf-8")
    assert page.count("<img") == len({scan["step"] for scan in summary["scans"]}) >= 6
    assert "ms_amplitude was skipped" in page
    assert "values.stark_pi_times.1," in Path("values.csv").read_text(encoding="utf-8-sig")


def test_the_fits_come_from_the_stored_shots(stored):
    path, summary = stored
    assert summary["scans"][4]["problem"] is None
    blinded = edited(path, replacing("iontomo.scan4.counts", np.zeros_like))
    assert "contrast" in analysis.analyze(blinded).summary()["scans"][4]["problem"]


@pytest.mark.parametrize(
    ("key", "edit"),
    [
        ("iontomo.calibrate", lambda text: text[:-9]),
        ("iontomo.calibrate", lambda text: 5),
        ("iontomo.calibrate", lambda text: text.replace(b"saved", b"fine")),
        ("iontomo.scan2.counts", None),
        ("iontomo.scan2.counts", lambda counts: counts[:-1]),
        ("iontomo.scan2.thresholds", lambda thresholds: np.zeros(40)),
        ("iontomo.scan2.thresholds", lambda thresholds: 1.0),
        ("iontomo.scan2.settings", lambda text: "{}"),
        ("iontomo.scan2.settings", lambda text: text.replace(b'\\"line', b'\\"lane')),
    ],
)
def test_a_damaged_file_gets_a_message(stored, key, edit):
    with pytest.raises(InputError):
        analysis.analyze(edited(stored[0], replacing(key, edit)))


def test_what_only_suits_tomography_is_refused(stored):
    with pytest.raises(InputError, match="takes no target"):
        analysis.analyze(stored[0], target="x")
    with pytest.raises(InputError, match="is a calibration"):
        analysis.load(stored[0])


@needs_artiq
def test_artiq_run_calibrates_for_the_next_artiq_run(tmp_path):
    def artiq_run(experiment, *arguments):
        run = artiq_python(
            *("-m", "artiq.frontend.artiq_run", "--device-db", ROOT / "device_db.py"),
            *("-o", f"{experiment}.h5", ROOT / "repository" / f"{experiment}.py", *arguments),
            cwd=tmp_path,
            IONTOMO_SET="rabi_scale=1.1,laser_detuning=2000,ms_scale=1.1,stark_scale=1.1",
            IONTOMO_SEED="1",
        )
        assert run.returncode == 0, run.stderr
        return analysis.analyze(f"{experiment}.h5", bootstrap=0)

    assert artiq_run("calibrate").ok
    assert artiq_run("dcqd", "shots=1000").fidelity > 0.97


@needs_artiq
def test_a_master_keeps_the_values_and_logs_a_refusal(tmp_path):
    from tests.lab.master import running_master

    with running_master(tmp_path, IONTOMO_SET="rabi_scale=1.1,stark_scale=0.1") as master:
        rid = master.submit("calibrate", steps="thresholds, pi_time, stark", seed=1)
        result = analysis.analyze(master.finish(rid))
        datasets = master.datasets()
        (complaint,) = master.complaints(rid)
    assert "stark_pi_times was refused" in complaint
    assert (
        datasets["iontomo.simulated.calibration.pi_time"] == result.summary()["values"]["pi_time"]
    )
    assert datasets["iontomo.live.progress"] == 100
    assert "refused" in datasets["iontomo.live.calibration.title"]
    assert master.files(rid, ".journal") == []
