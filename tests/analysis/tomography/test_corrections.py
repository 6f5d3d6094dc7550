import numpy as np
import pytest

from analysis import Counts, InputError, analyze
from analysis.channels.language import process_chi
from analysis.channels.metrics import process_fidelity
from analysis.tomography.confusion import objection
from tests.analysis.support import dcqd_design, depolarized, draw, make_record, standard_design
from tests.analysis.tomography.exact import run_of, truth

ONE_ION = np.array([[0.97, 0.06], [0.03, 0.94]])
ERROR = "amplitude_damping(0.04); phase_damping(0.05); rx(0.05)"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_confusion_matrix_removes_readout_error():
    design, truth = dcqd_design(), depolarized(process_chi("ry(1)"), 0.02)
    confusion = np.kron(ONE_ION, ONE_ION)
    counts = Counts(design, np.round(1e6 * design.probabilities(truth) @ confusion.T))
    result = analyze(counts, target="ry(1)", confusion=confusion, bootstrap=50)
    assert result.fidelity < 0.92
    assert np.abs(result.corrected.chi - truth).max() < 1e-4
    assert result.corrected.fidelity_interval[0] < 0.98 < result.corrected.fidelity_interval[1]
    assert result.summary()["corrected"]["fidelity"] == pytest.approx(0.98, abs=1e-4)


READOUT = "Ion 1\nRead;Prepared;Count\n0;0;970\n1;0;30\n0;1;120\n1;1;1880,0\n"


def test_a_readout_table_stands_for_its_confusion_matrix(tmp_path, rng):
    counts, path = draw(standard_design(1), process_chi("x"), 50, rng), tmp_path / "readout.csv"
    path.write_text(READOUT, "utf-16")
    from_table, typed = (analyze(counts, confusion=c, bootstrap=0) for c in (path, ONE_ION))
    assert np.allclose(from_table.corrected.chi, typed.corrected.chi)
    assert not np.allclose(from_table.corrected.chi, from_table.chi, atol=1e-3)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (READOUT.replace(";1;", ";0;"), "no shots with 1 prepared"),
        (READOUT + "2;0;5", "line 7: unknown outcome label '2'"),
        (READOUT + "0;0;0,97", "line 7: .* fractional"),
        ("0.97,0.06\n0.03,0.94", "is the header of a table"),
        (None, "No such file"),
    ],
)
def test_a_wrong_readout_table_is_refused(content, cause, tmp_path, rng):
    path = tmp_path / "readout.csv"
    if content:
        path.write_text(content)
    with pytest.raises(InputError, match=cause):
        analyze(draw(standard_design(1), process_chi("x"), 50, rng), confusion=str(path))


@pytest.mark.parametrize("design", [dcqd_design(), standard_design(1)])
@pytest.mark.parametrize("process", ["rx(pi/2 + 0.2)", "amplitude_damping(0.3); rx(pi/2)"])
def test_a_reference_removes_errors_before_and_after_the_process(design, process, rng):
    run, reference = (
        draw(design, process_chi(f"{ERROR}; {middle}; {ERROR}"), 10**6, rng)
        for middle in (process, "identity")
    )
    result = analyze(run, target="rx(pi/2)", reference=reference, bootstrap=0)
    truth = process_fidelity(process_chi(process), process_chi("rx(pi/2)"))
    assert abs(result.fidelity - truth) > 0.04
    assert result.corrected.fidelity == pytest.approx(truth, abs=0.003)


def test_a_noisy_reference_widens_the_corrected_interval(rng):
    design, errors = standard_design(1), depolarized(process_chi("identity"), 0.1)
    run = draw(design, depolarized(process_chi("x"), 0.2), 20_000, rng)
    noisy, sharp = (
        analyze(
            run, target="x", reference=draw(design, errors, shots, rng), bootstrap=100
        ).corrected
        for shots in (500, 10**6)
    )
    assert np.ptp(noisy.fidelity_interval) > 2 * np.ptp(sharp.fidelity_interval)
    assert noisy.chi_error[1, 1].real > 2 * sharp.chi_error[1, 1].real


