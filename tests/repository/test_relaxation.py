"""The scans and the one-configuration mode, from the experiment files to their results."""

import json
from functools import cache

import numpy as np
import pytest

import analysis
from analysis.channels.language import MAX_WAIT
from iontomo import protocols, waits
from iontomo.paper.published import TIMES
from iontomo.standalone.pilot import pilot
from iontomo.standalone.runner import Request, simulate
from tests.redraw import planned_shots, redraw, trap_seconds
from tests.support import iontomo

PAPER = {"t1": 1.16, "t2": 0.0194}
ALIKE = {"t1": 0.05, "t2": 0.04}


def request(experiment, truth=None, trap="nominal", **arguments):
    overrides = {key: str(value) for key, value in (truth or {}).items()}
    return Request(experiment, arguments, trap, overrides, 1)


def played(*args, **arguments):
    return analysis.analyze(simulate(request(*args, **arguments)).record, bootstrap=0)


def drawn(runs, *args, **arguments):
    return [analysis.analyze(r, bootstrap=0).summary() for r in redrawn(runs, *args, **arguments)]


def redrawn(runs, *args, **arguments):
    method, record, shots = piloted(json.dumps([args, arguments]))
    return [redraw(record, method.probabilities, shots, seed) for seed in range(runs)]


@cache
def piloted(call):
    args, arguments = json.loads(call)
    run = request(*args, **arguments)
    return *pilot(run), planned_shots(run)


def pull(summary, key, truth):
    return (summary[key] - truth) / summary[f"{key}_error"]


@pytest.mark.parametrize(
    ("truth", "arguments"),
    [
        (PAPER, {}),
        (ALIKE, {"t1_guess": 0.05, "t2_guess": 0.04}),
        ({**PAPER, "equilibrium_population": 0.2}, {"readout": "pmt", "measurement": "paper"}),
        ({**PAPER, "dephasing": "independent"}, {}),
        ({**PAPER, "dephasing": 0.5, "laser_detuning": 10}, {}),
        ({**PAPER, "axial_frequency": 1.2004e6}, {}),
    ],
    ids=str,
)
def test_dcrt_gives_the_true_times_with_no_further_word(truth, arguments):
    """With 16 times the shots, so that a bias of a few percent would show."""
    method, record, shots = piloted(json.dumps([["dcrt", truth], arguments]))
    found = analysis.analyze(redraw(record, method.probabilities, 16 * shots, 0)).summary()
    for key in ("t1", "t2"):
        assert abs(pull(found, key, truth[key])) < 4 and found[f"{key}_error"] < 0.017 * truth[key]
        assert abs(pull(found, f"bell_{key}", truth[key])) < 4
    correlation = {"independent": 0}.get(truth.get("dephasing"), truth.get("dephasing", 1))
    assert found["dephasing_correlation"] == pytest.approx(correlation, abs=0.06)
    assert found["detuning"] == pytest.approx(truth.get("laser_detuning", 0), abs=0.5)


@pytest.mark.parametrize("reference", [True, False])
def test_waits_far_beyond_t1_give_t1(reference):
    (summary,) = drawn(1, "dcrt", waits="0,0.3,0.6,1,2,5,10", reference=reference, shots=1000)
    assert abs(pull(summary, "t1", PAPER["t1"])) < 4 and summary["t2"] is None


def test_the_one_configuration_allows_for_a_warming_gate_and_a_small_detuning():
    truth = {"axial_frequency": 1.2002e6, "laser_detuning": 10}
    arguments = {"reference": False, "dephasing": "collective", "points": 60, "shots": 3000}
    for summary in drawn(3, "dcrt", truth, **arguments):
        assert summary["t1"] is None or abs(pull(summary, "t1", PAPER["t1"])) < 4
        assert summary["t2"] is None or summary["t2"] > 0.75 * PAPER["t2"]


