"""The forms in which people keep counts. examples/ holds made-up files of known processes."""

import json
from pathlib import Path

import numpy as np
import pytest

from analysis import InputError, analyze
from analysis.tables.reader import read_counts
from tests.analysis.tables.test_reader import HEADER, PLAIN, ROWS

EXAMPLES = Path(__file__).with_name("examples")
#: (prepare, measure, count of 0, count of 1)
WIDE = [(*zero[:2], zero[3], one[3]) for zero, one in zip(ROWS[::2], ROWS[1::2], strict=True)]
COUNTS = [row[3] for row in ROWS]


def as_on_windows(name):
    text = (EXAMPLES / name).read_text().replace("\n", "\r\n")
    if name.endswith(".csv"):
        text = text.replace(",", ";").replace(".", ",")
    return text.encode("utf-16")


@pytest.mark.parametrize("saved", ["as it is", "on Windows"])
@pytest.mark.parametrize(
    ("name", "target", "fidelity", "notice"),
    [
        ("bright_only_rx.csv", "sx", 0.9850, None),
        *(("rx90.csv", name, 0.9850, None) for name in ("X90", "Rx(90deg)", "Rx(90°)")),
        ("h.csv", "H", 0.9850, None),
        ("cnot.csv", "cnot", 0.98125, None),
        (
            "little_endian_cnot.csv",
            "cnot",
            np.nan,
            "0.9812 if the outcomes had their bits rev",
        ),
        ("ad_textbook.csv", "amplitude_damping(0.6)", 0.4, "if the target were mirrored"),
        ("float_counts.csv", "sx", 0.9849, None),
        ("wide.csv", "sx", 0.9850, None),
        ("prob_shots.csv", "sx", 0.9850, "probabilities times the shots"),
        ("counts.json", "sx", 0.9850, None),
        ("head_prep_meas.csv", "sx", 0.9850, None),
        ("prep_kets01.csv", "sx", 0.9850, None),
        ("prep_ZpZm.csv", "sx", 0.9850, None),
        ("out_brightdark.csv", "sx", 0.9850, "'dark' is read as 0"),
        ("int_outcomes_2q.csv", "ms(pi/2, 0)", 0.98125, "2 is 10"),
    ],
)
def test_examples(name, target, fidelity, notice, saved, write):
    path = EXAMPLES / name if saved == "as it is" else write(as_on_windows(name))
    result = analyze(path, target=target, bootstrap=0)
    assert result.fidelity == pytest.approx(fidelity, abs=6e-5, nan_ok=True)
    assert notice in " ".join(result.notices) if notice else not result.notices


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("two_gates.csv", "column 'gate' holds 'Gx', 'Gy'. Choose one of these with --gate"),
        ("prep_pol.csv", r"unknown prepare label 'R'.*y\+.*--label R=MEANING"),
        ("extra_bits_2reg.csv", "'1 0' has 2 bits.*Sum the counts over the extra bits"),
    ],
)
def test_ambiguous_examples(name, cause, write):
    for path in (EXAMPLES / name, write(as_on_windows(name))):
        with pytest.raises(InputError, match=cause):
            analyze(path)


def test_a_quote_in_a_comment_takes_in_no_rows():
    lines = (EXAMPLES / "quoted_comments.csv").read_text().splitlines()[1:]
    shots = sum(int(line.split(",")[3]) for line in lines if not line.startswith("#"))
    assert read_counts(EXAMPLES / "quoted_comments.csv").shots.sum() == shots


def test_single_shots_give_the_fit_of_their_tallies(write):
    rows = (EXAMPLES / "per_shot.csv").read_text().split()[1:]
    tallies = write(HEADER + "".join(f"{row},{rows.count(row)}\n" for row in set(rows)))
    ours, theirs = (analyze(path, bootstrap=0) for path in (EXAMPLES / "per_shot.csv", tallies))
    assert np.allclose(ours.chi, theirs.chi)