def test_the_errors_of_the_correction_by_halves_are_the_scatter_of_repeated_pairs_of_runs(rng):
    design, errors = standard_design(1), depolarized(process_chi("identity"), 0.1)
    truth = depolarized(process_chi("rx(1)"), 0.3)
    results = [
        analyze(
            draw(design, truth, 20_000, rng),
            target="rx(1)",
            reference=draw(design, errors, 4000, rng),
            bootstrap=0 if run else 400,
        ).corrected
        for run in range(60)
    ]
    scatter = np.std([result.fidelity for result in results], ddof=1)
    assert scatter == pytest.approx(results[0].fidelity_error, rel=0.4)  # 4σ


def as_tables(process):
    return (Counts.from_record(run_of(p, reference=False)) for p in (process, "identity"))


@pytest.mark.parametrize("process", ["wait(0.0022)", "wait(0.1)"])
def test_halves_are_withheld_where_the_ancilla_may_have_dephased(process):
    run, reference = as_tables(process)
    result = analyze(run, target="identity", reference=reference, bootstrap=0)
    assert result.corrected is None
    assert "cannot tell the system's from the ancillas'" in result.causes[0]


@pytest.mark.parametrize("process", ["rx(pi/2)", "wait(0.0002)"])
def test_the_interval_by_halves_holds_what_the_ancilla_adds(process):
    run, reference = as_tables(process)
    found = analyze(run, target=process, reference=reference, bootstrap=50).corrected
    assert found.fidelity + 0.01 < truth("dcqd", process)
    assert found.fidelity_interval[1] > truth("dcqd", process)


@pytest.mark.parametrize(
    ("confusion", "cause"),
    [
        (ONE_ION.T, "adds up to 1"),
        (np.eye(4), "2 × 2"),
        (np.full((2, 2), 0.5), "singular"),
        ([[0.501, 0.499], [0.499, 0.501]], "keeps 0.002 of the contrast"),
        (ONE_ION[::-1], "reads 0 as 1, 1 as 0, so its labels are swapped"),
        ([[0.92, 0.08], [0.08, 0.92]], "cleaner than the confusion matrix allows"),
    ],
)
def test_a_wrong_confusion_matrix_is_refused(confusion, cause, rng):
    counts = draw(standard_design(1), depolarized(process_chi("x"), 0.01), 1000, rng)
    with pytest.raises(InputError, match=cause):
        analyze(counts, confusion=confusion)


def test_a_stored_matrix_with_its_ions_in_the_other_order_is_not_used(rng):
    confusion = np.kron(ONE_ION, ONE_ION)[[0, 2, 1, 3]]
    run = make_record(dcqd_design(), process_chi("x"), 20, rng, "x", confusion=confusion)
    result = analyze(run, bootstrap=0)
    assert any("reads 01 as 10, 10 as 01" in notice for notice in result.notices)
    assert result.corrected is None


@pytest.mark.parametrize("shots", [5, 100, 10**6])
def test_the_right_confusion_matrix_draws_no_doubt(shots, rng):
    design, confusion = dcqd_design(), np.kron(ONE_ION, ONE_ION)
    probabilities = design.probabilities(process_chi("x")) @ confusion.T
    tables = rng.multinomial(shots, probabilities, (200, 4))
    assert sum(bool(objection(confusion, Counts(design, t))) for t in tables) <= 2


def test_new_thresholds_mend_a_run_and_retire_its_confusion_matrix(rng):
    changes = {"thresholds": np.array([3, 20]), "confusion": np.eye(4)}
    record = make_record(dcqd_design(), process_chi("x"), 500, rng, "x", **changes)
    stored, mended = (analyze(record, thresholds=given, bootstrap=0) for given in ([3, 20], 20))
    assert stored.raw.fidelity < 0.9
    assert stored.corrections == ("readout",)
    assert mended.fidelity > 0.99
    assert mended.corrected is None
    assert "other thresholds" in mended.notices[0]
    for thresholds in ([1, 2, 3], -1, np.nan, "many"):
        with pytest.raises(InputError, match="one or 2 thresholds"):
            analyze(record, thresholds=thresholds)
