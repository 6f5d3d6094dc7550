"""What the realistic trap adds, against closed forms and against plain repetition."""

import math

import numpy as np
import pytest

from sim_backend.physics import environment, plan
from sim_backend.physics.chain import Chain
from tests.sim_backend.shots import AUX, AXIAL, EDGE, HIDE, PI, Shot, make_trap, qubits, repeat, run

NORMAL, WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def dark(shot, **settings):
    """The probability of each ion to be dark."""
    populations = run(shot.wait(2e-6), **settings).populations.reshape((2,) * shot.ions)
    return [populations.take(0, axis=ion).sum() for ion in range(shot.ions)]


def flop(angle):
    return pytest.approx(np.sin(np.array(angle) / 2) ** 2, abs=3e-4)


def test_a_pulse_loses_its_dead_time_and_nothing_to_a_delay():
    late = {"aom_delay": 9e-7, "addressed_delay": 4e-7, "dds_latency": 9e-8, "dead_time": 3e-7}
    assert dark(Shot(1).u(PI / 2, 0), **late) == flop([PI * 2.2 / 5])
    assert dark(Shot(1).transfer(0, 0.5, 0), **late) == flop([PI * 6.2 / 13])
    assert dark(Shot(1).u(PI / 20, 0), **late) == flop([0])


def test_late_light_is_cut_off_by_the_detection():
    assert [run(Shot(1).u(PI, 0), aom_delay=1e-6).populations[0]] == flop([0.8 * PI])


def test_the_latency_delays_every_edge_that_the_dds_makes():
    def stepped():
        return Shot(1).tones(2e-6, (0, 0, 100e3), edge=[(1e-6, 0)])

    switched = stepped()
    del switched.events[-3]  # the step back to amplitude 0, so that the switch ends the light
    assert dark(stepped(), dds_latency=290e-9) == flop([PI * 2 / 5])
    assert dark(switched, dds_latency=290e-9) == flop([PI * 2.8 / 5])


@pytest.mark.parametrize(("line", "name"), [(HIDE, "hide"), (AUX, "aux")])
def test_each_beam_has_its_own_line_strengths(line, name):
    strengths = {f"{name}_strength": 0.6, f"addressed_{name}_strength": 1.7}

    def moved(pulse):
        excited = Shot(1).u(PI * (line == HIDE), 0)
        return abs(dark(pulse(excited), **strengths)[0] - (line == HIDE))

    assert [moved(lambda shot: shot.u(PI / 2, 0, line))] == flop([0.6 * PI / 2])
    assert [moved(lambda shot: shot.transfer(0, 0.5, line))] == flop([1.7 * PI / 2])


def test_spectator_shifts_go_with_the_square_of_the_strengths():
    settings = {"spectator_shifts": 1, "addressed_hide_strength": 2, "addressed_aux_strength": 0.5}
    shift = -1e12 / 2 * (1 / -30e6 + 2 / (-30e6 - HIDE) + 0.125 / (-30e6 - AUX))
    start, end = (qubits(run(Shot(1).u(PI / 2, 0).z(0, z), **settings))[0, 1] for z in (0, 0.3))
    assert end / start == pytest.approx(np.exp(-2j * shift * 30e-6 * 0.3), abs=1e-3)


def test_each_ion_has_its_own_rabi_frequency():
    factors = {f"rabi_ion{ion}": 1 + ion / 10 for ion in range(4)}
    assert dark(Shot(4).u(2, 0), **factors) == flop([2, 2.2, 2.4, 2.6])


@pytest.mark.parametrize("angle", [PI / 2, 20 * PI, 90 * PI, 3000 * PI])
def test_rabi_noise_damps_flops_as_a_gaussian(angle):
    expected = (1 - math.cos(angle) * math.exp(-((0.01 * angle) ** 2) / 2)) / 2
    assert dark(Shot(1).u(angle, 0), rabi_noise=0.01) == pytest.approx([expected], abs=1e-3)


def test_the_addressed_beam_loses_its_phase_against_the_global_one_but_not_its_own():
    drifting = {"random_addressed_phase": True}
    mixed, own = Shot(1).u(PI / 2, 0), Shot(1).transfer(0, 0.5, 0)
    assert dark(mixed.transfer(0, 0.5, 0), **drifting) == flop([PI / 2])
    assert dark(own.transfer(0, 0.5, 0), **drifting) == flop([PI])
    assert abs(qubits(run(Shot(1).transfer(0, 0.5, 0), **drifting))[0, 1]) < 1e-9


