"""The ion model beside direct integrations by QuTiP, which share nothing with it."""

import math

import numpy as np
import pytest

from tests.sim_backend.shots import AUX, AXIAL, EDGE, HIDE, PI, Shot, make_trap, qubits, run

qutip = pytest.importorskip("qutip")

TAU = math.tau
OPTIONS = {"atol": 1e-8, "rtol": 1e-6, "nsteps": 10**6}
LOOP = 1 / 120e-6


def gate(phi=0.0, loop=LOOP, ions=2, red=1.0):
    rabi = Shot(ions).ms_rabi
    return [(-AXIAL - loop, phi + PI / 2, red * rabi), (AXIAL + loop, phi + PI / 2, rabi)]


def play(pulses, ions, phonons, **settings):
    """The trap's answer, and when each pulse began."""
    shot, starts = Shot(ions, sideband_cooling=0, gap=8e-6), []
    for seconds, tones in pulses:
        shot.tones(seconds, *tones)
        starts.append(shot.now * 1e-9 - seconds)
    return run(shot, doppler_phonons=phonons, **settings), starts


class String:
    """Two-level ions and the mode, as QuTiP operators."""

    def __init__(self, ions, cutoff):
        self.ions, self.cutoff, self.eta = ions, cutoff, 0.06 / math.sqrt(ions)
        self.a = qutip.tensor(*[qutip.qeye(2)] * ions, qutip.destroy(cutoff))
        self.raising = sum(self.each(qutip.sigmap()))

    def each(self, operator):
        factors = [qutip.qeye(2)] * self.ions + [qutip.qeye(self.cutoff)]
        return [qutip.tensor(*factors[:k], operator, *factors[k + 1 :]) for k in range(self.ions)]

    def start(self, phonons):
        ground = qutip.fock_dm(2, 1)
        return qutip.tensor(*[ground] * self.ions, qutip.thermal_dm(self.cutoff, phonons)).to("csr")

    def noise(self, t1=math.inf, t2=math.inf, dephasing="collective", heating_rate=0, **_):
        rate = max(1 / t2 - 0.5 / t1, 0)
        fields = self.each(qutip.sigmaz())
        fields = [sum(fields)] if dephasing == "collective" else fields
        jumps = [(rate / 2, z) for z in fields] + [(1 / t1, s) for s in self.each(qutip.sigmam())]
        jumps += [(heating_rate, self.a), (heating_rate, self.a.dag())]
        return [math.sqrt(rate) * jump for rate, jump in jumps if rate]

    def resonant_terms(self, tones, detuning):
        """First order in η, each tone on its nearest resonance, with the carrier's Stark shift."""
        terms = [0 * self.a]
        for frequency, phase, rabi in tones:
            order = round(frequency / AXIAL)
            motion = {0: 1, 1: 1j * self.eta * self.a.dag(), -1: 1j * self.eta * self.a}[order]
            term = PI * rabi * np.exp(-1j * phase) * self.raising * motion
            w = TAU * (frequency + detuning - order * AXIAL)
            terms += [[term, lambda t, w=w: np.exp(-1j * w * t)]]
            terms += [[term.dag(), lambda t, w=w: np.exp(1j * w * t)]]
            if order:
                shift = -TAU * rabi**2 / (2 * (frequency + detuning))
                terms[0] += shift / 2 * sum(self.each(qutip.sigmaz()))
        return terms

    def spins(self, state):
        return state.ptrace(range(self.ions)).full()


