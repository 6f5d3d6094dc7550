"""What a lab does to a run, on the simulated backend."""

import errno
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from artiq.experiment import TerminationRequested

import analysis
from analysis.data.journal import Journal, read_journal
from iontomo.apparatus.loading import standard_apparatus
from iontomo.errors import RunError
from iontomo.runtime import acquisition
from iontomo.standalone.managers import Scheduler
from iontomo.standalone.runner import Request, prepared
from sim_backend.physics.detectors import Detectors
from sim_backend.timeline import Switch
from sim_backend.trap import Trap
from tests.iontomo.runtime import telltale
from tests.iontomo.runtime.telltale import assert_sound
from tests.lab.master import running_master, started
from tests.real_artiq import environment, needs_artiq
from tests.support import iontomo

SHOTS = 100


@pytest.fixture(autouse=True)
def safe_light(monkeypatch):
    """However a run ends, only the cooling light and the repumper are left on."""
    lines = {}
    play = Trap.play

    def watched(trap, events, offset_mu=0):
        lines.update((e.line, e.on) for e in events if isinstance(e, Switch))
        play(trap, events, offset_mu)

    monkeypatch.setattr(Trap, "play", watched)
    monkeypatch.setattr("iontomo.runtime.session._POLL_SECONDS", 0)
    yield
    if lines:
        bench = standard_apparatus()
        assert {line for line in bench.switches if lines[line]} == set(bench.light["idle"])


@contextmanager
def job(arguments=None, experiment=telltale.__file__, trap="ideal", **faults):
    arguments = {"shots": SHOTS, **(arguments or {})}
    overrides = {key: str(value) for key, value in faults.items()}
    with prepared(Request(experiment, arguments, trap, overrides, seed=0), Path()) as run:
        yield run


def completed(*args, **kwargs):
    with job(*args, **kwargs) as run:
        run.run()
    return run.record


def failed(cause, *args, **kwargs):
    with job(*args, **kwargs) as run, pytest.raises(RunError, match=cause):
        run.run()
    return run.record


def test_the_telltale_notices_a_shot_out_of_place():
    record = completed()
    assert_sound(record, SHOTS)
    assert record.settings["faults"] == {}
    record.counts[50:] = np.roll(record.counts[50:], 1, axis=0)
    with pytest.raises(AssertionError):
        assert_sound(record)


def test_pause_and_resume(monkeypatch):
    answers, pauses = iter([False, False, True, False, True, True]), []
    monkeypatch.setattr(Scheduler, "check_pause", lambda self: next(answers, False))
    monkeypatch.setattr(Scheduler, "pause", lambda self: pauses.append(1))
    assert_sound(completed(), SHOTS)
    assert len(pauses) == 3


def test_a_stop_keeps_and_analyses_what_was_taken(monkeypatch):
    def stop(self):
        raise TerminationRequested

    answers = iter([False] * 4)
    monkeypatch.setattr(Scheduler, "check_pause", lambda self: next(answers, True))
    monkeypatch.setattr(Scheduler, "pause", stop)
    with job({"reference": False}, "dcqd") as run:
        run.run()
        result = run.analyze(bootstrap=0)
    assert 0 < run.record.times[-1] < 3 * acquisition.BLOCK_SECONDS
    assert result.fidelity > 0.9
    assert f"stopped on request after {len(run.record.valid)} of 400" in " ".join(result.notices)


@pytest.mark.parametrize(
    ("fault", "name"),
    [
        ({"underflow_rate": 0.02}, "an RTIO underflow"),
        ({"frame_loss": 0.02}, "a lost camera frame"),
    ],
)
def test_a_spoilt_block_is_repeated(fault, name):
    record = completed(**fault)
    assert_sound(record, SHOTS)
    assert record.valid.all()
    assert record.settings["faults"][name] >= 2


@pytest.mark.parametrize(
    ("fault", "cause"),
    [({"underflow_rate": 1}, "underflow. Raise"), ({"frame_loss": 1}, "camera frame. Check")],
)
def test_repeats_are_bounded(fault, cause):
    record = failed(cause, **fault)
    assert sum(record.settings["faults"].values()) == acquisition.MAX_REPEATS + 1
    assert len(record.valid) == 0


