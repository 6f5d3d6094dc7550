"""DCRT against a master equation that QuTiP builds."""

import json
from dataclasses import replace

import numpy as np
import pytest

import analysis
from tests.analysis.dynamics.synthetic import dcrt, one_ion, pull, says

T1, T2 = 1.16, 0.0194
WAITS = np.concatenate([[0], np.geomspace(5e-5, 0.03, 40), np.geomspace(0.05, 3.5, 14)])
ALIKE = np.append(0, np.geomspace(2e-4, 0.2, 50))
RAMSEY = np.append(0, np.geomspace(1e-4, 0.05, 12))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"readout": "pmt"},
        {"measurement": "paper"},
        {"measurement": "paper", "readout": "pmt"},
        {"dephasing": "independent"},
        {"equilibrium": 0.3},
        {"equilibrium": 1.0},
    ],
    ids=str,
)
@pytest.mark.parametrize(("waits", "t1", "t2"), [(WAITS, T1, T2), (ALIKE, 0.05, 0.04)])
def test_the_model_is_exact(waits, t1, t2, options):
    result = dcrt(waits, t1, t2, **options).analyze(shots=4000)
    assert abs(pull(result.t1, t1)) < 3.5 and result.t1.error < 0.06 * t1
    assert abs(pull(result.t2, t2)) < 3.5 and result.t2.error < 0.05 * t2
    assert not result.notices


@pytest.mark.parametrize("detuning", [20, -60, 700])
def test_a_detuning_is_fitted_and_not_read_as_a_short_t2(detuning):
    result = dcrt(WAITS, detuning=detuning).analyze(shots=1000)
    assert abs(pull(result.t2, T2)) < 3.5
    assert abs(pull(result.detuning, abs(detuning))) < 3.5
    assert says(result, "is detuned")
    assert result.summary()["t2_on_resonance"] is None


def test_a_detuning_too_small_to_see_shortens_only_the_t2_on_resonance():
    source = dcrt(WAITS, detuning=6, phase=0)
    found = [source.analyze(seed).summary() for seed in range(30)]
    found = [summary for summary in found if summary["detuning"] is None]
    assert np.mean([s["t2"] for s in found]) == pytest.approx(T2, rel=0.05)
    assert np.mean([s["t2_on_resonance"] / s["t2"] for s in found]) < 0.97
    assert np.mean([s["detuning_limit"] > 6 for s in found]) > 0.8


def test_a_short_scan_gives_no_t1():
    result = dcrt(WAITS[WAITS < 0.04]).analyze()
    summary = json.loads(result.to_json())
    assert summary["t1"] is None and summary["t1_error"] is None
    assert "too short to fix T1" in summary["notices"][0]
    assert dict(result.rows())["T1"] == "not determined"
    assert abs(pull(result.t2, T2)) < 3.5


def test_waits_that_miss_the_coherence_give_no_t2():
    result = dcrt([0, 0.1, 0.2, 0.4, 1, 2, 3]).analyze()
    assert result.t2 is None and says(result, "T2")
    assert abs(pull(result.t1, T1)) < 3.5


@pytest.mark.parametrize("arguments", [{}, {"fit_equilibrium": True}])
def test_an_unexpected_equilibrium_is_fitted(arguments):
    result = dcrt(WAITS, equilibrium=0.25, arguments=arguments).analyze(shots=2000)
    assert abs(pull(result.t1, T1)) < 3.5
    assert result.summary()["equilibrium"] == pytest.approx(0.25, abs=0.08)
    assert says(result, "equilibrium population") == (not arguments)


@pytest.mark.parametrize("truth", ["collective", "independent"])
@pytest.mark.parametrize("assumed", ["collective", "independent"])
def test_a_ramsey_run_decides_the_dephasing(truth, assumed):
    source = dcrt(WAITS, dephasing=truth, arguments={"dephasing": assumed})
    result = source.analyze(shots=1000, reference=one_ion("ramsey", RAMSEY).record(shots=1000))
    summary = result.summary()
    assert summary["dephasing_found"] == summary["dephasing"] == truth
    assert summary["dephasing_correlation"] == pytest.approx(float(truth == "collective"), abs=0.3)
    assert abs(pull(result.t2, T2)) < 3.5
    assert says(result, "Ramsey run shows") == (truth != assumed)


def test_the_verdict_may_be_neither_or_undecided():
    halfway = one_ion("ramsey", RAMSEY, t2=0.73 * T2).record(shots=4000)
    assert dcrt(WAITS).analyze(0, 4000, reference=halfway).summary()["dephasing_found"] == "neither"
    pure_decay = one_ion("ramsey", 4 * RAMSEY, 0.05, 0.1).record()
    result = dcrt(ALIKE, 0.05, 0.1).analyze(reference=pure_decay)
    assert result.summary()["dephasing_found"] == "undecided"


def test_counts_that_no_decay_explains_are_flagged():
    source = dcrt(WAITS)
    source.probabilities[::2] = dcrt(WAITS, t2=T2 / 3).probabilities[::2]
    result = source.analyze()
    assert result.p_value < 1e-3 and says(result, "does not describe")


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
        (record, replace(ramsey, simulated=False), "simulated run and a measured"),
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
    curves = dcrt(WAITS, error=0, phase=0).analyze(shots=4000).curves
    equations = {
        "coherence": lambda t: np.exp(-4 * t / T2 + t / T1),
        "population": lambda t: 1 + 2 * np.exp(-2 * t / T1) - 2 * np.exp(-t / T1),
        "single_ion": lambda t: np.exp(-t / T2),
    }
    for key, equation in equations.items():
        curve = curves[key]
        assert curve.fit_values == pytest.approx(equation(curve.fit_waits), abs=0.025)
        assert (abs(curve.values - equation(curve.waits)) < 5 * curve.errors).all()
