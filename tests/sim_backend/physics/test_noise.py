"""Noise with a memory, the laser's phase noise and leakage, against closed forms and QuTiP."""

import math

import numpy as np
import pytest

from analysis import analyze
from iontomo.standalone.runner import Request, simulate
from sim_backend.physics import plan
from sim_backend.physics.noise import Noise
from tests.sim_backend.shots import AUX, EDGE, PI, Shot, make_trap, qubits, run

TAU = math.tau
#: Of the Rabi frequency, by the amplitude word of `Shot.u`.
ROUNDING = 4096 * 4 / 0x3FFF - 1
MAINS = {"mains_field": 40, "mains_field3": -15, "mains_field5": 8, "mains_phase": 0.7}


def series(shot, shots, period, **settings):
    """The exact populations of shots that start one `period` after the other."""
    trap, events, seen = make_trap(shot.ions, **settings), shot.detect(), []
    for index in range(shots):
        trap.play(events, round(index * period * 1e9))
        seen.append(trap.populations)
    return np.array(seen)


def assert_mean(values, expected):
    assert values.mean() == pytest.approx(expected, abs=4.5 * values.std() / len(values) ** 0.5)


def variance(rms, time, seconds):
    """Of the integral of an Ornstein-Uhlenbeck process."""
    return 2 * (rms * time) ** 2 * (seconds / time + math.expm1(-seconds / time))


def train(count, ions=1, **shot):
    """π pulses with one tuning, 6 µs apart."""
    played = Shot(ions, **shot).u(PI, 0)
    for _ in range(count - 1):
        played.wait(1e-6).pulse(5e-6, "dds_global", "dds_tone_a")
    return played


def mains_phase(start, end):
    return sum(
        size / (50 * k) * (np.cos(TAU * 50 * k * start + 0.7) - np.cos(TAU * 50 * k * end + 0.7))
        for k, size in ((1, 40), (3, -15), (5, 8))
    )


@pytest.mark.parametrize("static", [0, 20, 150])
@pytest.mark.parametrize("echo", [False, True])
def test_the_mains_turns_the_qubit_by_the_integral_of_its_field(echo, static):
    shot = Shot(1).u(PI / 2, 0)
    times = [shot.now * 1e-9 - 1e-6]
    if echo:
        times.append(shot.wait(2e-3).u(PI, 0).now * 1e-9 - 2.5e-6)
    times.append(shot.wait(2e-3 if echo else 4e-3).u(PI / 2, PI / 2).now * 1e-9 - 1.5e-6)
    dark = series(shot, 12, 21.7e-3, static_noise=static, **MAINS)[:, 0]
    edges = np.add.outer(times, 21.7e-3 * np.arange(12))
    turns = mains_phase(edges[:-1], edges[1:])
    angle = turns[0] - turns[1] if echo else turns[0]
    contrast = 1 if echo else math.exp(-((TAU * static * 4e-3) ** 2) / 2)
    assert dark == pytest.approx((1 + contrast * np.sin(angle)) / 2, abs=2e-3)


def test_shots_that_start_on_the_mains_edge_all_see_the_same_field():
    def darkness(period):
        return series(Shot(1).u(PI / 2, 0).wait(4e-3).u(PI / 2, 1), 8, period, **MAINS)[:, 0]

    edge = make_trap().next_mains_edge(0) * 1e-9
    assert np.ptp(darkness(2 * edge)) < 1e-9
    assert np.ptp(darkness(1.13 * edge)) > 0.5


@pytest.mark.parametrize("time", [2e-4, 2e-3])
def test_field_noise_decays_a_ramsey_fringe_and_an_echo_as_its_memory_says(time):
    rms = 1 / TAU / math.sqrt(variance(1, time, 4e-3))
    noise = {"field_noise": rms, "field_noise_time": time}
    ramsey = Shot(1).u(PI / 2, 0).wait(4e-3).u(PI / 2, 0)
    assert_mean(2 * series(ramsey, 1000, 0.1, **noise)[:, 0] - 1, math.exp(-1 / 2))
    echo = Shot(1).u(PI / 2, 0).wait(2e-3).u(PI, 0).wait(2e-3).u(PI / 2, 0)
    left = 4 * variance(TAU * rms, time, 2e-3) - 1
    assert_mean(1 - 2 * series(echo, 500, 0.1, **noise)[:, 0], math.exp(-left / 2))


