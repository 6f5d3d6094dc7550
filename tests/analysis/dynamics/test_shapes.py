"""Slow noise, against a master equation from QuTiP and a Gaussian phase in closed form."""

import numpy as np
import pytest

from tests.analysis.dynamics.synthetic import dcrt, interleaved, one_ion, pull, says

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
    ramsey = one_ion("ramsey", RAMSEY, **physics).analyze(shots=5000)
    for result in (interleaved(guesses=(1.16, 0.0194), more=10, **physics).analyze(), ramsey):
        summary = result.summary()
        assert summary["decay_shape"] == shape
        assert abs(pull(result.t2, time_to_1_over_e(t2, noise))) < 4
        assert summary["static_noise"] == (pytest.approx(noise, rel=0.15) if noise else None)
        assert abs(pull(result.detuning, detuning)) < 4
        if shape == "mixed":
            assert abs(summary["t2_exponential"] - t2) < 4 * summary["t2_exponential_error"]


@pytest.mark.parametrize("truth", ["collective", "independent"])
@pytest.mark.parametrize(("t2", "noise"), [(NO_FAST, 11.6), (0.0194, 10)])
def test_the_verdict_compares_like_with_like(truth, t2, noise):
    ramsey = one_ion("ramsey", RAMSEY, t2=t2, static_noise=noise).record(shots=1000)
    source = dcrt(BELL, t2=t2, static_noise=noise, dephasing=truth, arguments={})
    result = source.analyze(shots=1000, reference=ramsey)
    assert result.summary()["dephasing_found"] == truth and result.detuning is None
    assert abs(pull(result.t2, time_to_1_over_e(t2, noise))) < 4


def test_a_bell_state_alone_does_not_take_a_small_detuning_for_a_short_t2():
    source = dcrt(BELL, detuning=10, phase=0)
    for result in (source.analyze(seed, 2000) for seed in range(4)):
        assert abs(pull(result.t2, 0.0194)) < 4 if result.t2 else says(result, "A detuned laser")
    ramsey = one_ion("ramsey", RAMSEY, detuning=10).record(shots=2000)
    result = source.analyze(0, 2000, reference=ramsey)
    assert result.summary()["dephasing_found"] in ("collective", "undecided")
    assert abs(pull(result.t2, 0.0194)) < 4


def test_a_detuning_that_only_the_bell_run_had_is_not_added_to_the_slow_noise():
    ramsey = one_ion("ramsey", RAMSEY, static_noise=7).record(shots=3000)
    result = dcrt(BELL, static_noise=7, detuning=8, phase=0).analyze(shots=1000, reference=ramsey)
    assert abs(pull(result.t2, time_to_1_over_e(0.0194, 7))) < 4 and result.t2.error < 1e-3


def test_two_frequencies_give_no_t2():
    source, other = (one_ion("ramsey", RAMSEY, t2=NO_FAST, detuning=hertz) for hertz in (35, 5))
    source.probabilities = (source.probabilities + other.probabilities) / 2
    result = source.analyze()
    assert result.t2 is None and "a few distinct values" in result.causes[0]


def test_a_slow_tail_gives_the_time_to_1_over_e():
    source, other = (one_ion("ramsey", RAMSEY, t2=t2) for t2 in (0.01, 0.04))
    source.probabilities = (source.probabilities + other.probabilities) / 2
    result = source.analyze(shots=3000)
    assert result.summary()["decay_shape"] == "none"
    assert abs(pull(result.t2, -0.04 * np.log(np.roots([1, 0, 0, 1, -2 / np.e])[-1].real))) < 4
