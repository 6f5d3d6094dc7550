"""A DDS's output follows its IO_UPDATE late, and no switch may open before it has."""

from math import pi

import numpy as np
import pytest

from iontomo import protocols
from iontomo.gates import Pulse, U, unitary
from iontomo.pulses import schedule
from iontomo.standalone.runner import Request, simulate
from sim_backend.drivers.dma import CoreDMA
from sim_backend.timeline import Switch
from sim_backend.trap import Trap
from tests.real_artiq import ROOT


def played(monkeypatch, bench, circuit, **trap):
    """The events of a shot on the ideal trap, and the chance that it leaves the ion dark."""
    shot = protocols.Configuration("shot", process=circuit)
    shots, playback, project = [], CoreDMA.playback_handle, Trap._project

    def observed(dma, handle):
        playback(dma, handle)
        shots.append((dma._events[handle[2]], dma.core.trap))

    def after_the_gates(trap, program, bright, _):
        """With stale words, the detection would begin as cooling light."""
        return project(trap, program, bright, any(span.coherent for span in program.spans))

    arguments = {"shots": 1, "readout": "pmt", "watch_ions": False}
    path = ROOT / "examples" / f"bench_{bench}" / "device_db.py"
    with monkeypatch.context() as patch:
        patch.setattr(protocols, "sqpt", lambda *_: protocols.Protocol("scan", 1, (shot,)))
        patch.setattr(CoreDMA, "playback_handle", observed)
        patch.setattr(Trap, "_project", after_the_gates)
        simulate(Request("sqpt", arguments, "ideal", trap, 1, device_db=path))
    return [event for events, _ in shots for event in events], shots[-1][1].populations[0]


def error_of_a_reversal(monkeypatch, bench, latency):
    """The second pulse undoes the first, so whatever is left dark is its error."""
    return played(monkeypatch, bench, (U(pi / 2), U(pi / 2, pi)), dds_latency=str(latency))[1]


@pytest.mark.parametrize("bench", "bc")
def test_a_pulse_does_not_start_with_the_last_pulses_phase(bench, monkeypatch):
    assert error_of_a_reversal(monkeypatch, bench, 100e-9) < 1e-6
    monkeypatch.setattr(schedule, "SETTLING_CYCLES", 0)
    # Both pulses lose 92 to 96 ns at 100 kHz, and the second turns the wrong way for that long.
    least, most = (np.sin(pi * 100e3 * stale) ** 2 for stale in (87e-9, 101e-9))
    assert least < error_of_a_reversal(monkeypatch, bench, 100e-9) < most


@pytest.mark.parametrize("bench", "abc")
def test_no_switch_opens_while_its_words_or_its_attenuation_are_on_their_way(bench, monkeypatch):
    events, _ = played(monkeypatch, bench, (U(1), U(1, 2), Pulse(1e-6, 2, amplitude=0.5)))
    written, waits = {}, []
    for event in sorted(events, key=lambda event: (event.time_mu, isinstance(event, Switch))):
        if not isinstance(event, Switch):
            written[event.channel] = event.time_mu
        elif event.on and event.line in written:
            waits.append(event.time_mu - written.pop(event.line))
    assert len(waits) >= 3 and min(waits) > 110


def test_a_detuned_pulse_has_its_phase_when_its_switch_opens(monkeypatch):
    """Only the pipeline could turn its axis away from the first pulse's, by 0.1 rad."""
    detuning, duration = 200e3, 1e-6
    _, dark = played(monkeypatch, "a", (U(pi / 2), Pulse(duration, pi / 2, detuning)))
    drive = pi * 100e3 * np.array([[0, -1j], [1j, 0]]) - pi * detuning * np.diag([1, -1])
    values, vectors = np.linalg.eigh(drive * duration)
    pulse = vectors * np.exp(-1j * values) @ vectors.conj().T
    assert dark == pytest.approx(abs((pulse @ unitary([U(pi / 2)], 1))[0, 1]) ** 2, abs=8e-3)