def test_one_of_two_gates_is_chosen_by_name():
    for gate, target in (("Gx", "rx(pi/2)"), ("gy", "ry(pi/2)")):
        result = analyze(EXAMPLES / "two_gates.csv", gate=gate, bootstrap=0)
        assert (result.target_name, round(result.fidelity, 4)) == (target, 0.985)
    with pytest.raises(InputError, match="holds 'Gx', 'Gy'"):
        analyze(EXAMPLES / "two_gates.csv", gate="Gz")
    with pytest.raises(InputError, match=r"no column is known to hold the gate.*--target"):
        analyze(EXAMPLES / "h.csv", gate="h")


def wide(header, row):
    return header + "\n" + "".join(row(*setting) + "\n" for setting in WIDE)


def shots(header, row):
    lines = [row(p, m, outcome, k) for p, m, outcome, count in ROWS for k in range(count)]
    return "\n".join([header, *lines])


def renamed(**names):
    text = PLAIN
    for old, new in zip(("z+", "z-", "x+", "y+"), names.pop("states", ()), strict=False):
        text = text.replace(f"\n{old},", f"\n{new},")
    for old, new in enumerate(names.pop("outcomes", ())):
        for axis in "xyz":
            text = text.replace(f",{axis},{old},", f",{axis}, {new},")
    return text


