"""The ion watch on Poisson counts. One ion gives 45 in the cooling time, on a background of 2."""

import numpy as np
import pytest

from iontomo.calibration.values import Calibration
from iontomo.runtime.ion_watch import IonWatch

BLOCK = 40


def started(ions, rng, one=45.0):
    watch = IonWatch(Calibration.for_ions(ions, {"cooling_rate": one / 1.5e-3}))
    while not watch.passes(rng.poisson(2.25 + one * ions, 8)):
        watch.reset()
    return watch


def quiet(watch, means, rng):
    return not any(map(watch.alarmed_by, rng.poisson(means).reshape(-1, BLOCK)))


def shots_to_alarm(watch, mean, rng):
    return next((n for n in range(1, 500) if watch.alarmed_by(rng.poisson(mean, 1))), None)


@pytest.mark.parametrize("brightness", [0.8, 1, 1.2])
@pytest.mark.parametrize(("ions", "most"), [(1, 3), (2, 4), (4, 6)])
def test_a_loss_is_caught_within_a_few_shots_after_a_drift(ions, most, brightness):
    rng, delays = np.random.default_rng(0), []
    for _ in range(30):
        watch = started(ions, rng)
        light = np.append(np.linspace(1, brightness, 20 * BLOCK), [brightness] * 4 * BLOCK)
        assert quiet(watch, 2.25 + 45 * ions * light, rng)
        delays.append(shots_to_alarm(watch, 2.25 + 45 * (ions - 1) * brightness, rng))
        assert watch.suspects >= delays[-1] + 1
    assert min(delays) >= 3 and np.mean(delays) <= most


def test_the_level_does_not_follow_the_loss_of_a_dim_ion():
    rng = np.random.default_rng(0)
    for _ in range(20):
        watch = started(4, rng, one=5)
        assert quiet(watch, np.full(10 * BLOCK, 22.25), rng)
        assert shots_to_alarm(watch, 17.25, rng) < 120


def test_the_level_does_not_follow_the_light_into_darkness():
    rng = np.random.default_rng(0)
    assert not quiet(started(2, rng), 2.25 + np.linspace(90, 0, 200 * BLOCK), rng)


@pytest.mark.parametrize("present", [1, 2])
def test_a_probe_has_enough_shots_to_count_ions_that_give_three_photons(present):
    rng, calibration = np.random.default_rng(0), Calibration.for_ions(2, {"cooling_rate": 2e3})
    watches = [IonWatch(calibration) for _ in range(500)]
    passed = [watch.passes(rng.poisson(2.25 + 3 * present, watch.probe_shots)) for watch in watches]
    assert passed.count(present != 2) <= 2


@pytest.mark.parametrize("glitch", [0, 100_000])
def test_one_glitch_raises_no_alarm(glitch):
    rng = np.random.default_rng(0)
    watch, means = started(2, rng), np.full(5 * BLOCK, 92.25)
    means[BLOCK] = glitch
    assert quiet(watch, means, rng)


@pytest.mark.parametrize(("ions", "present"), [(1, 2), (2, 3), (2, 1)])
def test_a_probe_of_the_wrong_number_of_ions_fails(ions, present):
    watch, probe = IonWatch(Calibration.for_ions(ions)), np.full(8, 2 + 45 * present)
    assert not watch.passes(probe) and not watch.adopts(probe)
