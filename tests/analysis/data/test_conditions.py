import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import analysis
from analysis.data.conditions import differences
from analysis.data.record import Record
from iontomo.standalone.runner import Request, simulate

ROOT = Path(__file__).parents[3]


def run(trap=None, overrides=None, **arguments):
    return simulate(Request("sqpt", {"shots": 1, **arguments}, trap, overrides or {})).record


def test_a_set_makes_no_other_trap_but_a_draw_or_a_file_does():
    Path("mine.toml").write_text('base = "realistic"\ndraw = 3\n')
    third = run("realistic", {"draw": "3"})
    assert differences(third, run("realistic", {"draw": "3", "laser_detuning": "1e3"})) == []
    assert differences(third, run("realistic")) == [
        "simulated trap (realistic, draw 3 and realistic, draw 0)"
    ]
    assert differences(run("mine.toml"), run()) == [
        "simulated trap (mine.toml, draw 3 and nominal)"
    ]


def test_readout_trigger_and_backend_are_named():
    other = replace(run(readout="pmt", mains_trigger=True), simulated=False)
    assert differences(run(), other) == [
        "readout (camera and pmt)",
        "mains trigger (off and on)",
        "backend (simulated and hardware)",
    ]


def test_a_bench_is_what_it_plays_wherever_its_file_lies():
    standard = run()
    shutil.copy(ROOT / "device_db.py", ".")
    text = (ROOT / "iontomo" / "apparatus" / "standard.toml").read_text()
    Path("apparatus.toml").write_text(text.replace("200e6,", "200e6, max_frequency = 300e6,"))
    assert differences(standard, Record.from_datasets(run().to_datasets().get)) == []
    Path("apparatus.toml").write_text(text.replace("200e6", "210e6"))
    assert differences(standard, run()) == ["bench (RF of dds_global)"]


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_file_that_names_no_trap_is_compared_by_its_profile(version):
    old = analysis.load(ROOT / "tests" / "formats" / version / "dcqd.h5")
    assert differences(old, run(overrides={"t2": "0.01"})) == []
    for trap in ("ideal", "realistic"):
        (found,) = differences(old, run(trap))
        assert found.startswith("simulated trap")
    shutil.copytree(ROOT / "examples" / "bench_a", ".", dirs_exist_ok=True)
    assert differences(old, run())[0].startswith("bench (the standard one and ")
