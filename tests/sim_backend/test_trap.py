"""The trap as its drivers use it: events in, counts out."""

import math
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest

from sim_backend.bench import STANDARD
from sim_backend.physics.cache import Cache
from sim_backend.physics.solver import Solver
from sim_backend.timeline import Attenuate, Switch, Tune
from sim_backend.trap import Frame
from tests.real_artiq import ROOT, artiq_python, needs_artiq
from tests.sim_backend.shots import AUX, AXIAL, HIDE, PI, Shot, make_trap, repeat, run

ROIS = [(50, 58, 62, 70), (66, 58, 78, 70)]


def detections(trap):
    return np.array([count for _, count in trap.pmt_counts][1::2])


def readings(trap):
    frames = [(f.time_mu, [f.roi_sum(*roi) for roi in ROIS]) for f in trap.frames]
    return list(trap.pmt_counts), frames


def mixed_shots():
    return [
        Shot().ms(PI / 4, 1).z(1, PI).u(1, 2).detect(camera=True),
        Shot().u(PI / 2, 0).phase_damping(0, 0.5).u(PI / 2, 0).detect(),
    ]


@pytest.fixture
def propagations(monkeypatch):
    """The tasks that were worked out and not remembered."""
    tasks, state = [], Solver.state

    def spy(self, task, keep_levels):
        tasks.append(task)
        return state(self, task, keep_levels)

    monkeypatch.setattr(Solver, "state", spy)
    return tasks


def test_the_ideal_trap_has_only_projection_noise():
    trap = make_trap(1)
    repeat(trap, Shot(1).u(PI / 3, 0).detect(), 4000)
    assert {count for _, count in list(trap.pmt_counts)[::2]} == {47}
    assert set(detections(trap)) == {3, 63}
    assert (detections(trap) == 3).mean() == pytest.approx(0.25, abs=4 * math.sqrt(0.1875 / 4000))


@pytest.mark.parametrize("rate", [1e3, 30e3, 1e7])
def test_counts_are_poissonian(rate):
    trap = make_trap(1, photon_noise=True, pmt_rate=rate)
    repeat(trap, Shot(1).detect(), 3000)
    mean = (rate + 1500) * 2e-3
    assert detections(trap).mean() == pytest.approx(mean, abs=4 * math.sqrt(mean / 3000))
    assert detections(trap).var() == pytest.approx(mean, rel=0.11)


def test_a_dark_ion_can_decay_during_detection():
    trap = make_trap(1, t1=4e-3)
    repeat(trap, Shot(1).u(PI, 0).detect(), 3000)
    bright_time = 2e-3 - 4e-3 * (1 - math.exp(-0.5))
    assert detections(trap).mean() == pytest.approx(3 + 30e3 * bright_time, abs=1.5)


def test_detection_collapses_the_state_for_the_gates_after_it():
    shot = Shot(1).u(PI / 2, 0).pulse(2e-3, "ttl_detection", "pmt").pulse(30e-6, "ttl_pumping")
    trap = make_trap(1)
    repeat(trap, shot.u(PI, 0).detect(), 50)
    counts = np.array([count for _, count in trap.pmt_counts]).reshape(-1, 3)
    assert {tuple(row) for row in counts[:, 1:]} == {(3, 63), (63, 3)}


@pytest.mark.parametrize("settings", [{}, {"static_noise": 30, "frame_loss": 0.2, "t1": 0.02}])
def test_repeated_and_cut_tuples_give_the_same_counts(settings, propagations):
    shots, random = mixed_shots(), np.random.default_rng(0)
    whole, cut = (make_trap(2, "nominal", **settings) for _ in range(2))
    start, stream = np.int64(3 * 10**12), []
    for index in random.integers(2, size=120):
        whole.play(shots[index], start)
        stream += [event._replace(time_mu=event.time_mu + start) for event in shots[index]]
        start += shots[index][-1].time_mu + 8 * random.choice([0, 1, 4321])
    needed = len(propagations)
    cuts = sorted([0, len(stream), *random.integers(len(stream), size=900)])
    for first, last in pairwise(cuts):
        cut.play(tuple(stream[first:last]))
    assert readings(cut) == readings(whole)
    assert len(propagations) == 2 * needed
    assert needed == 2


