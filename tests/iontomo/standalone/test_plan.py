"""The shot planner. benchmarks/planner.py compares it with many more whole runs."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from analysis import Counts, InputError, analyze
from analysis.channels.language import process_chi
from analysis.channels.metrics import process_fidelity
from analysis.mle.likelihood import maximize_likelihood
from analysis.planning import prediction as planning
from analysis.planning import repetition
from analysis.planning.result import make_plan
from iontomo.standalone.pilot import pilot
from iontomo.standalone.planner import plan_for
from iontomo.standalone.runner import Request, simulate
from tests.reference import listed
from tests.support import iontomo

#: Bad enough for every step of the detection to matter.
DIM = {"t1": "0.03", "camera_rate": "8e3", "camera_crosstalk": "0.15", "pmt_rate": "26e3"}


@pytest.fixture(scope="module")
def plan():
    return plan_for("x", 0.02, trap="nominal")


@pytest.mark.parametrize("readout", ["camera", "pmt"])
@pytest.mark.parametrize("experiment", ["sqpt", "dcqd", "gm"])
def test_the_pilot_predicts_the_counts_and_the_time_of_a_whole_run(experiment, readout):
    arguments = {"process": "ry(1)", "readout": readout, "reference": False}
    request = Request(experiment, arguments, "nominal", DIM, 1)
    method, _ = pilot(request)
    shots = 4000 // method.configurations
    arguments = {**request.arguments, "shots": shots, "watch_ions": False}
    record = simulate(replace(request, arguments=arguments)).record

    def p_value(probabilities):
        expected = np.maximum(shots * probabilities, 1)
        misfit = ((record.tally() - shots * probabilities) ** 2 / expected).sum()
        return chi2.sf(misfit, expected.size - len(expected))

    assert p_value(method.probabilities) > 1e-3 > p_value(method.before_readout)
    seconds = method.seconds_per_shot * len(record.valid)
    assert seconds == pytest.approx(record.settings["timeline_seconds"], rel=0.05)


def test_runs_of_the_planned_size_scatter_as_planned(plan):
    rng = np.random.default_rng(7)
    assert [found.method.name for found in plan.forecasts] == ["sqpt", "dcqd", "gm", "gate_error"]
    for found in plan.forecasts[:3]:
        method = found.method
        counts = rng.multinomial(
            found.run.shots, method.probabilities, (1000, method.configurations)
        )
        fidelities = process_fidelity(maximize_likelihood(method.design, counts).chi, plan.target)
        assert fidelities.std() == pytest.approx(0.02, rel=0.15)
        assert fidelities.mean() == pytest.approx(plan.own_fidelity + found.bias, abs=0.003)


def test_far_from_the_edge_chi_needs_the_shots_of_the_cramer_rao_bound(plan):
    mixed = np.eye(4) / 4
    for method in (found.method for found in plan.forecasts[:3]):
        exact = replace(method, probabilities=method.design.probabilities(mixed))
        run = planning.shots_needed(exact, mixed, 0.01, "chi", np.random.default_rng(0))
        bound = method.design.cost() / 0.01**2
        assert run.shots * method.configurations == pytest.approx(bound, rel=0.1)


def test_the_quickest_method_is_recommended_unless_it_is_biased(plan):
    sqpt, dcqd, gm, repeated = plan.forecasts
    assert gm.gate_bias < dcqd.gate_bias < sqpt.gate_bias < 0
    assert dcqd.seconds < sqpt.seconds
    assert replace(plan, uncertainty=0.05).recommended is dcqd
    strict = replace(plan, uncertainty=0.005, forecasts=plan.forecasts[:3])
    assert strict.recommended is sqpt and "DCQD is quicker" in strict.reason()
    finest = replace(plan, uncertainty=1e-4)
    assert finest.recommended is repeated and "longest=43" in str(finest)
    assert "every method" in replace(finest, forecasts=plan.forecasts[:3]).reason()


def test_the_planned_gate_error_gives_intervals_of_the_wanted_width(plan):
    method, target = plan.forecasts[3].method, plan.target
    endless = repetition.endless_run(method, target)
    assert 1 - endless.mean_fidelity == pytest.approx(1.64e-4, abs=5e-5)
    shots = repetition.forecast_repetition(method, target, endless, 2e-4).run.shots
    tables = np.random.default_rng(1).multinomial(
        np.ceil(shots * method.weights).astype(int),
        method.probabilities,
        (6, method.configurations),
    )
    trains = {"repeats": method.repeats, "joints": method.joints}
    results = [analyze(Counts(method.design, t, **trains), target="x") for t in tables]
    width = np.mean([np.ptp(result.infidelity_interval) for result in results])
    assert 0.6 < width / 3.92 / 2e-4 < 1.5


def test_the_pilot_allows_for_the_offset_and_the_noise_of_an_emccd():
    noisy = {"camera_offset": "2", "camera_excess_noise": "8"}
    arguments = {"shots": 400, "watch_ions": False, "reference": False}
    request = Request("sqpt", arguments, "nominal", noisy, 1, {"camera_thresholds": (304,)})
    method, _ = pilot(request)
    tally = simulate(request).record.tally()
    misfit = ((tally - 400 * method.probabilities) ** 2 / (400 * method.probabilities)).sum()
    assert chi2.sf(misfit, 12) > 1e-3
    assert np.abs(method.probabilities - method.before_readout).max() > 0.015


def test_a_plan_warns_of_too_many_shots_and_of_too_few(plan):
    target, gm = process_chi("x"), plan.forecasts[2].method
    assert "more than the" in make_plan("x", target, [gm], 1, 2e-5).notices[0]
    target, sqpt = process_chi("u(1, 2)"), plan.forecasts[0].method
    perfect = replace(sqpt, probabilities=sqpt.design.probabilities(target))
    assert "too low on average" in make_plan("u(1, 2)", target, [perfect], 1, 0.02).notices[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *((("x", value), "must lie between") for value in (0, -0.01, 5, np.nan, np.inf, 1e-9)),
        (("hadamard", 0.01), "Unknown process"),
        (("x", 0.01, "eye"), "camera, pmt"),
        (("x", 0.01, "camera", "ideal", {"t3": "1"}), "t3"),
        (("x", 0.01, "camera", "ideal", {"rabi_scale": "0.3"}), "calibrated trap"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        plan_for(*arguments)


def test_the_command_prints_one_object_and_a_picture(tmp_path):
    words = ("plan", "identity", "--json", "--plot", "plan.png")
    done = iontomo(*words, IONTOMO_TRAP="ideal", IONTOMO_SET="frame_loss=0.1")
    summary = json.loads(done.stdout)
    assert set(summary) == listed("`iontomo plan`")
    assert summary["simulated"] is True and summary["recommendation"] == "dcqd"
    assert all(abs(m["gate_bias"]) < 1e-3 for m in summary["methods"].values())
    assert "leaves out frame_loss" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["plan.png"]
