"""Files of every released format version, from simulated runs. Add to them; never replace one.

expected.json holds what the release that wrote them made of each.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import analysis
from analysis.data.record import FORMAT_VERSION, KINDS
from analysis.files import read
from tests.support import iontomo

FOLDERS = sorted(Path(__file__).parent.glob("v*"))
EXPECTED = {
    folder / name: expected
    for folder in FOLDERS
    for name, expected in json.loads((folder / "expected.json").read_text()).items()
}


def short(path):
    return f"{path.parent.name}/{path.name}"


def test_the_present_format_has_files_of_every_kind():
    runs = map(read, (Path(__file__).parent / f"v{FORMAT_VERSION}").glob("*.h5"))
    assert {getattr(run, "records", [run])[0].kind for run in runs} == set(KINDS)


def test_a_stored_reference_corrects_by_its_model_and_one_of_format_1_by_halves():
    old, new = (Path(__file__).parent / name for name in ("v1", "v2"))
    halved, modelled = (
        analysis.analyze(folder / "dcqd.h5", reference=new / "identity.h5", bootstrap=0)
        for folder in (old, new)
    )
    assert halved.error_model is None
    assert any("format 1" in notice for notice in halved.notices)
    assert modelled.error_model.p_value > 0.01


@pytest.mark.parametrize("name", ["sqpt.h5", "ion_lost.journal"])
def test_format_1_played_each_process_once(name):
    record = analysis.load(Path(__file__).parent / "v1" / name)
    assert record.repeats.tolist() == [1] * len(record.labels)
    assert record.period == 0


@pytest.mark.parametrize("path", EXPECTED, ids=short)
def test_a_file_gives_the_result_and_the_keys_that_it_gave(path):
    found = json.loads(analysis.analyze(path, bootstrap=0).to_json())
    assert set(EXPECTED[path]["keys"]) <= set(found)
    for key, value in EXPECTED[path]["values"].items():
        if isinstance(value, dict):
            assert np.hstack([found[key][name] for name in value]) == pytest.approx(
                np.hstack(list(value.values()))
            )
        elif path.stem == "dcrt" and key in ("t1", "t2") and path.parent.name < "v3":
            # These few shots of a Bell state alone fix no T2, and those in v2 no T1.
            assert found[key] == (pytest.approx(value, rel=0.05) if found[key] else None)
            assert bool(found[key]) == (key == "t1" and path.parent.name != "v2")
        else:
            assert found[key] == pytest.approx(value, rel=0.02 if key in ("t1", "t2") else 1e-4)


@pytest.mark.parametrize("path", [path for path in EXPECTED if path.suffix == ".h5"], ids=short)
def test_every_stored_dataset_comes_back(path):
    data = read(path)
    if isinstance(data, analysis.Record):
        opened = data.to_datasets()
    else:
        opened = {}
        for index, record in enumerate(data.records):
            opened |= record.to_datasets(f"iontomo.scan{index}.")
    with h5py.File(path) as file:
        for name, dataset in file["datasets"].items():
            if name.startswith(("iontomo.result.", "iontomo.calibrate")) or "version" in name:
                continue
            stored = dataset[()]
            assert np.array_equal(
                opened[name], stored.decode() if isinstance(stored, bytes) else stored
            ), name


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_calibration_is_still_used(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = json.loads(Path(shutil.copy(folder / "dataset_db.json", tmp_path)).read_text())
    run = iontomo("run", "sqpt", "shots=2", "readout=pmt", "--bootstrap", 0, "-o", "run.h5")
    assert run.returncode == 0, run.stderr
    used = analysis.load("run.h5").settings["calibration"]
    assert used["pi_time"] == stored["iontomo.simulated.calibration.pi_time"]
    assert used["pmt_thresholds"] == stored["iontomo.simulated.calibration.ions1.pmt_thresholds"]
