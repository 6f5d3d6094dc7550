"""No slip on the command line, interruption or failing disk loses shots or passes in silence."""

import errno
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import pytest
from matplotlib.figure import Figure

import analysis
from iontomo.cli import _application
from iontomo.standalone.dataset_file import DatasetFile
from iontomo.standalone.managers import Scheduler
from sim_backend.trap import Trap
from tests.real_artiq import ROOT, environment

RUN = ("run", "sqpt", "shots=5", "reference=false", "--bootstrap", "0")
CALIBRATE = ("run", "calibrate", "ions=1", "steps=pmt_thresholds")


def fail_with(error):
    def fail(*_, **__):
        raise error

    return fail


full_disk = fail_with(OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))


@pytest.fixture
def no_pulse(monkeypatch):
    monkeypatch.setattr(Trap, "play", lambda *_: pytest.fail("a pulse was played"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-o a.png --plot a.png", "named twice"),
        ("-o a.png --plot ./sub/../A.PNG", "named twice"),
        ("-o sub/a.png --plot link/a.png", "named twice"),
        ("-o device_db.py", "reads it"),
        ("-o apparatus.toml", "reads it"),
        ("-o trap.toml --trap trap.toml", "reads it"),
        (f"-o {DatasetFile().path}", "reads it"),
        ("-o pipe", "a device or a pipe"),
        (f"-o {'n' * 300}.h5", "too long"),
    ],
    ids=lambda text: text[:40],
)
def test_no_output_takes_the_place_of_another_file(options, cause, command, no_pulse):
    Path("device_db.py").write_bytes((ROOT / "device_db.py").read_bytes())
    Path("trap.toml").write_text("t1 = 1")
    Path("sub").mkdir()
    Path("link").symlink_to("sub")
    os.mkfifo("pipe")
    status, _, errors = command(*RUN, "--overwrite", *options.split())
    assert status == 2
    assert cause in errors


@pytest.fixture
def elsewhere(monkeypatch):
    """The one folder that can be written. Permissions would not stop a test that runs as root."""
    probe = tempfile.TemporaryFile

    def refusing(dir=None, **options):
        if Path(dir).resolve() == Path.cwd():
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        return probe(dir=dir, **options)

    monkeypatch.setattr(tempfile, "TemporaryFile", refusing)
    Path("elsewhere").mkdir()
    return Path("elsewhere")


def test_a_folder_that_cannot_be_written_is_found_before_the_first_shot(
    command, elsewhere, no_pulse
):
    status, _, errors = command(*CALIBRATE, "-o", f"{elsewhere}/c.h5")
    assert status == 2
    assert "calibration could not be kept" in errors
    assert "save=false" in errors
    assert command(*RUN, "-o", f"{elsewhere}/r.h5", "--plot", "a.png")[0] == 2


def test_a_calibration_that_keeps_nothing_needs_no_such_folder(command, elsewhere):
    assert command(*CALIBRATE, "save=false", "-o", f"{elsewhere}/c.h5")[0] == 0


def test_the_result_file_is_saved_although_the_calibration_cannot_be(command, monkeypatch):
    monkeypatch.setattr(DatasetFile, "_write", full_disk)
    status, output, errors = command(*CALIBRATE, "-o", "c.h5")
    assert status == 1
    assert "could not be kept" in errors
    assert "pmt_thresholds" in output
    assert analysis.analyze("c.h5").ok


def test_the_calibration_is_kept_although_the_result_file_cannot_be(command, monkeypatch):
    monkeypatch.setattr(h5py, "File", full_disk)
    status, _, errors = command(*CALIBRATE, "-o", "c.h5")
    assert (status, "Cannot write c.h5: No space" in errors) == (1, True)
    assert "iontomo.simulated.calibration.ions1.pmt_thresholds" in DatasetFile().read()


def test_ctrl_c_during_the_analysis_leaves_the_result_file(command, monkeypatch, caplog):
    with monkeypatch.context() as patched:
        patched.setattr("analysis.dispatch.analyze", fail_with(KeyboardInterrupt()))
        status, _, errors = command(*RUN, "-o", "run.h5")
    assert status != 0
    assert "`iontomo analyze run.h5`" in errors
    assert analysis.load("run.h5").tally().sum() == 60


@pytest.mark.parametrize("interruption", ["twice", "terminate"])
def test_a_run_that_is_broken_off_leaves_its_result_file(interruption, command, monkeypatch):
    def interrupt(scheduler):
        if not any(b'{"add"' in path.read_bytes() for path in Path().glob("*.journal")):
            return False
        if interruption == "twice":
            raise KeyboardInterrupt
        if not scheduler.stopping:
            signal.raise_signal(signal.SIGTERM)
        return scheduler.stopping

    monkeypatch.setattr(Scheduler, "check_pause", interrupt)
    command("run", "sqpt", "shots=100000", "--bootstrap", "0", "-o", "run.h5")
    assert 0 < analysis.load("run.h5").tally().sum() < 100_000
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_of_a_value_that_is_given_twice_the_last_is_used_and_stored(command):
    words = ("process=y", "process=x", "--set", "t1=1", "--set", "T1=2", "--trap=nominal")
    assert command(*RUN, *words, "--trap", "ideal", "-o", "run.h5")[0] == 0
    record = analysis.load("run.h5")
    profile = record.settings["profile"]
    assert (record.process, profile["t1"], profile["crosstalk"]) == ("x", 2, 0)


@pytest.mark.parametrize(("trap", "cause"), [("empty.toml", "sets nothing"), ("", "is empty")])
def test_a_trap_that_says_nothing_is_not_taken_for_the_nominal_one(trap, cause, command):
    Path("empty.toml").write_text("# t2 = 0.04\n")
    status, _, errors = command(*RUN, "--trap", trap)
    assert status == 2 and cause in errors


def test_a_description_with_no_device_db_is_not_passed_over_for_the_standard_bench(command):
    Path("apparatus.toml").touch()
    status, _, errors = command(*RUN)
    assert (status, "--device-db" in errors) == (2, True)


def test_a_full_disk_under_the_picture_spares_the_run_and_the_old_picture(command, monkeypatch):
    Path("a.png").write_text("old")
    monkeypatch.setattr(Figure, "savefig", full_disk)
    status, _, errors = command(*RUN, "-o", "run.h5", "--plot", "a.png", "--overwrite")
    assert (status, "Cannot write a.png: No space" in errors) == (1, True)
    assert sorted(os.listdir()) == ["a.png", "run.h5"]
    assert Path("a.png").read_text() == "old"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_under_standard_output_spares_the_run():
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [sys.executable, "-m", "iontomo", *RUN, "-o", "run.h5", "--json"],
            env=environment(),
            stdout=full,
            stderr=subprocess.PIPE,
            text=True,
        )
    assert done.returncode == 1
    assert done.stderr.endswith("Error: Standard output: No space left on device.\n")
    assert "Saved: run.h5" in done.stderr


def test_every_help_prints_in_a_windows_code_page(command, monkeypatch):
    for entry in _application().registered_commands:
        with open("help.txt", "w", encoding="cp1252") as stream, monkeypatch.context() as patched:
            patched.setattr(sys, "stdout", stream)
            assert command(entry.callback.__name__, "--help")[0] == 0
        assert "Usage: iontomo" in Path("help.txt").read_text("cp1252")
