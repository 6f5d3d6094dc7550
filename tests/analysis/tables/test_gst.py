"""pyGSTi's text data sets, with counts from matrices that are written out here."""

import re
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

from analysis import InputError, analyze
from analysis.channels.pauli import chi_from_kraus
from analysis.pygsti.trains import read_data_set

INPUTS = Path(__file__).parent / "inputs"
X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
GX, GY, GI = expm(-0.25j * np.pi * X), expm(-0.25j * np.pi * Y), expm(-0.05j * (X + 2 * Y))
FIDUCIALS = ("", "x", "y", "xx", "xxx", "yyy")


def product(letters):
    return reduce(np.matmul, [{"x": GX, "y": GY, "i": GI}[k] for k in letters[::-1]], np.eye(2))


def data_set(
    tmp_path, header, row, lengths=(1,), names=("Gx", "Gy", "Gi"), end="", fiducials=FIDUCIALS
):
    def spell(letters):
        return "".join(names["xyi".index(letter)] for letter in letters)

    circuits = {a + b: spell(a + b) or "{}" for a in fiducials for b in fiducials}
    for n in lengths:
        for germ in ("x", "y", "i", "xy")[: 3 + (len(lengths) > 1)]:
            for a in fiducials:
                for b in fiducials:
                    circuits.setdefault(
                        a + germ * n + b, f"{spell(a)}({spell(germ)})^{n}{spell(b)}"
                    )
    ones = {text: round(1e6 * abs(product(k)[1, 0]) ** 2) for k, text in circuits.items()}
    path = tmp_path / "dataset.txt"
    path.write_text(header + "".join(f"{text}{end}  {row(n)}\n" for text, n in ones.items()))
    return path


COLUMNS = ("## Columns = 0 count, 1 count\n", lambda n: f"{10**6 - n}  {n}")


@pytest.mark.parametrize(
    ("header", "row", "options", "gate"),
    [
        (*COLUMNS, {}, "Gi"),
        (*COLUMNS, {"names": ("Gxpi2:Q1", "Gypi2:Q1", "[]"), "end": "@(Q1)"}, "[]"),
        ("# Yb\n## Columns = plus count, count total\n", lambda n: f"{n}.0 1000000 0 0", {}, "gi"),
        ("## Columns = 1 frequency, count total\n", lambda n: f"{n / 1e6} 1000000", {}, "Gi"),
        (
            "",
            lambda n: f"1:{n}  0:{10**6 - n}  # {{'a': 1}}",
            {"names": ("Gx:0", "Gy:0", "Gi:0")},
            "Gi",
        ),
    ],
)
def test_the_error_of_the_idle_gate(header, row, options, gate, tmp_path):
    result = analyze(data_set(tmp_path, header, row, **options), gate=gate, bootstrap=0)
    assert np.abs(result.chi - chi_from_kraus([GI])).max() < 1e-3
    assert result.target_name == "identity"


@pytest.mark.parametrize("fiducials", [FIDUCIALS, FIDUCIALS[:4]])
def test_a_gate_that_is_also_a_fiducial_has_each_shot_counted_once(fiducials, tmp_path):
    result = analyze(data_set(tmp_path, *COLUMNS, fiducials=fiducials), gate="Gx", bootstrap=0)
    assert np.abs(result.chi - chi_from_kraus([GX])).max() < 1e-3
    circuits = {a + "x" + b for a in fiducials for b in fiducials}
    assert result.counts.shots.sum() == 10**6 * len(circuits)


@pytest.mark.parametrize(("gate", "matrix"), [("Gi", GI), ("Gy", GY)])
def test_a_train_is_read_as_the_circuit_that_was_played(gate, matrix, tmp_path):
    counts = read_data_set(data_set(tmp_path, *COLUMNS, lengths=(1, 2, 4, 16)).read_text(), gate)
    assert {0, 1, 2, 4, 16} <= set(counts.repeats)
    for k, n in enumerate(counts.repeats):
        train = np.linalg.matrix_power(matrix, n)
        expected = np.trace(
            counts.design.effects[k] @ train @ counts.design.states[k] @ train.conj().T, 0, 1, 2
        )
        assert counts.counts[k] / 1e6 == pytest.approx(expected.real, abs=1e-5)


