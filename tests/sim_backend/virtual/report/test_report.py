"""The timing report's parts, on a trace written by hand."""

import io
import re

from sim_backend.bench import STANDARD
from sim_backend.timeline import Attenuate, Switch, Timebase, Tune
from sim_backend.virtual.crate import VirtualCrate
from sim_backend.virtual.peripherals.rtio import Rtio
from sim_backend.virtual.report import trace as trace_module
from sim_backend.virtual.report.budget import budget, shots
from sim_backend.virtual.report.diagram import pulse_diagram
from sim_backend.virtual.report.trace import Playback, Trace, Tracer
from sim_backend.virtual.report.vcd import write_vcd
from sim_backend.virtual.settings import Settings
from tests.sim_backend.virtual.support import BENCH_DB

US = 1000


def two_shots():
    """Each: 200 µs of cooling, a gap, a pulse, a wait, detection, and 40 µs of idle light."""
    light = [Attenuate(5, "dds_global", 247), Switch(10 * US, "ttl_cooling", True)]
    playbacks = [Playback(start * US, 1000 * US, 9, "shot") for start in (500, 1800)]
    for start_mu, *_ in playbacks:
        light += [
            Switch(start_mu + 200 * US, "ttl_cooling", False),
            Tune(start_mu + 205 * US, "dds_global", 2**30, 2**14, 0x3FFF, True),
            Switch(start_mu + 210 * US, "dds_global", True),
            Switch(start_mu + 260 * US, "dds_global", False),
            Switch(start_mu + 660 * US, "ttl_detection", True),
            Switch(start_mu + 960 * US, "ttl_detection", False),
            Switch(start_mu + 960 * US, "ttl_cooling", True),
        ]
    return Trace(light, playbacks, end_mu=3000 * US)


def test_idle_light_is_dead_time_and_not_cooling():
    assert {use: time_mu / US for use, time_mu in budget(two_shots()).items()} == {
        "cooling": 400,
        "pulses": 100,
        "waiting": 800,
        "detection": 600,
        "before_shots": 500,
        "within_shots": 20,
        "between_shots": 300 + 80,
        "after_shots": 200,
    }


def test_the_start_up_does_not_weigh_more_in_a_run_that_is_traced_in_part():
    trace = two_shots()
    trace.complete, trace.end_mu = False, (500 + 10 * 2260) * US
    totals = budget(trace)
    assert (totals["before_shots"], totals["detection"]) == (500 * US, 6000 * US)
    assert sum(totals.values()) == trace.end_mu


def test_without_dma_a_shot_ends_with_its_detection():
    trace = two_shots()
    trace.playbacks, trace.cpu_times = [], [event.time_mu for event in trace.light]
    spans = [(shot.start_mu / US, shot.duration_mu / US, shot.events) for shot in shots(trace)]
    assert spans == [(10, 1450, 8), (1460, 1300, 7)]
    totals = budget(trace)
    assert (totals["detection"], totals["after_shots"]) == (600 * US, 240 * US)
    assert sum(totals.values()) == trace.end_mu


def test_a_run_without_detection_is_one_shot_and_one_without_light_is_all_dead():
    blinks = [Switch(time * US, "led0", time % 2 == 1) for time in range(1, 7)]
    assert shots(Trace(blinks, cpu_times=[US, 2 * US])) == [Playback(US, 5 * US, 2, "")]
    assert budget(Trace(end_mu=5))["after_shots"] == 5


def test_outputs_that_do_not_reach_the_trap_are_traced_by_their_names(tmp_path):
    crate = VirtualCrate(Settings(str(BENCH_DB), trace="wanted"))
    led, cooling, io_update, rf_switch = 0x1D, 4, 0x16, 0x17
    for time_mu, channel in enumerate((cooling, led, io_update, rf_switch), 1):
        crate.rtio.submit([(time_mu * US, channel, 0, 1)], 0, 8)
    crate.idle()
    crate.trace.write(tmp_path / "trace.json")
    trace = Trace.read(tmp_path / "trace.json")
    assert [event.line for event in trace.light] == ["ttl_cooling", "led0", "dds_global"]
    write_vcd(trace, file := io.StringIO())
    code = re.search(r"wire 1 (\w+) led0", file.getvalue())[1]
    assert f"#2000\n1{code}\n" in file.getvalue()
    axes, _ = pulse_diagram(trace, shots(trace)[0], "").axes
    assert axes.get_yticklabels()[-1].get_text() == "led0"


def test_the_vcd_has_every_change_at_its_time():
    write_vcd(two_shots(), file := io.StringIO())
    names, changes, now = {}, {}, None
    for words in map(str.split, file.getvalue().splitlines()):
        if words[0] == "$var":
            names[words[3]] = words[4]
        elif words[0][0] == "#":
            assert now is None or int(words[0][1:]) > now
            now = int(words[0][1:])
        elif words[0][0] != "$":
            value, code = (
                (words[0][1:], words[1]) if words[0][0] == "r" else (words[0][0], words[0][1:])
            )
            changes.setdefault(names[code], []).append((now / US, float(value)))
    assert changes["dds_global"] == [(0, 0), (710, 1), (760, 0), (2010, 1), (2060, 0)]
    assert changes["dds_global_frequency_mhz"][1] == (705, 250)
    assert changes["dds_global_phase_turns"][1] == (705, 0.25)
    assert changes["dds_global_attenuation_db"] == [(0, 31.875), (0.005, 1)]
    assert changes["shot"][1:3] == [(500, 1), (1499.999, 0)]


def test_the_diagram_shows_the_lines_in_use_with_their_durations():
    trace = two_shots()
    _, axes = pulse_diagram(trace, trace.playbacks[1], "$x").axes
    rows = [label.get_text() for label in axes.get_yticklabels()]
    assert rows == ["ttl_cooling", "ttl_detection", "dds_global"]
    assert [text.get_text() for text in axes.texts] == ["200", "40", "300", "50"]


def test_a_trace_is_bounded_and_survives_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr(trace_module, "MAX_EVENTS", 10)
    tracer, light = Tracer(Rtio(), Timebase(1e-9), STANDARD, soc=False), two_shots().light
    for batch in (light[:9], light[9:], light[:1]):
        tracer.add_light(batch)
    for slack_mu in (900, 300, 600):
        tracer.add_slack(slack_mu, (slack_mu + 1, 4, 0, 0), lambda: [8])
    tracer.write(tmp_path / "trace.json")
    trace = Trace.read(tmp_path / "trace.json")
    assert [(type(e), e) for e in trace.light] == [(type(e), e) for e in light[:9]]
    assert not trace.complete
    assert trace.least_slack["cpu"][:2] == (300, 301)