def test_a_block_is_tried_again_at_half_its_length(monkeypatch):
    sizes, next_block = [], acquisition.Acquisition.next_block

    def noted(feed):
        block = next_block(feed)
        sizes.append(len(block))
        return block

    monkeypatch.setattr(acquisition.Acquisition, "next_block", noted)
    failed("camera frame", {"watch_ions": False}, frame_loss=1)
    assert sizes[0] > 32 and [size for size in sizes if size] == [sizes[0] >> n for n in range(6)]


@pytest.mark.parametrize(("wait", "size"), [(0.01, 27), (0.15, 10), (0.6, 3), (3, 1)])
def test_long_shots_share_a_block_of_up_to_two_seconds(monkeypatch, wait, size):
    sizes, deliver = [], acquisition.Acquisition.deliver

    def noted(feed, counts, starts):
        sizes.append(len(starts))
        deliver(feed, counts, starts)

    monkeypatch.setattr(acquisition.Acquisition, "deliver", noted)
    waits = f"{wait}, {wait + 1e-5}, {wait + 2e-5}"
    completed({"waits": waits, "shots": 10, "watch_ions": False, "readout": "pmt"}, "decay")
    assert sizes[0] == size


def test_ions_that_keep_going_dark_end_the_run(monkeypatch):
    monkeypatch.setattr(acquisition, "MAX_ION_LOSSES", 3)
    flicker = {"fluorescence_drift": 1, "fluorescence_period": 0.7}
    record = failed("went dark more than 3 times", {"shots": 500}, **flicker)
    assert record.settings["faults"]["a lost or dark ion"] == 4


def test_shots_are_shuffled_within_rounds_that_spread_each_configuration_evenly():
    rng = np.random.default_rng(0)
    rounds = acquisition.shuffled_order(np.full(4, 200), rng).reshape(200, 4)
    assert (np.sort(rounds) == np.arange(4)).all() and len(np.unique(rounds, axis=0)) > 20
    order = acquisition.shuffled_order(np.array([1000, 10]), rng)
    assert np.bincount(order).tolist() == [1000, 10]
    assert np.abs(np.diff(np.flatnonzero(order)) - 101).max() <= 1


@pytest.mark.parametrize("lost_for", [0.06, 0.3, 2])
@pytest.mark.parametrize("lose_ion_at", [0.4, 0.61, 1.3, 4.4])
def test_the_shots_of_a_dark_ion_are_set_aside_and_taken_again(lose_ion_at, lost_for):
    record = completed(lose_ion_at=lose_ion_at, lost_for=lost_for, photon_noise=True, **CLEAR)
    assert_sound(record, SHOTS)
    assert record.settings["faults"]["a lost or dark ion"] >= 1
    assert (~record.valid).any()


#: A camera that is never wrong, while the PMT, which watches the ions, has its photon noise.
CLEAR = {"camera_rate": 1e5, "camera_background": 0, "camera_crosstalk": 0}


def test_an_ion_that_is_lost_in_the_last_shots_is_noticed():
    end = completed().settings["timeline_seconds"]
    for early in (0.11, 0.12, 0.13):
        assert_sound(completed(lose_ion_at=end - early, lost_for=0.5), SHOTS)


def test_an_ion_that_stays_away_ends_the_run():
    record = failed("that of 1.0 ions, and this run needs 2", {"ion_timeout": 1}, lose_ion_at=2)
    assert_sound(record)
    first_dark = np.argmax(record.cooling_counts < 0.75 * record.cooling_counts[0])
    assert first_dark - 5 <= record.valid.sum() < first_dark


def test_without_the_watch_a_lost_ion_spoils_the_data():
    with pytest.raises(AssertionError):
        assert_sound(completed({"watch_ions": False}, lose_ion_at=2))


def test_the_watch_raises_no_false_alarm():
    assert completed({"shots": 2000}, "dcqd", "nominal").valid.all()


def dimmed(monkeypatch, key, level, start, end=np.inf):
    """The detector's rate `key` is `level` times its own for a while."""
    name = "count" if key == "pmt_rate" else "end_exposure"
    detect = getattr(Detectors, name)

    def changed(detectors, now, length, light):
        first = detectors.__dict__.setdefault("first_mu", now)
        factor = level if start <= (now - first) * 1e-9 < end else 1
        detect(detectors, now, length, [factor * own for own in light])

    monkeypatch.setattr(Detectors, name, changed)


