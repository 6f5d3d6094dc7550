"""The real dashboard and browser: a run is submitted by its window, and its applets draw."""

import logging

import pytest

import analysis
from tests.lab.master import running_master
from tests.lab.windows import virtual_screen, window
from tests.real_artiq import ARTIQ_PYTHON, needs_artiq

pytestmark = needs_artiq

CHI, PHOTONS, CURVES = "Applet: Process matrix", "Applet: Photon counts", "Applet: Relaxation"


@pytest.fixture(scope="module")
def screen():
    with virtual_screen(ARTIQ_PYTHON) as variables:
        yield variables


@pytest.fixture(scope="module")
def master(screen, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    with running_master(folder, IONTOMO_SET="pace=1", IONTOMO_SEED="1") as master:
        yield master


def wait_for_drawing(master, do, title, blue, orange):
    def drawn():
        pixels = do("colours", title)
        return pixels["blue"] >= blue and pixels["orange"] >= orange

    master.until(drawn, f"a drawing in {title}")


def complaints(do):
    return [entry for entry in do("log") if entry[0] >= logging.WARNING]


def test_a_run_from_the_dashboard_draws_its_applets_as_the_shots_come_in(master, screen, tmp_path):
    # The dashboard's computer has no iontomo.
    with window("dashboard", master, screen, tmp_path, PYTHONPATH="") as do:
        do("open_from_explorer", "DCQD")
        do("type_argument", "process", "rx(pi/2)")
        do("type_argument", "shots", "100000")
        do("press", "Submit")
        (rid,) = master.until(master.schedule, "the submission")

        # A new dashboard lists the applets that a run asks for, and does not show them.
        master.until(lambda: len(do("applets")) == 4, "the applets")
        names = ("Progress", "Seconds left", "Photon counts", "Process matrix")
        assert do("applets") == dict.fromkeys(names, False)
        do("tick_applets")
        do("place", "Applet: Seconds left", 620, 700, 300, 100)
        do("place", "Applet: Progress", 0, 700, 600, 100)
        master.until(lambda: min(do("move", CHI, 0, 0)) > 300, "a readable χ")
        master.until(lambda: min(do("move", PHOTONS, 0, 350)) > 300, "a readable histogram")
        # χ of this rotation has the elements +1/2 and -i/2.
        wait_for_drawing(master, do, CHI, blue=3000, orange=1000)
        wait_for_drawing(master, do, PHOTONS, blue=500, orange=0)
        assert master.status(rid) == "running"
        do("screenshot", tmp_path / "running.png")

        do("press", "Terminate instances")
        result = analysis.analyze(master.finish(rid), bootstrap=0)
        assert result.record.process == "rx(pi/2)"
        assert result.fidelity > 0.6

        do("let_runs_enable_applets")
        rid = master.submit("dcrt", shots=60, points=30, truth={})
        do("move", CURVES, 620, 0)
        master.finish(rid)
        wait_for_drawing(master, do, CURVES, blue=30, orange=50)  # its points overlap

        rid = master.submit("calibrate", ions=1, steps="pmt_thresholds", save=False, truth={})
        do("move", "Applet: Calibration", 620, 350)
        master.finish(rid)
        wait_for_drawing(master, do, "Applet: Calibration", blue=20, orange=20)
        do("screenshot", tmp_path / "finished.png")

        assert any("Process fidelity" in message for _, _, message in do("log"))
        (stopped,) = complaints(do)
        assert "stopped on request" in stopped[2]


def test_the_browser_analyses_a_stored_file_and_draws_it(master, screen, tmp_path):
    stored = master.finish(master.submit("dcqd", process="rx(pi/2)", truth={}))
    with window("browser", master, screen, tmp_path) as do:
        do("new_applet", "Process matrix", "${python} -m iontomo.applets chi")
        do("tick_applets")
        do("place", CHI, 600, 100, 600, 340)
        do("select_result", stored)
        do("open_file", master.folder / "repository" / "dcqd.py")
        assert do("colours", CHI) == {"blue": 0, "orange": 0}
        do("press", "Analyze")
        wait_for_drawing(master, do, CHI, blue=3000, orange=1000)
        master.until(lambda: any("Process fidelity" in e[2] for e in do("log")), "the result")
        do("screenshot", tmp_path / "browser.png")
        shots = analysis.load(stored).valid.sum()
        assert do("dataset", "iontomo.live.chi") == f"DCQD of rx(pi/2), {shots} simulated shots"
        fidelity = analysis.analyze(stored, bootstrap=0).fidelity
        assert do("dataset", "iontomo.result.fidelity") == pytest.approx(fidelity, abs=1e-4)
        assert complaints(do) == []