FORMS = {
    "wide": (wide("Input state,Basis,N0,N1", lambda p, m, a, b: f"{p},{m},{a},{b}"), None),
    "bright first": (
        wide("prep,meas,bright,dark", lambda p, m, a, b: f"{p},σ{m},{b},{a}"),
        "bright",
    ),
    "bright of n": (
        wide("prep,axis,bright counts,N", lambda p, m, a, b: f"{p},{m},{b},50"),
        "'bright' is read as 1",
    ),
    "signs": (wide("prep,meas,-1,+1", lambda p, m, a, b: f"{p},{m},{b},{a}"), None),
    "percent": (
        wide("prep;meas;P(1) [%];shots", lambda p, m, a, b: f"{p};{m};{2 * b},0;50"),
        "times",
    ),
    "percent signs": (
        wide("prep,meas,dark,shots", lambda p, m, a, b: f"{p},{m},{2 * a}%,50"),
        "times",
    ),
    "shares": (
        wide("prep,meas,0,1,shots", lambda p, m, a, b: f"{p},{m},{a / 50},{b / 50},50"),
        "times",
    ),
    "counts win": (
        wide("prep,meas,p1,n1,shots,sd", lambda p, m, a, b: f"{p},{m},0.3,{b},50,1"),
        None,
    ),
    "one label": (wide("setting\t0\t1", lambda p, m, a, b: f"{p}/{m}\t{a}\t{b}"), None),
    "markdown": (
        wide("| prep | meas | 0 | 1 |\n|--|--|--|--|", lambda *row: "|{}|{}|{}|{}|".format(*row)),
        None,
    ),
    "long shares": (
        wide(
            "prep,meas,outcome,p,n",
            lambda p, m, a, b: f"{p},{m},0,{a / 50},50\n{p},{m},1,{b / 50},50",
        ),
        "times",
    ),
    "n as counts": (PLAIN.replace("count", "N"), None),
    "own names win": (PLAIN.replace("\n", ",w\n").replace("count,w", "count,state"), None),
    "single shots": (
        shots("shot,prep,meas,result", lambda p, m, o, k: f"{k},{p},{m},{o}"),
        "one shot",
    ),
    "kets": (renamed(states=("|0⟩", "|1>", "|+>", "|+i>")), None),
    "sign first": (renamed(states=("+Z", "−z", "+x", "Y_plus")), None),
    "polarisation": (renamed(states=("H", "V", "D", "y+")), "'h' is read as 0"),
    "eigenvalues": (renamed(outcomes=("1", "-1")), None),
    "eigenvalues as floats": (renamed(outcomes=("1.0", "-1.0")), None),
    "dittos": (wide(HEADER[:-1], lambda p, m, a, b: f'{p},{m},0,{a}\n",",1,{b}'), None),
    "merged cells": (wide(HEADER[:-1], lambda p, m, a, b: f"{p},{m},0,{a}\n,,1,{b}"), None),
    "ditto as a note": (PLAIN.replace("\n", ',"\n').replace('count,"', "count,note"), None),
    "a note of two lines": (
        "note," + PLAIN.replace("\n", '\n"one,\ntwo",').removesuffix('"one,\ntwo",'),
        None,
    ),
    "remarks": (PLAIN.replace(",50\n", ',50 # good, "really\n'), None),
    "nested JSON": (
        json.dumps({p: {m: {"1": b, "0": a} for q, m, a, b in WIDE if q == p} for p, *_ in WIDE}),
        None,
    ),
    "JSON lists": (
        json.dumps({"ion": "Yb", "counts": {f"{p} {m}": [a, b] for p, m, a, b in WIDE}}),
        None,
    ),
    "JSON records": (
        json.dumps(
            [{"prep": p, "meas": m, "shots": 50, "counts": {"0x1": b}} for p, m, a, b in WIDE]
        ),
        None,
    ),
    "JSON rows": (
        "\n".join(json.dumps(dict(zip(HEADER[:-1].split(","), row, strict=True))) for row in ROWS),
        None,
    ),
    "JSON wide rows": (
        json.dumps([{"prep": p, "meas": m, "0": a, "1": b} for p, m, a, b in WIDE]),
        None,
    ),
    "JSON shares": (
        json.dumps(
            {"shots": 50, "data": {f"{p},{m}": {"0": a / 50, "1": b / 50} for p, m, a, b in WIDE}}
        ),
        "times",
    ),
    "JSON named": (
        json.dumps(
            {
                "name": "a run",
                "frequency": 4e14,
                "results": [
                    {"name": f"{p} {m}", "data": {"counts": {"0x0": a, "0x1": b}}}
                    for p, m, a, b in WIDE
                ],
            }
        ),
        None,
    ),
    "JSON columns": (
        json.dumps(dict(zip(("prep", "meas", "n0", "n1"), zip(*WIDE, strict=True), strict=True))),
        None,
    ),
    "a title like a circuit": ("Gemessen 10:30\n" + PLAIN, None),
    "a column B": (
        wide("prep,meas,p1,shots,B", lambda p, m, a, b: f"{p},{m},{b / 50},50,4"),
        "times",
    ),
    "JSON shots": (json.dumps({f"{p},{m}": [1] * b + [0] * a for p, m, a, b in WIDE}), None),
    "JSON bits": (json.dumps({f"{p},{m}": [[1]] * b + [[0]] * a for p, m, a, b in WIDE}), None),
    "a title of known words": ("# wait for the bright counts\nprep meas\n" + PLAIN, None),
    "a title of many": (
        wide(
            "The input state and basis of each shot, with counts\nprep,meas,0,1",
            "{},{},{},{}".format,
        ),
        None,
    ),
    "a share in percent": (
        wide("prep,meas,outcome,count (%),n", lambda p, m, a, b: f"{p},{m},1,{2 * b},50"),
        "times",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_counts(form, write):
    content, notice = FORMS[form]
    counts = read_counts(write(content))
    assert counts.counts.ravel().tolist() == COUNTS
    assert counts.labels == tuple(f"{p}/{m}" for p, m, *_ in WIDE)
    assert notice in " ".join(counts.notices) if notice else not counts.notices


@pytest.mark.parametrize(
    ("header", "spell"),
    [
        ("prepare,measure,outcome,count", lambda p, m, o: f"{p[:2]} ⊗ {p[2:]},{m.upper()},|{o}>"),
        (
            "prepare,measure,outcome,count",
            lambda p, m, o: f"{p},{m},{o.replace('0', 'D').replace('1', 'B')}",
        ),
        (
            "prepare,measure,outcome,count",
            lambda p, m, o: f"{p},{m},{1 - 2 * int(o[0])} {1 - 2 * int(o[1])}",
        ),
        ("prepare,measure,outcome,count", lambda p, m, o: f"{p},{m},{float(o):.2e}"),
        (
            "prep2,prep1,basis_q0,basis_q1,bits,n",
            lambda p, m, o: f"{p[2:]},{p[:2]},{m[0]},{m[1]},{o}",
        ),
    ],
)
def test_labels_of_two_qubits(header, spell, write):
    rows = [line.split(",") for line in (EXAMPLES / "cnot.csv").read_text().split()[1:]]
    text = "\n".join([header, *(f"{spell(*row[:3])},{row[3]}" for row in rows)])
    assert (read_counts(write(text)).counts == read_counts(EXAMPLES / "cnot.csv").counts).all()


def with_shots(number):
    return PLAIN.replace("\n", f",{number}\n").replace(f"count,{number}", "count,shots")


def twice(column, first, second):
    rows = PLAIN.split()[1:]
    lines = [f"{value},{row}" for value in (first, second) for row in rows]
    return "\n".join([f"{column},{HEADER}", *lines])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN + "x-,z,0,243 7", "the count '243 7' is not a number"),
        (PLAIN + "x-,z,Maybe Not,1", "unknown outcome label 'Maybe Not'"),
        (with_shots(40), "line 2: .* add up to 50, but it has 40 shots"),
        (with_shots(50) + "x-,z,0,10,50", "add up to 10, but it has 50 shots"),
        (with_shots(50) + "x-,z,0,10,50\nx-,z,1,10,20", "add up to 20, but it has 50"),
        (wide(HEADER[:-1], lambda p, m, a, b: f"{p},{m},1,{b}"), "the counts of the outcome 0, or"),
        (
            wide("prep,meas,n1,shots", lambda p, m, a, b: f"{p},{m},{b},"),
            "line 2 has no number of shots",
        ),
        (
            wide("prep,meas,n1,shots", lambda p, m, a, b: f"{p},{m},{b},{a or ''}"),
            "line 5 has no number of shots",
        ),
        ("prep,meas,00,01,11\nz+z+,xx,1,1,1\nz+z+,xy,1,1,2", "the counts of the outcome 10"),
        (twice("", "A", "B"), "column '' differs"),
        (wide("prep,meas,p1", lambda p, m, a, b: f"{p},{m},{b / 50}"), "the shots of every row"),
        (wide("prep,meas,p0,p1,shots", lambda p, m, a, b: f"{p},{m},0.5,0.6,50"), "add up to 1.1"),
        (wide("prep,meas,p1,shots", lambda p, m, a, b: f"{p},{m},1.02,50"), "not between 0 and 1"),
        (
            wide("prep,meas,count,shots", lambda p, m, a, b: f"{p},{m},{a},50"),
            "a named outcome. If one of 'count', ",
        ),
        (wide("prep,meas,0,dark", lambda p, m, a, b: f"{p},{m},{a},{b}"), "two hold one outcome"),
        (
            wide("prep,meas,0,1", lambda *row: "{},{},{},{}".format(*row)) + ",,300,300",
            "no prepare",
        ),
        (PLAIN.replace("count", "Anzahl"), "one of 'Anzahl' does"),
        (renamed(outcomes=("0", "-1")), "unknown outcome label '0'"),
        (
            twice("detuning", 0, 100),
            "column 'detuning' differs.*'0' in line 3 and '100' in line 27",
        ),
        (twice("wait", 0, 1), "column 'wait' has no known unit"),
        (twice("frequency", 411, 412), "column 'frequency' differs"),
        (PLAIN.replace("\n", ',"odd\n').replace('count,"odd', "count,note"), "line 2 has a quote"),
        ('{"z+,x": {"raw": {"0": 1}, "mitigated": {"0": 2}}}', "--dataset NAME"),
        ('{"prep": ["z+", "z-"], "meas": ["x"]}', "differ in length"),
        (shots("ion,prep,meas,bit", lambda p, m, o, k: f"{k % 2},{p},{m},{o}"), "'ion' differs"),
        ("input,state,meas,0,1\nz+,z+,x,1,1", "column prepare twice"),
        (HEADER + "+z+,xx,00,1", r"could be x\+z\+ or z\+x\+"),
        (HEADER + "z+z+,xx,0,1\nz+z+,xx,1,1\nz+z+,xx,2,1", "may count bright ions"),
        ('{"z+,x": {"0": 1, "1"', "not valid JSON"),
        ('{"z+,w": {"0": 1}}', r"unknown setting 'z\+,w'"),
        ('{"z+,x": {"0": 1, "1": "many"}}', "the count 'many' is not a number"),
        ('// counts\n{"z+,x": {"0": 1}}', "line 1: this is not valid JSON.*no comments"),
        ("+,x,1\n0,x,1\n", "none of its first 50 lines is the header"),
        (twice("ph", 0, 1), "column 'ph' differs"),
        *(
            (json.dumps([{**fields(k), "data": {"z+,x": [5, 5]}} for k in (1, 2)]), "differs")
            for fields in (lambda k: {"frequency": k}, lambda k: {"metadata": {"qubits": [k]}})
        ),
        (
            json.dumps([{"name": k, "data": {"name": "z+,x", "counts": [5, 5]}} for k in "ab"]),
            "differs",
        ),
        ('{"name": "run"}', "holds no counts"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[-20:],
)
def test_what_is_ambiguous_or_contradictory_is_refused(content, cause, write):
    with pytest.raises(InputError, match=cause):
        read_counts(write(content))


def test_rows_of_one_experiment_add_up(write):
    assert not read_counts(write(with_shots(50))).notices
    runs = read_counts(write(twice("run", 1, 2)))
    assert runs.shots.tolist() == [100] * 12
    assert "were added" in runs.notices[0]
    for thousand in ("1 000", "1'000", '"1,000"', '"1,000.0"', '"1.000,0"'):
        assert read_counts(write(f"{PLAIN}x-,z,0,{thousand}\n")).shots.max() == 1000
    again = '{"z+,x": {"0": 7}, ' + json.dumps({f"{p},{m}": [a, b] for p, m, a, b in WIDE})[1:]
    assert read_counts(write(again)).shots.sum() == 607


def test_an_echo_is_named_by_its_axis_and_needs_a_train(write):
    def table(echo, repeats="repeats"):
        rows = (
            f"z+,z,4,{cell},{bit},{count}" for cell, count in (("", 5), (echo, 7)) for bit in "01"
        )
        return write("\n".join([f"prepare,measure,{repeats},Echo,outcome,count", *rows]))

    for echo, axis in (("Y", (0, 1)), ("-120 deg", (0.5, 0.75**0.5))):
        counts = read_counts(table(echo))
        assert counts.shots.tolist() == [10, 14]
        assert counts.echoes == pytest.approx(np.array([(0, 0), axis]))
    assert read_counts(table("none")).echoes is None
    with pytest.raises(InputError, match="line 4: unknown echo '1'"):
        read_counts(table("1"))
    with pytest.raises(InputError, match="needs the repeats"):
        read_counts(table("x", repeats="run"))


def test_joints_are_named_by_their_parts_and_their_shift_in_degrees(write):
    def table(joint):
        rows = (f"z+,z,8,{cells},{bit},5" for cells in (",", joint) for bit in "01")
        return write("\n".join(["prepare,measure,repeats,Parts,shift,outcome,count", *rows]))

    assert read_counts(table("4,-90°")).joints.tolist() == [[1, 0], [4, 270]]
    for joint, message in (
        ("4,3.14", "unknown shift"),
        ("3,180deg", "equal parts"),
        (",180deg", "2 parts"),
    ):
        with pytest.raises(InputError, match=message):
            read_counts(table(joint))


def test_repeats_make_a_configuration_of_each_length(write):
    counts = read_counts(write(twice("repeats", 64, 1)))
    assert counts.kind == "gate_error"
    assert counts.repeats.tolist() == [1] * 12 + [64] * 12
    assert counts.counts.ravel().tolist() == 2 * COUNTS


def test_bell_states_of_two_pairs_name_the_pauli_error(write):
    rows = "psi1 psi1,bell,phi+ phi+,90\npsi1 psi1,bell,psi+ phi-,10"
    result = analyze(write(HEADER + rows))
    rates = {label: rate for label, rate in zip(result.labels, result.rates, strict=True) if rate}
    assert rates == pytest.approx({"II": 0.9, "XZ": 0.1})


def test_a_readout_table_takes_the_same_forms(write):
    readout = write("prepared,bright,shots\ndark,10,1000\nbright,990,1000")
    result = analyze(EXAMPLES / "h.csv", target="h", confusion=readout, bootstrap=0)
    assert result.corrected.fidelity > 0.9999
