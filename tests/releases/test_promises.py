"""Programs and lab folders of earlier releases keep working. Add a release; never edit one."""

import runpy
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

from tests.real_artiq import ARTIQ_PYTHON, artiq_python, environment, needs_artiq
from tests.releases import surface
from tests.support import iontomo

RELEASES = sorted(Path(__file__).parent.glob("v*"))
#: What the nominal trap must give, with room for the noise of these short runs.
RESULTS = {
    "dcqd": ("fidelity", 0.9, 1),
    "pauli": ("fidelity", 0.9, 1),
    "gm": ("fidelity", 0.85, 1),
    "sqpt": ("fidelity", 0.9, 1),
    "dcrt": ("t2", 0.012, 0.028),
    "ramsey": ("t2", 0.015, 0.024),
    "decay": ("t1", 0.9, 1.45),
    "scan": ("shots", 4800, 4800),
    "calibrate": ("ok", True, True),
}


def pinned(release, run=None):
    """The lines of one command's output, or those that need no run."""
    lines = (release / "surface.txt").read_text(encoding="utf-8").splitlines()
    found = {line for line in lines if (line.startswith(f"{run}: ") if run else ": " not in line)}
    assert found
    return found


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path):
    """A release, with its lab folder as the working directory."""
    shutil.copytree(request.param / "lab", tmp_path, dirs_exist_ok=True)
    return request.param


def test_no_name_parameter_or_flag_has_gone(release):
    assert pinned(release) - {*surface.python_names(), *surface.flags()} == set()


@pytest.mark.parametrize("name", surface.RUNS)
def test_an_old_experiment_gives_its_result_under_its_old_names(release, name):
    printed, lines = surface.run(name)
    key, low, high = RESULTS[name]
    assert low <= printed[key] <= high
    assert pinned(release, name) - lines == set()


def test_a_plan_has_its_old_keys(release):
    assert pinned(release, "plan") - surface.planned() == set()


@needs_artiq
def test_a_timing_report_has_its_old_keys(release):
    assert pinned(release, "timing") - surface.timed(ARTIQ_PYTHON) == set()


@needs_artiq
def test_an_old_lab_compiles_and_runs_on_the_virtual_core(release, tmp_path):
    check = artiq_python("-m", "iontomo", "check", "--target", "rv32g", cwd=tmp_path)
    assert check.returncode == 0, check.stdout + check.stderr
    arguments = ("run", "dcqd", "shots=20", "--bootstrap", 0, "--json")
    run = artiq_python("-m", "iontomo", *arguments, cwd=tmp_path, IONTOMO_BACKEND="virtual")
    assert '"simulated": true' in run.stdout, run.stderr


def test_an_old_campaign_lists_its_runs(release):
    run = iontomo("run", "campaign", "processes=x", "methods=sqpt")
    assert "iontomo run sqpt process=x" in run.stdout, run.stderr


def test_the_variables_choose_the_simulated_trap(release):
    import analysis

    chosen = {"IONTOMO_TRAP": "ideal", "IONTOMO_SET": "t1=0.5", "IONTOMO_SEED": "7"}
    run = iontomo("run", "sqpt", "shots=2", "--bootstrap", 0, "-o", "run.h5", **chosen)
    assert run.returncode == 0, run.stderr
    settings = analysis.load("run.h5").settings
    assert (settings["profile"]["crosstalk"], settings["profile"]["t1"]) == (0, 0.5)
    assert (settings["backend"], settings["seed"]) == ("sim", 7)


@pytest.mark.parametrize("backend", ["virtual", "hardware"])
def test_the_variables_choose_the_core_and_the_camera(release, backend, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("IONTOMO_BACKEND", backend)
    monkeypatch.setenv("IONTOMO_CORE_ADDR", "127.0.0.9")
    monkeypatch.setenv("IONTOMO_CAMERA", "controller")
    monkeypatch.setenv("IONTOMO_CAMERA_PORT", "4000")
    device_db = runpy.run_path("device_db.py")["device_db"]
    assert device_db["core"]["arguments"]["host"] == "127.0.0.9"
    assert device_db["camera"]["port"] == 4000
    assert ("trap" in device_db) == (backend == "virtual")


@needs_artiq
def test_the_applets_start_as_a_module():
    command = [ARTIQ_PYTHON, "-m", "iontomo.applets", "--help"]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=60)
    assert "photons" in done.stdout, done.stderr


def test_the_version_is_the_packages():
    assert iontomo("--version").stdout == f"iontomo {version('iontomo')}\n"
