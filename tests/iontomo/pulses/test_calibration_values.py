"""Each calibration value does what it says, as seen in the events that reach the simulated ions.

test_light.py has the values that make the gates.
"""

import re
from itertools import pairwise
from math import pi

import numpy as np
import pytest

from iontomo import protocols
from iontomo.apparatus.loading import STANDARD
from iontomo.calibration.values import ENTRIES, Calibration
from iontomo.gates import MS, Pump, Repump, Transfer, U, Z
from iontomo.pulses.compiler import compile_table
from iontomo.standalone.runner import Request, simulate
from sim_backend.timeline import Attenuate, Switch, Tune
from sim_backend.trap import Trap
from tests.iontomo.calibration.support import own_bench

VALUES = {
    "qubit_frequency": 2e6,
    "hide_splitting": -10e6,
    "aux_splitting": -16e6,
    "axial_frequency": 1e6,
    "doppler_time": 3e-3,
    "sideband_cooling_time": 1.1e-3,
    "pumping_time": 44e-6,
    "reset_time": 16e-6,
    "camera_time": 2.4e-3,
    "camera_readout_time": 2.8e-3,
    "pmt_time": 1.6e-3,
    "aom_settling_time": 2e-6,
    "mains_delay": 4e-3,
}


def played(monkeypatch, process, experiment="sqpt", **arguments):
    """The events of the set-up, and those of the last shot with its start."""
    calls, play = [], Trap.play

    def watched(trap, events, offset_mu=0):
        calls.append((events, offset_mu))
        play(trap, events, offset_mu)

    monkeypatch.setattr(Trap, "play", watched)
    arguments = {"process": process, "shots": 1, "watch_ions": False, **arguments}
    simulate(Request(experiment, arguments, "ideal", calibration=VALUES))
    shots = [call for call in calls if call[1]]
    return [event for events, offset in calls if not offset for event in events], shots


def lengths(shot, line):
    edges = [event for event in shot if isinstance(event, Switch) and event.line == line]
    return [(off.time_mu - on.time_mu) / 1e9 for on, off in pairwise(edges) if on.on]


RF = """[dds]
dds_global = { frequency = 190e6, amplitude = 0.9, attenuation = 1.5 }
dds_tone_a = { frequency = 90e6, amplitude = 0.2, attenuation = 3 }
dds_tone_b = { frequency = 90e6, amplitude = 0.2, attenuation = 4.5 }
dds_addressed = { frequency = 230e6, amplitude = 0.3, attenuation = 31.5 }
"""


def test_rf_and_times(monkeypatch):
    own_bench(re.search(r"\[dds\]\n(.+\n)+", STANDARD.read_text())[0], RF)
    setup, shots = played(monkeypatch, "phase_damping(0.5); amplitude_damping(0.5)")
    decibels = {e.channel: (255 - e.att_mu) / 8 for e in setup if isinstance(e, Attenuate)}
    assert list(decibels.values()) == [1.5, 3, 4.5, 31.5]
    assert list(decibels) == ["dds_global", "dds_tone_a", "dds_tone_b", "dds_addressed"]

    shot, _ = max(shots, key=lambda shot: len(shot[0]))
    tunes = [event for event in shot if isinstance(event, Tune)]
    found = {(t.channel, round(t.ftw / 2**32 * 1e3, 3), round(t.asf / 0x3FFF, 3)) for t in tunes}
    assert found == {
        *(("dds_global", megahertz, 0.9) for megahertz in (191, 186, 183)),
        *(("dds_tone_a", megahertz, 0.2) for megahertz in (90, 89)),
        *(("dds_addressed", megahertz, 0.3) for megahertz in (226, 223)),
    }
    assert lengths(shot, "pmt") == pytest.approx([2.5e-3], abs=1e-7)
    assert lengths(shot, "dds_global")[0] == pytest.approx(1.1e-3, abs=1e-6)
    assert lengths(shot, "ttl_pumping") == pytest.approx([44e-6, 44e-6, 16e-6], abs=1e-8)
    assert lengths(shot, "ttl_repump") == pytest.approx([16e-6], abs=1e-8)
    assert lengths(shot, "ttl_camera") == pytest.approx([2.4e-3], abs=1e-8)
    dark, lit = (next(e for e in shot if e[1:] == edge) for edge in (OFF, ON))
    assert lit.time_mu - dark.time_mu == pytest.approx(2000, abs=8)
    (one, first_mu), (_, second_mu) = shots[-2:]
    assert second_mu - first_mu - one[-1].time_mu == pytest.approx(2.8e6, abs=3e4)