def test_a_blind_camera_ends_the_run_before_its_first_shot():
    arguments = {"diagonal": True, "ion_timeout": 0.2}
    cause = "camera does not see ion 0: its region reads 3 counts"
    assert len(failed(cause, arguments, "dcqd", ms_scale=0.7, camera_rate=0).valid) == 0


def test_a_camera_that_goes_blind_is_found_within_seconds(monkeypatch):
    dimmed(monkeypatch, "camera_rate", 0, 2)
    record = failed("camera does not see ion", {"shots": 1000, "ion_timeout": 0.2})
    assert_sound(record)
    assert 1.8 < record.times[record.valid][-1] < 2 and record.times[-1] < 4


@pytest.mark.parametrize("end", [1.7, 4])
def test_the_shots_of_a_camera_that_was_blind_for_a_while_are_taken_again(end, monkeypatch):
    dimmed(monkeypatch, "camera_rate", 0, 1, end)
    record = completed()
    assert_sound(record, SHOTS)
    assert record.settings["faults"] == {"a blind detector": 1}


def test_a_run_of_dark_shots_is_probed_at_little_cost():
    arguments = {"diagonal": True, "reference": False, "shots": 3000}
    watched, trusting = (completed(arguments | {"watch_ions": w}, "dcqd") for w in (True, False))
    assert 1.005 < watched.times[-1] / trusting.times[-1] < 1.01
    assert not analysis.analyze(watched).notices
    assert "may have been blind" in analysis.analyze(trusting).notices[0]


@pytest.mark.parametrize("rate", [24e3, 26e3, 36e3])
def test_ions_that_are_dimmer_or_brighter_than_calibrated_are_no_fault(rate):
    record = completed({"shots": 600}, "gm", photon_noise=True, pmt_rate=rate)
    assert record.valid.all() and record.settings["faults"] == {}


def test_three_bright_ions_do_not_pass_for_four_dim_ones():
    failed("this run needs 4", {"ion_timeout": 0.5}, "gm", pmt_rate=34e3, lose_ion_at=0)


def test_a_dead_pmt_is_told_from_an_empty_trap():
    failed("camera shows them all, so check the PMT", {"ion_timeout": 0.2}, pmt_rate=0)


@pytest.mark.parametrize("readout", ["camera", "pmt"])
def test_the_watch_follows_a_drift_of_a_fifth(readout):
    drift = {"fluorescence_drift": 0.2, "fluorescence_period": 20, "photon_noise": True}
    shots = 1600 if readout == "camera" else 200
    assert completed({"shots": shots, "readout": readout}, "gm", **drift).valid.all()


def test_a_flooded_camera_does_not_vouch_for_a_lost_ion():
    failed("that of 1.0 ions", {"ion_timeout": 0.5}, camera_background=2e4, lose_ion_at=1)


def test_the_time_left_counts_down_from_the_true_duration(monkeypatch):
    left, next_block = [], acquisition.Acquisition.next_block

    def noted(feed):
        block = next_block(feed)
        left.append(feed.seconds_left)
        return block

    monkeypatch.setattr(acquisition.Acquisition, "next_block", noted)
    record = completed({"shots": 20, "waits": "0, 0.01, 0.3"}, "decay")
    assert left[0] == pytest.approx(record.settings["timeline_seconds"], rel=0.02)
    assert left[-1] == 0 and (np.diff(left) <= 0).all()
    completed(lose_ion_at=1, lost_for=0.3)
    assert left[-1] == 0


def test_shots_start_on_the_mains():
    record = completed({"mains_trigger": True, "shots": 20}, mains_frequency=60)
    assert_sound(record, 20)
    cycles = record.times * 60
    assert np.allclose(cycles, np.round(cycles), atol=1e-4)
    failed("No edge came from the mains", {"mains_trigger": True}, mains_frequency=0)


def test_an_exception_on_the_host_keeps_the_shots(monkeypatch):
    answers = iter([False] * 4)
    monkeypatch.setattr(Scheduler, "check_pause", lambda self: next(answers))
    with job() as run, pytest.raises(StopIteration):
        run.run()
    assert_sound(run.record)


