"""DCRT against a master equation that QuTiP builds."""

import json
from dataclasses import replace

import numpy as np
import pytest

import analysis
from tests.analysis.dynamics.synthetic import dcrt, interleaved, one_ion, pull, says

T1, T2 = 1.16, 0.0194
WAITS = np.concatenate([[0], np.geomspace(5e-5, 0.03, 40), np.geomspace(0.05, 3.5, 14)])
ALIKE = np.append(0, np.geomspace(2e-4, 0.2, 50))
RAMSEY = np.append(0, np.geomspace(1e-4, 0.05, 12))


@pytest.mark.parametrize(
    ("times", "physics"),
    [
        ((T1, T2), {}),
        ((T1, T2), {"dephasing": "independent"}),
        ((T1, T2), {"dephasing": 0.5, "detuning": 10}),
        ((T1, T2), {"equilibrium": 0.3, "detuning": -700}),
        ((0.05, 0.04), {"dephasing": 0.5}),
    ],
    ids=str,
)
def test_one_fit_gives_the_times_the_detuning_and_the_correlation(times, physics):
    result = interleaved(*times, more=20, **physics).analyze()
    found, (t1, t2) = result.summary(), times
    words = physics.get("dephasing", "collective")
    truths = {
        **dict.fromkeys(("t1", "bell_t1", "decay_t1"), t1),
        **dict.fromkeys(("t2", "bell_t2", "ramsey_t2"), t2),
        "detuning": physics.get("detuning", 0),
        "dephasing_correlation": {"collective": 1, "independent": 0}.get(words, words),
    }
    for key, truth in truths.items():
        assert abs(found[key] - truth) < 4 * found[f"{key}_error"], key
    assert result.t1.error < 0.02 * t1 and result.t2.error < 0.012 * t2 and result.p_value > 1e-4
    assert found["dephasing_found"] == ("neither" if words == 0.5 else words)


@pytest.mark.parametrize("gradient", [12, 150])
def test_two_ions_at_different_frequencies_do_not_shorten_t2(gradient):
    result = interleaved(gradient=gradient, detuning=20, more=4).analyze()
    assert abs(pull(result.t2, T2)) < 4 and result.t2.error < 0.1 * T2
    assert abs(pull(result.detuning, 20)) < 4


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"measurement": "paper", "readout": "pmt"},
        {"dephasing": "independent"},
        {"equilibrium": 0.3},
        {"equilibrium": 1.0},
    ],
    ids=str,
)
@pytest.mark.parametrize(("waits", "t1", "t2"), [(WAITS, T1, T2), (ALIKE, 0.05, 0.04)])
def test_the_model_of_the_one_configuration_is_exact(waits, t1, t2, options):
    result = dcrt(waits, t1, t2, **options).analyze(shots=10_000)
    assert abs(pull(result.t1, t1)) < 4 and result.t1.error < 0.15 * t1
    assert abs(pull(result.t2, t2)) < 4 and result.t2.error < 0.2 * t2
    assert result.p_value > 1e-4


@pytest.mark.parametrize(
    "arguments",
    [{}, {"dephasing": "collective"}, {"reference": False, "dephasing": "unknown"}],
    ids=["table", "default of an old file", "default"],
)
def test_a_bell_state_alone_needs_to_be_told_the_dephasing(arguments):
    source = dcrt(WAITS, dephasing="independent", arguments=arguments)
    result = source.analyze(shots=4000)
    found = result.summary()
    assert result.ok and result.t2 is None and found["dephasing"] is None
    assert abs(found["t2_independent"] - T2) < 4 * found["t2_independent_error"]
    assert found["t2_collective"] > 1.4 * T2 and says(result, "--dephasing")
    told = source.analyze(shots=4000, dephasing="independent")
    assert told.t2.value == pytest.approx(found["t2_independent"])


@pytest.mark.parametrize("detuning", [30, -60, 700])
def test_a_detuning_is_fitted_and_not_read_as_a_short_t2(detuning):
    result = dcrt(WAITS, detuning=detuning).analyze(shots=4000)
    assert abs(pull(result.t2, T2)) < 4
    assert abs(pull(result.detuning, abs(detuning))) < 4
    assert result.summary()["t2_on_resonance"] is None


def test_a_detuning_too_small_to_see_is_within_its_limit():
    source = dcrt(WAITS, detuning=5, phase=0)
    found = [source.analyze(seed).summary() for seed in range(8)]
    limits = [summary["detuning_limit"] for summary in found if summary["detuning_limit"]]
    assert 5 < np.median(limits) < 15


def test_a_short_scan_gives_no_t1():
    result = dcrt(WAITS[WAITS < 0.04]).analyze()
    summary = json.loads(result.to_json())
    assert summary["t1"] is None and summary["t1_error"] is None
    assert "too short to fix T1" in summary["notices"][0]
    assert dict(result.rows())["T1"] == "not determined"
    assert abs(pull(result.t2, T2)) < 4


