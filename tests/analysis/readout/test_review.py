"""The check of the thresholds, on photon counts whose true outcomes are known."""

from dataclasses import replace

import numpy as np
import pytest

from analysis.readout import reviewed
from tests.analysis.readout.photons import Detector, pmt

EMCCD = {"excess": 2, "offset": 14_400}


def notices(record):
    return " ".join(record.settings.get("notices", []))


@pytest.mark.parametrize(
    ("detector", "ions", "options"),
    [
        (Detector(), 2, {}),
        (Detector(**EMCCD, drift=0.2), 2, {}),
        (Detector(excess=2, offset=1000, gain=40), 1, {}),
        (Detector(decays=0.1), 1, {}),
        (Detector(**EMCCD), 1, {"bright": 0, "kind": "pauli"}),
        (Detector(**EMCCD, drift=0.2), 1, {"bright": 1, "kind": "pauli"}),
        (pmt(), 2, {"bright": 0.02, "kind": "pauli"}),
        (pmt(), 4, {"probed": False}),
    ],
)
def test_thresholds_that_fit_are_left_alone(detector, ions, options):
    for seed in range(3):
        record, _ = detector.record(ions, 1000, seed, **options)
        assert reviewed(record) is record


@pytest.mark.parametrize("probed", [True, False])
@pytest.mark.parametrize(
    ("detector", "ions", "least_errors"),
    [
        (Detector(signal=24), 2, 0.002),
        (Detector(signal=28, **EMCCD), 2, 0.01),
        (Detector(signal=12), 1, 0.02),
        (Detector(background=40), 2, 0.006),
        (pmt(background=20), 1, 0.001),
        (pmt(background=60), 2, 0.007),
        (pmt(signal=120), 2, 0.002),
        (pmt(signal=45), 4, 0.026),
        (pmt(drift=0.2), 4, 0.016),
        (pmt(drift=0.3, cycles=3), 2, 0.004),
    ],
)
def test_thresholds_that_do_not_fit_are_replaced(detector, ions, least_errors, probed):
    outcomes = ions + 1 if detector.readout == "pmt" else 2**ions
    record, truth = detector.record(ions, 3000, 0, probed=probed, confusion=np.eye(outcomes))
    mended = reviewed(record)
    assert (record.outcomes() != truth).mean() > 0.03
    assert (mended.outcomes() != truth).mean() < 1.3 * least_errors + 0.003
    assert "do not fit" in notices(mended) and "untrusted" not in mended.settings
    assert ("follow the fluorescence" in notices(mended)) == bool(detector.drift)
    assert not mended.confusion.size and mended.counts is record.counts
    assert notices(reviewed(mended)) == notices(mended)


def test_the_users_thresholds_stay():
    record, _ = pmt(drift=0.3).record(2, 2000, 0)
    for given in (record, replace(reviewed(record), thresholds=record.thresholds)):
        kept = reviewed(given, keep=True)
        assert np.array_equal(kept.outcomes(), record.outcomes())
        assert "used as given" in notices(kept)


def test_shots_that_were_set_aside_do_not_count():
    record, _ = Detector().record(1, 1000, 0)
    record.counts[:500], record.valid[:500] = 19 + np.arange(500)[:, None] % 2, False
    assert not notices(reviewed(record))


@pytest.mark.parametrize(
    ("detector", "kind", "cause", "untrusted"),
    [
        (Detector(signal=4, background=17), "pauli", "cannot tell bright from dark", True),
        (Detector(signal=0), "tomography", "never read a bright ion", True),
        (Detector(signal=0, background=0), "ramsey", "never read a bright ion", True),
        (Detector(signal=0, **EMCCD), "pauli", "may have been blind", True),
        (Detector(signal=0, background=40), "tomography", "never read a dark ion", True),
        (Detector(signal=13, background=12), "tomography", "misreads about", False),
    ],
)
def test_what_no_threshold_mends_is_named(detector, kind, cause, untrusted):
    result = reviewed(detector.record(1, 2000, 0, probed=False, kind=kind)[0])
    assert cause in notices(result) and bool(result.settings.get("untrusted")) == untrusted


@pytest.mark.parametrize("stored", ["x", [[1, 2, 3]], [[None, 1]], [[-5, 1e30]], 7])
def test_a_damaged_probe_is_ignored(stored):
    record, _ = Detector(signal=24).record(2, 500, 0, settings={"probe_counts": stored})
    assert "do not fit" in notices(reviewed(record))
