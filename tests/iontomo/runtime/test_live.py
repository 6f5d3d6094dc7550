"""The live view, without a master: what it broadcasts, what it costs, and how it fails."""

import pickle
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import analysis
from analysis.data.journal import ShotLog
from iontomo import experiment as sequencer
from iontomo.applets import pictures
from iontomo.runtime import live
from iontomo.standalone import runner
from iontomo.standalone.runner import Request, prepared, simulate

COLUMNS = ("configuration", "counts", "cooling_counts", "times")


class Dashboard:
    def __init__(self):
        self.applets = {}

    def issue(self, service, name, command, group, code=None):
        self.applets[name] = command


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(live, "in_worker", lambda: True)
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(live, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@cache
def record_of(experiment, **arguments):
    return simulate(Request(experiment, arguments, "ideal", seed=1)).record


def replay(record, clock, block=40, seconds=0.5):
    """Feed a record to a live view block by block. Returns the broadcasts and the applets."""
    broadcasts, dashboard = [], Dashboard()
    experiment = SimpleNamespace(
        get_device={"ccb": dashboard, "scheduler": SimpleNamespace(rid=7)}.get,
        set_dataset=lambda key, value, **_: broadcasts.append((key.split(".")[-1], value)),
    )
    log = ShotLog(replace(record, **{n: getattr(record, n)[:0] for n in (*COLUMNS, "valid")}))
    view = live.LiveView(experiment, log, len(record.valid))
    for start in range(0, len(record.valid), block):
        log.add(**{name: getattr(record, name)[start : start + block] for name in COLUMNS})
        clock.now += seconds
        view.update()
    view.update(final=True)
    return broadcasts, dashboard.applets


def named(broadcasts, name):
    return [value for key, value in broadcasts if key == name]


def test_the_bar_of_a_simulation_moves_while_it_first_meets_each_train(clock, monkeypatch):
    monkeypatch.setattr(live, "in_worker", lambda: False)
    record = record_of("gate_error", process="x", longest=8, shots=40)
    simulated, real = (
        named(replay(replace(record, simulated=own), clock, len(record.labels))[0], "progress")
        for own in (True, False)
    )
    assert real[1] < 5 < 25 < simulated[1]
    assert simulated == sorted(simulated)
    assert (simulated[0], simulated[-1]) == (0, 100)


def test_chi_and_its_fidelity_follow_the_shots(clock):
    record = record_of("dcqd", process="rx(pi/2)", shots=200, reference=False)
    broadcasts, applets = replay(record, clock)
    assert set(applets) == {"Progress", "Photon counts", "Process matrix"}
    assert named(broadcasts, "progress") == [*range(0, 101, 5), 100]
    drawn = named(broadcasts, "chi")
    assert [picture["title"] for picture in drawn] == [
        f"RID 7: DCQD of rx(pi/2), {shots} simulated shots" for shots in range(0, 801, 40)
    ]
    real, imaginary = (panel["matrix"] for panel in drawn[-1]["panels"])
    expected = np.outer([1, -1j, 0, 0], [1, 1j, 0, 0]) / 2
    assert np.abs(real + 1j * imaginary - expected).max() < 0.08
    assert float(drawn[-1]["headline"].removeprefix("Process fidelity with SPAM ")) > 0.95


@pytest.mark.parametrize(
    ("experiment", "arguments", "name", "panels", "headline"),
    [
        ("dcrt", {"shots": 60, "points": 20}, "curves", 2, "T2"),
        ("ramsey", {"shots": 5}, "curves", 1, "T2"),
        ("decay", {"shots": 20}, "curves", 1, "T1"),
        ("scan", {"shots": 3, "points": 4}, "curves", 2, "T2"),
        ("dcqd", {"shots": 20, "diagonal": True}, "chi", 1, "fidelity"),
        ("sqpt", {"shots": 2, "process": "ms(pi/2, 0)"}, "chi", 2, "fidelity"),
    ],
)
def test_every_kind_of_run_has_a_small_picture(
    clock, caplog, experiment, arguments, name, panels, headline
):
    record = record_of(experiment, **arguments)
    for shots in (1, len(record.valid)):
        part = replace(record, **{n: getattr(record, n)[:shots] for n in (*COLUMNS, "valid")})
        broadcasts, _ = replay(part, clock, block=shots)
        assert max(len(pickle.dumps(value)) for _, value in broadcasts) < 30_000
    picture = named(broadcasts, name)[-1]
    assert len(picture["panels"]) == panels
    assert headline in picture["headline"]
    assert "live view failed" not in caplog.text


@pytest.mark.parametrize(("readout", "offset"), [("camera", 0), ("camera", 14_400), ("pmt", 0)])
def test_histograms_hold_the_valid_shots_and_mark_the_thresholds(readout, offset):
    record = record_of("dcqd", shots=20, readout=readout)
    record = replace(record, counts=record.counts + offset, thresholds=record.thresholds + offset)
    record = replace(record, valid=np.arange(len(record.valid)) >= 10)
    picture = pictures.of_photons(record)
    assert picture["headline"] == "10 shots set aside"
    for counts, panel in zip(record.counts[10:].T, picture["panels"], strict=True):
        (bars,) = panel["series"]
        inside = np.abs(counts[:, None] - bars["x"]) < bars["width"] / 2
        assert np.array_equal(inside.sum(axis=0), bars["y"])
        assert bars["y"].sum() == len(counts) and bars["width"] <= 2
    marks = [mark for panel in picture["panels"] for mark in panel["marks"]]
    assert marks == [threshold + 0.5 for threshold in record.thresholds]


@pytest.mark.parametrize(("simulated", "share"), [(False, 0.003), (True, 0.05)])
@pytest.mark.parametrize("cost", [0.03, 0.2])
def test_fits_keep_to_their_share_of_the_time(clock, monkeypatch, simulated, share, cost):
    record = replace(record_of("dcqd", process="rx(pi/2)", shots=200), simulated=simulated)
    result, fits = analysis.analyze(record, bootstrap=0), []

    def slow(record, bootstrap):
        fits.append(clock.now)
        clock.now += cost
        return result

    monkeypatch.setattr(analysis, "analyze", slow)
    replay(record, clock, block=1)
    assert 0.5 * share < cost / np.diff(fits).max() <= cost / np.diff(fits).min() <= share * 1.001


def test_only_progress_is_broadcast_when_nobody_can_watch(tmp_path):
    keys = set()
    with prepared(Request("dcqd", {"shots": 5}), tmp_path, "sim", lambda k, _: keys.add(k)) as run:
        run.run()
        assert run.analyze(bootstrap=0)
    assert keys - {live.SECONDS_LEFT} == {live.PROGRESS}


@pytest.mark.parametrize("broken", ["applets", "progress", "photons", "fit"])
def test_a_failure_in_the_live_view_costs_no_shot(tmp_path, monkeypatch, caplog, broken):
    def fail(*_, **__):
        raise RuntimeError("broken on purpose")

    def hear(key, value):
        if key.endswith(broken) and (broken == "progress" or value["panels"]):
            fail()

    expected = record_of("dcqd", process="rx(pi/2)", shots=200)
    monkeypatch.setattr(runner, "NoDashboard", Dashboard)
    for module in (live, sequencer):
        monkeypatch.setattr(module, "in_worker", lambda: True)
    monkeypatch.setattr(live, "_SHORTEST_PAUSE", 0)
    monkeypatch.setattr("iontomo.runtime.session._POLL_SECONDS", 0)
    if broken == "applets":
        monkeypatch.setattr(Dashboard, "issue", fail)
    if broken == "fit":
        monkeypatch.setattr(pictures, "of_result", fail)
    request = Request("dcqd", {"process": "rx(pi/2)", "shots": 200}, "ideal", seed=1)
    with prepared(request, tmp_path, "sim", hear) as run:
        run.run()
        assert caplog.text.count("The live view failed") == 1
        assert run.analyze(bootstrap=0).fidelity > 0.95
    assert np.array_equal(run.record.counts, expected.counts)


def test_a_failure_of_the_analysis_does_not_keep_the_file_from_being_written(monkeypatch, caplog):
    run = simulate(Request("dcqd", {"shots": 5}))
    monkeypatch.setattr(analysis.TomographyResult, "summary", lambda self: 1 / 0)
    assert run.analyze(bootstrap=0) is None
    assert "The shots are kept" in caplog.text


def test_the_duration_is_stated_before_the_first_shot_and_counts_down(clock, capsys):
    record, left = record_of("dcqd", shots=20, readout="pmt"), [1700.2]
    empty = replace(record, **{n: getattr(record, n)[:0] for n in (*COLUMNS, "valid")})
    broadcasts, dashboard = [], Dashboard()
    experiment = SimpleNamespace(
        get_device={"ccb": dashboard, "scheduler": SimpleNamespace(rid=7)}.get,
        set_dataset=lambda key, value, **_: broadcasts.append((key.split(".")[-1], value)),
    )
    view = live.LiveView(experiment, ShotLog(empty), 80)
    view.announce(lambda: left[0])
    assert "needs about 28 min of trap time" in capsys.readouterr().out
    assert dashboard.applets["Seconds left"].endswith(live.SECONDS_LEFT)
    left[0] = 0
    view.update()
    assert named(broadcasts, "seconds_left") == [1701, 0]
    assert [live.duration_text(s) for s in (0.2, 99, 7560)] == ["1 s", "99 s", "2.1 h"]