def test_a_repeat_does_not_reuse_light_that_depends_on_what_came_before():
    """The second pulse's tone runs on from an earlier tuning, so its phase differs each time."""
    shot = Shot(1).u(PI / 2, 0).wait(1e-6).pulse(2.5e-6, "dds_global", "dds_tone_b").detect()
    trap = make_trap(1)
    trap.play(tuple(Shot(1).tune("dds_tone_b", 80e6, 0, 0.25).detect()))
    seen = []
    for start in (10_000_000, 20_000_006):
        trap.play(shot, start)
        seen.append(trap.populations[0])
    assert seen[0] > 0.95
    assert seen[1] < 0.05


def test_words_that_are_still_in_the_pipeline_outlast_a_repeat():
    """The shot ends by silencing the tone, and a pulse follows 40 ns later."""
    shot = Shot(1).u(2 * PI, 0)
    events = shot.detect()
    events += tuple(shot.wait(1e-6).switch(False, "ttl_cooling", "ttl_repump").events[-2:])
    events += (Tune(shot.now, "dds_tone_a", 0, 0, 0, False),)
    after = Shot(1)
    after.events, after.now = [], shot.now + 40
    after.pulse(5e-6, "dds_global", "dds_tone_a").wait(1e-6).pulse(1e-6, "ttl_detection")
    trap, seen = make_trap(1), []
    for start in (0, 10**8, 2 * 10**8):
        trap.play(events, start)
        trap.play(tuple(after.events), start)
        seen.append(trap.populations[0])
    assert seen == pytest.approx([math.sin(PI * 100e3 * 50e-9) ** 2 / 2] * 3, rel=0.01)


def test_a_repeat_sees_a_new_attenuation():
    events = tuple(e for e in Shot(1).u(PI, 0).detect() if not isinstance(e, Attenuate))
    trap, start, seen = make_trap(1), 0, []
    for att_mu in (255, 255 - 48, 255):
        trap.play((Attenuate(start, "dds_global", 255), Attenuate(start, "dds_tone_a", att_mu)))
        start = repeat(trap, events, 3, start + 8)
        seen.append(trap.populations[0])
    assert seen == pytest.approx([1, math.sin(PI / 2 * 10**-0.3) ** 2, 1], abs=1e-3)


def test_light_that_lasts_no_time_is_nothing():
    plain = Shot().u(1, 0).wait(1e-6).u(1, 1)
    blinking = Shot().u(1, 0).pulse(0, "ttl_detection", "ttl_repump").wait(1e-6).u(1, 1)
    assert np.array_equal(run(plain).populations, run(blinking).populations)


def test_a_seed_restarts_the_counts_and_another_changes_them():
    trap, events, seen, start = make_trap(2, "nominal"), mixed_shots()[1], [], 0
    for seed in (5, 5, 6):
        trap.load_ions(2, seed)
        start = repeat(trap, events, 30, start)
        seen.append(list(detections(trap)[-30:]))
    assert seen[0] == seen[1] != seen[2]


@needs_artiq
def test_another_numpy_gives_the_same_counts():
    script = (
        "from tests.sim_backend.shots import *; t = make_trap(2, 'nominal', static_noise=10);"
        "repeat(t, Shot().ms(1, 0).u(1, 2).detect(True), 300);"
        "print(t.pmt_counts, [f.roi_sum(40, 50, 70, 65) for f in t.frames])"
    )
    here = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert artiq_python("-c", script).stdout == here


