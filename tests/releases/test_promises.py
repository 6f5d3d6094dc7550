"""Programs that follow the last release's manual keep working.

v1.0.0/ holds that release's experiment files, and the names in its docs/reference.md. A name leaves
the list only with an upgrade step in CHANGELOG.md. tests/test_reference.py holds today's reference
to the code.
"""

import json
from pathlib import Path

import pytest

from iontomo.standalone.runner import Request, simulate
from tests.reference import ROOT, shown_names
from tests.support import iontomo

RELEASE = Path(__file__).parent / "v1.0.0"
#: Short runs, and what the nominal trap must give in them.
RUNS = {
    "dcqd": ({"process": "x", "shots": 200}, "fidelity", 0.9, 1),
    "gm": ({"process": "z", "shots": 1000}, "fidelity", 0.85, 1),
    "sqpt": ({"process": "rx(pi/2)", "readout": "pmt"}, "fidelity", 0.9, 1),
    "gate_error": ({"process": "x", "longest": 30, "shots": 200}, "spectral_infidelity", 0, 3e-3),
    "dcrt": ({"points": 40, "shots": 100}, "t1", 0.7, 1.7),
    "ramsey": ({"shots": 200}, "t2", 0.014, 0.026),
    "decay": ({"shots": 200}, "t1", 0.8, 1.6),
    "scan": ({"points": 8, "shots": 100}, "t2", 0.012, 0.028),
    "calibrate": ({"ions": 1, "steps": "short"}, "ok", True, True),
}


def test_the_names_that_the_reference_showed_are_there():
    promised = set(json.loads((RELEASE / "names.json").read_text("utf-8")))
    changelog = (ROOT / "CHANGELOG.md").read_text("utf-8")
    gone = promised - shown_names((ROOT / "docs/reference.md").read_text("utf-8"))
    assert [name for name in sorted(gone) if f"{name.split()[-1]}`" not in changelog] == []


def test_every_experiment_file_is_tried():
    assert {path.stem for path in RELEASE.glob("repository/*.py")} == {*RUNS, "campaign"}


@pytest.mark.parametrize("name", RUNS)
def test_an_experiment_file_gives_its_result(name):
    arguments, key, low, high = RUNS[name]
    run = simulate(Request(str(RELEASE / f"repository/{name}.py"), arguments, seed=1))
    assert low <= run.analyze(bootstrap=20).summary()[key] <= high


@pytest.mark.parametrize("arguments", [{"points": 60}, {"placement": "paper", "points": 40}])
def test_the_dcrt_file_does_not_take_its_default_dephasing_for_the_truth(arguments):
    path, truth = str(RELEASE / "repository/dcrt.py"), {"dephasing": "independent"}
    found = simulate(Request(path, arguments | {"shots": 100}, overrides=truth, seed=1)).analyze()
    summary, alone = found.summary(), "placement" in arguments
    key = "t2_independent" if alone else "t2"
    assert (found.t2 is None) == alone
    assert abs(summary[key] - 0.0194) < 4 * summary[f"{key}_error"]


def test_the_campaign_lists_its_runs():
    run = iontomo("run", RELEASE / "repository/campaign.py", "processes=x", "methods=sqpt")
    assert "sqpt" in run.stdout and "process=x" in run.stdout, run.stderr