@pytest.mark.parametrize("name", ["xz", "pairs", "label", "bad", "blank"])
def test_the_angle_of_a_gate_that_turns_too_far(name):
    result = analyze(INPUTS / f"gst_{name}.txt", gate="Gxpi2")
    assert result.rotation["X"] == pytest.approx(0.02, abs=0.004)
    assert result.infidelity_interval[0] < 1e-4 and result.lower_bound
    assert 1e-4 < result.spectral_infidelity_interval[1] < 2e-3
    left_out = [notice for notice in result.notices if "with no counts" in notice]
    assert len(left_out) == (name in ("bad", "blank"))


def test_one_missing_circuit_does_no_harm():
    result = analyze(INPUTS / "gst_one_missing.txt", gate="Gxpi2")
    assert result.infidelity == pytest.approx(7.5e-4, rel=0.1)
    assert result.budget["angle"] + result.budget["tilt"] < 1e-5
    assert result.contrast.measured.min() > 0.9


@pytest.mark.parametrize("name", ["one_missing", "label"])
def test_any_tenth_of_the_circuits_may_be_missing(name):
    header, *lines = (INPUTS / f"gst_{name}.txt").read_text().splitlines(keepends=True)

    def without(lost):
        text = header + "".join(np.delete(lines, lost))
        return analyze(read_data_set(text, "Gxpi2"))

    whole, places = without([]), np.arange(len(lines))
    first, *_, last = np.array_split(places, 10)
    # Without these, the shortest circuits of gst_label.txt leave the angle open.
    telling = [1, 8, 20, 22, 29, 53, 58, 68, 69, 82, 84, 107, 111]
    for lost in (first, last, places[::10], places[5::10], telling):
        result = without(lost)
        error = np.ptp(whole.spectral_infidelity_interval) / 2
        assert result.infidelity == pytest.approx(whole.infidelity, abs=error / 2)
        error = result.rotation_error["X"]
        assert result.rotation["X"] == pytest.approx(whole.rotation["X"], abs=error)


def rewritten(header, row):
    lines = (INPUTS / "gst_label.txt").read_text().splitlines()[1:]
    return header + "".join(f"{row(c, int(a), int(b))}\n" for c, a, b in map(str.split, lines))


def spelt_out(circuit):
    return re.sub(r"\((G.*?)\)(?:\^(\d+))?", lambda power: power[1] * int(power[2] or 1), circuit)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("## Columns = 1 count, 0 count\n", lambda c, a, b: f"{c}  {b:.5e}  {a + 0.4}"),
        (COLUMNS[0], lambda c, a, b: f"{spelt_out(c)}  {a}  {b} # {{'note': 1}}"),
        (COLUMNS[0], lambda c, a, b: f"{c}  {a}  --\n{c}@1  --  {b}"),
        ("## Columns = A 0 count, day 2 0 count, day 2 1 count\n", "{}  7  {}  {}\n".format),
        (
            "# Yb\n## Outcomes = 0, 1\n",
            lambda c, a, b: (
                f"{c}\ntimes: 0  0  1.5\noutcomes: 0  1  0\nrepetitions: {a - 1}  {b}  1\n"
                "aux: {'a': 1}\n"
            ),
        ),
    ],
    ids=["order", "no brackets", "kept separate", "several data sets", "time stamps"],
)
def test_each_form_of_pygstis_writer_gives_the_same_counts(header, row):
    plain = read_data_set((INPUTS / "gst_label.txt").read_text(), "Gxpi2")
    counts = read_data_set(rewritten(header, row), "Gxpi2", "day 2" if "day" in header else None)
    assert counts.labels == plain.labels and (counts.counts == plain.counts).all()


@pytest.mark.parametrize(
    ("name", "cause", "answer"),
    [
        ("multi", "2 data sets.*--dataset.*DS0, DS1", {"dataset": "DS1"}),
        ("swapped", "swapped.*--label 0=1", {"labels": {"0": "1"}}),
    ],
)
def test_a_question_and_its_answer(name, cause, answer):
    with pytest.raises(InputError, match=cause):
        analyze(INPUTS / f"gst_{name}.txt", gate="Gxpi2")
    result = analyze(INPUTS / f"gst_{name}.txt", gate="Gxpi2", **answer)
    assert result.rotation["X"] == pytest.approx(0.02, abs=0.004)


