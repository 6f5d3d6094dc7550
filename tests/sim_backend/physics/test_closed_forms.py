"""Gates, noise, cooling and the damping sequences, against textbook formulas."""

import math
from functools import reduce

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import eval_laguerre

from tests.sim_backend.shots import AUX, AXIAL, EDGE, HIDE, PI, Shot, make_trap, qubits, repeat, run

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def on(ion, operator, ions):
    return reduce(np.kron, [operator if k == ion else np.eye(2) for k in range(ions)])


def spin(phi, ions):
    return sum(on(k, math.cos(phi) * X + math.sin(phi) * Y, ions) for k in range(ions))


def bell():
    return Shot().ms(PI / 2, 3 * PI / 4)


def fidelity(trap):
    return qubits(trap)[np.ix_([0, 3], [0, 3])].sum().real / 2


def coherence(trap):
    return 2 * qubits(trap)[0, -1]


@pytest.mark.parametrize("ions", [1, 2, 3, 4])
def test_the_ideal_trap_plays_the_native_gates(ions):
    random = np.random.default_rng(ions)
    shot, state = Shot(ions), np.eye(2**ions)[-1]
    for _ in range(3):
        u, phi, z, chi = random.uniform(0.2, 6, 4)
        ms, ion = random.choice([-1, 1]) * random.uniform(0.3, 2), int(random.integers(ions))
        shot.u(u, phi).z(ion, z).ms(ms, chi)
        state = expm(-0.5j * u * spin(phi, ions)) @ state
        state = expm(-0.5j * z * on(ion, Z, ions)) @ state
        state = expm(-0.25j * ms * spin(chi, ions) @ spin(chi, ions)) @ state
    assert (state.conj() @ qubits(run(shot)) @ state).real > 1 - 5e-4  # the words are rounded


def test_the_nominal_bell_state_has_the_stated_fidelity():
    assert 0.985 < fidelity(run(Shot().ms(PI / 2, 3 * PI / 4, edge=EDGE), "nominal")) < 0.995


@pytest.mark.parametrize(
    "setting",
    [
        {"rabi_scale": 1.1},
        {"ms_scale": 0.9},
        {"ms_phase": 0.2},
        {"laser_detuning": 500},
        {"tone_imbalance": 0.1},
        {"heating_rate": 500},
        {"axial_frequency": 1.201e6},
    ],
)
def test_each_imperfection_costs_fidelity(setting):
    assert fidelity(run(bell(), **setting)) < 0.99


def test_ms_phase_offsets_the_spin_phase():
    shifted = qubits(run(Shot().ms(PI / 2, 0.5), ms_phase=0.3))
    assert shifted == pytest.approx(qubits(run(Shot().ms(PI / 2, 0.8))), abs=1e-3)


@pytest.mark.parametrize("phonons", [0, 3, 400])
def test_an_open_loop_decoheres_one_ion_by_its_displacement(phonons):
    shot = Shot(1, sideband_cooling=0).ms(PI / 2, 0, loops=0.97)
    alpha = 0.5 * math.sin(0.97 * PI)
    contrast = math.exp(-2 * alpha**2 * (2 * phonons + 1))
    dark, bright = run(shot, doppler_phonons=phonons).populations
    assert bright - dark == pytest.approx(contrast, abs=1e-3)


