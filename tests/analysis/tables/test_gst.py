"""pyGSTi's text data sets, with counts from matrices that are written out here."""

from functools import reduce

import numpy as np
import pytest
from scipy.linalg import expm

from analysis import InputError, analyze
from analysis.channels.pauli import chi_from_kraus
from analysis.tables.reader import read_counts

X, Y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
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
def test_trains_keep_the_lengths_that_they_were_made_with(gate, matrix, tmp_path):
    counts = read_counts(data_set(tmp_path, *COLUMNS, lengths=(1, 2, 4, 16)), gate)
    assert set(counts.repeats) == {0, 1, 2, 4, 16}
    for k, n in enumerate(counts.repeats):
        train = np.linalg.matrix_power(matrix, n)
        expected = np.trace(
            counts.design.effects[k] @ train @ counts.design.states[k] @ train.conj().T, 0, 1, 2
        )
        assert counts.counts[k] / 1e6 == pytest.approx(expected.real, abs=1e-5)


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
        ("GxGy 12", "Gx", "line .* is not a circuit with a count for each outcome"),
        ("Gx(Gy 1 2", "Gx", r"'Gx\(Gy' is not a circuit"),
        ("Gq(((GxGy)^999999999)^999999999)^999999999 1 2\nGqGw 1 2", "Gw", "no circuit plays Gw"),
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