@pytest.mark.parametrize(
    ("ions", "noise", "rms", "fixed"),
    [
        (2, "static_noise", 25, lambda x: {"laser_detuning": x}),
        (2, "static_noise", 300, lambda x: {"laser_detuning": x}),
        (2, "rabi_noise", 0.03, lambda x: {"rabi_scale": 1 + x, "stark_scale": 1 + x}),
        (4, "static_noise", 20, lambda x: {"laser_detuning": x}),
        (4, "rabi_noise", 0.01, lambda x: {"rabi_scale": 1 + x, "stark_scale": 1 + x}),
    ],
)
def test_the_mean_over_shots_is_that_of_steady_traps(ions, noise, rms, fixed):
    def outcome(**settings):
        shot = Shot(ions).ms(PI / 2, 0, edge=EDGE).z(0, PI / 2).wait(200e-6)
        shot.ms(PI / 4, 1, edge=EDGE).u(1, 2)
        return run(shot, higher_orders=True, tone_imbalance=0.01, **settings).populations

    expected = WEIGHTS @ [outcome(**fixed(rms * x)) for x in NORMAL]
    effect = abs(expected - outcome()).max()
    assert effect > 3e-4
    assert abs(outcome(**{noise: rms}) - expected).max() < 0.1 * effect


def test_noise_with_too_many_nodes_is_drawn_in_each_shot(monkeypatch):
    monkeypatch.setattr(environment, "MAX_NODES", 3)
    trap, events = make_trap(1, static_noise=20), Shot(1).u(PI / 2, 0).wait(8e-3).u(PI / 2, 0)
    events, start, seen = events.detect(), 0, []
    for _ in range(300):
        start = repeat(trap, events, 1, start)
        seen.append(trap.populations[0])
    assert np.std(seen) > 0.1
    expected = (1 + math.exp(-((math.tau * 20 * 8e-3) ** 2) / 2)) / 2
    assert np.mean(seen) == pytest.approx(expected, abs=4 * np.std(seen) / 300**0.5)


@pytest.mark.parametrize("ions", [1, 2])
def test_a_train_is_its_pulses_one_by_one(ions, monkeypatch):
    shot = Shot(ions).ms(PI / 4, 0, loops=0.8)
    for _ in range(120 // ions):
        shot.u(PI / 2, 0.3).z(0, 0.2).u(1, 1)
    events, played = shot.ms(PI / 4, 0).detect(), []
    settings = {"laser_detuning": 900, "static_noise": 10, "rabi_noise": 5e-4, "decay_leak": 0.4}
    play = Chain.played
    monkeypatch.setattr(Chain, "played", lambda *given: played.append(given) or play(*given))
    fast, slow = (make_trap(ions, "nominal", **settings) for _ in range(2))
    fast.play(events)
    assert played[0][0].blocks[1] >= 4
    monkeypatch.setattr(plan, "MAX_CHAIN_IONS", 0)
    slow.play(events)
    assert fast.populations == pytest.approx(slow.populations, abs=5e-4)


def test_an_echo_leaves_what_heating_has_slowed_the_second_half_by():
    shot = Shot(1)
    for phase, pulses in ((0, 150), (PI, 100), (0, 350), (PI, 400)):
        shot.u(PI, phase)
        for _ in range(pulses - 1):
            shot.wait(1e-6).pulse(5e-6, "dds_global", "dds_tone_a")
    switches = [e.time_mu * 1e-9 for e in shot.events if getattr(e, "line", "") == "dds_global"]
    signs = np.repeat([1, -1, 1, -1], [150, 100, 350, 400])
    lost = PI * 0.06**2 * 20 * signs @ np.array(switches[2::2])
    assert abs(lost) > 0.1
    assert dark(shot.u(PI / 2, 0), heating_rate=20, higher_orders=True) == pytest.approx(
        [math.sin((PI / 2 * (1 - 0.06**2 * 0.62) - lost) / 2) ** 2], abs=2e-3
    )


@pytest.mark.parametrize("phonons", [0, 40])
def test_square_edges_kick_one_ion_by_the_beat_phase_and_two_steps_cancel(phonons):
    """A closed loop leaves one ion alone. Half a beat period more makes the two kicks add."""

    def turned(edge):
        shot, beat = Shot(1, sideband_cooling=4e-3 * (not phonons)), AXIAL + 1 / 120e-6
        phase = -math.tau * beat * (shot.now * 1e-9 + shot.gap) + PI / 2
        plateau = 120e-6 + 0.5 / beat - sum(seconds for seconds, _ in edge)
        shot.tones(plateau, (-beat, -phase, 60e3), (beat, phase, 60e3), edge=edge)
        return dark(shot, higher_orders=True, doppler_phonons=phonons, lamb_dicke=0.005)[0]

    assert turned(()) == pytest.approx(math.sin(2 * 60e3 / AXIAL) ** 2, rel=0.03)
    assert turned(EDGE) < 1e-4
