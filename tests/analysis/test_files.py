import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest

from analysis import InputError, analyze, load
from analysis.channels.language import process_chi
from analysis.data.journal import Journal
from analysis.data.record import MAX_SHOTS
from tests.analysis.support import dcqd_design, make_record, save


@pytest.fixture
def record():
    return make_record(dcqd_design(), process_chi("y"), 100, np.random.default_rng(0), "y")


@pytest.fixture
def path(record, tmp_path):
    return save(record, tmp_path / "run.h5")


def test_a_file_and_a_journal_give_what_the_record_gives(record, path, tmp_path):
    journal = Journal(tmp_path / "run.journal", record)
    journal.close()
    expected = analyze(record, bootstrap=0)
    assert expected.fidelity > 0.98
    assert analyze(str(path), bootstrap=0).to_json() == expected.to_json()
    assert np.array_equal(load(journal.path).counts, record.counts)


def test_notices_are_passed_on_and_shots_set_aside_are_counted(record):
    record = replace(record, valid=np.arange(400) >= 30, settings={"notices": ["Ion lost."]})
    result = analyze(record, bootstrap=0)
    assert result.notices[:2] == ("Ion lost.", "30 of 400 shots were set aside.")
    assert result.summary()["shots"] == 370


def test_runs_that_stopped_early(record):
    with pytest.raises(InputError, match=r"incomplete.*no shots of c2"):
        analyze(replace(record, valid=record.configuration != 2))
    with pytest.raises(InputError, match="no valid shots"):
        analyze(replace(record, valid=np.zeros(400, bool)))
    first = np.isin(np.arange(400), np.unique(record.configuration, return_index=True)[1])
    result = analyze(replace(record, valid=first), bootstrap=50)
    assert np.ptp(result.fidelity_interval) > 0.2


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("format_version", None, "not an iontomo result"),
        ("format_version", 99, "format version 99.*Upgrade"),
        ("repeats", None, "lacks the dataset iontomo.repeats"),
        ("repeats", np.full(4, -1), "negative"),
        ("counts", None, "lacks the dataset iontomo.counts"),
        ("counts", np.full((400, 2), -1), "negative"),
        ("counts", np.full((400, 2), 0.5), "counts has the shape"),
        ("counts", h5py.ExternalLink("other.h5", "counts"), "is a link"),
        ("settings", "__import__('os')", "damaged"),
        ("target", np.eye(4), "trace-preserving"),
        ("states", np.zeros((4, 4, 4)), "density matrix"),
    ],
)
def test_a_damaged_result_names_the_cause(path, name, value, cause):
    with h5py.File(path, "r+") as file:
        del file[f"datasets/iontomo.{name}"]
        if value is not None:
            file[f"datasets/iontomo.{name}"] = value
    with pytest.raises(InputError, match=cause):
        analyze(path)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("counts", {"shape": (MAX_SHOTS + 1, 2), "chunks": True}, "limit of 20000000 shots"),
        ("effects", {"shape": (10**4,) * 4, "chunks": True}, "larger than its limit"),
        ("counts", {"shape": (400, 2), "external": "counts.bin"}, "in another file"),
    ],
)
def test_datasets_are_checked_before_they_are_read(path, name, options, cause):
    with h5py.File(path, "r+") as file:
        del file[f"datasets/iontomo.{name}"]
        file.create_dataset(f"datasets/iontomo.{name}", dtype="i4", **options)
    with pytest.raises(InputError, match=cause):
        load(path)


@pytest.mark.parametrize("share", [0.0002, 0.5, 0.99])
def test_a_file_that_is_cut_off(path, share):
    data = path.read_bytes()
    path.write_bytes(data[: max(int(share * len(data)), 4)])
    with pytest.raises(InputError, match="cut off"):
        load(path)


def test_paths_and_arguments_that_make_no_sense(path):
    for source, options, cause in [
        (path.with_name("absent"), {}, "does not exist"),
        (path.parent, {}, "not a file"),
        (path, {"bootstrap": -1}, "bootstrap must be"),
        (path, {"bootstrap": 10**9}, "bootstrap must be"),
        (path, {"seed": -1}, "seed"),
        (path, {"target": "ms(1, 0)"}, "two qubits"),
        (3, {}, "type int"),
    ]:
        with pytest.raises(InputError, match=cause):
            analyze(source, **options)


def test_importing_the_package_loads_no_extension_but_numpy():
    code = "import sys, analysis.data.design, analysis.report.result; print(*sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"scipy", "h5py", "matplotlib", "jinja2"} & set(output.stdout.split())
