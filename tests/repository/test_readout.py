"""Runs with thresholds that no longer fit, from the experiment files to their results."""

import pytest

import analysis
from iontomo.standalone.runner import Request, simulate


def record_of(experiment, trap, **arguments):
    overrides = {key: str(value) for key, value in trap.items()}
    return simulate(Request(experiment, arguments, "nominal", overrides, 1)).record


@pytest.mark.parametrize(("experiment", "points"), [("decay", 12), ("dcrt", 30)])
def test_a_dim_camera_gives_the_right_t1(experiment, points):
    record = record_of(experiment, {"camera_rate": 8e3}, readout="camera", points=points)
    result = analysis.analyze(record, bootstrap=0)
    assert abs(result.t1.value - 1.16) < 3 * result.t1.error < 0.3
    (notice,) = result.notices
    assert "do not fit the photon counts" in notice and result.ok


def test_stray_light_on_the_pmt_leaves_the_fidelity_near_one():
    record = record_of("sqpt", {"pmt_background": 1e4}, process="x", readout="pmt")
    result = analysis.analyze(record, bootstrap=0)
    assert result.fidelity > 0.98 and "has its peaks at" in result.notices[0]
    given = analysis.analyze(record, bootstrap=0, thresholds=19)
    assert given.fidelity < 0.6 and "used as given" in given.notices[0]


def test_a_run_that_a_blind_camera_took_unwatched_is_untrusted():
    record = record_of("dcqd", {"camera_rate": 0}, shots=50, watch_ions=False)
    result = analysis.analyze(record, bootstrap=0)
    assert not result.ok and "never read a bright ion" in result.notices[0]
