import numpy as np
import pytest

from analysis import InputError
from analysis.channels.language import process_chi
from iontomo.cli.analyze import analyze
from iontomo.errors import RunError
from tests.analysis.support import dcqd_design, make_record, save


def stored(tmp_path, **changes):
    record = make_record(
        dcqd_design(), process_chi("y"), 50, np.random.default_rng(0), "y", **changes
    )
    return save(record, tmp_path / "run.h5")


def test_a_worthless_result_is_shown_and_fails(tmp_path, capsys):
    path = stored(tmp_path, settings={"untrusted": True, "notices": ["The camera was blind."]})
    with pytest.raises(RunError, match="cannot be relied on"):
        analyze(path, bootstrap=0, csv=tmp_path / "values.csv")
    assert "The camera was blind." in capsys.readouterr().err
    assert (tmp_path / "values.csv").exists()


def test_no_output_takes_the_name_of_another_file(tmp_path):
    path, readout = stored(tmp_path), tmp_path / "readout.csv"
    readout.write_text("prepared,read,count")
    (tmp_path / "link.csv").symlink_to(path)
    for options in (
        {"report": tmp_path / "a", "csv": tmp_path / "folder" / ".." / "a"},
        {"report": tmp_path / "a", "csv": tmp_path / "A"},
        {"csv": tmp_path / "link.csv"},
        {"csv": readout, "confusion": str(readout)},
    ):
        with pytest.raises(InputError, match="name"):
            analyze(path, overwrite=True, **options)
    assert readout.read_text() == "prepared,read,count"