def test_the_noise_of_one_wait_is_no_t2():
    method, record, shots = piloted(json.dumps([["dcrt"], {"waits": "0,0.3,0.6,1,2,5,10"}]))
    # A fringe of 2σ at the first wait after zero, long after the coherence has gone.
    turns = [k for k, label in enumerate(record.labels) if label.endswith("° 0.3 s")]
    expected = method.probabilities.copy()
    expected[turns] += 0.14 * np.outer([1, 0, -1, 0], [1, 0, 0, -1])
    for seed in range(8):
        found = analysis.analyze(redraw(record, expected, shots, seed), bootstrap=0).summary()
        assert found["t1"] and not (found["t2"] or found["ramsey_t2"] or found["bell_t2"])


@pytest.mark.parametrize("experiment", ["decay", "dcrt"])
def test_the_default_scans_fix_the_times_in_little_trap_time(experiment):
    summaries = drawn(5, experiment)
    assert trap_seconds(*piloted(json.dumps([[experiment], {}]))[1:]) < 1800
    assert np.median([s["t1_error"] / s["t1"] for s in summaries]) < 0.035
    assert experiment == "decay" or np.median([s["t2_error"] / s["t2"] for s in summaries]) < 0.042


@pytest.mark.parametrize("experiment", ["decay", "dcrt"])
@pytest.mark.parametrize("factor", [1 / 3, 3])
def test_the_scans_work_when_the_guesses_are_off(experiment, factor):
    truth = {key: factor * value for key, value in PAPER.items()}
    (summary,) = drawn(1, experiment, truth)
    for key in ("t1", "t2") if experiment == "dcrt" else ("t1",):
        assert abs(pull(summary, key, truth[key])) < 4


def test_decay_does_not_miss_a_small_equilibrium():
    summaries = drawn(20, "decay", {"equilibrium_population": 0.1})
    assert all(0.03 < summary["equilibrium"] < 0.2 for summary in summaries)
    assert np.mean([summary["t1"] for summary in summaries]) == pytest.approx(1.16, rel=0.04)


def test_a_scan_carries_its_identity_unless_told_not_to():
    for reference, zeros in ((True, 12), (False, 0)):
        run = request("scan", waits="0.001, 0.003, 0.01", shots=1, reference=reference)
        assert (simulate(run).record.waits == 0).sum() == zeros


def test_a_few_waits_give_no_false_bound_on_t1():
    for record in redrawn(4, "dcrt", points=4, reference=False):
        assert "It is above" not in " ".join(analysis.analyze(record, bootstrap=0).all_notices)


def test_the_papers_scans_have_the_same_shots_at_every_wait():
    for row in TIMES:
        shots = planned_shots(request(row.experiment, **row.arguments))
        assert (
            set(shots) == {250}
            and len(shots) == {"dcrt": 180, "ramsey": 64, "decay": 12}[row.experiment]
        )


def test_collective_slow_noise_is_called_collective_and_no_detuning():
    (summary,) = drawn(1, "dcrt", {"t2": "inf", "static_noise": 11.6})
    assert summary["dephasing_found"] == "collective" and abs(pull(summary, "detuning", 0)) < 4
    assert abs(pull(summary, "static_noise", 11.6)) < 4 and abs(pull(summary, "t2", 0.01932)) < 4


def test_dcrt_prints_no_times_if_the_detuning_breaks_the_gates():
    result = played("dcrt", {"laser_detuning": 3000}, points=40, shots=100)
    assert result.t1 is None and result.t2 is None
    assert "Calibrate" in result.causes[0]


def test_decay_gives_t1():
    assert abs(pull(played("decay").summary(), "t1", PAPER["t1"])) < 4


@pytest.mark.parametrize(("experiment", "detuning"), [("ramsey", 30), ("scan", -30)])
def test_one_ion_gives_t2_and_the_sign_of_the_detuning(experiment, detuning):
    (summary,) = drawn(1, experiment, {"laser_detuning": detuning})
    assert abs(pull(summary, "t2", PAPER["t2"])) < 4
    assert abs(pull(summary, "detuning", detuning)) < 4 and summary["detuning_error"] < 1
    assert not summary.get("non_markovian")


def test_the_scan_flags_the_simulators_quasi_static_noise():
    result = played("scan", {"static_noise": 40}, waits="0, 0.001, 0.002, 0.004, 0.007", shots=500)
    assert result.dynamics.non_markovian
    assert abs(pull(result.summary(), "static_noise", 40)) < 4


