"""What a result says of χ beside its fidelity, and what a poor fit does to it."""

import numpy as np
import pytest

from analysis import Counts, analyze
from analysis.channels.language import process_chi
from analysis.channels.metrics import nearest_unitary
from analysis.data.schemes import SQPT
from analysis.mle.likelihood import maximize_likelihood
from tests.analysis.support import dcqd_design, depolarized, draw, standard_design


@pytest.mark.parametrize("process", ["x", "rx(0.8)"])
def test_the_errors_of_the_nearest_unitary_are_the_scatter_of_repeated_runs(process):
    rng, design = np.random.default_rng(0), dcqd_design()
    chi = depolarized(process_chi(process), 0.1)
    tables = np.array([draw(design, chi, 2000, rng).counts for _ in range(300)])
    found = [nearest_unitary(fit) for fit in maximize_likelihood(design, tables).chi]
    result = analyze(Counts(design, tables[0]), bootstrap=300)
    unitary = result.nearest_unitary
    assert unitary.angle_error == pytest.approx(np.std([u.angle for u in found]), rel=0.25)
    tilts = [[u.axis["Y"], u.axis["Z"]] for u in found]
    assert unitary.axis_error == pytest.approx(np.std(tilts), rel=0.25)
    assert f"({1000 * unitary.angle_error / np.pi:.0f}) π about" in str(result)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("amplitude_damping({})", "amplitude"),
        ("x; amplitude_damping({}); x", "amplitude"),
        ("phase_damping({})", "phase"),
    ],
)
def test_a_damping_gets_its_measured_probability(text, kind):
    counts = draw(dcqd_design(), process_chi(text.format(0.5)), 20_000, np.random.default_rng(0))
    result = analyze(counts, target=text.format(0.6), bootstrap=100)
    found = result.summary()["damping"]
    assert found["kind"] == kind
    assert abs(found["probability"] - 0.5) < 4.5 * found["probability_error"] < 0.04
    assert "damping with SPAM" in str(result) and "Nearest unitary" not in str(result)
    assert analyze(counts, target=f"h; {text.format(0.6)}", bootstrap=0).damping is None


@pytest.mark.parametrize("process", ["h", "cnot"])
def test_with_no_target_there_is_chi_and_no_fidelity(process, tmp_path):
    chi = process_chi(process)
    design = standard_design(len(chi) // 16 + 1)
    result = analyze(draw(design, chi, 2000, np.random.default_rng(0)), bootstrap=10)
    summary = result.summary()
    assert summary["ok"]
    assert summary["target"] is summary["fidelity"] is summary["fidelity_interval"] is None
    assert np.abs(result.chi - chi).max() < 0.05
    assert "Process fidelity" not in str(result) and "Nearest unitary" in str(result)
    assert result.figure().axes


def test_a_deviation_that_only_a_million_shots_see_widens_the_interval():
    design = SQPT.design([(p, m) for p in SQPT.states for m in SQPT.measurements])
    probabilities = design.probabilities(depolarized(process_chi("h"), 0.1))
    skewed = probabilities.copy()
    skewed[0] += 0.02, -0.02
    good, poor = (
        analyze(Counts(design, np.round(10**6 * p)), target="h", bootstrap=200)
        for p in (probabilities, skewed)
    )
    assert poor.ok and poor.p_value < 1e-20
    low, high = poor.fidelity_interval
    assert high - low > 3 * np.ptp(good.fidelity_interval)
    assert poor.fidelity_error > 3 * good.fidelity_error
    assert poor.nearest_unitary.angle_error > 3 * good.nearest_unitary.angle_error
