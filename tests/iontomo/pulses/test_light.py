"""The light of each gate, against QuTiP's full Hamiltonian and against the simulated ions."""

from math import pi, tau

import numpy as np
import pytest
import qutip

from analysis.errors import InputError
from benchmarks.truth import true_calibration
from iontomo import protocols
from iontomo.calibration.values import Calibration
from iontomo.gates import MS, Transfer, U, Z, unitary
from iontomo.pulses.light import flash_of
from sim_backend.profile import load_profile
from tests.support import exact_chi, exact_run

PHONONS = 6
#: The Bessel factor and the far sidebands, which a calibration finds too.
AMPLITUDE = 2**0.5 / 5.76 * 1.006


def ms_fidelity(gate, beat_phase=0.0, light_shift=0.0, dead_time=0.0, **believed):
    """Of the gate on |01> + i|11>, in the frame that later pulses will have. Times are in µs."""
    flash = flash_of(gate, Calibration.for_ions(2, {"ms_amplitude": AMPLITUDE, **believed}))
    phonon, one = qutip.destroy(PHONONS), qutip.qeye(2)
    kick = (1j * 0.06 / 2**0.5 * (phonon + phonon.dag())).expm()
    coupling = ((qutip.sigmap() & one) + (one & qutip.sigmap())) & kick
    spin = ((qutip.sigmaz() & one) + (one & qutip.sigmaz())) / 2 & qutip.qeye(PHONONS)
    start = qutip.Qobj([0, 1, 0, 1j], dims=[[2, 2], [1]]).unit()
    state, begin = start & qutip.basis(PHONONS, 0), 0.0
    first_light = dead_time + flash.envelope[0][0] * (flash.envelope[0][1] == 0)
    for seconds, level in flash.envelope:
        strength = level * flash.tones[0].strength
        shift = light_shift / 1e6 * (strength / AMPLITUDE) ** 2
        hamiltonian = [tau * (1.2 * (one & one & qutip.num(PHONONS)) + shift * spin)]
        times = np.linspace(
            max(begin, first_light * 1e6 * (level > 0)), begin + seconds * 1e6, 3000
        )
        field = sum(
            np.exp(-1j * (tau * tone.detuning / 1e6 * times + tone.phase + side * beat_phase))
            for side, tone in zip((-1, 1), flash.tones, strict=True)
        ) * (pi * 0.4 * strength)
        hamiltonian += [[coupling, field], [coupling.dag(), field.conj()]]
        evolution = qutip.QobjEvo(hamiltonian, tlist=times)
        solution = qutip.sesolve(evolution, state, times[[0, -1]], options={"nsteps": 10**6})
        state = solution.states[-1]
        begin = times[-1]
    state = (1j * flash.qubit_phase * spin).expm() * state
    wanted = unitary([gate], 2) @ start.full().ravel()
    return (wanted.conj() @ state.ptrace([0, 1]).full() @ wanted).real


@pytest.mark.parametrize("gate", [MS(pi / 2, 0.4), MS(-pi / 4, 2), MS(0.02), MS(2.0, 1)], ids=str)
def test_a_shaped_gate_is_exact_with_any_beat_phase_dead_time_and_light_shift(gate):
    trap = {"beat_phase": pi / 2, "light_shift": 5e3, "dead_time": 300e-9}
    assert ms_fidelity(gate, **trap, ms_light_shift=5e3, pulse_offset=300e-9) > 0.9995


def test_a_square_gate_needs_its_beat_phase_and_the_right_dead_time():
    gate, square = MS(pi / 4, 0.4), {"edge_time": 0, "dead_time": 100e-9}
    assert ms_fidelity(gate, **square, pulse_offset=100e-9) > 0.9995
    assert ms_fidelity(gate, **square, pulse_offset=-100e-9) < 0.995
    assert ms_fidelity(gate, pi / 2, **square, pulse_offset=100e-9) < 0.995


@pytest.mark.parametrize("edge_time", [1.6e-6, 2e-6, 2.2e-6, 7e-6])
def test_an_edge_is_the_next_odd_number_of_half_beat_periods(edge_time):
    flash = flash_of(MS(1), Calibration.for_ions(2, {"edge_time": edge_time}))
    beat, (edge, level) = flash.tones[1].detuning, flash.envelope[1]
    assert level == 0.5 and edge_time <= edge < edge_time + 1 / beat
    assert 2 * beat * edge % 2 == pytest.approx(1)