@pytest.mark.parametrize("base", ["ideal", "nominal"])
def test_frames(base):
    trap = make_trap(2, base)
    events = Shot().addressed(0, 13e-6, 0, 1 / 26e-6).detect(camera=True)
    repeat(trap, events, 500)
    sums = np.array([counts for _, counts in readings(trap)[1]])
    assert np.median(sums, axis=0) == pytest.approx([3 + 0.04 * 45, 48], abs=1)
    frame = trap.frames[0]
    assert frame.time_mu == events[-1].time_mu + 2_000_000
    image = frame.image()
    assert image.shape == (128, 128)
    assert [image[y0:y1, x0:x1].sum() for x0, y0, x1, y1 in ROIS] == list(sums[0])
    assert frame.roi_sum(66, 58, 72, 70) + frame.roi_sum(72, 58, 78, 70) == sums[0, 1]
    assert frame.roi_sum(0, 0, 128, 48) == pytest.approx(128, abs=45)


def test_lost_frames_leave_the_other_counts_alone():
    clean, lossy = make_trap(2, "nominal"), make_trap(2, "nominal", frame_loss=0.3)
    for trap in (clean, lossy):
        repeat(trap, mixed_shots()[0], 400)
    assert len(lossy.frames) == pytest.approx(280, abs=37)
    assert all(frame in readings(clean)[1] for frame in readings(lossy)[1][:20])


def test_false_frames_come_at_any_time_and_leave_the_true_ones_alone():
    clean, faulty = make_trap(2, "nominal"), make_trap(2, "nominal", false_frames=0.3)
    for trap in (clean, faulty):
        repeat(trap, mixed_shots()[0], 400)
    true, frames = readings(clean)[1], readings(faulty)[1]
    assert [frame for frame in frames if frame in true] == true
    assert [time for time, _ in frames] == sorted(time for time, _ in frames)
    exposures = [time - 5_000_000 for time, _ in true]
    lags = [time - true[np.searchsorted(exposures, time) - 1][0] for time, _ in frames]
    windows = np.histogram(lags, [-6e6, -2e6, 0, 1, 1e5, 3e6])[0]
    assert windows == pytest.approx([30, 30, 400, 30, 30], abs=20)


def test_an_emccd_adds_an_offset_and_doubles_the_variance():
    trap = make_trap(2, photon_noise=True, camera_offset=100, camera_excess_noise=2)
    repeat(trap, Shot().addressed(0, 13e-6, 0, 1 / 26e-6).detect(camera=True), 3000)
    sums = np.array([counts for _, counts in readings(trap)[1]])
    assert sums.mean(axis=0) - 14_400 == pytest.approx([4.8, 48], abs=0.6)
    assert sums.var(axis=0) == pytest.approx([9.6, 96], rel=0.12)
    copy = Frame(*trap.frames[0].exposure())
    assert [copy.image()[y0:y1, x0:x1].sum() for x0, y0, x1, y1 in ROIS] == list(sums[0])
    assert copy.image().min() == 100


def test_fluorescence_drifts_on_both_detectors_and_the_background_does_not():
    trap = make_trap(1, fluorescence_drift=-0.2, fluorescence_period=400)
    for start in (0, 100, 300):
        trap.play(Shot(1).detect(camera=True), (7 + start) * 10**9)
    assert [count for _, count in trap.pmt_counts] == [47, 38, 56]
    assert [frame.roi_sum(58, 58, 70, 70) for frame in trap.frames] == [48, 39, 57]


@pytest.mark.parametrize("ions", [1, 2])
def test_a_lost_ion_is_dark_until_it_is_back(ions):
    trap = make_trap(ions, lose_ion_at=0.1, lost_for=0.1)
    repeat(trap, Shot(ions).u(2 * PI, 0).detect(), 40, start=5 * 10**9)
    for time_mu, count in list(trap.pmt_counts)[::2]:
        seconds = time_mu * 1e-9 - 5
        if min(abs(seconds - 0.1), abs(seconds - 0.2)) > 2e-3:
            assert count == 2 + 45 * (ions - (0.1 < seconds < 0.2))
    assert set(detections(trap)[14:23]) == {3 + 60 * (ions - 1)}