@pytest.mark.parametrize(("key", "rms"), [("field_noise", 5), ("amplitude_noise", 0.03)])
def test_noise_goes_on_from_shot_to_shot(key, rms):
    shot = Shot(1).u(PI / 2, 0)
    if key == "field_noise":
        shot.wait(1e-3).u(PI / 2, PI / 2)
    values = series(shot, 2000, 20e-3, **{key: rms, f"{key}_time": 60e-3})[:, 0] - 0.5
    slope = TAU * 1e-3 / 2 if key == "field_noise" else PI / 4
    assert values.std() == pytest.approx(slope * rms, rel=0.13)
    for lag in (1, 3):
        found = np.corrcoef(values[lag:], values[:-lag])[0, 1]
        assert found == pytest.approx(math.exp(-lag / 3), abs=0.07 * lag**0.6)


@pytest.mark.parametrize("time", [1e-4, 1e-3, 1.0])
def test_amplitude_noise_damps_a_train_as_its_memory_says(time):
    rms = 1 / math.sqrt(variance(PI / 6e-6, time, 400 * 6e-6))
    noise = {"amplitude_noise": rms, "amplitude_noise_time": time, "rabi_noise": 0.5 / (400 * PI)}
    bright = series(train(400), 600, 10.0, **noise)[:, 1]
    assert_mean(2 * bright - 1, math.exp(-(1 + 0.5**2) / 2) * math.cos(400 * PI * ROUNDING))


@pytest.mark.parametrize("pulses", [1, 300])
def test_the_aom_warms_along_a_train_and_is_still_warm_in_the_next_shot(pulses):
    time, loss, period = 4e-3, 0.01 * 300 / pulses / 10, 8e-3
    shot = train(pulses, sideband_cooling=0).u(PI / 2, 0)
    switches = [e.time_mu * 1e-9 for e in shot.events if getattr(e, "line", "") == "dds_global"]
    dark = series(shot, 3, period, aom_warming=loss, aom_warming_time=time)[:, 0]
    heat, since, expected = 0.0, 0.0, []
    for index in range(3):
        angle = 0.0
        for on, off in np.reshape(switches, (-1, 2)) + index * period:
            heat *= math.exp((since - on) / time)
            gain = (heat - 1) * math.expm1((on - off) / time)
            angle += (off - on - loss * (off - on - time * gain)) * PI / 5e-6 * (1 + ROUNDING)
            heat, since = heat + gain, off
        expected.append(math.sin(angle / 2) ** 2)
    assert np.ptp(expected) > 1e-4
    assert dark == pytest.approx(expected, abs=0.02 * np.ptp(expected))


def test_the_lasers_linewidth_dephases_all_lines_alike_and_all_ions_together():
    def left(shot, *element):
        return abs(run(shot.wait(5e-3), laser_linewidth=20).density_matrix()[element]) * 2

    decay = math.exp(-PI * 20 * 5e-3)
    assert left(Shot(1).u(PI / 2, 0), 0, 1) == pytest.approx(decay, abs=1e-3)
    assert left(Shot(1).u(PI / 2, 0, AUX), 3, 1) == pytest.approx(decay, abs=1e-3)
    assert left(Shot(2).u(PI / 2, 0), 0, 5) == pytest.approx(decay**4 / 2, abs=1e-3)
    assert left(Shot(2).u(PI / 2, 0), 1, 4) == pytest.approx(0.5, abs=1e-3)


def test_on_the_qubit_line_a_linewidth_is_collective_field_noise_in_a_gate_too():
    laser, field = (
        qubits(run(Shot().ms(PI / 2, 0).u(1, 2), **noise))
        for noise in ({"laser_linewidth": 30}, {"t2": 1 / (PI * 30)})
    )
    assert abs(laser - qubits(run(Shot().ms(PI / 2, 0).u(1, 2)))).max() > 3e-3
    assert laser == pytest.approx(field, abs=1e-9)