def test_edges_longer_than_the_pulse_are_refused():
    with pytest.raises(InputError, match="Lower the calibration value edge_time"):
        flash_of(MS(0.01), Calibration.for_ions(2, {"edge_time": 20e-6}))


UNTUNED = {
    "laser_detuning": 9e3,
    "field_gauss": 4.21,
    "axial_frequency": 1.204e6,
    "ms_phase": 0.7,
    "rabi_scale": 1.1,
    "stark_scale": 0.9,
    "tone_imbalance": 0.03,
    "dead_time": 250e-9,
    "hide_strength": 0.7,
    "aux_strength": 1.4,
    "addressed_hide_strength": 1.6,
    "addressed_aux_strength": 0.6,
}
TRUTH = true_calibration(load_profile("ideal", {k: str(v) for k, v in UNTUNED.items()}), 2)
GATES = (U(1, 0.3), Z(2, 0), MS(2.5, 0.4), U(pi / 2, 1), Z(-1, 1), MS(-1, 2), U(0.7))
#: Circuits, and the chance that they leave ions 0 and 1 as dark-dark … bright-bright.
CIRCUITS = {
    GATES: np.abs(unitary(GATES, 2)[:, -1]) ** 2,
    (U(pi / 16),) * 8: [0.25] * 4,
    (Transfer("aux", pi / 2),): [0.25] * 4,
    (U(pi), Transfer("hide", pi / 2)): [0.25] * 4,
    (Transfer("qubit", pi / 2, ion=1),): [0, 0, 0.5, 0.5],
    (Transfer("aux", pi / 2, ion=0),): [0, 0.5, 0, 0.5],
    (U(pi), Transfer("hide", pi / 2, ion=1)): [0.5, 0.5, 0, 0],
}


def miss(monkeypatch, **changes):
    """How far the ions of an untuned but noiseless trap are from what the circuits mean."""
    shots = tuple(protocols.Configuration(str(k), process=c) for k, c in enumerate(CIRCUITS))
    monkeypatch.setattr(protocols, "dcqd", lambda *_, **__: protocols.Protocol("scan", 2, shots))
    trap = {key: str(value) for key, value in UNTUNED.items()}
    _, populations = exact_run("dcqd", "ideal", trap, TRUTH | changes)
    return np.abs(populations - list(CIRCUITS.values())).max()


@pytest.mark.parametrize("edge_time", [2e-6, 0])
def test_true_values_give_the_gates_and_the_phases_of_later_pulses(monkeypatch, edge_time):
    assert miss(monkeypatch, edge_time=edge_time) < 0.01


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        *((name, -1) for name in ("pulse_offset", "ms_light_shift", "ms_phase", "qubit_frequency")),
        *((name, 1.1) for name in TRUTH if "pi_time" in name or name == "ms_amplitude"),
        *((name, 1.005) for name in ("hide_splitting", "aux_splitting", "axial_frequency")),
    ],
)
def test_no_value_may_be_wrong(monkeypatch, name, factor):
    assert miss(monkeypatch, **{name: factor * np.array(TRUTH[name])}) > 0.03


def test_choices_change_the_light_as_the_ions_need_it(monkeypatch):
    slower = {"ms_amplitude": TRUTH["ms_amplitude"] / 2, "ms_time": 240e-6}
    assert miss(monkeypatch, **slower, ms_light_shift=TRUTH["ms_light_shift"] / 4) < 0.01
    farther = {"stark_detuning": -60e6, "stark_pi_times": 2 * np.array(TRUTH["stark_pi_times"])}
    assert miss(monkeypatch, **farther) < 0.01


@pytest.mark.parametrize(("edge_time", "fidelity"), [(2e-6, 1.0), (0, 0.9162)])
def test_dcqd_at_the_worst_beat_phase_loses_nothing_unless_pulses_are_square(edge_time, fidelity):
    """QuTiP's figure is that of benchmarks/full_hamiltonian.py, also by linear inversion."""
    trap = {"ms_phase": "1.5708", "higher_orders": "true"}
    believed = {"ms_phase": -1.5708, "edge_time": edge_time}
    chi = exact_chi("dcqd", "ideal", trap, believed, process="x")
    assert chi[1, 1].real == pytest.approx(fidelity, abs=3e-3)