OFF, ON = ("ttl_detection", False), ("ttl_cooling", True)


def test_the_pmts_gate_and_the_delay_after_the_mains_edge(monkeypatch):
    _, shots = played(monkeypatch, "x", readout="pmt", mains_trigger=True)
    assert {start_mu % 20_000_000 for _, start_mu in shots} == {4_000_000}
    assert lengths(shots[0][0], "ttl_detection") == pytest.approx([1.6e-3], abs=1e-8)


@pytest.mark.parametrize(("doppler_time", "counted"), [(100e-6, 100e-6), (700e-6, 500e-6)])
def test_a_short_doppler_time_is_counted_after_the_lead(monkeypatch, doppler_time, counted):
    monkeypatch.setitem(VALUES, "doppler_time", doppler_time)
    _, shots = played(monkeypatch, "x")
    assert lengths(shots[0][0], "pmt") == pytest.approx([counted], abs=1e-7)


@pytest.mark.parametrize(("aux_pi_time", "amplitude"), [(2e-6, 0.25), (10e-6, 0.5), (1e-4, 1)])
def test_a_weak_line_is_cooled_with_more_light(aux_pi_time, amplitude):
    calibration = Calibration.for_ions(1, {"aux_pi_time": aux_pi_time})
    probe = compile_table(protocols.sqpt("x"), calibration, "pmt").shots[-1]
    assert [row.asf / 0x3FFF for row in probe if row.asf] == pytest.approx([1, amplitude], abs=2e-3)


def test_the_rois_pick_the_pixels():
    def counts(rois):
        request = Request("sqpt", {"shots": 2, "watch_ions": False}, "ideal", {}, 1, {"rois": rois})
        return simulate(request).record.counts.max()

    assert counts([58, 58, 64, 70]) == pytest.approx(counts([58, 58, 70, 70]) / 2, abs=2)


WATCHED = {"cooling_rate", "cooling_background", "stale_after"}
WATCHED |= {"bell_fidelity", "least_bell_fidelity"}


def test_no_value_is_ignored():
    """Each changes the table, unless the analysis or the watch of the ions is its reader."""
    gates = [U(1), Z(1, 0), Z(1, 1), MS(pi / 2), Pump(), Repump(), *[U(0.01, k) for k in range(30)]]
    gates += [Transfer(n, 1, 0, ion) for n in ("hide", "aux", "qubit") for ion in (None, 0)]
    protocol = protocols.Protocol("tomography", 2, (protocols.Configuration("", (), tuple(gates)),))

    def tables(calibration):
        both = (compile_table(protocol, calibration, readout) for readout in ("pmt", "camera"))
        return [(t.shots, t.setup, t.rois, t.mains_delay_mu) for t in both]

    default = Calibration.for_ions(2)
    elsewhere = {f"{r}_{what}" for r in ("pmt", "camera") for what in ("thresholds", "confusion")}
    for name in ENTRIES.keys() - elsewhere - WATCHED:
        value, entry = np.array(getattr(default, name)), ENTRIES[name]
        value = value if value.size else np.full(2, 20e-6)
        changed = np.where(value == 0, entry.high / 50, 0.9 * value)
        assert tables(default.replaced({name: changed})) != tables(default), name


def test_an_edges_steps_leave_the_phase_alone(monkeypatch):
    """The words are those that ARTIQ's driver, as simulated, puts into the profile."""
    _, shots = played(monkeypatch, "identity", "dcqd", diagonal=True)
    tunes = [
        e
        for e in max(shots, key=lambda shot: len(shot[0]))[0]
        if isinstance(e, Tune) and e.channel == "dds_global"
    ]
    steps = [(before, step) for before, step in pairwise(tunes) if not step.clear]
    assert len(steps) == 8 and all(before.pow for before, _ in steps)
    assert all(before[2:4] == step[2:4] for before, step in steps)