def test_white_phase_noise_relaxes_a_spin_lock_and_needs_light():
    """The rate is Ω² S / 4 for a one-sided spectrum S, by the golden rule."""
    locked = Shot(1).u(PI / 2, 0).u(200 * PI, PI / 2)
    rate = (TAU * 100e3) ** 2 * 1e-8 / 4
    coherence = abs(qubits(run(locked, laser_phase_noise=1e-8))[0, 1])
    assert 2 * coherence == pytest.approx(math.exp(-rate * (1e-3 + 2.5e-6)), abs=1e-3)
    idle = abs(qubits(run(Shot(1).u(PI / 2, 0).wait(1e-3), laser_phase_noise=1e-8))[0, 1])
    assert 2 * idle > 0.997


def test_white_phase_noise_in_a_gate_follows_the_master_equation():
    """Two tones of one ion: (Ω φ(t) cos δt) along the gate's axis, which `ms(θ, 0)` has along x."""
    qutip = pytest.importorskip("qutip")
    start = qutip.Qobj(qubits(run(Shot(1).u(1, 0.5).ms(PI / 2, 0))))
    size = TAU * Shot(1).ms_rabi * math.sqrt(1e-8 / 2)
    jump = qutip.QobjEvo([size * qutip.sigmax(), lambda t: math.cos(TAU * 0.1e6 * t)])
    end = qutip.mesolve(0 * start, start, np.linspace(0, 120e-6, 50), [jump]).final_state
    found = qubits(run(Shot(1).u(1, 0.5).ms(PI / 2, 0), laser_phase_noise=1e-8))
    assert abs(end.full() - start.full()).max() > 0.02
    assert found == pytest.approx(end.full(), abs=1e-3)


@pytest.mark.parametrize(
    ("shot", "doses"),
    [
        (train(200), 200),
        (Shot(1).tones(2e-3, (0, 0, 50e3)), 100),
        (Shot(1).ms(PI / 2, 0), 48 * (Shot(1).ms_rabi / 100e3) ** 2),
        (Shot(1).z(0, PI).wait(1e-3), 0),
    ],
)
def test_leakage_goes_with_the_light_and_comes_back(shot, doses):
    levels = run(shot, leakage=2e-3).density_matrix().diagonal().real
    assert levels[2:].sum() == pytest.approx(-math.expm1(-2 * 2e-3 * doses) / 2, abs=1e-4)
    if doses >= 100:
        assert levels[2] == pytest.approx(levels[3], abs=2e-3)


@pytest.mark.parametrize("ions", [1, 2])
def test_a_random_sequence_under_changing_noise_follows_the_master_equation(ions):
    qutip = pytest.importorskip("qutip")
    random, shot, pulses = np.random.default_rng(ions), Shot(ions), []
    for _ in range(60):
        theta, phi = PI / random.integers(1, 3), PI / 2 * random.integers(4)
        pulses.append((shot.now * 1e-9 + shot.gap, shot.u(theta, phi).now * 1e-9, phi))
    mains = {"mains_frequency": 400, "mains_field": 900, "mains_phase": 0.3}
    trap = run(shot, t2=5e-3, aom_warming=0.05, aom_warming_time=1e-3, **mains)

    def collective(operator):
        return sum(qutip.expand_operator(operator, [2] * ions, k) for k in range(ions))

    x, y, z = map(collective, (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()))
    field = [PI * 900 * z, lambda t: math.sin(TAU * 400 * t + 0.3)]
    state, now = qutip.tensor([qutip.fock_dm(2, 1)] * ions), pulses[0][0]
    jumps, heat = [z / math.sqrt(2 * 5e-3)], -math.expm1(-4) * math.exp(-34e-6 / 1e-3)
    for on, off, phi in pulses:
        if on > now:
            state = qutip.mesolve([field], state, [now, on], jumps).final_state
        cold = 1 - heat * math.exp((now - on) / 1e-3)
        drive = PI * 100e3 * (1 + ROUNDING) * (math.cos(phi) * x + math.sin(phi) * y)
        light = [drive, lambda t, on=on, cold=cold: 0.95 + 0.05 * cold * math.exp((on - t) / 1e-3)]
        state = qutip.mesolve([field, light], state, [on, off], jumps).final_state
        heat, now = 1 - cold * math.exp((on - off) / 1e-3), off
    assert trap.populations == pytest.approx(state.diag().real, abs=1e-3)


