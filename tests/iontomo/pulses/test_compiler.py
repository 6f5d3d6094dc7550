from dataclasses import replace
from math import pi

import numpy as np
import pytest
import qutip

from analysis.errors import InputError
from iontomo import protocols
from iontomo.apparatus.loading import standard_apparatus
from iontomo.calibration.values import Calibration
from iontomo.gates import MS, Pulse, U, Wait, Z, unitary
from iontomo.pulses import room, table
from iontomo.pulses.compiler import compile_table

SWITCHES = standard_apparatus().switches
LATENCY_MU = table.TUNE_LATENCY_MU + table.PIPELINE_CYCLES


def shot(*gates, ions=2, readout="pmt", **calibration):
    configuration = protocols.Configuration("", process=gates)
    protocol = protocols.Protocol("tomography", ions, (configuration,))
    return compile_table(protocol, Calibration.for_ions(ions, calibration), readout).shots[0]


def pulses(rows, line):
    channel = SWITCHES.index(line)
    edges = [r.time_mu for r in rows if r.operation == table.SWITCH and r.channel == channel]
    return list(zip(edges[::2], edges[1::2], strict=True))


def tone(rows, dds, time_mu):
    """Frequency, phase at `time_mu` and amplitude of a DDS, from its last words."""
    channel = SWITCHES.index(dds)
    tunes = [r for r in rows if r.operation == table.TUNE and r.channel == channel]
    row = [r for r in tunes if r.time_mu < time_mu][-1]
    turns = row.pow / 2**16 + row.value * (time_mu - LATENCY_MU) % 2**32 / 2**32
    return row.value / 2**32 * 1e9, 2 * pi * turns, row.asf / 0x3FFF


@pytest.mark.parametrize("theta", [pi / 2, pi / 4, 0.3, 0.01, 2.5, -1.0])
def test_every_ms_gate_closes_its_loops_and_has_its_angle(theta):
    rows = shot(MS(theta), edge_time=0)
    ((start, stop),) = pulses(rows, "dds_tone_b")
    (red, _, amplitude), (blue, _, _) = (tone(rows, f"dds_tone_{x}", start) for x in "ab")
    detuning = (blue - red) / 2 - 1.2e6
    loops = detuning * (stop - start) * 1e-9
    assert loops == pytest.approx(round(loops), abs=1e-3)
    sideband_rabi = 0.06 / 2**0.5 * 400e3 * amplitude
    assert 2 * pi * loops * (sideband_rabi / detuning) ** 2 == pytest.approx(theta, rel=2e-3)


def test_the_ms_words_give_the_gate_under_the_full_hamiltonian():
    """No rotating-wave approximation on the motion, and every order in η."""
    rows = shot(MS(pi / 4, 0.4), edge_time=0)
    ((start, stop),) = pulses(rows, "dds_tone_b")
    phonon, one, raising = qutip.destroy(6), qutip.qeye(2), qutip.sigmap()
    kick = (1j * 0.06 / 2**0.5 * (phonon + phonon.dag())).expm()
    coupling = ((raising & one) + (one & raising)) & kick
    # Phases count from a reference at the line's own frequency.
    line = 2 * pi * 480e6 * (start - LATENCY_MU) * 1e-9
    frequency, phase, _ = tone(rows, "dds_global", start)
    tones = [tone(rows, f"dds_tone_{x}", start) for x in "ab"]

    def field(t):  # in µs
        return sum(
            pi * 0.4 * a * np.exp(-1j * (2 * pi * (2 * frequency + f - 480e6) * t / 1e6 + p))
            for f, p, a in tones
        ) * np.exp(-1j * (2 * phase - line))

    hamiltonian = [
        2 * pi * 1.2 * (one & one & qutip.num(6)),
        [coupling, field],
        [coupling.dag(), lambda t: np.conj(field(t))],
    ]
    ground = qutip.basis([2, 2, 6], [1, 1, 0])
    times = [0, (stop - start) / 1000]
    final = qutip.sesolve(hamiltonian, ground, times, options={"nsteps": 10**6}).states[-1]
    wanted = unitary([MS(pi / 4, 0.4)], 2)[:, -1]
    assert (wanted.conj() @ final.ptrace([0, 1]).full() @ wanted).real > 0.999


def test_the_deflector_settles_before_each_addressed_pulse():
    rows = shot(Z(1, 3), Z(1, 0), U(1), Z(1, 2), ions=4)
    bits = [SWITCHES.index(f"ttl_address{bit}") for bit in (0, 1)]
    moves = [r for r in rows if r.operation == table.SWITCH and r.channel in bits]
    for (start, stop), ion in zip(pulses(rows, "dds_addressed"), (3, 0, 2), strict=True):
        low, high = [move for move in moves if move.time_mu <= stop][-2:]
        assert low.value + 2 * high.value == ion
        assert start - high.time_mu >= 15_000


@pytest.mark.parametrize("readout", ["pmt", "camera"])
def test_a_shot_ends_as_it_began(readout):
    rows = shot(MS(1), Z(1, 0), readout=readout)
    state = {SWITCHES[r.channel]: r.value for r in rows if r.operation == table.SWITCH}
    assert {line for line, on in state.items() if on} == {"ttl_cooling", "ttl_repump"}
    assert rows[0].time_mu == 500_000
    assert rows[-1].operation == table.END


def test_dense_pulses_wait_for_the_dma_engine():
    gates = [U(0.1, phi) for phi in range(60)]
    first, *_, last = pulses(shot(*gates), "dds_tone_a")[1:]
    events = 59 * (table.WRITES[table.TUNE].events + 4)
    assert last[0] - first[0] > (events - 128) * 1000
    first, *_, last = pulses(shot(*gates, event_time=0), "dds_tone_a")[1:]
    assert last[0] - first[0] < 59 * 4000


