"""Ramsey and decay against a master equation that QuTiP builds."""

import numpy as np
import pytest
from scipy.stats import kstest

from iontomo.waits import quick_decay
from tests.analysis.dynamics.synthetic import one_ion, pull, says

T1, T2 = 1.16, 0.0194
RAMSEY = np.append(0, np.geomspace(2e-5, 0.05, 18))
DECAY = np.linspace(0, 3.5, 12)


@pytest.mark.parametrize("detuning", [0, 35, -35, 4000])
def test_ramsey_gives_t2_and_the_detuning_with_its_sign(detuning):
    result = one_ion("ramsey", RAMSEY, detuning=detuning).analyze(shots=2000)
    assert abs(pull(result.t2, T2)) < 4 and result.t2.error < 0.03 * T2
    assert abs(pull(result.detuning, detuning)) < 4
    assert result.t1 is None and not says(result, "detuning")


def test_a_run_at_evenly_spaced_waits_gives_t2_and_no_alias():
    result = one_ion("ramsey", np.linspace(0, 0.04, 11), detuning=300).analyze()
    assert result.detuning is None and says(result, "cannot tell a detuning")
    assert abs(pull(result.t2, T2)) < 4


@pytest.mark.parametrize("equilibrium", [0, 0.3])
def test_decay_gives_t1_and_the_equilibrium(equilibrium):
    result = one_ion("decay", DECAY, equilibrium=equilibrium).analyze(shots=2000)
    assert abs(pull(result.t1, T1)) < 4 and result.t1.error < 0.05 * T1
    assert result.summary()["equilibrium"] == pytest.approx(equilibrium, abs=0.06)


@pytest.mark.parametrize(
    ("kind", "waits", "name"), [("ramsey", RAMSEY, "t2"), ("decay", DECAY, "t1")]
)
def test_errors_and_p_values_are_calibrated(kind, waits, name):
    source, truth = one_ion(kind, waits), {"t1": T1, "t2": T2}[name]
    results = [source.analyze(seed) for seed in range(60)]
    pulls = [pull(getattr(result, name), truth) for result in results]
    assert abs(np.mean(pulls)) < 0.55 and 0.65 < np.std(pulls) < 1.4
    assert kstest([result.p_value for result in results], "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("kind", "waits", "name"), [("ramsey", RAMSEY, "T2"), ("decay", DECAY, "T1")]
)
def test_a_short_scan_gives_no_number(kind, waits, name):
    result = one_ion(kind, waits / 100).analyze()
    assert result.summary()[name.lower()] is None
    assert says(result, f"too short to fix {name}") and result.ok
    for worthless in (one_ion(kind, waits).analyze(shots=1), one_ion(kind, waits * 1e4).analyze()):
        assert worthless.summary()[name.lower()] is None and not worthless.ok


@pytest.mark.parametrize(("shots", "equilibrium"), [(60, 0.3), (60, 0.5), (250, 0.2)])
def test_short_waits_do_not_hide_a_floor(shots, equilibrium):
    placed = quick_decay(T1)
    source = one_ion("decay", list(placed), equilibrium=equilibrium)
    for seed in range(5):
        result = source.analyze(seed, np.round(shots * np.array([*placed.values()])).astype(int))
        assert result.t1 is None or abs(pull(result.t1.inverse(), 1 / T1)) < 4


def test_a_few_shots_invent_no_detuning():
    source = one_ion("ramsey", RAMSEY)
    found = [source.analyze(seed, shots=1).detuning for seed in range(10)]
    assert sum(abs(pull(detuning, 0)) > 4 for detuning in found if detuning) <= 1


def test_perfect_counts_give_a_contrast_of_one_and_a_bound():
    result = one_ion("ramsey", RAMSEY, 1e9, 1e9, error=0).analyze()
    assert result.curves["coherence"].fit_values == pytest.approx(1, abs=0.01)
    assert result.t2 is None and says(result, "It is above")
