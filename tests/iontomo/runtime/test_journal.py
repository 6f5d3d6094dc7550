from pathlib import Path

import numpy as np
import pytest

from analysis.data.journal import is_journal, read_journal
from analysis.errors import InputError
from iontomo.standalone.runner import Request, prepared


@pytest.fixture
def run():
    with prepared(Request("dcqd", {"shots": 40}, seed=0), Path()) as run:
        run.run()
    (path,) = Path().glob("*.journal")
    return run.record, path


def test_a_journal_holds_the_whole_record(run):
    record, path = run
    assert is_journal(path)
    stored = read_journal(path).to_datasets()
    for name, value in record.to_datasets().items():
        assert np.array_equal(stored[name], value), name


def test_a_journal_that_is_cut_anywhere_gives_its_whole_blocks(run):
    record, path = run
    data = path.read_bytes()
    header = data.index(b"\n") + 1
    lengths = set()
    for cut in range(header, len(data), 97):
        path.write_bytes(data[:cut])
        part = read_journal(path)
        assert np.array_equal(part.counts, record.counts[: len(part.counts)])
        assert "killed" in part.settings["notices"][-1]
        lengths.add(len(part.counts))
    assert len(lengths) == data.count(b"\n") - 1
    path.write_bytes(data[: header - 1])
    with pytest.raises(InputError, match="cut off"):
        read_journal(path)


@pytest.mark.parametrize("line", [b"\0\0\0", b"[]", b'{"add": {"counts": 1}}', b'{"eval": 1}'])
def test_a_damaged_line_is_named(run, line):
    _, path = run
    lines = path.read_bytes().splitlines()
    path.write_bytes(b"\n".join([*lines[:2], line, *lines[2:], b""]))
    with pytest.raises(InputError, match="Line 3"):
        read_journal(path)
