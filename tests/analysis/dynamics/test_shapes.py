"""Slow noise, against a master equation from QuTiP and a Gaussian phase in closed form."""

import numpy as np
import pytest

from tests.analysis.dynamics.synthetic import dcrt, one_ion, pull, says

BELL = np.concatenate([[0], np.geomspace(1e-4, 0.03, 30), np.geomspace(0.05, 3.5, 8)])
RAMSEY = np.append(0, np.geomspace(1e-4, 0.05, 18))
#: With no fast noise, T2 is twice T1.
NO_FAST = 2.32


def time_to_1_over_e(t2, noise):
    return np.roots([(2 * np.pi * noise) ** 2 / 2, 1 / t2, -1]).max()


@pytest.mark.parametrize("detuning", [0, 60])
@pytest.mark.parametrize(
    ("t2", "noise", "shape"),
    [(0.0194, 0, "exponential"), (NO_FAST, 11.6, "gaussian"), (0.04, 12, "mixed")],
)
def test_both_methods_find_the_shape_and_the_same_t2(t2, noise, shape, detuning):
    physics = {"t2": t2, "static_noise": noise, "detuning": detuning}
    for source in (dcrt(BELL, **physics), one_ion("ramsey", RAMSEY, **physics)):
        result = source.analyze(shots=3000)
        summary = result.summary()
        assert summary["decay_shape"] == shape
        assert abs(pull(result.t2, time_to_1_over_e(t2, noise))) < 3.5
        assert says(result, "falls to 1/e") == bool(noise)
        assert summary["static_noise"] == (pytest.approx(noise, rel=0.15) if noise else None)
        assert (summary["detuning"] or 0) == pytest.approx(detuning, abs=2)
        if shape == "mixed":
            assert abs(summary["t2_exponential"] - t2) < 3.5 * summary["t2_exponential_error"]


@pytest.mark.parametrize("truth", ["collective", "independent"])
@pytest.mark.parametrize(("t2", "noise"), [(NO_FAST, 11.6), (0.0194, 10)])
def test_the_verdict_compares_like_with_like(truth, t2, noise):
    ramsey = one_ion("ramsey", RAMSEY, t2=t2, static_noise=noise).record(shots=1000)
    source = dcrt(BELL, t2=t2, static_noise=noise, dephasing=truth, arguments={})
    result = source.analyze(shots=1000, reference=ramsey)
    assert result.summary()["dephasing_found"] == truth and result.detuning is None
    assert abs(pull(result.t2, time_to_1_over_e(t2, noise))) < 3.5


def test_a_small_detuning_that_passes_for_slow_noise_is_named_and_a_ramsey_run_settles_it():
    source = dcrt(BELL, detuning=9, phase=0)
    results = [source.analyze(seed, 2000) for seed in range(6)]
    misled = [result for result in results if result.summary()["static_noise"]]
    assert misled and all(says(result, "Hz off would give the same") for result in misled)
    ramsey = one_ion("ramsey", RAMSEY, detuning=9).record(shots=1000)
    result = source.analyze(results.index(misled[0]), 2000, reference=ramsey)
    assert result.summary()["decay_shape"] == "exponential"
    assert result.summary()["dephasing_found"] == "collective"
    assert abs(pull(result.t2, 0.0194)) < 3.5


def test_a_detuning_that_only_the_bell_run_had_is_not_added_to_the_slow_noise():
    ramsey = one_ion("ramsey", RAMSEY, static_noise=7).record(shots=3000)
    result = dcrt(BELL, static_noise=7, detuning=8, phase=0).analyze(shots=1000, reference=ramsey)
    assert abs(pull(result.t2, time_to_1_over_e(0.0194, 7))) < 3 and result.t2.error < 1e-3


@pytest.mark.parametrize(("t2", "shots"), [(NO_FAST, 250), (0.05, 250), (0.0194, 4000)])
def test_two_frequencies_fit_no_shape(t2, shots):
    source, other = (one_ion("ramsey", RAMSEY, t2=t2, detuning=hertz) for hertz in (27.5, 12.5))
    source.probabilities = (source.probabilities + other.probabilities) / 2
    result = source.analyze(shots=shots)
    assert result.summary()["decay_shape"] == "none" and result.summary()["static_noise"] is None
    assert says(result, "two frequencies 1")


def test_a_slow_tail_fits_no_shape():
    source, other = (one_ion("ramsey", RAMSEY, t2=t2) for t2 in (0.005, 0.05))
    source.probabilities = (source.probabilities + other.probabilities) / 2
    result = source.analyze(shots=1000)
    assert result.summary()["decay_shape"] == "none" and says(result, "slower tail")