def test_a_hot_mode_damps_carrier_flops():
    n = np.arange(400)
    factors = math.exp(-(0.06**2) / 2) * eval_laguerre(n, 0.06**2)
    expected = 0.1 * 0.9**n @ np.sin(9 * PI * factors / 2) ** 2
    trap = run(Shot(1, sideband_cooling=0).u(9 * PI, 0), higher_orders=True)
    assert trap.populations[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("equilibrium", [0, 0.3])
@pytest.mark.parametrize("wait", [0.01, 0.1, 5.0])
def test_decay(wait, equilibrium):
    trap = run(Shot(1).u(PI, 0).wait(wait), t1=0.05, equilibrium_population=equilibrium)
    expected = equilibrium + (1 - equilibrium) * math.exp(-wait / 0.05)
    assert trap.populations[0] == pytest.approx(expected, abs=3e-4)


def test_decay_can_leak_to_the_other_ground_state():
    trap = run(Shot(1).u(PI, 0).wait(1.0), t1=0.05, decay_leak=0.4)
    assert trap.density_matrix().diagonal() == pytest.approx([0, 0.6, 0.4, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "t2"),
    [({"t1": 0.05, "t2": 0.04}, 0.04), ({"t2": 0.04}, 0.04), ({"t1": 0.05}, 0.1)],
)
def test_t2_is_the_total_coherence_time(settings, t2):
    trap = run(Shot(1).u(PI / 2, 0).wait(0.03), **settings)
    assert abs(coherence(trap)) == pytest.approx(math.exp(-0.03 / t2), abs=2e-4)


@pytest.mark.parametrize(
    ("dephasing", "rate"),
    [("collective", 4 / 0.04 - 1 / 0.05), ("independent", 2 / 0.04), (0.5, 3 / 0.04 - 0.5 / 0.05)],
)
def test_a_bell_state_tells_collective_from_independent_dephasing(dephasing, rate):
    before, after = (
        coherence(run(bell().wait(t), t1=0.05, t2=0.04, dephasing=dephasing)) for t in (0, 0.01)
    )
    assert after / before == pytest.approx(math.exp(-rate * 0.01), rel=1e-9)


def test_field_noise_scales_with_the_zeeman_sensitivity():
    before, after = (
        run(Shot(1).u(PI / 2, 0, AUX).wait(t), t2=0.02).density_matrix()[3, 1] for t in (0, 1e-3)
    )
    ratio = (2.5 * 1.2003340 - 2.00225664 / 2) / ((2.00225664 - 1.2003340) / 2)
    assert abs(after / before) == pytest.approx(math.exp(-(ratio**2) * 1e-3 / 0.02))


def test_a_detuned_laser_gives_ramsey_fringes():
    trap = run(Shot(1).u(PI / 2, 0).wait(1e-3).u(PI / 2, PI / 2), laser_detuning=100)
    assert trap.populations[0] == pytest.approx((1 - math.sin(math.tau * 0.1007)) / 2, abs=2e-3)


@pytest.mark.parametrize("p", [0, 0.25, 0.6, 1])
@pytest.mark.parametrize("ion", [0, 1])
@pytest.mark.parametrize("kind", ["amplitude_damping", "phase_damping"])
def test_the_damping_sequences_give_their_kraus_maps(kind, ion, p):
    def entangled():
        return Shot().ms(PI / 4, 1).u(1, 2)

    if kind == "amplitude_damping":
        kraus = [np.diag([math.sqrt(1 - p), 1]), math.sqrt(p) * np.array([[0, 0], [1, 0]])]
    else:
        kraus = [np.diag([1, math.sqrt(1 - p)]), np.diag([0, math.sqrt(p)])]
    before = qubits(run(entangled()))
    expected = sum(on(ion, k, 2) @ before @ on(ion, k, 2).T for k in kraus)
    after = qubits(run(getattr(entangled(), kind)(ion, p)))
    assert after == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("base", "left"), [("ideal", 1e-9), ("nominal", 1e-3)])
def test_pumping_and_repumping_are_complete_in_10_microseconds(base, left):
    pumped = run(Shot(1).u(PI, 0).amplitude_damping(0, 1), base).density_matrix()
    repumped = run(Shot(1).transfer(0, 1, AUX).pulse(10e-6, "ttl_repump"), base).density_matrix()
    assert pumped[2, 2].real < left
    assert (repumped[0, 0] + repumped[3, 3]).real < left


def test_hidden_ions_keep_their_coherence_through_a_gate():
    """With both levels of the first ion away from the qubit line, the second is alone."""
    shot = Shot().u(PI / 2, 0).transfer(0, 1, HIDE).transfer(0, 1, AUX).ms(PI / 2, 0.4, loops=1)
    for line in (AUX, HIDE):
        shot.addressed(0, 13e-6, line, 1 / 26e-6, PI)
    expected = qubits(run(Shot().u(PI / 2, 0)))
    assert qubits(run(shot, t2=1e3)) == pytest.approx(expected, abs=3e-3)