NOISY = {"t1": 20e-3, "t2": 4e-3, "heating_rate": 100}
CARRIER = (2.5e-6, [(0, 0.4, 100e3)])
CASES = {
    "closed loop": (2, 0, 10, [(120e-6, gate(0.3))], {}),
    "inside the sidebands": (2, 0, 10, [(120e-6, gate(0.3, -LOOP))], {}),
    "open loop": (2, 0, 10, [(85e-6, gate())], {}),
    "open loop, hot mode": (2, 1.5, 26, [(100e-6, gate())], {}),
    "detuning": (2, 0.3, 14, [(120e-6, gate())], {"laser_detuning": 1500}),
    "imbalance": (2, 0.3, 14, [(120e-6, gate(red=0.8))], {}),
    "collective noise": (2, 0, 12, [(120e-6, gate())], NOISY),
    "independent noise": (2, 0, 12, [(120e-6, gate())], NOISY | {"dephasing": "independent"}),
    "warm mode, noise": (2, 2.2, 32, [(120e-6, gate())], {"t2": 10e-3, "t1": 0.1}),
    "hot mode, detuning": (2, 4, 54, [(120e-6, gate())], {"laser_detuning": 50}),
    "four ions": (4, 0, 16, [CARRIER, (120e-6, gate(ions=4))], {"t2": 19.4e-3}),
    "two open loops": (2, 0.1, 14, [(50e-6, gate()), (65e-6, gate(0.5))], NOISY),
    "two gates, detuned": (2, 0, 10, [(120e-6, gate())] * 2, {"laser_detuning": 700}),
    "carrier between": (2, 0, 12, [(60e-6, gate()), CARRIER, (60e-6, gate(1.0))], {}),
    "sidebands in turn": (
        1,
        0.5,
        14,
        [(40e-6, [(AXIAL - 3e3, 0.2, 100e3)]), CARRIER, (70e-6, [(-AXIAL + 4e3, 1, 100e3)])],
        {},
    ),
    "three ions": (3, 0, 12, [CARRIER, (110e-6, gate(ions=3))], {"t2": 10e-3}),
}


def errors_against_lindblad(ions, phonons, cutoff, pulses, settings):
    trap, starts = play(pulses, ions, phonons, **settings)
    string = String(ions, cutoff)
    early = settings.get("heating_rate", 0) * (starts[0] - 2e-3)
    state, jumps, now = string.start(phonons + early), string.noise(**settings), starts[0]
    for start, (seconds, tones) in zip(starts, pulses, strict=True):
        terms = string.resonant_terms(tones, settings.get("laser_detuning", 0))
        for hamiltonian, end in ((0 * string.a, start), (terms, start + seconds)):
            if end > now:
                result = qutip.mesolve(hamiltonian, state, [now, end], jumps, options=OPTIONS)
                state, now = result.final_state, end
    expected = string.spins(state)
    return abs(trap.populations - expected.diagonal()).max(), abs(qubits(trap) - expected).max()


@pytest.mark.parametrize("case", CASES)
def test_sideband_pulses_follow_the_master_equation(case):
    populations, coherences = errors_against_lindblad(*CASES[case])
    assert populations < 1e-3
    assert coherences < 3e-3  # the DDSs' rounding turns the phases by about 1e-3


def errors_against_full_hamiltonian(shot, cutoff, phonons=0, **settings):
    from tests.sim_backend.physics.full_hamiltonian import final_state

    events = shot.wait(2e-6).detect()
    trap = make_trap(shot.ions, higher_orders=True, cooled_phonons=phonons, **settings)
    trap.play(events)
    weights = qutip.thermal_dm(cutoff, phonons).diag().real
    used = np.flatnonzero(weights > 1e-3).tolist()
    states = [final_state(trap.profile, events, shot.ions, cutoff, n) for n in used]
    expected = np.average(states, axis=0, weights=weights[used])
    return abs(trap.populations - expected.diagonal()).max(), abs(qubits(trap) - expected).max()


