import numpy as np
import pytest

from analysis import InputError, analyze
from analysis.channels.language import process_chi
from analysis.tables.reader import read_counts
from analysis.tables.sheet import MAX_BYTES
from tests.analysis.support import standard_design

# ry(pi/2) takes z to x and x to −z.
ROWS = [
    (prepare, measure, outcome, count)
    for prepare, zeros in {
        "z+": (50, 25, 25),
        "z-": (0, 25, 25),
        "x+": (25, 25, 0),
        "y+": (25, 50, 25),
    }.items()
    for measure, zero in zip("xyz", zeros, strict=True)
    for outcome, count in enumerate((zero, 50 - zero))
]
HEADER = "prepare,measure,outcome,count\n"
PLAIN = HEADER + "".join(",".join(map(str, row)) + "\n" for row in ROWS)


def test_standard_labels_give_the_textbook_chi(write):
    result = analyze(write(PLAIN), target="ry(pi/2)", bootstrap=0)
    assert np.allclose(result.chi, process_chi("ry(pi/2)"), atol=1e-3)
    assert result.chi[0, 2] == pytest.approx(0.5j, abs=1e-3)
    assert result.raw.log_likelihood == pytest.approx(400 * np.log(0.5), abs=1e-4)
    assert (result.summary()["configurations"], result.summary()["shots"]) == (12, 600)


@pytest.mark.parametrize("measure", ["bell", "bell_i"])
def test_dcqd_labels_give_the_textbook_chi(write, measure):
    alpha, beta, root = np.cos(3 * np.pi / 8), 1j * np.sin(3 * np.pi / 8), np.sqrt(2)
    phase = 1j if measure == "bell_i" else 1
    inputs = [
        np.array([1, 0, 0, 1]) / root,
        np.array([alpha, 0, 0, beta]),
        (alpha * np.array([1, 1, 1, 1]) - beta * np.array([1, -1, -1, 1])) / 2,
        (alpha * np.array([1, 1j, 1j, -1]) - beta * np.array([1, -1j, -1j, -1])) / 2,
    ]
    bells = {
        "phi+": [1, 0, 0, 1],
        "phi-": [1, 0, 0, -1],
        "psi+": [0, 1, phase, 0],
        "psi-": [0, 1, -phase, 0],
    }
    rotation = np.kron([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]], np.eye(2))
    rows = [
        f"psi{k},{measure},{name},{5e6 * abs(np.vdot(bell, rotation @ ket)) ** 2:.0f}\n"
        for k, ket in enumerate(inputs, start=1)
        for name, bell in bells.items()
    ]
    chi = analyze(write(HEADER + "".join(rows)), bootstrap=0).chi
    assert np.allclose(chi, process_chi("ry(1)"), atol=1e-3)


def test_two_qubit_outcomes_survive_a_spreadsheet(write):
    truth, inputs = process_chi("rx(1); ry(0.5)@1"), ["z+", "z-", "x+", "y+"]
    settings = [f"{a}{b},{m}{n}" for a in inputs for b in inputs for m in "xyz" for n in "xyz"]
    counts = 1e6 * standard_design(2).probabilities(truth)
    rows = [
        f"{setting},{outcome},{count:.0f}\n"
        for setting, row in zip(settings, counts, strict=True)
        for outcome, count in zip(["0", "1", "10", "11"], row, strict=True)
    ]
    assert np.allclose(analyze(write(HEADER + "".join(rows)), bootstrap=0).chi, truth, atol=1e-3)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        ("Messung für Ion 1\n\n" + PLAIN).encode("cp1252"),
        "sep=;\n" + PLAIN.replace(",", ";").replace(";25\n", ";25,0\n"),
        PLAIN.upper().replace(",", " , ").replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", "\n,,,\n\n# a remark\n"),
        PLAIN.replace(",25\n", ",25.0\n").replace(",50\n", ",5e1\n").replace("z-", "z−"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",1,", ",1.000e+00,").replace(",0,", ",0.0,"),
        "".join(line + "\n" for line in PLAIN.splitlines() if not line.endswith(",0")),
        "Counts,note,Outcome,Measure,Prepare\n"
        + "".join(f'"{n}","a, b",{o},{m},{p}\n' for p, m, o, n in reversed(ROWS)),
    ],
    ids=range(13),
)
def test_tables_as_people_save_them(write, content):
    counts = read_counts(write(content))
    assert counts.counts.ravel().tolist() == [row[3] for row in ROWS]
    assert not counts.notices


def test_repeated_rows_add_up_and_empty_settings_are_left_out(write):
    result = analyze(write(PLAIN + "z+,x,0,7\ny-,x,0,0\n"), target="ry(pi/2)", bootstrap=0)
    assert (result.summary()["configurations"], result.summary()["shots"]) == (12, 607)
    assert "line 26" in result.notices[0]
    assert "no shots: y-/x" in result.notices[1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN + "x-,z,0,-3", "line 26: the count -3 is negative"),
        (PLAIN + "x-,z,0,2.5", "fractional"),
        (PLAIN + "x-,z,0,nan", "not a number"),
        (PLAIN + "x-,z,0,=1+1", "not a number"),
        (PLAIN + "x-,z,0,1e400", "above the limit"),
        (PLAIN + "x-,z,0,1.000", "thousands separator"),
        (PLAIN + "x-,z,0,1,000", "more cells"),
        (PLAIN + "x-,z,0", "line 26 has no count"),
        (PLAIN + "w+,z,0,1", r"unknown prepare label 'w\+'"),
        (PLAIN + "#NAME?,z,0,1", "unknown prepare label '#NAME"),
        (PLAIN + "x-,bell,0,1", "unknown measure label"),
        (PLAIN + "x-,z,2,1", "unknown outcome label"),
        (PLAIN.replace("y+,x", "x-,x"), r"incomplete.*Y→X.*settings \(prepare/measure\) y\+/x\.$"),
        (PLAIN.removeprefix(HEADER), "none of its first 50 lines is the header"),
        (PLAIN[:-2], "y\\+/z has 27 shots.*line 25 has no line break"),
        (HEADER, "no rows"),
        (HEADER + "z+,z,0,0", "no valid shots"),
        (PLAIN.replace("prepare", "before"), "one of 'before' does.*NAME=prepare"),
        (bytes(range(256)), "none of its first 50 lines is the header"),
        (b"PK\x03\x04", "Save the table as CSV"),
        ("", "is empty"),
        (PLAIN + " " * MAX_BYTES, "limit of 4 MiB"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "bytes",
)
def test_bad_tables_name_the_cause(write, content, cause):
    with pytest.raises(InputError, match=cause):
        analyze(write(content))