def test_waits_that_miss_the_coherence_give_no_t2():
    result = dcrt([0, 0.1, 0.2, 0.4, 1, 2, 3]).analyze()
    assert result.t2 is None and says(result, "T2")
    assert abs(pull(result.t1, T1)) < 4


@pytest.mark.parametrize("arguments", [{}, {"fit_equilibrium": False, "equilibrium": 0.0}])
def test_an_unexpected_equilibrium_is_fitted(arguments):
    result = dcrt(WAITS, equilibrium=0.25, arguments=arguments).analyze(shots=4000)
    assert abs(pull(result.t1, T1)) < 4 and result.summary()["equilibrium"] > 0.1


def test_an_equilibrium_that_is_given_as_exact_is_held():
    exact = {"reference": False, "equilibrium": 0.25, "fit_equilibrium": False}
    found = dcrt(WAITS, equilibrium=0.25, arguments=exact).analyze().summary()
    assert (found["equilibrium"], found["equilibrium_error"]) == (0.25, 0)


@pytest.mark.parametrize("truth", ["collective", "independent"])
@pytest.mark.parametrize("assumed", ["collective", "independent"])
def test_a_ramsey_run_decides_the_dephasing(truth, assumed):
    source = dcrt(WAITS, dephasing=truth, arguments={"reference": False, "dephasing": assumed})
    result = source.analyze(shots=1000, reference=one_ion("ramsey", RAMSEY).record(shots=1000))
    summary = result.summary()
    assert summary["dephasing_found"] == summary["dephasing"] == truth
    assert summary["dephasing_correlation"] == pytest.approx(float(truth == "collective"), abs=0.3)
    assert abs(pull(result.t2, T2)) < 4


def test_the_verdict_may_be_neither_or_undecided():
    halfway = one_ion("ramsey", RAMSEY, t2=0.73 * T2).record(shots=4000)
    assert dcrt(WAITS).analyze(0, 4000, reference=halfway).summary()["dephasing_found"] == "neither"
    pure_decay = one_ion("ramsey", 4 * RAMSEY, 0.05, 0.1).record()
    result = dcrt(ALIKE, 0.05, 0.1).analyze(reference=pure_decay)
    assert result.summary()["dephasing_found"] == "undecided"


def test_counts_that_no_decay_explains_give_no_time():
    source = dcrt(WAITS)
    source.probabilities[::2] = dcrt(WAITS, t2=T2 / 3).probabilities[::2]
    result = source.analyze()
    assert result.t1 is None and result.t2 is None and "does not describe" in result.causes[0]


@pytest.mark.parametrize(("waits", "shots"), [([0, 0.01], 250), (WAITS, 0), (WAITS[:5], 1)])
def test_too_little_data_gives_a_notice_and_a_picture(waits, shots):
    result = dcrt(waits).analyze(shots=shots)
    assert result.t1 is None and result.t2 is None and says(result, "too few")
    assert result.summary().keys() == dcrt(WAITS).analyze().summary().keys()
    assert len(result.figure().axes) == 2


def test_bad_records_are_refused():
    record, decay = dcrt(WAITS).record(shots=5), one_ion("decay", [0, 1, 2]).record()
    ramsey = one_ion("ramsey", RAMSEY).record(shots=5)
    for bad, reference, message in [
        (record, decay, "cannot be the reference"),
        (record, replace(ramsey, simulated=False), "differ in backend"),
        (record, replace(ramsey, settings={"untrusted": "It was blind."}), "It was blind"),
        (interleaved().record(), ramsey, "Ramsey shots of its own"),
        (record, one_ion("ramsey", RAMSEY / 100).record(), "gives no T2"),
        (replace(record, waits=-record.waits), None, "negative"),
        (replace(record, settings={"arguments": {"dephasing": "x"}}), None, "collective or"),
        (replace(record, settings={"arguments": {"equilibrium": 2}}), None, "from 0 to 1"),
        (replace(decay, kind="dcrt"), None, "two ions"),
        (replace(record, kind="ramsey"), None, "one ion"),
        (replace(ramsey, kind="decay"), None, "must prepare"),
    ]:
        with pytest.raises(analysis.InputError, match=message):
            analysis.analyze(bad, reference=reference)


def test_the_curves_follow_the_equations_of_the_paper():
    curves = interleaved(more=40).analyze().curves
    equations = {
        "coherence": lambda t: np.exp(-4 * t / T2 + t / T1),
        "population": lambda t: 1 + 2 * np.exp(-2 * t / T1) - 2 * np.exp(-t / T1),
        **dict.fromkeys(("single_ion", "ramsey"), lambda t: np.exp(-t / T2)),
        "decay": lambda t: np.exp(-t / T1),
    }
    for key, equation in equations.items():
        curve = curves[key]
        assert curve.fit_values == pytest.approx(equation(curve.fit_waits), abs=0.06)
        assert (abs(curve.values - equation(curve.waits)) < 0.05 + 5 * curve.errors).all()
