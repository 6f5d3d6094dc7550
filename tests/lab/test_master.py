"""A real master: the explorer, submissions, scheduler manners and campaigns."""

import json
import re
import shutil

import h5py
import numpy as np
import pytest

import analysis
from tests.lab.master import running_master
from tests.real_artiq import ROOT, needs_artiq

pytestmark = needs_artiq

SUBMISSIONS = {
    "dcqd": {"process": "ry(pi/2)", "shots": 100},
    "gm": {"process": "ry(pi/2)", "shots": 1500},
    "dcrt": {"points": 40, "shots": 500},
}
#: ry(π/2) is (1 - iY)/√2.
RY = np.outer([1, 0, -1j, 0], [1, 0, 1j, 0]) / 2
#: It holds the crate until the test removes the dataset, so that no test depends on a timing.
BLOCKER = '''
import time
from artiq.experiment import EnvExperiment

class Blocker(EnvExperiment):
    """Blocker"""

    def run(self):
        while self.get_dataset("blocked", False, archive=False):
            time.sleep(0.05)
'''


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    """A bare clone: iontomo is found only because the master starts in its folder."""
    clone = tmp_path_factory.mktemp("clone")
    for name in ("analysis", "iontomo", "repository", "sim_backend"):
        shutil.copytree(ROOT / name, clone / name)
    with running_master(clone, PYTHONPATH="", IONTOMO_TRAP="ideal", IONTOMO_SEED="1") as master:
        master.scan_log = master.log
        (clone / "repository" / "blocker.py").write_text(BLOCKER)
        yield master


def progress_of(master, rid):
    """Waits until the run has drawn some shots, and returns its progress."""

    def started():
        datasets = master.datasets()
        title = datasets.get("iontomo.live.photons", {}).get("title", "")
        return re.match(f"RID {rid}: .*, [1-9]", title) and datasets["iontomo.live.progress"]

    return master.until(started, f"shots of run {rid}")


def test_the_scan_logs_nothing_and_the_explorer_describes_every_argument(master):
    assert master.scan_log.strip() == "ARTIQ master is now ready."
    explorer = master.snapshot("explist")
    files = {path.name for path in (ROOT / "repository").glob("*.py")}
    assert sorted(entry["file"] for entry in explorer.values()) == sorted(files)
    for title, entry in explorer.items():
        assert re.fullmatch(r"[A-Z][\w ]+: .{10,}", title)
        for name, (description, group, tooltip) in entry["arginfo"].items():
            assert tooltip and "default" in description, (title, name)
            if name in ("process", "shots", "backend"):
                assert group is None, (title, name)
            if description["ty"] == "NumberValue":
                assert description["min"] <= description["default"] <= description["max"]
                is_time = name.endswith(("_guess", "_time", "_timeout"))
                assert description["unit"] in ("s", "ms", "us") or not is_time


@pytest.mark.parametrize("route", ["artiq_client", "sipyco"])
@pytest.mark.parametrize("experiment", SUBMISSIONS)
def test_a_submission_leaves_a_file_that_shows_the_truth(master, experiment, route):
    arguments = SUBMISSIONS[experiment]
    truth = {"t1": "0.8", "t2": "0.03"} if experiment == "dcrt" else {}
    if route == "sipyco":
        rid = master.submit(experiment, truth=truth, **arguments)
    else:
        words = [f"{name}={json.dumps(value)}" for name, value in arguments.items()]
        overrides = json.dumps(truth).replace(" ", "")
        override = ("--devarg-override", f"iontomo_trap:overrides={overrides}")
        rid = int(master.client("submit", "-R", *override, f"{experiment}.py", *words).split()[-1])
    path = master.finish(rid)
    result = analysis.analyze(path, bootstrap=0)
    if experiment == "dcrt":
        assert abs(result.t1.value - 0.8) < 4 * result.t1.error < 0.3
        assert abs(result.t2.value - 0.03) < 4 * result.t2.error < 0.01
        name, value, picture = "t1", result.t1.value, "curves"
    else:
        assert np.abs(result.chi - RY).max() < 0.1
        name, value, picture = "fidelity", result.fidelity, "chi"
    with h5py.File(path) as file:
        assert file[f"datasets/iontomo.result.{name}"][()] == pytest.approx(value, rel=1e-3)
        assert not any("live" in key for key in file["datasets"])
    shown = master.datasets()[f"iontomo.live.{picture}"]
    assert shown["title"].startswith(f"RID {rid}: {experiment.upper()}")
    assert len(shown["panels"]) == 2
    assert master.complaints(rid) == []