@pytest.mark.parametrize("readout", ["camera", "pmt"])
@pytest.mark.parametrize(
    ("process", "rates"),
    [
        ("y", {"Y": 1}),
        ("amplitude_damping(0.6)", {"I": 0.6662, "X": 0.15, "Y": 0.15, "Z": 0.0338}),
        ("ms(pi/3, 0); z@1", {"IZ": 0.75, "XY": 0.25}),
    ],
)
def test_one_configuration_gives_the_pauli_rates(process, rates, readout):
    arguments = {"process": process, "diagonal": True, "reference": False, "readout": readout}
    run = request("dcqd", trap="ideal", **arguments)
    method, record = pilot(run)
    result = analysis.analyze(redraw(record, method.probabilities, 20_000, 0))
    assert readout == "pmt" or len(record.labels) == 1
    assert result.rates == pytest.approx([rates.get(p, 0) for p in result.labels], abs=0.012)


@pytest.mark.parametrize("experiment", ["dcrt", "ramsey", "decay", "scan"])
@pytest.mark.parametrize(
    ("listed", "message"),
    [
        ("0, 0.01", "at least 3 waits"),
        ("0, 0.01, 0.02, 0.010", "0.01 s is listed twice"),
        ("0, -0.01, 0.02", "-0.01, but each must lie between"),
        ("0, nan, 0.02", "nan, but each must lie between"),
        ("0, 1, 5000", "Give seconds"),
        (",".join(map(str, range(501))), "1 to 500 waits"),
    ],
    ids=lambda value: value[:12],
)
def test_bad_waits_are_refused_before_the_run(experiment, listed, message):
    with pytest.raises(analysis.InputError, match=message):
        simulate(request(experiment, waits=listed))


@pytest.mark.parametrize("t1", [1e-5, 0.05, 100, 599])
@pytest.mark.parametrize("t2", [1e-5, 0.02, 100])
@pytest.mark.parametrize("points", [4, 500])
def test_placed_waits_are_valid_for_any_guess(t1, t2, points):
    for times in (
        waits.dcrt_waits(t1, t2, points),
        waits.dcrt_waits(t1, t2, points, 0.5),
        waits.ramsey_waits(t2, points),
        waits.decay_waits(t1, points),
        waits.scan_waits(t2, points),
    ):
        assert times[0] == 0 and (np.diff(times) > 0).all() and times[-1] <= MAX_WAIT
        assert 3 <= len(times) <= points
    quick = waits.quick_dcrt(t1, t2, points)
    for protocol in (
        protocols.dcrt(waits.fittable(quick), checks=waits.population_checks(quick)),
        protocols.decay(waits.fittable(waits.quick_decay(t1, points))),
    ):
        assert all(0 < c.weight < 200 for c in protocol.configurations)


def test_the_command_line_takes_the_dephasing_or_finds_it(tmp_path):
    truth, short = {"dephasing": "independent"}, ",".join(map(str, np.linspace(0, 0.03, 13)))
    bell = request("dcrt", truth, waits=short, reference=False, shots=600)
    simulate(bell).datasets.write_hdf5(tmp_path / "dcrt.h5")
    simulate(request("ramsey", truth, shots=150)).datasets.write_hdf5(tmp_path / "ramsey.h5")
    assert analysis.analyze(tmp_path / "dcrt.h5").t2 is None
    for option in (("--dephasing", "Independent"), ("--reference", "ramsey.h5")):
        done = iontomo("analyze", "dcrt.h5", *option, "--json", "--report", "a.html", "--overwrite")
        summary = json.loads(done.stdout)
        assert summary["dephasing"] == "independent" and abs(pull(summary, "t2", PAPER["t2"])) < 4
        assert summary["t1"] is None and "too short to fix T1" in done.stderr
    assert "independent (correlation" in (tmp_path / "a.html").read_text()
    with pytest.raises(analysis.InputError, match="takes no dephasing"):
        analysis.analyze(tmp_path / "ramsey.h5", dephasing="collective")