def test_a_missing_header_is_named():
    with pytest.raises(InputError, match="## Columns = 0 count, 1 count"):
        analyze(INPUTS / "gst_no_header.txt", gate="Gxpi2")


@pytest.mark.parametrize(
    ("name", "rotation", "fiducials"),
    [
        ("Gn", np.pi / 4 * (3**0.5 * X - Z), ("", "a", "aa", "aza", "aaa", "azaaa")),
        ("Gxpi4", np.pi / 4 * X, ("", "aa", "aazaa", "aaaa", "aaaaaa", "aaz", "zaa")),
    ],
)
def test_long_fiducials_of_several_gates(name, rotation, fiducials):
    gates = {"a": expm(-0.505j * rotation), "z": expm(-0.25j * np.pi * Z)}
    circuits = {a + "a" * n + b for a in fiducials for b in fiducials for n in (0, 1, 4, 16)}
    lines = [COLUMNS[0]]
    for circuit in circuits:
        ket = reduce(lambda ket, letter: gates[letter] @ ket, circuit, np.eye(2)[0])
        text = circuit.translate({ord("a"): name, ord("z"): "Gzpi2"}) or "{}"
        lines.append(f"{text} {COLUMNS[1](round(1e6 * abs(ket[1]) ** 2))}\n")
    result = analyze(read_data_set("".join(lines), name))
    truth = 1 - abs(np.trace(expm(-0.005j * rotation)) / 2) ** 2
    assert result.infidelity == pytest.approx(truth, rel=0.05)


@pytest.mark.parametrize(("gate", "target"), [("Gcnot:0:1", "cnot"), ("Gcnot:1:0", "cnot@1")])
def test_two_qubits(gate, target, tmp_path):
    def spell(pair):
        return "".join(f"G{letter}pi2:{q}" for q, letters in enumerate(pair) for letter in letters)

    cnot = np.eye(4)[[0, 1, 3, 2] if target == "cnot" else [0, 3, 2, 1]]
    lines = ["## Columns = 00 count, 01 count, 10 count, 11 count"]
    for before in ((a, b) for a in FIDUCIALS[:4] for b in FIDUCIALS[:4]):
        for after in ((a, b) for a in FIDUCIALS[:3] for b in FIDUCIALS[:3]):
            ket = (np.kron(*map(product, after)) @ cnot @ np.kron(*map(product, before)))[:, 0]
            counts = " ".join(f"{1000 * abs(amplitude) ** 2:.0f}" for amplitude in ket)
            lines.append(f"{spell(before)}{gate}{spell(after)}@(0,1) {counts}")
    (tmp_path / "dataset.txt").write_text("\n".join(lines))
    result = analyze(tmp_path / "dataset.txt", gate="Gcnot", bootstrap=0)
    assert (result.target_name, round(result.fidelity, 3)) == (target, 1)


@pytest.mark.parametrize(
    ("last", "gate", "cause"),
    [
        ("", None, "--gate .*: Gi, Gx, Gy"),
        ("", "Gz", "'Gz' names no single gate"),
        ("GxGy 12", "Gx", "line .* is not a circuit with a count for each column"),
        ("GxGy 1 000 2", "Gx", "without separators"),
        ("GxGy 1,000 2", "Gx", "'1,000' is not a count"),
        ("GxGy 500000 50", "Gx", "cut off"),
        ("Gx(Gy 1 2\n", "Gx", r"'Gx\(Gy' is not a circuit"),
        ("Gq(((GxGy)^999999999)^999999999)^999999999 1 2\nGqGw 1 2\n", "Gw", "no circuit plays Gw"),
    ],
)
def test_refusals(last, gate, cause, tmp_path):
    path = data_set(tmp_path, *COLUMNS)
    path.write_text(path.read_text() + last)
    with pytest.raises(InputError, match=cause):
        analyze(path, gate=gate)


def test_trains_give_the_gates_own_error(tmp_path):
    result = analyze(data_set(tmp_path, *COLUMNS, lengths=(1, 2, 4, 16)), gate="Gi")
    assert result.infidelity == pytest.approx(1 - abs(np.trace(GI) / 2) ** 2, rel=0.01)