def test_a_run_yields_to_a_higher_priority_and_resumes_with_nothing_lost_or_repeated(master):
    shots = 300
    master.call("dataset_db", "set", "blocked", True)
    slow = master.submit("dcqd", process="x", shots=shots, reference=False, truth={"pace": 1})
    progress_of(master, slow)
    blocker = master.submit("blocker", priority=2)
    master.until(lambda: master.status(slow) == "paused", "the pause")
    before = analysis.load(master.files(slow, ".journal")[0])
    urgent = master.submit("sqpt", priority=1, process="z", shots=20)
    master.until(lambda: master.status(urgent) == "prepare_done", "the urgent run")
    assert master.status(blocker) == "running"
    master.call("dataset_db", "set", "blocked", False)

    assert analysis.analyze(master.finish(urgent), bootstrap=0).fidelity > 0.9
    record = analysis.load(master.finish(slow))
    taken = len(before.valid)
    assert 0 < taken < 4 * shots == len(record.valid) == record.valid.sum()
    assert np.array_equal(record.counts[:taken], before.counts)
    # The run plays rounds of all four configurations. A lost or repeated shot would shift them.
    assert (np.sort(record.configuration.reshape(-1, 4)) == np.arange(4)).all()
    assert (np.diff(record.times) > 0).all()
    assert analysis.analyze(record, bootstrap=0).fidelity > 0.99
    assert master.complaints(slow) == []


@pytest.mark.parametrize("paused", [False, True])
def test_a_run_stops_on_request_and_its_shots_are_kept_and_analysed(master, paused):
    rid = master.submit("dcqd", process="x", shots=100_000, reference=False, truth={"pace": 1})
    seen = round(progress_of(master, rid) / 100 * 400_000)
    if paused:
        master.call("dataset_db", "set", "blocked", True)
        master.submit("blocker", priority=1)
        master.until(lambda: master.status(rid) == "paused", "the pause")
    master.client("delete", "-g", rid)
    master.call("dataset_db", "set", "blocked", False)
    path = master.finish(rid)
    record = analysis.load(path)
    assert seen <= record.valid.sum() < 400_000
    assert np.array_equal(record.counts, analysis.load(master.files(rid, ".journal")[0]).counts)
    with h5py.File(path) as file:
        assert file["datasets/iontomo.result.fidelity"][()] > 0.8
        assert file["datasets/iontomo.result.shots"][()] == record.valid.sum()
    assert any(f"on request after {record.valid.sum()} of" in c for c in master.complaints(rid))


def test_a_client_is_held_to_the_limits_that_the_dashboard_shows(master):
    rid = master.submit("dcqd", ion_timeout=-1)
    master.wait(rid)
    assert "ion_timeout is -1.0, but must be at least 0" in master.complaints(rid)[0]
    assert master.files(rid) == []


def test_a_campaign_with_one_bad_entry_queues_nothing(master):
    rid = master.submit("campaign", processes="x, ms(pi/2, 0)", methods="dcqd, gm")
    master.wait(rid)
    assert "Nothing was queued, because of 'gm process=ms(pi/2, 0)'" in master.complaints(rid)[0]
    assert master.schedule() == {}
    assert master.submit("blocker") == rid + 1


def test_a_campaign_calibrates_and_then_measures_with_that_calibration(tmp_path):
    """It has a master of its own, because it leaves a calibration behind."""
    wrong = {"IONTOMO_TRAP": "ideal", "IONTOMO_SET": "rabi_scale=1.1", "IONTOMO_SEED": "1"}
    with running_master(tmp_path, **wrong) as master:
        rid = master.submit("campaign", processes="x, u(pi/2, 1)", methods="sqpt shots=500")
        with h5py.File(master.finish(rid)) as file:
            queued = json.loads(file["datasets/iontomo.campaign"][()])
        paths = [master.finish(run["rid"]) for run in queued]
        assert not [entry for entry in master.complaints() if not entry.startswith("WARNING")]
    assert [path.stem[10:] for path in paths] == ["Calibrate", "SQPT", "SQPT"]
    for path, process in zip(paths[1:], ["x", "u(pi/2, 1)"], strict=True):
        result = analysis.analyze(path, target=process, bootstrap=0)
        assert result.record.settings["calibration"]["pi_time"] == pytest.approx(5e-6 / 1.1, 0.01)
        assert result.summary()["shots"] == 12 * 500
        assert result.fidelity > 0.95
