"""The fits on made-up counts, whose truth is known."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import poisson

from analysis.calibration.run import fit_scan
from analysis.calibration.scan import Scan
from iontomo.calibrating import scans
from iontomo.calibration.values import Calibration
from tests.iontomo.calibrating.support import record_of

ONE = Calibration.for_ions(1)
SIGMA_X, SIGMA_Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])


def flipped(duration, pi_time, detuning=0.0):
    hamiltonian = np.pi / pi_time / 2 * SIGMA_X + np.pi * detuning * SIGMA_Z
    return abs(expm(-1j * hamiltonian * duration)[0, 1]) ** 2


def fitted(scan, dark, rng, shots=50):
    configuration = np.repeat(np.arange(len(scan.x)), shots)
    bright = rng.random(len(configuration)) >= np.asarray(dark)[configuration]
    return fit_scan(scan, record_of(10 * bright, configuration))


CURVES = {
    "line": (scans.line("qubit", 400e3, ONE), -137e3, lambda x, v: flipped(5e-6, 6e-6, x - v)),
    "flops": (scans.rotation("qubit", None, 1, ONE), 8.1e-6, flipped),
    "train": (scans.rotation("qubit", None, 15, ONE), 5.07e-6, lambda x, v: flipped(15 * x, v)),
    "ramsey": (
        scans.ramsey("qubit", 2e-3, ONE),
        -60.0,
        lambda x, v: 0.5 + 0.4 * np.cos(2 * np.pi * (x - v) * 2.004e-3),
    ),
}


@pytest.mark.parametrize("name", CURVES)
def test_good_scans_pass_and_their_error_bars_are_honest(name):
    plan, truth, model = CURVES[name]
    dark, rng = [model(x, truth) for x in plan.scan.x], np.random.default_rng(1)
    fits = [fitted(plan.scan, dark, rng) for _ in range(100)]
    assert [fit.problem for fit in fits if fit.problem] == []
    pulls = np.array([(fit.values[plan.scan.name] - truth) / fit.error for fit in fits])
    assert abs(pulls.mean()) < 0.35
    assert 0.75 < pulls.std() < 1.25


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("shots", [10, 200])
def test_noise_alone_is_never_accepted(name, shots):
    scan, rng = CURVES[name][0].scan, np.random.default_rng(2)
    for level in (0, 1, *rng.random(25)):
        assert fitted(scan, np.full(len(scan.x), level), rng, shots).problem


def test_no_pi_time_passes_the_coarse_scan_with_a_wrong_value():
    scan, rng = CURVES["flops"][0].scan, np.random.default_rng(3)
    for factor in np.geomspace(0.05, 20, 90):
        fit = fitted(scan, [flipped(x, factor * 5e-6) for x in scan.x], rng)
        if 0.42 < factor < 2.4:
            assert fit.problem is None
        if not fit.problem:
            assert fit.values["pi_time"] == pytest.approx(factor * 5e-6, rel=0.06)


def test_each_refusal_names_its_cause():
    scan, rng = CURVES["ramsey"][0].scan, np.random.default_rng(4)
    fringe = np.cos(2 * np.pi * np.array(scan.x) / scan.scale)
    jagged = np.clip(0.5 + 0.4 * fringe + 0.25 * (-1) ** np.arange(9), 0, 1)
    assert "contrast is" in fitted(scan, 0.5 + 0.1 * fringe, rng, 500).problem
    assert "outside the capture range" in fitted(scan, 0.5 - 0.5 * fringe, rng, 500).problem
    assert "do not follow the curve" in fitted(scan, jagged, rng, 500).problem
    assert "more shots" in fitted(scan, 0.5 + 0.4 * fringe, rng, 3).problem


def threshold_fit(ions, counts_of, trapped=None, readout="pmt"):
    """16 configurations, of which the first leaves all `trapped` ions bright."""
    rng = np.random.default_rng(5)
    configuration = np.tile(np.arange(16), 50)
    share = np.linspace(1, 0, 16)[configuration, None]
    bright = rng.random((len(configuration), trapped or ions)) <= share
    counts = counts_of(rng, bright.sum(axis=1) if readout == "pmt" else bright)
    record = record_of(counts, configuration, ions, readout, range(ions), rng.poisson(90, 800))
    return fit_scan(Scan("t", "", "thresholds", tuple(range(16)), duration=1e-3), record)


@pytest.mark.parametrize(("ions", "rate"), [(1, 16), (2, 45), (3, 100), (4, 60)])
def test_pmt_thresholds_err_about_as_little_as_the_best_ones(ions, rate):
    fit = threshold_fit(ions, lambda rng, bright: rng.poisson(3 + rate * bright))
    assert fit.problem is None
    for n, threshold in enumerate(fit.values["t"]):
        low, high = poisson(3 + rate * n), poisson(3 + rate * (n + 1))
        best = (low.sf(np.arange(500)) + high.cdf(np.arange(500))).min()
        assert low.sf(threshold) + high.cdf(threshold) < 1.5 * best + 1e-4
    assert fit.values["cooling_rate"] == pytest.approx(90e3 * rate / (3 + ions * rate), rel=0.03)


@pytest.mark.parametrize("ions", [1, 2, 3, 4])
@pytest.mark.parametrize("surplus", [-1, 1, 2])
def test_a_pmt_that_sees_another_number_of_ions_is_refused(ions, surplus):
    def counts(rng, bright):
        return rng.poisson(3 + 60 * bright * bool(ions + surplus))

    assert "peaks" in threshold_fit(ions, counts, max(ions + surplus, 1)).problem


def test_a_camera_with_an_offset_and_excess_noise_is_no_obstacle():
    def counts(rng, bright):
        electrons = rng.gamma(rng.poisson(2 + 60 * bright) + 1e-9, 300)
        return electrons + rng.normal([20_000, 26_000], 150, bright.shape)

    fit = threshold_fit(2, counts, readout="camera")
    assert fit.problem is None
    assert fit.values["t"] == pytest.approx((25_500, 31_500), abs=2500)
    assert len(fit.x) < 100


def confusion_errors(truth, seed):
    """How far the fitted matrix and the plain frequencies lie from the truth, on four ions."""
    rng, prepared = np.random.default_rng(seed), np.repeat(np.arange(16), 400)
    read = np.concatenate([rng.choice(16, 400, p=column) for column in truth.T])
    counts = 10 * (read[:, None] >> np.arange(4)[::-1] & 1)
    record = record_of(counts, prepared, 4, "camera", (5,) * 4)
    fit = fit_scan(Scan("c", "", "confusion", tuple(range(16))), record)
    found = np.reshape(fit.values["c"], (16, 16)), record.tally().T / 400
    return [np.linalg.norm(matrix - truth) for matrix in found]


@pytest.mark.parametrize("seed", range(3))
def test_a_cameras_matrix_loses_its_noise_and_keeps_its_crosstalk(seed):
    one = np.array([[0.99, 0.002], [0.01, 0.998]])
    apart = np.kron(np.kron(one, one), np.kron(one, one))
    fitted, plain = confusion_errors(apart, seed)
    assert fitted < 0.6 * plain
    pair = np.kron(one, one)
    pair[[1, 3], 1] += -0.1, 0.1  # a dark first ion reads bright beside a bright second one
    fitted, plain = confusion_errors(np.kron(pair, np.kron(one, one)), seed)
    assert fitted < 1.3 * plain


@pytest.mark.parametrize("misread", range(12))
def test_rounding_takes_no_chance_of_a_camera_above_one(misread):
    prepared = np.repeat(range(4), 500)
    read = prepared.copy()
    read[:misread] = 1
    record = record_of(10 * (read[:, None] >> [1, 0] & 1), prepared, 2, "camera", (5, 5))
    assert max(fit_scan(Scan("c", "", "confusion", (0, 1, 2, 3)), record).values["c"]) <= 1


def test_the_confusion_matrix_has_the_truth_in_its_columns():
    scan = Scan("c", "", "confusion", (0, 1))
    prepared = np.repeat([0, 1], 100)
    read = prepared.copy()
    read[:7] = 1
    fit = fit_scan(scan, record_of(10 * read, prepared))
    assert fit.problem is None
    assert fit.values["c"] == pytest.approx((0.93, 0, 0.07, 1))
    read[:30] = 1
    assert "in 70% of its shots" in fit_scan(scan, record_of(10 * read, prepared)).problem