def test_a_full_disk_ends_the_run_and_the_shots_go_elsewhere(monkeypatch, tmp_path):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(elsewhere))
    write = Journal._write

    def filling(journal, entry):
        if journal.path.parent != elsewhere and len(journal.path.read_bytes().splitlines()) > 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(journal, entry)

    monkeypatch.setattr(Journal, "_write", filling)
    record = failed(f"No space left on device.* kept in {elsewhere}")
    assert_sound(record)
    (rescue,) = elsewhere.iterdir()
    assert rescue.stat().st_mode & 0o777 == 0o600  # others can list that folder
    assert np.array_equal(read_journal(rescue).counts, record.counts)


def test_where_no_file_can_grow_the_journal_keeps_its_whole_blocks():
    limited = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000));"
        "from iontomo.cli import main; main()"
    )
    done = subprocess.run(
        [sys.executable, "-B", "-c", limited, "run", "dcqd", "shots=2000", "-o", "full.h5"],
        env=environment(TMPDIR=os.getcwd()),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    (journal,) = Path().glob("*.journal")
    assert f"iontomo analyze {journal}" in done.stderr
    assert not list(Path().glob("*.h5*"))
    assert analysis.analyze(journal, bootstrap=0).fidelity > 0.8


def blocks_in(journals):
    return sum(path.read_bytes().count(b'{"add"') for path in journals)


@contextmanager
def slow_run():
    command = [sys.executable, "-m", "iontomo", "run", "dcqd", "shots=10000", "-o", "run.h5"]
    with started([*command, "--set", "pace=0.5"], env=environment()) as process:
        while blocks_in(Path().glob("*.journal")) < 3:
            assert process.poll() is None
            time.sleep(0.05)
        yield process


def test_the_journal_of_a_killed_run_is_analysed():
    with slow_run() as process:
        process.kill()
    (journal,) = Path().glob("*.journal")
    result = json.loads(iontomo("analyze", journal, "--bootstrap", 0, "--json").stdout)
    assert result["shots"] + result["reference_shots"] >= 120
    assert result["fidelity"] > 0.8


def test_ctrl_c_saves_the_shots():
    with slow_run() as process:
        process.send_signal(signal.SIGINT)
        assert process.wait(300) == 0
    assert 120 <= len(analysis.load("run.h5").valid) < 40_000


def test_at_any_moment_the_journal_lacks_only_the_block_in_flight(monkeypatch):
    lags, played = [], []
    next_block = acquisition.Acquisition.next_block

    def checked(feed):
        block = next_block(feed)
        (journal,) = Path().glob("*.journal")
        lags.append(len(played) - len(read_journal(journal).valid))
        played.extend(shot for shot in block if shot != feed.table.probe)
        return block

    monkeypatch.setattr(acquisition.Acquisition, "next_block", checked)
    completed()
    assert len(played) == 4 * SHOTS
    assert set(lags) == {0}


@needs_artiq
def test_a_masters_worker_is_killed(tmp_path):
    (tmp_path / "repository").mkdir()
    source = Path(telltale.__file__).read_text()
    source += f"\nimport os\nopen({str(tmp_path / 'pid')!r}, 'w').write(str(os.getpid()))\n"
    (tmp_path / "repository" / "telltale.py").write_text(source)
    with running_master(tmp_path, IONTOMO_TRAP="ideal", IONTOMO_SET="pace=0.5") as master:
        rid = master.submit("telltale", shots=10_000)
        master.until(lambda: blocks_in(master.files(rid, ".journal")) >= 3, "three blocks")
        os.kill(int((tmp_path / "pid").read_text()), signal.SIGKILL)
        master.wait(rid)
        assert master.files(rid) == []
        record = analysis.load(*master.files(rid, ".journal"))
        assert_sound(record)
        assert len(record.valid) >= 120
        assert_sound(analysis.load(master.finish(master.submit("telltale", shots=5))), 5)


def test_slow_drift_is_shared_by_the_configurations_and_reported():
    record = completed({"shots": 1000, "process": "x"}, "dcqd", rabi_drift=0.004)
    mean_times = [record.times[record.configuration == index].mean() for index in range(4)]
    assert np.ptp(mean_times) < 1e-4 * record.times[-1]
    assert "drift" in " ".join(analysis.analyze(record, bootstrap=0).notices)