@pytest.mark.parametrize("ions", [2, 4])
def test_shots_that_share_a_propagation_get_what_each_would_alone(ions, monkeypatch):
    def populations():
        shot = Shot(ions).ms(PI / 2, 0, edge=EDGE).wait(1e-3).ms(PI / 4, 1, edge=EDGE).u(1, 2)
        slow = {"amplitude_noise": 0.02, "amplitude_noise_time": 1, "field_noise": 30}
        return series(shot, 8 // ions, 3.0, field_noise_time=1, **slow)

    constant = lambda self, which, gap, bridge: np.full(  # noqa: E731
        bridge.shape[1], self._sizes[which] * self._normal(1)[0]
    )
    monkeypatch.setattr(Noise, "_means", constant)
    shared = populations()
    monkeypatch.setattr(plan, "CHANGE", -1)
    alone = populations()
    assert np.ptp(alone, axis=0).max() > 0.01
    assert shared == pytest.approx(alone, abs=5e-4 * ions)


def test_a_chain_of_closed_ms_gates_is_those_gates_in_fock_space(monkeypatch):
    def populations(**settings):
        shot = Shot().u(1, 2)
        for index in range(7):
            shot.ms(PI / 2, 0.1 * index, edge=EDGE)
        return run(shot.u(1, 0), t2=0.05, t1=1, leakage=1e-5, **settings).populations

    noise = {"aom_warming": 0.05, "aom_warming_time": 3e-3, **MAINS}
    chained = populations(**noise)
    monkeypatch.setattr(plan, "MIN_GATES", 8)
    at_the_mean = populations(**noise)
    monkeypatch.setattr(plan, "CHANGE", -1)
    stepwise = populations(**noise)
    assert abs(stepwise - at_the_mean).max() > 2e-3
    assert chained == pytest.approx(stepwise, abs=3e-4)


@pytest.mark.parametrize("pulses", [1, 200])
def test_drift_counts_beside_noise_with_a_memory(pulses):
    faint = {"field_noise": 1e-2, "amplitude_noise": 1e-7, "aom_warming": 1e-6, "mains_field": 1}

    def darkness(shots, **settings):
        shot = train(pulses).u(PI / 2, 0).wait(2e-3 * (pulses > 1)).u(1, 1)
        return series(shot, shots, 100.0, **faint, **settings)[-1, 0]

    drifted = darkness(2, detuning_drift=0.4, rabi_drift=2e-5)
    assert abs(drifted - darkness(1)) > 5e-4
    assert drifted == pytest.approx(darkness(1, laser_detuning=40, rabi_scale=1.002), abs=2e-4)


def test_the_mains_trigger_of_a_real_run_keeps_the_coherence_that_the_mains_takes():
    """Without it, the fringe is the mean of cos(a sin φ), which is J0(a). Here that is 0."""
    amplitude = 2.405 / (2 * math.sin(PI * 50 * 3e-3)) * 50

    def coherence(trigger):
        arguments = {"process": "wait(3e-3)", "shots": 200, "mains_trigger": trigger}
        request = Request("sqpt", arguments, "ideal", {"mains_field": str(amplitude)}, seed=1)
        chi = analyze(simulate(request).record, bootstrap=0).raw.chi
        return abs(chi[0, 0] - chi[3, 3] + 2j * chi[0, 3].imag)

    assert coherence(True) > 0.85
    assert coherence(False) < 0.25
