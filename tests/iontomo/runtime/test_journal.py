import errno
import io
import math
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from analysis.data.journal import Journal, is_journal, read_journal
from analysis.errors import InputError
from iontomo.errors import RunError
from iontomo.standalone.managers import Scheduler
from iontomo.standalone.runner import Request, prepared
from sim_backend.drivers.core import Core
from sim_backend.trap import Trap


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


@pytest.fixture
def synced(monkeypatch):
    """The length of the file at each sync: what a power cut would leave of it."""
    lengths = []
    monkeypatch.setattr(os, "fsync", lambda number: lengths.append(os.fstat(number).st_size))
    return lengths


def test_a_journal_reaches_the_disk_once_a_second_and_at_its_end(run, synced, monkeypatch):
    record, _ = run
    now, path = [0.0], Path("own")
    monkeypatch.setattr("analysis.data.journal.time", SimpleNamespace(monotonic=lambda: now[0]))
    names = ("configuration", "counts", "cooling_counts", "times")
    journal, lengths = Journal(path, record), []
    for now[0] in (0.4, 0.8, 1.2, 1.6, 2.0, 2.4, 2.8):
        journal.add(**{name: getattr(record, name)[:1] for name in names})
        lengths.append(path.stat().st_size)
    journal.finish({})
    journal.close()
    assert synced == [lengths[2], lengths[5], path.stat().st_size]


def paused_once(monkeypatch, during_pause, **truth):
    monkeypatch.setattr("iontomo.runtime.session._POLL_SECONDS", 0)
    answers = iter([False, False, False, True])
    monkeypatch.setattr(Scheduler, "check_pause", lambda self: next(answers, False))
    monkeypatch.setattr(Scheduler, "pause", lambda self: during_pause(run))
    request = Request("dcqd", {"shots": 60, "ion_timeout": 0.5}, "ideal", truth, seed=0)
    with prepared(request, Path()) as run:
        run.run()
    return run.record


def test_a_paused_run_has_synced_its_shots_and_released_the_crate(synced, monkeypatch):
    closed, seen = [], []
    monkeypatch.setattr(Core, "close", lambda self: closed.append(self))

    def look(run):
        (path,) = Path().glob("*.journal")
        seen.append((synced[-1:] == [path.stat().st_size], len(closed)))

    monkeypatch.setattr("analysis.data.journal._SYNC_INTERVAL", math.inf)
    paused_once(monkeypatch, look)
    assert seen == [(True, 1)]


def test_no_shot_is_played_on_a_trap_that_was_emptied_during_a_pause(monkeypatch):
    taken = []

    def empty(run):
        taken.append(len(read_journal(*Path().glob("*.journal")).valid))
        load = Trap.load_ions
        monkeypatch.setattr(Trap, "load_ions", lambda trap, n, seed: load(trap, n - 1, seed))

    with pytest.raises(RunError):
        paused_once(monkeypatch, empty)
    assert 0 < taken[0] == len(read_journal(*Path().glob("*.journal")).valid)


def test_a_journal_knows_which_shots_were_set_aside():
    truth = {"lose_ion_at": "0.5", "lost_for": "0.3"}
    with prepared(Request("dcqd", {"shots": 40}, "ideal", truth, seed=0), Path()) as run:
        run.run()
    assert not run.record.valid.all()
    assert np.array_equal(read_journal(*Path().glob("*.journal")).valid, run.record.valid)


@pytest.mark.parametrize("freed", [False, True], ids=["stays full", "gets room again"])
def test_a_full_disk_with_no_other_says_how_many_shots_it_holds(monkeypatch, freed):
    class Full(io.FileIO):
        room = True

        def write(self, data):
            if Full.room and self.tell() + len(data) > 60_000 and b'"add"' in data:
                Full.room = None
                return super().write(data[:100])
            if not Full.room:
                Full.room = freed
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    def begin(journal, *arguments, **options):
        start(journal, *arguments, **options)
        journal.close()
        journal._file = Full(journal.path, "a")

    start = Journal.__init__
    monkeypatch.setattr(Journal, "__init__", begin)
    monkeypatch.setattr("tempfile.gettempdir", lambda: "no/such/folder")
    with (
        pytest.raises(RunError, match="No space") as failure,
        prepared(Request("sqpt", {"shots": 500}, "ideal", seed=0), Path()) as run,
    ):
        run.run()
    kept = read_journal(*Path().glob("*.journal")).valid.sum()
    assert 0 < kept < run.record.valid.sum() and f" {kept} shots are kept" in str(failure.value)
