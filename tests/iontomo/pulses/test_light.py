"""The light of each gate, against QuTiP's integration of the full Hamiltonian."""

from math import pi, tau

import numpy as np
import pytest
import qutip

from analysis.errors import InputError
from iontomo.calibration.values import Calibration
from iontomo.gates import MS, unitary
from iontomo.pulses.light import flash_of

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


def test_the_light_shift_has_a_sign():
    assert ms_fidelity(MS(pi / 4), light_shift=1e3, ms_light_shift=-1e3) < 0.9


@pytest.mark.parametrize("edge_time", [1.6e-6, 2e-6, 2.2e-6, 7e-6])
def test_an_edge_is_the_next_odd_number_of_half_beat_periods(edge_time):
    flash = flash_of(MS(1), Calibration.for_ions(2, {"edge_time": edge_time}))
    beat, (edge, level) = flash.tones[1].detuning, flash.envelope[1]
    assert level == 0.5 and edge_time <= edge < edge_time + 1 / beat
    assert 2 * beat * edge % 2 == pytest.approx(1)


def test_edges_longer_than_the_pulse_are_refused():
    with pytest.raises(InputError, match="Lower the calibration value edge_time"):
        flash_of(MS(0.01), Calibration.for_ions(2, {"edge_time": 20e-6}))
