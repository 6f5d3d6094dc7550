"""A lab's own `analysis` beside ours. tests/lab/test_joining.py has both under a master."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.real_artiq import ROOT, environment

THEIRS = "from analysis.calibration import WHOSE; assert WHOSE == 'theirs'"
OURS = (
    "from iontomo import analysis as ours, gates; from iontomo.calibration import values\n"
    "assert ours.InputError is values.InputError and ours.Record"
)
EXPERIMENT = f"""
{THEIRS}
from artiq.experiment import EnvExperiment
from iontomo import protocols
from iontomo.experiment import Sequencer

class Mine(Sequencer, EnvExperiment):
    def protocol(self):
        return protocols.sqpt("x")
"""


def own_package(folder="."):
    """One of its modules has the name of one of ours."""
    Path(folder, "analysis").mkdir(parents=True)
    Path(folder, "analysis/__init__.py").touch()
    Path(folder, "analysis/calibration.py").write_text("WHOSE = 'theirs'")


def python(*arguments):
    done = subprocess.run(
        [sys.executable, *arguments], env=environment(), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("order", [(THEIRS, OURS), (OURS, THEIRS)], ids=["theirs", "ours"])
def test_both_import_whichever_comes_first(order):
    own_package()
    python("-c", "\n".join(order))


def test_a_folder_of_scripts_stays_importable_and_ours_keeps_the_name():
    Path("analysis").mkdir()
    Path("analysis/fits.py").write_text("WHOSE = 'theirs'")
    python("-c", f"{OURS}\nimport analysis.fits; assert analysis is ours")


def test_the_command_line_runs_an_experiment_that_uses_the_labs_package():
    own_package("repository")
    Path("repository/mine.py").write_text(EXPERIMENT)
    words = ("run", "mine", "shots=50", "--bootstrap", "0", "--json", "-o", "run.h5")
    assert json.loads(python("-P", "-m", "iontomo", *words))["fidelity"] > 0.9
    python("-P", "-m", "iontomo", "analyze", "run.h5", "--bootstrap", "0", "--report", "run.html")


def test_our_source_names_the_package_in_no_string():
    """Only import statements are led to our package."""
    named = [
        f"{path.name}:{node.lineno}"
        for folder in ("analysis", "iontomo")
        for path in (ROOT / folder).rglob("*.py")
        for call in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(call, ast.Call)
        for argument in call.args
        for node in ast.walk(argument)
        if isinstance(node, ast.Constant) and str(node.value).partition(".")[0] == "analysis"
    ]
    assert named == []
