"""The warning about the optical phase between the beams, against the simulator."""

from math import pi

import numpy as np
import pytest

from iontomo import protocols
from iontomo.calibrating import scans
from iontomo.calibration.values import Calibration
from iontomo.gates import Pulse, Pump, Transfer, U, Z, unitary
from iontomo.pulses.optical_phase import _outcomes, optical_phase_notices
from tests.support import exact_run


def warned(protocol):
    return bool(optical_phase_notices(protocol, Calibration.for_ions(protocol.ions)))


@pytest.mark.parametrize(
    ("circuit", "depends"),
    [
        ([Pulse(6.5e-6, ion=0)], True),
        ([Transfer("qubit", pi, ion=0)], True),
        ([Transfer("hide", pi), Transfer("hide", pi, ion=0)], True),
        ([Transfer("qubit", 2 * pi, ion=0)], False),
        ([Transfer("aux", 1, ion=0), U(0), Transfer("aux", 1, pi, ion=0)], False),
        ([Transfer("hide", 1, ion=0), Pump()], False),
        ([Pulse(2e-6), Z(1)], False),
    ],
)
def test_a_circuit_is_warned_of_just_if_the_simulator_shows_the_dependence(
    circuit, depends, monkeypatch
):
    process = protocols.Process(circuit, target="identity")
    assert warned(protocols.sqpt(process)) == depends
    monkeypatch.setattr("iontomo.protocols.tomography.as_process", lambda text: process)
    steady, drifting = (
        exact_run("sqpt", overrides={"random_addressed_phase": on})[1] for on in ("false", "true")
    )
    assert (np.abs(steady - drifting).max() > 0.01) == depends


@pytest.mark.parametrize("method", [protocols.dcqd, protocols.gm])
def test_an_addressed_pulse_among_ancillas_is_warned_of(method):
    assert warned(method(protocols.Process([Pulse(6.5e-6, ion=0)], target="rx(pi/2)")))


@pytest.mark.parametrize("method", [protocols.sqpt, protocols.dcqd, protocols.gm])
def test_the_dampings_draw_no_warning(method):
    assert not warned(method("h; amplitude_damping(0.6); rx(1); phase_damping(0.3); " * 2 + "y"))


def test_the_scans_of_a_calibration_draw_no_warning():
    two = Calibration.for_ions(2)
    plans = [scans.rotation(line, 1, 1, two) for line in scans.ADDRESSED]
    for plan in (*plans, scans.confusion("camera", two)):
        assert not warned(protocols.Protocol("calibration", 2, tuple(plan.configurations)))


def test_the_model_plays_gates_as_they_are_defined():
    (shot,) = protocols.gm("rx(1); rz(2)").configurations
    circuit = shot.prepare + shot.process + shot.measure
    outcomes = _outcomes(circuit, Calibration.for_ions(4), 1.0).ravel()
    assert outcomes == pytest.approx(np.abs(unitary(circuit, 4)[:, -1]) ** 2, abs=1e-9)