def test_crosstalk_is_in_rabi_frequency():
    dark = run(Shot(3).addressed(0, 13e-6, 0, 1 / 26e-6), crosstalk=0.1).populations.reshape(
        2, 2, 2
    )
    assert dark[0].sum() == pytest.approx(1, abs=1e-5)
    assert dark[:, 0].sum() == pytest.approx(math.sin(0.1 * PI / 2) ** 2, abs=1e-4)
    assert dark[:, :, 0].sum() == pytest.approx(0, abs=1e-9)


def test_a_pulse_before_the_deflector_has_settled_misses():
    hasty = run(Shot().addressed(1, 13e-6, 0, 1 / 26e-6, settle=1e-9)).populations
    assert run(Shot().addressed(1, 13e-6, 0, 1 / 26e-6)).populations[0b10] > 0.9999
    assert hasty[0b10] < 0.9


def test_the_other_lines_shift_the_qubit_unless_compensated():
    shift = -1e12 / 2 * (1 / -30e6 + 0.5 / (-30e6 - HIDE) + 0.5 / (-30e6 - AUX))
    start = coherence(run(Shot(1).u(PI / 2, 0), spectator_shifts=1))
    end = coherence(run(Shot(1).u(PI / 2, 0).z(0, PI), spectator_shifts=1))
    assert end / start == pytest.approx(np.exp(-1j * math.tau * shift * 30e-6), abs=1e-3)


def red_sideband_excitation(shot, **settings):
    return run(shot.tones(80e-6, (-AXIAL + 4167, 0, 100e3)), "nominal", **settings).populations[0]


def test_sideband_cooling_needs_the_right_light():
    assert red_sideband_excitation(Shot(1)) < 0.02
    assert red_sideband_excitation(Shot(1, sideband_cooling=0)) > 0.3
    assert red_sideband_excitation(Shot(1, sideband_cooling=0.5e-3)) > 0.2
    assert red_sideband_excitation(Shot(1), field_gauss=4.28) > 0.3


def test_the_mode_heats_while_the_ions_wait():
    heated = red_sideband_excitation(Shot(1).wait(0.05))
    warm = red_sideband_excitation(Shot(1), cooled_phonons=1.01)
    assert heated == pytest.approx(warm, abs=2e-3)


@pytest.mark.parametrize("wait", [2e-3, 8e-3, 0.1, 3.0])
def test_static_noise_gives_a_gaussian_ramsey_decay_with_no_revival(wait):
    trap = run(Shot(1).u(PI / 2, 0).wait(wait).u(PI / 2, 0), static_noise=20)
    expected = (1 + math.exp(-((math.tau * 20 * wait) ** 2) / 2)) / 2
    assert trap.populations[0] == pytest.approx(expected, abs=1e-3)


def test_an_echo_undoes_static_noise():
    echo = Shot(1).u(PI / 2, 0).wait(0.05).u(PI, 0).wait(0.05).u(PI / 2, 0)
    assert run(echo, static_noise=20).populations[0] < 1e-4


@pytest.mark.parametrize(
    ("drift", "fixed"),
    [
        ({"detuning_drift": 0.1}, {"laser_detuning": 100}),
        ({"rabi_drift": 2e-4}, {"rabi_scale": 1.2}),
    ],
)
def test_drift_counts_from_loading(drift, fixed):
    def ramsey():
        return Shot(1).u(PI / 2, 0).wait(1e-3).u(3 * PI / 2, 1)

    trap, events, loaded = make_trap(1, **drift), ramsey().detect(), 77 * 10**9
    repeat(trap, events, 1, loaded)
    assert trap.populations == pytest.approx(run(ramsey()).populations, abs=0.06)
    seen, start = [], loaded + 999 * 10**9
    for _ in range(200):
        start = repeat(trap, events, 1, start)
        seen.append(trap.populations)
    expected = run(ramsey(), **fixed).populations
    assert abs(expected - run(ramsey()).populations).max() > 0.1
    assert np.mean(seen, axis=0) == pytest.approx(expected, abs=0.01)