def test_loading_brings_a_lost_ion_back():
    trap, events = make_trap(2, lose_ion_at=0.05), Shot().detect()
    end = repeat(trap, events, 10)
    assert trap.populations == pytest.approx([0, 0, 1, 0])
    trap.load_ions(3)
    repeat(trap, events, 1, end)
    assert trap.pmt_counts[-1][1] == 183


def test_mains_edges():
    assert make_trap().next_mains_edge(20_000_000) == 40_000_000
    assert make_trap(mains_frequency=60).next_mains_edge(0) == 16_666_667
    assert make_trap(mains_frequency=0).next_mains_edge(0) is None


def test_misuse_is_named():
    trap = make_trap()
    with pytest.raises(ValueError, match="1 to 4 ions"):
        trap.load_ions(5)
    with pytest.raises(RuntimeError, match="not been detected"):
        trap.density_matrix()
    trap.play(Shot().detect(), 1000)
    with pytest.raises(ValueError, match="Sort them by time"):
        trap.play(Shot().detect())


@pytest.mark.parametrize("line", ["ttl_repump", "ttl_cooling", "ttl_detection"])
def test_a_gate_under_resonant_light_fails(line):
    shot = Shot(1).switch(True, line).u(PI, 0).switch(False, line).wait(1e-6)
    assert run(shot, "nominal").populations[0] < 0.5


def test_overlapping_tones_interfere():
    def darkness(phase):
        return run(Shot(1).tones(2.5e-6, (0, 0, 100e3), (0, phase, 100e3))).populations[0]

    assert [darkness(0), darkness(PI)] == pytest.approx([1, 0], abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_senseless_light_gives_a_valid_state(seed):
    random = np.random.default_rng(seed)
    shot = Shot(1 + seed % 2, sideband_cooling=4e-3 * (seed % 3 > 0))
    lines = [*STANDARD.dds, *(line for line in STANDARD.ttls if line != "ttl_detection")]
    shot.switch(True, "dds_global")
    for _ in range(5):
        centre = random.choice([0, 0, HIDE, AUX, -30e6])
        shot.tune("dds_global", 200e6 + centre / 2, random.uniform(0, 6), random.uniform())
        for channel, rest, passes in zip(
            list(STANDARD.dds)[1:], (80e6, 80e6, 240e6), (1, 1, 2), strict=True
        ):
            detuning = (
                random.integers(-1, 2) * AXIAL + random.choice([0, 1e4, 1e6]) * random.normal()
            )
            shot.tune(channel, rest + detuning / passes, random.uniform(0, 6), random.uniform())
        if random.uniform() < 0.1:
            shot.events.append(Tune(shot.now, "dds_tone_a", 2**32 - 1, 2**16 - 1, 0, False))
        for line in lines[1:]:
            on = random.uniform() < (0.6 if line in STANDARD.dds else 0.1)
            shot.events.append(Switch(shot.now, line, on))
        shot.wait(10 ** random.uniform(-9, 0.5))
    shot.switch(False, *lines).wait(1e-6)
    rho = run(shot, "nominal" if seed % 4 else "ideal").density_matrix()
    assert np.trace(rho) == pytest.approx(1, abs=1e-5)
    assert rho == pytest.approx(rho.conj().T, abs=1e-6)
    assert np.linalg.eigvalsh(rho).min() > -1e-3


def test_a_cache_keeps_to_its_budget():
    cache = Cache(10)
    cache.put("old", 1, 4)
    cache.put("unused", 2, 4)
    cache.get("old")
    cache.put("new", 3, 4)
    assert [cache.get(key) for key in ("old", "unused", "new")] == [1, None, 3]
    assert cache.put("huge", 4, 11) == 4
    assert cache.get("huge") is None
