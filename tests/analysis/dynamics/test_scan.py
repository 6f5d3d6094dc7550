"""The wait scan against a master equation that QuTiP builds."""

import json
from dataclasses import replace

import numpy as np
import pytest

import analysis
from tests.analysis.dynamics.synthetic import one_ion, pull, says

WAITS = np.append(0, np.geomspace(2e-4, 0.05, 11))


@pytest.mark.parametrize("detuning", [25, -400])
def test_the_hamiltonian_and_the_rates_come_back(detuning):
    source = one_ion("scan", WAITS, 0.05, 0.02, detuning=detuning, equilibrium=0.25)
    result = source.analyze(shots=2000)
    found = result.dynamics
    truths = {"x": 0, "y": 0, "z": -detuning, "decay": 15, "excitation": 5, "dephasing": 40}
    for name, estimate in {**found.hamiltonian, **found.rates}.items():
        assert abs(pull(estimate, truths[name])) < 4, name
    assert abs(pull(found.detuning, detuning)) < 4 and found.detuning.error < 0.5
    assert abs(pull(found.t1, 0.05)) < 4 and abs(pull(found.t2, 0.02)) < 4
    assert found.non_markovian is False and not says(result, "symmetric")


def test_chi_against_time_is_that_of_a_dephasing_rotation():
    result = one_ion("scan", WAITS, 1e6, 0.02, detuning=25, error=0).analyze(0, 4000, bootstrap=20)
    coherence = np.exp((2j * np.pi * 25 - 50) * WAITS)
    assert result.chi[:, 0, 0].real == pytest.approx((1 + coherence.real) / 2, abs=0.02)
    assert result.chi[:, 0, 3].imag == pytest.approx(-coherence.imag / 2, abs=0.02)
    assert result.curves["coherence"].values == pytest.approx(abs(coherence), abs=0.04)
    assert 0.001 < result.chi_error[-1, 0, 0].real < 0.01


def test_the_corrected_chi_is_free_of_spam():
    result = one_ion("scan", WAITS, 1e6, 0.02, detuning=25, error=0.05).analyze(shots=20_000)
    chi, error = (part[:, 0, 0].real for part in result.corrected)
    truth = (1 + np.exp((2j * np.pi * 25 - 50) * WAITS).real) / 2
    assert (abs(chi - truth) < 4.5 * error).all() and error.max() < 0.006
    assert result.chi[0, 0, 0].real < 0.975
    assert result.curves["II"].values == pytest.approx(chi)
    assert result.summary()["corrected"]["chi_real"][0][0][0] == chi[0]


def test_stray_resonant_light_shows_in_the_hamiltonian():
    result = one_ion("scan", WAITS, drive=30).analyze(shots=1000)
    assert abs(pull(result.dynamics.hamiltonian["x"], 30)) < 4
    assert result.dynamics.hamiltonian["x"].error < 3 and abs(result.dynamics.detuning.value) < 5
    assert says(result, "not symmetric about z") and not result.dynamics.non_markovian


def test_quasi_static_noise_is_found_and_measured():
    result = one_ion("scan", WAITS, static_noise=12, detuning=20).analyze(shots=2000)
    assert result.dynamics.non_markovian
    assert abs(pull(result.dynamics.static_noise, 12)) < 4
    to_1_over_e = np.roots([(2 * np.pi * 12) ** 2 / 2, 1 / 0.0194, -1]).max()
    assert abs(pull(result.dynamics.t2, to_1_over_e)) < 4
    assert abs(pull(result.dynamics.rates["dephasing"], 1 / 0.0194 - 0.5 / 1.16)) < 4


def test_a_revival_is_not_markovian():
    above, below = (one_ion("scan", WAITS, detuning=hertz) for hertz in (40, -40))
    above.probabilities = (above.probabilities + below.probabilities) / 2
    result = above.analyze()
    assert result.dynamics.non_markovian and says(result, "does not describe")
    assert result.dynamics.t2 is None and result.summary()["rates"] is None


def test_markovian_noise_is_seldom_flagged():
    source = one_ion("scan", WAITS[::2])
    values = np.array([source.analyze(seed).dynamics.markov_p_value for seed in range(15)])
    assert (values < 0.01).sum() <= 1 and np.median(values) > 0.2


@pytest.mark.parametrize("kept", [0, 18, 54])
def test_a_stopped_scan_gives_the_waits_that_are_complete(kept):
    record = one_ion("scan", WAITS).record()
    result = analysis.analyze(replace(record, valid=record.configuration < kept), bootstrap=10)
    assert json.loads(result.to_json())["waits"] == WAITS[: kept // 12].tolist()
    assert says(result, "have no χ") and says(result, "too few") == (kept < 36)
    assert len(result.figure().axes) == 2
