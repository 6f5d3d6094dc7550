"""The fit of repeated gates, on counts from Kraus operators. benchmarks/gate_error.py has more."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from analysis import Counts, InputError, analyze
from analysis.amplified import cone, selection
from analysis.amplified.experiment import analyze_gate_error
from analysis.amplified.fit import fit
from analysis.channels.language import process_chi
from analysis.channels.metrics import process_fidelity
from analysis.channels.pauli import PAULI
from analysis.data.record import echo_axes, joint_rows
from analysis.data.schemes import DCQD, SQPT
from iontomo import protocols
from iontomo.protocols.protocol import design

ONE, X, Y, Z = PAULI
LENGTHS = (0, 1, 2, 7, 24, 81, 274, 927)
SETTINGS = [(state, basis) for state in ("z+", "z-", "x+", "y+") for basis in "xyz"]
HALF = np.pi / 2


def channel(rotation, *jumps):
    """The rotation exp(−i rotation/2) and then weak jumps, as a matrix on flattened states."""
    size = len(rotation)
    stay = np.diag(np.sqrt(np.diag(np.eye(size) - sum(j.conj().T @ j for j in jumps))))
    kraus = [k @ expm(-0.5j * rotation) for k in (stay, *jumps)]
    return sum(np.kron(k, k.conj()) for k in kraus)


def dephasing(infidelity):
    return np.sqrt(infidelity) * Z


def repeated(gate):
    return lambda n: np.linalg.matrix_power(gate, n)


def chances(train, settings, repeats):
    """With 2% of error in preparation and 1 to 3% in readout, far more than most gates here."""
    size = settings.states.shape[-1]
    trains = {n: train(n) for n in set(repeats)}
    states = 0.96 * settings.states + 0.04 * np.eye(size) / size
    final = [trains[n] @ state.ravel() for n, state in zip(repeats, states, strict=True)]
    found = np.einsum("cki,ci->ck", settings.effects.conj().reshape(len(final), -1, size**2), final)
    return 0.96 * found.real + 0.04 * np.linspace(1.5, 0.5, found.shape[1]) / found.shape[1]


def counted(train, shots=2000, seed=0, lengths=LENGTHS, change=lambda p, repeats: p):
    """Without a seed, the expected counts: they show a bias, which one draw cannot."""
    settings, repeats = SQPT.design(SETTINGS * len(lengths)), np.repeat(lengths, len(SETTINGS))
    exact = change(chances(train, settings, repeats), repeats)
    drawn = np.random.default_rng(seed).multinomial(shots, exact)
    return Counts(settings, (shots * exact).round() if seed is None else drawn, repeats=repeats)


def within(interval, value):
    return interval[0] <= value <= interval[1]


def remarks(result):
    return [notice for notice in result.notices if "lower bound" not in notice]


def played(protocol, gate, shots, seed=None, nodes=(0.0,)):
    """Counts of a protocol's own trains. `gate` takes a Gaussian noise, which has these `nodes`."""
    settings, trains = design(protocol, "pmt"), protocol.configurations
    x, y, z = (np.kron(p, ONE) + np.kron(ONE, p) if protocol.qubits == 2 else p for p in (X, Y, Z))
    gates, weights = np.array(list(map(gate, nodes))), np.exp(-np.square(nodes) / 2)

    def train(key):
        repeats, parts, shift, echo = key
        pulse = 0 * z if echo is None else np.pi * (np.cos(echo) * x + np.sin(echo) * y)
        part = np.linalg.matrix_power(gates, repeats // parts)
        whole = part @ np.linalg.matrix_power(channel(pulse) @ channel(shift * z) @ part, parts - 1)
        return np.tensordot(weights / weights.sum(), whole, 1)

    exact = chances(train, settings, [(c.repeats, c.parts, c.shift, c.echo) for c in trains])
    each, echoes = protocol.shots(shots), echo_axes(c.echo for c in trains)
    drawn = np.random.default_rng(seed).multinomial(each, exact)
    return Counts(
        settings,
        (each[:, None] * exact).round() if seed is None else drawn,
        repeats=np.array([c.repeats for c in trains]),
        echoes=echoes if echoes.size else None,
        joints=joint_rows((c.parts, c.shift) for c in trains),
    )


def noisy_angle(n):
    nodes = np.linspace(-5, 5, 101)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    return np.tensordot(weights, [channel(n * (HALF + 0.02 * node) * Z) for node in nodes], 1)


TILTED = np.cos(0.1) * X + np.sin(0.1) * Z


@pytest.mark.parametrize(
    ("cause", "target", "train", "truth"),
    [
        ("angle", "rx(pi/2)", repeated(channel((HALF + 0.02) * X)), np.sin(0.01) ** 2),
        ("tilt", "x", repeated(channel(np.pi * TILTED)), np.sin(0.1) ** 2),
        ("tilt", "identity", repeated(channel(0.02 * Z)), np.sin(0.01) ** 2),
        ("dephasing", "rx(pi/2)", repeated(channel(HALF * X, dephasing(5e-4))), 5e-4),
        ("decay", "rz(pi/2)", repeated(channel(HALF * Z, 1e-3**0.5 * (X - 1j * Y) / 2)), 5e-4),
        ("decay", "x", repeated(channel(np.pi * X, 1e-3**0.5 * (X - 1j * Y) / 2)), 5e-4),
        ("shot_to_shot", "rz(pi/2)", noisy_angle, 0.02**2 / 4),
    ],
)
def test_each_cause_is_measured_and_named(cause, target, train, truth):
    result = analyze(counted(train, shots=10**6), target=target)
    assert result.infidelity == pytest.approx(truth, rel=0.1)
    assert result.budget[cause] == pytest.approx(truth, rel=0.1)
    assert sum(result.budget.values()) == pytest.approx(result.infidelity)
    assert np.linalg.eigvalsh(result.chi).min() > -1e-12
    fidelity = process_fidelity(result.chi, process_chi(target))
    assert 1 - fidelity == pytest.approx(result.infidelity, abs=1e-10)
    assert result.ok and result.converged
    assert ("gate-set" in "".join(result.notices)) == (cause == "shot_to_shot")


def test_the_spectral_value_misses_a_tilt_and_never_stands_alone():
    gate = channel(HALF * TILTED, dephasing(1e-4))
    result = analyze(counted(repeated(gate)), target="rx(pi/2)")
    truth = 1 - np.trace(channel(HALF * X).conj().T @ gate).real / 4
    assert within(result.spectral_infidelity_interval, 1e-4)
    assert within(result.infidelity_interval, truth) and result.infidelity_interval[0] > 1e-3
    assert result.rotation["Z"] == pytest.approx(0.157, abs=4 * result.rotation_error["Z"])
    assert [label for label, _ in result.rows()][1:3] == ["Infidelity", "Spectral infidelity"]


def test_the_intervals_cover_and_are_no_wider_than_they_need_be():
    train = repeated(channel(HALF * X, dephasing(3e-4)))
    results = [analyze(counted(train, seed=seed), target="rx(pi/2)") for seed in range(16)]
    values = np.array([result.spectral_infidelity for result in results])
    assert values.mean() == pytest.approx(3e-4, abs=values.std())
    assert sum(within(r.spectral_infidelity_interval, 3e-4) for r in results) >= 14
    assert sum(within(r.infidelity_interval, 3e-4) for r in results) >= 14
    assert np.mean([np.ptp(r.spectral_infidelity_interval) for r in results]) < 9 * values.std()
    assert np.mean([r.infidelity - r.spectral_infidelity for r in results]) < 3e-5
    assert sum(bool(remarks(result)) for result in results) <= 1


def test_noise_that_the_counts_only_hint_at_lowers_neither_the_value_nor_its_upper_end():
    def idle(n):
        slow = np.sqrt((1 - np.exp(-((7e-4 * n) ** 2) / 2)) / 2) * Z
        return channel(0 * X, slow) @ repeated(channel(0 * X, dephasing(3e-4)))(n)

    result = analyze(counted(idle, shots=2000, seed=None), target="identity")
    value, (low, high) = result.spectral_infidelity, result.spectral_infidelity_interval
    assert value == result.markovian_spectral_infidelity
    assert low < 3e-4 < value < 0.93 * high


def test_a_perfect_gate_and_a_poor_one_are_both_read():
    perfect = analyze(counted(repeated(channel(0 * X))), target="identity")
    assert perfect.infidelity_interval[0] == 0 <= perfect.spectral_infidelity
    assert perfect.infidelity_interval[1] < 3e-5
    gate = channel((HALF - 0.4) * X, dephasing(0.08))
    poor = analyze(counted(repeated(gate), seed=None), target="rx(pi/2)")
    truth = 1 - np.trace(channel(HALF * X).conj().T @ gate).real / 4
    assert poor.infidelity == pytest.approx(truth, abs=0.001)
    assert truth - poor.infidelity_interval[0] < 0.01 and not remarks(poor)


def test_an_angle_that_creeps_along_the_train_is_not_taken_for_decoherence():
    def train(n):
        crept = channel(0.01 / 927 * n * (n - 1) / 2 * X)
        return crept @ repeated(channel(HALF * X, dephasing(2e-4)))(n)

    result = analyze(counted(train, seed=None), target="rx(pi/2)")
    assert result.angle_creep == pytest.approx(0.01, rel=0.05)
    assert result.infidelity == pytest.approx(2e-4, rel=0.03) and not remarks(result)


@pytest.mark.parametrize(("level", "word"), [(0, "dark"), (1, "bright")])
def test_leakage_is_fitted(level, word):
    def leak(p, repeats):
        kept = np.exp(-1e-4 * repeats)[:, None]
        return kept * p + (1 - kept) * np.eye(2)[level]

    train = repeated(channel(HALF * X, dephasing(1e-4)))
    result = analyze(counted(train, 10**5, None, change=leak), target="rx(pi/2)")
    assert any("leakage out of" in notice and word in notice for notice in result.notices)
    assert result.checks.leakage == pytest.approx(1e-4 * (2 * level - 1), rel=0.05)
    assert result.budget["leakage"] == pytest.approx(1e-4, rel=0.05)
    assert result.infidelity == pytest.approx(2e-4, rel=0.02)


def withheld(result):
    """The cause, once it is seen that no number is given."""
    assert np.isnan([result.infidelity, *result.spectral_infidelity_interval]).all()
    assert result.summary()["infidelity"] is None and "e-0" not in result.figure().get_suptitle()
    (cause,) = result.causes
    return cause


def test_trains_that_no_single_gate_explains_are_withheld(tmp_path):
    def train(n):
        return repeated(channel(HALF * (Y if n == 24 else X), dephasing(1e-4)))(n + (n == 24))

    result = analyze(counted(train), target="rx(pi/2)")
    assert "No single gate" in withheld(result)
    result.report(tmp_path / "report.html")
    assert "Angle in rad" not in (tmp_path / "report.html").read_text()


def test_a_misfit_that_only_many_shots_show_widens_the_interval():
    def jitter(p, repeats):
        return p + np.outer(0.003 * np.cos(np.arange(len(p)) ** 2), [1, -1])

    train = repeated(channel(HALF * X, dephasing(1e-4)))
    clean, off = (
        analyze(counted(train, 10**6, None, change=change), target="rx(pi/2)")
        for change in (lambda p, repeats: p, jitter)
    )
    assert off.ok and off.p_value < 1e-100 and within(off.spectral_infidelity_interval, 1e-4)
    assert np.ptp(off.spectral_infidelity_interval) > 4 * np.ptp(clean.spectral_infidelity_interval)


@pytest.mark.parametrize(
    ("target", "shots", "change", "cause"),
    [
        ("h", 250, lambda p, repeats: p, "far from h"),
        ("identity", 250, lambda p, repeats: p[:, ::-1], "0 and 1 are swapped"),
        ("identity", 250, lambda p, repeats: 0 * p + [0.9, 0.1], "the detection"),
        ("identity", 2, lambda p, repeats: p, "fewer than 5 shots"),
    ],
)
def test_counts_that_say_nothing_of_the_gate_are_withheld(target, shots, change, cause):
    counts = counted(repeated(channel(0 * X, dephasing(1e-4))), shots, None, change=change)
    assert cause in withheld(analyze_gate_error(counts, target))


def test_a_fit_that_does_not_converge_is_withheld(monkeypatch):
    monkeypatch.setattr(selection, "fit", lambda problem: replace(fit(problem), converged=False))
    counts = counted(repeated(channel(HALF * X, dephasing(1e-4))), seed=None)
    assert "did not converge" in withheld(analyze(counts, target="rx(pi/2)"))


def test_trains_whose_turns_cannot_be_counted_are_left_out():
    train = repeated(channel((HALF + 0.01) * X, dephasing(1e-5)))
    result = analyze(counted(train, 100, None, (0, 1, 3, 1001)), target="rx(pi/2)")
    assert result.summary()["lengths"] == [0, 1, 3] and "1001" in result.notices[0]
    assert result.rotation["X"] == pytest.approx(0.01, abs=result.rotation_error["X"])
    apart = analyze(counted(train, 100, None, (0, 1, 1001)), target="rx(pi/2)")
    assert "turns of 1001" in withheld(apart)


def test_two_qubits_are_read_even_by_a_pmt():
    protocol = protocols.gate_error("ms(pi/2, 0)", longest=16)
    gate = channel((HALF + 0.06) * np.kron(X, X), np.kron(dephasing(0.005), ONE))
    result = analyze(played(protocol, lambda noise: gate, 1000, seed=0), target="ms(pi/2, 0)")
    assert within(result.infidelity_interval, 1 - 0.995 * np.cos(0.03) ** 2)
    assert np.ptp(result.infidelity_interval) < 5e-3 and not result.lower_bound
    assert result.rotation["XX"] == pytest.approx(0.06, abs=0.005)
    assert max(result.budget, key=result.budget.get) == "dephasing"
    assert np.linalg.eigvalsh(result.chi).min() > -1e-12


def test_a_table_with_missing_settings_gives_every_output(tmp_path):
    counts = counted(repeated(channel(HALF * X, dephasing(3e-4))))
    rows = [
        f"{prepare},{measure},{n},{outcome},{count}"
        for index, ((prepare, measure), n, tally) in enumerate(
            zip(SETTINGS * len(LENGTHS), counts.repeats, counts.counts, strict=True)
        )
        for outcome, count in enumerate(tally)
        if index % 5
    ]
    path = tmp_path / "counts.csv"
    path.write_text("\n".join(["prepare,measure,repeats,outcome,count", *rows]))
    result = analyze(path, target="rx(pi/2)")
    summary = json.loads(result.to_json())
    assert within(summary["spectral_infidelity_interval"], 3e-4)
    assert summary["markovian_spectral_infidelity"] == pytest.approx(3e-4, rel=0.15)
    assert summary["lengths"] == list(LENGTHS) and summary["period"] is None
    assert result.contrast.measured == pytest.approx(result.contrast.fitted, abs=0.04)
    result.report(tmp_path / "report.html")
    assert "Axis tilt or detuning" in (tmp_path / "report.html").read_text()
    with pytest.raises(InputError, match="--target"):
        analyze(path)


def test_counts_that_cannot_show_a_gates_error_are_refused():
    counts = counted(repeated(channel(HALF * X)))
    bell = DCQD.design([("psi1", "bell")] * 3)
    for data, target, message in [
        (counts, "phase_damping(0.1)", "unitary gate"),
        (counts.select(counts.repeats < 2), "x", "2 different numbers of repeats"),
        (counts.select(np.arange(96) % 3 > 0), "x", "incomplete"),
        (counts.select(np.arange(96) % 12 < 6), "x", "incomplete"),
        (replace(counts, counts=0 * counts.counts), "x", "no valid shots"),
        (Counts(bell, np.ones((3, 4)), repeats=np.arange(3)), "x", "without ancillas"),
    ]:
        with pytest.raises(InputError, match=message):
            analyze(data, target=target)


def test_a_step_from_the_very_edge_of_the_cone_is_taken():
    """The barrier's curvature there drowns that of the counts, and is the same along both axes."""
    matrices = np.array([np.diag([1.0, 0]), np.diag([-1.0, 1])])
    start = np.array([1e-3 + 1e-18, 1e-3])
    found = cone.minimise(np.eye(2), -np.ones(2), start, matrices, 0.01)
    assert cone.log_determinant(matrices, found) > cone.log_determinant(matrices, start)
