import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from analysis import Design, analyze
from analysis.channels.forms import from_transfer, to_choi, to_transfer
from analysis.channels.language import process_chi
from analysis.mle import likelihood
from analysis.mle.likelihood import Level, linear_inversion, log_likelihood, maximize_likelihood
from analysis.mle.newton import spectral_range
from analysis.tomography.confusion import with_readout
from tests.analysis.support import (
    cvxpy_fit,
    dcqd_design,
    depolarized,
    draw,
    random_chi,
    standard_design,
)

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

DESIGNS = [standard_design(1), dcqd_design(), dcqd_design("bell_i")]
TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def assert_physical(chi):
    size = round(len(chi) ** 0.5)
    assert np.abs(chi - chi.conj().T).max() < 1e-12
    assert np.linalg.eigvalsh(chi).min() > -1e-9
    marginal = np.einsum("ikjk->ij", to_choi(chi).reshape((size,) * 4))
    assert np.abs(marginal - np.eye(size)).max() < 1e-9


def score(design, counts, chi):
    return log_likelihood(counts, design.probabilities(chi))


def made_physical(chi):
    """cvxpy ends a little outside the set, which at 10⁹ shots buys it likelihood."""
    size = len(chi)
    transfer = to_transfer(chi)
    transfer[0] = np.eye(size)[0]
    chi = from_transfer(transfer)
    deficit = max(-np.linalg.eigvalsh(chi).min(), 0)
    return (chi + deficit * np.eye(size)) / (1 + size * deficit)


