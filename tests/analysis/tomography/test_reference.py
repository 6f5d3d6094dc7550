"""The reference in the run's own file, and one from another run."""

from dataclasses import replace

import numpy as np
import pytest

from analysis import Counts, InputError, analyze
from analysis.channels.language import process_chi
from iontomo import protocols
from iontomo.gates import Pulse
from iontomo.standalone.runner import Request, simulate
from tests.analysis.support import dcqd_design, draw
from tests.analysis.tomography.exact import run_of, truth
from tests.real_artiq import ROOT


def bare(process, method="dcqd"):
    return run_of(process, method, 300, reference=False)


@pytest.mark.parametrize(
    ("experiment", "arguments", "bare"),
    [
        ("dcqd", {}, 4),
        ("dcqd", {"readout": "pmt"}, 8),
        ("dcqd", {"diagonal": True}, 1),
        ("sqpt", {}, 12),
        ("gm", {}, 1),
    ],
)
def test_a_run_plays_its_reference_among_its_shots_unless_told_not_to(experiment, arguments, bare):
    def result(**more):
        given = {"process": "x", "shots": 200, **arguments, **more}
        return simulate(Request(experiment, given, "nominal", seed=0)).analyze(bootstrap=0)

    default, plain = result(), result(reference=False)
    assert default.record.repeats.tolist()[: 2 * bare] == [1] * bare + [0] * bare
    assert plain.record.repeats.tolist() == [1] * bare
    played = default.record.repeats[default.record.configuration]
    assert np.ptp([quarter.mean() for quarter in np.array_split(played, 4)]) < 0.08

    summary = default.summary()
    assert (summary["configurations"], summary["shots"]) == (bare, 200 * bare)
    assert summary["reference_shots"] == (played == 0).sum()
    assert summary["fidelity"] > 0.85 and plain.summary()["corrected"] is None
    rows = [row for row in default.rows() if row[0].startswith("Process fidelity")]
    assert [label for label, _ in rows] == ["Process fidelity", "Process fidelity with SPAM"]
    for (_, text), keys in zip(rows, (summary["corrected"], summary), strict=True):
        assert text.startswith(f"{keys['fidelity']:.4f}")
    assert "Process fidelity" not in dict(plain.rows())
    assert "Process fidelity with SPAM" in dict(plain.rows())


def test_a_labs_own_file_gets_the_reference_too():
    example = str(ROOT / "examples" / "own_process.py")
    assert not simulate(Request(example, {}, "nominal", seed=0)).analyze(bootstrap=0).with_spam


def test_without_a_reference_the_errors_of_good_ancillas_withhold_nothing():
    result = analyze(run_of("u(1, 2)", "gm", 50_000, reference=False), bootstrap=0)
    assert result.raw.misfit.gross and result.ok and result.raw.widening > 2


def test_a_run_that_stopped_before_its_reference_is_with_spam():
    run = run_of("x", shots=300)
    result = analyze(replace(run, valid=run.configuration < 4), bootstrap=0)
    assert result.ok and result.with_spam


def test_another_run_replaces_the_runs_own_reference():
    result = analyze(run_of("x"), reference=run_of("identity", shots=5000), bootstrap=0)
    assert result.reference_shots == 12 * 5000
    assert result.corrected.fidelity == pytest.approx(truth("dcqd", "x"), abs=0.004)


def test_a_reference_with_no_account_of_its_gates_borrows_that_of_the_run():
    process = "wait(0.0022)"
    table = Counts.from_record(run_of("identity", reference=False))
    result = analyze(run_of(process, reference=False), reference=table, bootstrap=0)
    assert result.corrected.fidelity == pytest.approx(truth("dcqd", process), abs=0.008)


def test_a_reference_whose_errors_are_not_the_runs_is_refused():
    run, reference = bare("x"), bare("identity")

    def changed(**settings):
        return replace(reference, settings=reference.settings | settings)

    recalibrated = reference.settings["calibration"] | {"pi_time": 6e-6}
    triggered = reference.settings["arguments"] | {"mains_trigger": True}
    order = np.argsort(reference.outcomes(), kind="stable")
    drifted = {name: getattr(reference, name)[order] for name in ("configuration", "counts")}
    pmt = simulate(Request("sqpt", {"shots": 5, "readout": "pmt"}, "nominal", seed=0)).record
    for ours, other, cause in [
        (run, run, "run of the identity"),
        (run, bare("wait(0.001)"), r"played wait\(0.001\)"),
        (run, bare("x; x"), "played x; x"),
        (run, bare("identity", "sqpt"), "other input states"),
        (pmt, bare("identity", "sqpt"), r"readout \(pmt and camera\)"),
        (run, replace(reference, simulated=False), "backend"),
        (run, changed(trap="ideal"), "simulated trap"),
        (run, changed(arguments=triggered), "mains trigger"),
        (run, changed(apparatus={"file": "other.toml"}), "bench"),
        (run, changed(calibration=recalibrated), r"calibration values \(pi_time\)"),
        (run, changed(untrusted="Events were dropped."), r"cannot be trusted.*Events were"),
        (run, replace(reference, **drifted), "drifted during the reference"),
        (reference, reference, "very counts of the run"),
        (
            replace(run, simulated=False),
            replace(changed(started="2013-02-08T00:00:00+00:00"), simulated=False),
            "hours",
        ),
    ]:
        with pytest.raises(InputError, match=cause):
            analyze(ours, reference=other, bootstrap=0)
    noted = analyze(run, reference=changed(notices=["An ion left."]), bootstrap=0)
    assert noted.ok and "In the reference: An ion left." in noted.notices


def test_a_table_of_another_gate_corrects_nothing():
    other = draw(dcqd_design(), process_chi("y"), 50, np.random.default_rng(0))
    assert "fidelity of only" in analyze(bare("x"), reference=other, bootstrap=0).causes[0]


def test_a_global_pulse_beside_an_ancilla_is_refused():
    process = protocols.Process([Pulse(5e-6)], target="x")
    assert protocols.sqpt(process).reference
    with pytest.raises(InputError, match="would reach the ancillas"):
        protocols.dcqd(process)


@pytest.mark.parametrize(
    ("process", "target"), [("y", "y"), ("x; ry(0.5)", "x"), ("wait(0.0022)", "identity")]
)
def test_the_pauli_error_rates_are_corrected(process, target):
    result = analyze(run_of(process, diagonal=True), target=target)
    found, expected = result.summary(), truth("dcqd", process, target)
    assert found["fidelity_interval"][1] < expected
    assert found["corrected"]["fidelity"] == pytest.approx(expected, abs=0.005)
    low, high = found["corrected"]["fidelity_interval"]
    assert low < expected < high < low + 0.06
    assert result.corrected.rates.sum() == pytest.approx(1)
