"""Error bars, goodness of fit and drift. benchmarks/coverage.py has the long study."""

import numpy as np
import pytest
from scipy import stats

from analysis import Counts, analyze
from analysis.channels.language import process_chi
from analysis.mle.checks import drift_p_value, fit_p_value, residuals
from analysis.mle.likelihood import maximize_likelihood
from analysis.mle.uncertainty import Resampler
from tests.analysis.support import dcqd_design, depolarized, draw, make_record, standard_design


def test_far_from_the_boundary_the_errors_are_the_scatter_of_repeated_runs():
    rng, design = np.random.default_rng(0), dcqd_design()
    truth = depolarized(process_chi("rx(1)"), 0.3)
    tables = np.array([draw(design, truth, 5000, rng).counts for _ in range(1000)])
    chis = maximize_likelihood(design, tables).chi
    result = analyze(Counts(design, tables[0]), target="rx(1)")
    assert len(result.raw.resamples) == 1000
    assert np.allclose(result.raw.chi_error.real, chis.real.std(axis=0), rtol=0.15)
    assert np.allclose(result.raw.chi_error.imag, chis.imag.std(axis=0), rtol=0.15)
    low, high = result.fidelity_interval
    assert high - low == pytest.approx(2 * 1.96 * result.raw.fidelity_error, rel=0.2)


@pytest.mark.parametrize(
    ("design", "shots", "target", "truth", "fidelity"),
    [
        (standard_design(1), 84, "x", process_chi("rx(pi + 0.2)"), np.cos(0.1) ** 2),
        (dcqd_design(), 250, "amplitude_damping(0.6)", process_chi("amplitude_damping(0.6)"), 1),
    ],
)
def test_the_interval_holds_where_bootstrap_percentiles_fail(
    design, shots, target, truth, fidelity
):
    rng = np.random.default_rng(1)
    results = [
        analyze(draw(design, truth, shots, rng), target=target, bootstrap=40, seed=seed)
        for seed in range(30)
    ]
    low, high = np.array([result.fidelity_interval for result in results]).T
    assert ((low <= fidelity) & (fidelity <= high)).sum() >= 22
    assert np.median(high - low) < 0.1
    assert all(low <= [result.fidelity for result in results])
    assert all(high >= [result.fidelity for result in results])


def test_far_from_the_boundary_the_interval_is_1_96_standard_errors_wide_on_each_side():
    design, truth, shots = dcqd_design(), depolarized(process_chi("identity"), 0.4), 10**5
    probabilities = design.probabilities(truth)
    information = shots * design.slopes.T / probabilities.ravel() @ design.slopes
    # F is the trace of the transfer matrix over 4, and a coordinate is half an element of it.
    gradient = np.eye(4)[1:].ravel() / 2
    sigma = np.sqrt(gradient @ np.linalg.solve(information, gradient))
    result = analyze(Counts(design, np.round(shots * probabilities)), target="i", bootstrap=3000)
    reach = (np.array(result.fidelity_interval) - 0.6) / sigma
    assert reach == pytest.approx([-1.96, 1.96], abs=0.2)  # 90% would give 1.64, and 98% 2.33


def test_without_resamples_the_fit_test_is_a_chi_squared_tail_over_the_free_outcomes():
    counts = Counts(dcqd_design(), np.full((4, 4), 10))
    assert fit_p_value(counts, 21.0, np.zeros(0)) == pytest.approx(stats.chi2(12).sf(21))


def test_residuals_are_in_binomial_standard_deviations():
    found = residuals(np.array([[84, 16], [99, 1]]), np.array([[0.8, 0.2], [1, 0]]))
    assert found == pytest.approx(np.array([[1, -1], [-2, 2]]))


def test_a_run_without_a_single_error_gets_an_interval_of_finite_width():
    design = dcqd_design()
    counts = Counts(design, np.round(250 * design.probabilities(process_chi("x"))))
    low, high = analyze(counts, target="x").fidelity_interval
    assert high == 1
    assert 0.99 < low < 0.9995


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("process", ["x", "rx(3.1)"])
def test_a_billion_shots_get_a_narrow_interval_and_no_complaint(process):
    design, truth = dcqd_design(), process_chi(process)
    counts = Counts(design, np.round(1e9 * design.probabilities(truth)))
    result = analyze(counts, target="x", bootstrap=20)
    low, high = result.fidelity_interval
    assert high - 1e-5 < low <= truth[1, 1].real <= high + 1e-12
    assert not result.notices


def test_the_opposite_of_the_target_gets_an_interval_from_zero():
    counts = draw(dcqd_design(), process_chi("x"), 250, np.random.default_rng(0))
    low, high = analyze(counts, target="z", bootstrap=100).fidelity_interval
    assert low == 0 < high < 0.02


def test_a_seed_fixes_the_result_and_no_bootstrap_leaves_the_errors_unknown():
    counts = draw(dcqd_design(), depolarized(process_chi("x"), 0.05), 250, np.random.default_rng(0))
    first, again, other = (analyze(counts, target="x", bootstrap=50, seed=s) for s in (1, 1, 2))
    assert first.to_json() == again.to_json()
    assert first.fidelity_interval != other.fidelity_interval
    quick = analyze(counts, target="x", bootstrap=0).summary()
    assert quick["fidelity"] == first.fidelity
    assert quick["fidelity_interval"] is quick["chi_real_error"] is None


@pytest.mark.parametrize("bootstrap", [0, 200])
def test_swapped_outcomes_fail_the_fit_test_in_words(bootstrap):
    design = standard_design(1)
    table = np.round(200 * design.probabilities(process_chi("identity")))
    good = analyze(Counts(design, table), target="identity", bootstrap=bootstrap)
    table[10] = table[10, ::-1]
    bad = analyze(Counts(design, table), target="identity", bootstrap=bootstrap)
    assert bad.p_value < 1e-6
    assert good.p_value > 0.01
    assert not good.notices
    assert "No single process explains" in bad.causes[0]
    assert np.isnan(bad.fidelity) and bad.summary()["fidelity"] is bad.fidelity_interval is None


def test_the_fit_test_does_not_cry_wolf_at_a_unitary_process():
    design = standard_design(1)
    source = Resampler(design, np.full(12, 84), np.random.default_rng(0))
    tables = source.draw(process_chi("u(1, 2)"), 2000)
    fits = source.fit(tables)
    # Only the worst fits can raise an alarm.
    p_values = [
        fit_p_value(
            Counts(design, tables[run]),
            fits.deviance[run],
            source.bootstrap(fits.chi[run], 59).deviance,
        )
        for run in np.argsort(fits.deviance)[-200:]
    ]
    assert 0 < np.less_equal(p_values, 0.05).sum() <= 0.05 * len(tables)


def test_drift_is_found_and_a_steady_run_is_left_alone():
    rng, design = np.random.default_rng(0), dcqd_design()
    truth = depolarized(process_chi("identity"), 0.03)
    steady = np.array([drift_p_value(make_record(design, truth, 250, rng)) for _ in range(400)])
    assert (steady < 0.05).mean() < 0.095
    assert 0.4 < steady.mean() < 0.6
    drifting = make_record(design, truth, 250, rng, late_chi=process_chi("rz(1)"))
    assert any("drifted" in notice for notice in analyze(drifting, bootstrap=0).notices)