@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(
    design=st.sampled_from(DESIGNS),
    process=st.sampled_from([1, 2, 4, "identity", "x", "ry(pi/2)", "amplitude_damping(1)"]),
    shots=st.sampled_from([1, 3, 84, 10**4, 10**9]),
    unequal=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_one_qubit_fits_reach_the_cvxpy_optimum(design, process, shots, unequal, seed):
    rng = np.random.default_rng(seed)
    truth = process_chi(process) if isinstance(process, str) else random_chi(rng, 1, process)
    if unequal:
        shots = np.ceil(shots ** rng.random(len(design.states))).astype(np.int64)
    counts = draw(design, truth, shots, rng).counts
    fit = maximize_likelihood(design, counts[None])
    assert fit.converged[0]
    assert_physical(fit.chi[0])
    ours, peer = score(design, counts, fit.chi[0]), cvxpy_fit(design, counts, **TIGHT)
    assert ours > score(design, counts, made_physical(peer)) - 1e-4
    assert ours > score(design, counts, truth) - 1e-4
    if counts.sum() < 2000:
        assert ours == pytest.approx(score(design, counts, peer), abs=1e-4)


@pytest.mark.parametrize(
    ("infidelity", "shots"),
    [(0, 1), (0.05, 50), (0.3, np.arange(144) % 30 + 1), (0, 10**9 // 144)],
    ids=["one shot", "noisy", "unequal", "a billion"],
)
def test_two_qubit_fits_reach_the_cvxpy_optimum(infidelity, shots):
    design, truth = standard_design(2), depolarized(process_chi("ms(pi/2, 0)"), infidelity)
    counts = draw(design, truth, shots, np.random.default_rng(0)).counts
    fit = maximize_likelihood(design, counts[None])
    assert fit.converged[0]
    assert_physical(fit.chi[0])
    # Clarabel breaks down on single shots.
    options = {"solver": "SCS", "eps": 1e-8} if counts.max() == 1 else {}
    ours, peer = score(design, counts, fit.chi[0]), cvxpy_fit(design, counts, **options)
    assert ours > score(design, counts, made_physical(peer)) - 1e-3
    assert ours > score(design, counts, truth) - 1e-3
    if counts.sum() < 10**4:
        assert ours == pytest.approx(score(design, counts, peer), abs=1e-3)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("process", ["u(1, 2)", "amplitude_damping(0.6)", "identity"])
def test_exact_frequencies_give_the_known_maximum_at_a_billion_shots(design, process):
    truth = process_chi(process)
    counts = np.round(design.probabilities(truth) * 1e9 / len(design.states))
    fit = maximize_likelihood(design, counts[None])
    assert fit.converged[0]
    assert fit.deviance[0] / 2 < 1e-4
    assert np.abs(fit.chi[0] - truth).max() < 1e-5


@pytest.mark.parametrize("design", DESIGNS)
def test_a_batch_of_arbitrary_tables_agrees_with_single_fits(design):
    rng = np.random.default_rng(1)
    shape = (300, *design.effects.shape[:2])
    tables = np.floor(10 ** rng.uniform(-2, rng.uniform(0, 8, (300, 1, 1)), shape))
    fits = maximize_likelihood(design, tables)
    assert fits.converged.all()
    for index in range(0, 300, 20):
        assert_physical(fits.chi[index])
        single = maximize_likelihood(design, tables[index, None])
        assert fits.deviance[index] == pytest.approx(single.deviance[0], abs=1e-4)


def test_a_level_holds_the_fidelity_and_costs_what_a_binomial_would():
    design = dcqd_design().select([0])
    counts = np.array([[[90, 4, 3, 3]]])
    level = Level(process_chi("identity")[None], np.array([0.8]))
    fit = maximize_likelihood(design, counts, level)
    assert fit.chi[0, 0, 0].real == pytest.approx(0.8, abs=1e-3)
    assert fit.deviance[0] == pytest.approx(2 * (90 * np.log(9 / 8) + 10 * np.log(1 / 2)), abs=0.02)


@pytest.mark.parametrize("design", [dcqd_design(), standard_design(2)])
@pytest.mark.parametrize("guess", ["right", "wrong"])
def test_a_guess_changes_no_result(design, guess):
    rng = np.random.default_rng(4)
    truth = random_chi(rng, design.qubits, 1)
    counts = draw(design, truth, 10**4, rng).counts[None]
    start = truth if guess == "right" else random_chi(rng, design.qubits, 1)
    plain, guided = (maximize_likelihood(design, counts, guess=g) for g in (None, start[None]))
    assert guided.converged[0]
    assert guided.deviance == pytest.approx(plain.deviance, abs=1e-4)


@pytest.mark.parametrize("design", [standard_design(1), standard_design(2)])
def test_a_nuisance_parameter_takes_the_value_that_a_search_over_it_finds(design):
    """Each outcome is misread with a chance of 0.05 ± 0.02, and the counts say 0.02."""
    truth, size = process_chi("ry(1)", design.qubits), 2**design.qubits

    def misreading(chance):
        return with_readout(design, (1 - chance) * np.eye(size) + chance / size)

    counts = np.round(300 * misreading(0.02).probabilities(truth))[None]
    shift = 0.02 * (1 / size - design.probabilities(truth))
    joint = maximize_likelihood(misreading(0.05), counts, nuisance=shift[..., None])
    searched = [
        maximize_likelihood(misreading(0.05 + 0.02 * value), counts).deviance[0] + value**2
        for value in np.linspace(-2, 0, 9)
    ]
    assert joint.converged[0]
    assert joint.deviance[0] == pytest.approx(min(searched), abs=0.1 * size)
    assert joint.deviance[0] < searched[-1] - 3


def test_fits_that_do_not_converge_are_kept_and_reported(monkeypatch):
    counts = draw(dcqd_design(), process_chi("x"), 250, np.random.default_rng(0))
    monkeypatch.setattr(likelihood, "MAX_ITERATIONS", 2)
    result = analyze(counts, target="x", bootstrap=20)
    assert_physical(result.chi)
    assert result.summary()["converged"] is False
    assert result.raw.unconverged_resamples >= len(result.raw.resamples) == 20
    assert sum("did not converge" in notice for notice in result.all_notices) == 1
    assert not result.ok


@pytest.mark.parametrize("design", [*DESIGNS, standard_design(2)])
def test_linear_inversion_undoes_the_forward_model(design: Design):
    truth = random_chi(np.random.default_rng(2), design.qubits, 3)
    assert np.allclose(linear_inversion(design, 1000 * design.probabilities(truth)), truth)


def test_the_spectral_range_brackets_also_repeated_eigenvalues():
    rng = np.random.default_rng(3)
    values = np.concatenate([rng.normal(size=(200, 4)), rng.integers(-1, 2, (400, 4))])
    bases = np.linalg.qr(rng.normal(size=(600, 4, 4)) + 1j * rng.normal(size=(600, 4, 4)))[0]
    low, high = spectral_range(bases * values[:, None] @ bases.conj().swapaxes(1, 2))
    for slack in (values.min(axis=1) - low, high - values.max(axis=1)):
        assert slack.min() > -1e-12
        assert slack.max() < 0.01