def test_a_wait_past_the_range_of_int32():
    _, (_, stop), (start, _) = pulses(shot(U(1), Wait(5), U(1)), "dds_tone_a")
    assert start - stop == pytest.approx(5e9, abs=5000)


def test_what_the_crate_cannot_play_is_refused(monkeypatch):
    with pytest.raises(InputError, match="dds_tone_a"):
        shot(Pulse(1e-6, amplitude=5))
    with pytest.raises(InputError, match="MHz"):
        shot(Pulse(1e-6, detuning=1e9, ion=0))
    with pytest.raises(InputError, match="more than the 2 ions"):
        shot(Z(1, 2))
    with pytest.raises(InputError, match="limit is 2000"):
        compile_table(protocols.wait_scan(range(200)), Calibration.for_ions(1), "pmt")
    assert room.MAX_EVENTS * 51 < 32 << 20
    monkeypatch.setattr(room, "MAX_EVENTS", 20_000)
    with pytest.raises(InputError, match="DMA memory"):
        compile_table(protocols.sqpt("x; y@1;" * 200), Calibration.for_ions(2), "pmt")


def train(process, repeats, phase):
    prepare, measure = (U(pi / 2, phase),), (U(pi / 2, 0),)
    return protocols.Configuration("", prepare, process, measure, repeats=repeats)


@pytest.mark.parametrize(
    "process",
    [
        (U(pi / 2),),
        (U(0.01, 0), U(0.01, 1)),
        (MS(pi / 2),),
        (Z(1, 0), U(1), Z(1, 1)),
        (Wait(1e-6),),
    ],
)
def test_a_train_has_one_period_and_joints_that_do_not_depend_on_its_length(process):
    lengths = (0, 1, 2, 7, 300)
    trains = tuple(train(process, repeats, phase) for phase in (0, 1) for repeats in lengths)
    calibration = Calibration.for_ions(2, {"qubit_frequency": 1234.5, "ms_light_shift": 300})
    played = compile_table(protocols.Protocol("tomography", 2, trains), calibration, "pmt")
    joints = {}
    for configuration, (prepare, *gates, measure) in zip(trains, played.gate_times, strict=True):
        starts = [start for start, _ in gates[:: len(process)]]
        assert np.diff(starts) == pytest.approx(played.period, abs=1e-12)
        rest = measure[0] - prepare[1] - configuration.repeats * played.period
        assert joints.setdefault(configuration.prepare, rest) == pytest.approx(rest, abs=1e-12)


@pytest.mark.parametrize("echo", [None, 0, 1])
@pytest.mark.parametrize("process", [(U(pi / 2),), (Z(1, 0), U(1)), (Wait(1e-6),), (MS(pi / 2),)])
def test_every_joint_takes_the_same_time_whatever_its_shift(process, echo):
    trains = tuple(
        replace(train(process, repeats, 0), parts=parts, shift=shift, echo=echo)
        for repeats, parts, shift in ((2, 2, 0), (7, 2, pi), (40, 40, pi), (60, 4, 1))
    )
    calibration = Calibration.for_ions(2, {"qubit_frequency": 1234.5})
    played = compile_table(protocols.Protocol("tomography", 2, trains), calibration, "pmt")
    joints = []
    for configuration, (_, *gates, _) in zip(trains, played.gate_times, strict=True):
        part, pulses = configuration.repeats // configuration.parts, echo is not None
        assert len(gates) == configuration.repeats * len(process) + pulses * (
            configuration.parts - 1
        )
        starts = [start for start, _ in gates[:: part * len(process) + pulses]]
        joints += list(np.diff(starts[: configuration.parts]) - part * played.period)
    assert np.ptp(joints) < 1e-12
    assert echo is not None or joints[0] == pytest.approx(8 * calibration.event_time)


def test_a_train_of_one_pulse_writes_no_dds():
    protocol = protocols.Protocol("tomography", 1, (train((U(pi / 2),), 1000, 1),))
    played = compile_table(protocol, Calibration.for_ions(1, {"qubit_frequency": 0.3}), "pmt")
    assert sum(row.operation == table.TUNE for row in played.shots[0]) < 8
    assert played.period == pytest.approx(4e-6)


def test_a_new_amplitude_alone_takes_the_short_write():
    """An MS gate's edge leaves the first AOM's amplitude low, and its phase as it was."""
    channel = SWITCHES.index("dds_global")

    def tracked(*gates):
        return sum(row[1:3] == (table.TUNE, channel) for row in shot(*gates))

    assert tracked(MS(pi / 2), U(1), MS(pi / 2), U(1)) == tracked(MS(pi / 2))


def test_the_last_aom_makes_up_for_the_rounding_of_the_first():
    for offset in np.linspace(0, 0.5, 11):
        rows = shot(U(1), qubit_frequency=offset)
        start, _ = pulses(rows, "dds_tone_a")[-1]
        light = 2 * tone(rows, "dds_global", start)[0] + tone(rows, "dds_tone_a", start)[0]
        assert abs(light - 480e6 - offset) < 0.5e9 / 2**32


def test_a_circuit_that_depends_on_the_phase_between_the_beams_draws_a_notice():
    def notices(process):
        return compile_table(protocols.sqpt(process), Calibration.for_ions(1), "pmt").notices

    assert "phase" in notices(protocols.Process([Pulse(6.5e-6, ion=0)], target="rx(pi/2)"))[0]
    assert notices("amplitude_damping(0.6); phase_damping(0.6); z") == ()
