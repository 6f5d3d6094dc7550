"""The diagonal of χ from one configuration."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binomtest

import analysis
from tests.analysis.dynamics.synthetic import PHI_PLUS, Source, bell_effects, projector, says

RATES = np.array([0.9, 0.06, 0.0, 0.04])


def source(measurement="bell", readout="camera"):
    """Φ+ after I, X, Y or Z is Φ+, Ψ+, Ψ− or Φ−."""
    effects = bell_effects(measurement, readout)
    probabilities = np.einsum("m,mij,kji->k", RATES, bell_effects(), effects).real
    return Source(
        "pauli", projector(PHI_PLUS)[None], effects[None], [0], probabilities[None], readout
    )


def test_a_camera_gives_the_frequencies_with_at_least_their_exact_intervals():
    result = source().analyze(shots=500)
    (counts,) = result.record.tally()
    assert result.rates == pytest.approx(counts / 500, abs=1e-6)
    exact = [binomtest(int(count), 500).proportion_ci() for count in counts]
    assert result.intervals == pytest.approx(np.array(exact), abs=2e-4)
    assert result.summary()["fidelity"] == result.rates[0]


def test_the_intervals_cover_the_truth():
    intervals = np.array([source().analyze(seed, 100).raw.intervals for seed in range(100)])
    assert ((intervals[..., 0] <= RATES) & (intervals[..., 1] >= RATES)).mean(axis=0).min() > 0.9


def test_counts_that_do_not_fix_the_diagonal_give_no_rates():
    for result in (source(readout="pmt").analyze(), source().analyze(shots=0)):
        assert result.summary()["chi_diagonal"] is None and "do not fix" in result.causes[0]
        assert result.figure().axes


def test_a_target_that_is_no_pauli_has_no_fidelity():
    record = replace(source().record(), target=np.diag([0.5, 0.5, 0, 0]))
    result = analysis.analyze(record)
    assert result.summary()["fidelity"] is None and says(result, "not a Pauli")


def test_the_papers_measurement_is_refused():
    with pytest.raises(analysis.InputError, match="more than the diagonal"):
        source("paper").analyze()