STAIRS = ((1.5e-6, 0.2), (2e-6, 0.5), (1.4e-6, 0.9))
LATE = {"dead_time": 250e-9, "dds_latency": 90e-9, "aom_delay": 7e-7, "addressed_delay": 3e-7}
UNEVEN = {"tone_imbalance": 0.03, "rabi_ion0": 1.02, "rabi_ion1": 0.98, "laser_detuning": 800}
FULL_CASES = {
    "square edges": (Shot().ms(PI / 4, 0.3), 9, 0, {}),
    "open loop, warm mode": (Shot().tones(60e-6, *gate()), 11, 0.05, {"laser_detuning": 800}),
    "stairs, uneven light": (Shot().u(1, 0).ms(PI / 4, 1, edge=STAIRS), 9, 0, UNEVEN),
    "half a loop at half the field": (Shot().tones(5e-6, *gate(), edge=[(50e-6, 0.5)]), 9, 0, {}),
    "late light": (Shot().ms(PI / 8, 1, edge=EDGE).z(1, 1).u(1, 2).ms(-PI / 8, 0), 8, 0, LATE),
    "one sideband": (Shot(1).u(1, 0).tones(30.2e-6, (AXIAL - 3e3, 0.2, 100e3)), 6, 0, {}),
}


@pytest.mark.parametrize("case", FULL_CASES)
def test_higher_orders_follow_the_full_hamiltonian(case):
    shot, cutoff, phonons, settings = FULL_CASES[case]
    populations, coherences = errors_against_full_hamiltonian(shot, cutoff, phonons, **settings)
    assert populations < 1e-3
    assert coherences < 3e-3 or "dead_time" in settings  # a delay turns the phase of all light


@pytest.mark.parametrize("edge_time", [0, 2e-6])
@pytest.mark.parametrize("beat", [0, PI / 4, PI / 2])
def test_the_real_pulse_table_gives_what_the_full_hamiltonian_does(beat, edge_time):
    from tests.sim_backend.physics.full_hamiltonian import final_state, played

    calibration = {"ms_phase": -beat, "edge_time": edge_time}
    _, shots = played("dcqd", {"ms_phase": beat}, calibration, process="x", diagonal=True)
    profile, events, populations = shots[0]
    assert populations == pytest.approx(final_state(profile, events, 2, 9).diagonal(), abs=1e-3)
    assert (populations.max() < 0.97) == (beat > 0 and not edge_time)


@pytest.mark.parametrize("dephasing", ["collective", "independent"])
def test_four_levels_follow_the_master_equation(dephasing):
    """Detuned pulses on all three lines, under field noise and decay."""
    t1, t2, detuning = 5e-3, 2e-3, 3e3
    level = [qutip.basis(4, i) for i in range(4)]

    def each(operator):
        pairs = (operator, qutip.qeye(4)), (qutip.qeye(4), operator)
        return [qutip.tensor(*pair).to("csr") for pair in pairs]

    zeeman = qutip.qdiags([-0.600167, -1.001128, 1.001128, -3.000835], 0) / 0.400961
    fields = each(math.sqrt(2 * (1 / t2 - 0.5 / t1)) * zeeman)
    jumps = [sum(fields)] if dephasing == "collective" else fields
    jumps += [j for upper in (0, 3) for j in each(level[1] @ level[upper].dag() / math.sqrt(t1))]
    shot, state = Shot(), qutip.tensor(level[1], level[1]).proj()
    lines = {0.0: (0, 1), HIDE: (0, 2), AUX: (3, 1)}
    for theta, phi, line in [
        (1.2, 0.3, 0.0),
        (2, 1, HIDE),
        (1.5, 2, AUX),
        (4, 0, HIDE),
        (1, 1, 0.0),
    ]:
        before = shot.now * 1e-9
        end = shot.u(theta, phi, line).now * 1e-9
        upper, lower = lines[line]
        term = PI * 100e3 * np.exp(-1j * phi) * sum(each(level[upper] @ level[lower].dag()))
        terms = [
            [term, lambda t: np.exp(-1j * TAU * detuning * t)],
            [term.dag(), lambda t: np.exp(1j * TAU * detuning * t)],
        ]
        for h, times in ((0 * term, [0, shot.gap]), (terms, [before + shot.gap, end])):
            state = qutip.mesolve(h, state, times, jumps, options=OPTIONS).final_state
    trap = run(shot, t1=t1, t2=t2, dephasing=dephasing, laser_detuning=detuning)
    difference = abs(trap.density_matrix() - state.full())
    assert difference.diagonal().max() < 1e-3
    assert difference.max() < 3e-3
