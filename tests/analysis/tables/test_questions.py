"""What a file leaves open is asked, and the options that the question names settle it."""

import json
import re
import shlex

import numpy as np
import pytest

from analysis import InputError, analyze
from analysis.channels.language import process_chi
from analysis.data.schemes import SQPT
from analysis.tables.reader import read_confusion, read_counts
from analysis.tables.reading import Reading
from iontomo import protocols
from iontomo.cli.analyze import analyze as command
from iontomo.export.folder import export
from tests.analysis.tables.test_forms import COUNTS, EXAMPLES, renamed, shots, twice, wide
from tests.analysis.tables.test_reader import HEADER, PLAIN


def answered(path, *answers):
    """The counts, after each answer was found word for word in the question before it."""
    given = {"columns": {}, "labels": {}}
    for answer in answers:
        with pytest.raises(InputError) as question:
            read_counts(path, Reading(**given))
        flag, value = shlex.split(answer)
        general = re.sub(r"=(wait|phase)_\w+", r"=\1_UNIT", answer)
        forms = answer, general, f"{flag} NAME={value.partition('=')[2]}", f"{flag} NAME"
        forms += (answer.rpartition("=")[0] + "=MEANING",)
        assert any(form in str(question.value) for form in forms), question.value
        if flag in ("--column", "--label"):
            given[f"{flag[2:]}s"].update([value.split("=")])
        else:
            given[flag[2:]] = value
    return read_counts(path, Reading(**given))


def flipped(header):
    return wide(header, lambda p, m, a, b: f"{p},{m},{b},{a}")


@pytest.mark.parametrize(
    ("content", "answers"),
    [
        (flipped("prep,meas,dark,bright"), ["--label dark=1"]),
        (flipped("prep,meas,0,1"), ["--label 0=1"]),
        (flipped("prep,meas,+1,-1"), ["--label +1=1"]),
        (renamed(outcomes="SD"), ["--label s=0"]),
        (renamed(states="eg"), ["--label e=0"]),
        # Exchanging both states and outcomes gives another physical process.
        (renamed(states=("dark", "bright"), outcomes=("dark", "bright")), ["--label dark=0"]),
        (renamed(states="ge", outcomes=("dark", "bright")), ["--label g=0"]),
        (renamed(states=("H", "V", "D", "L")), ["--label L=y+"]),
        (flipped("vor,nach,1,0"), ["--column vor=prepare", "--column nach=measure"]),
        (PLAIN.replace("count", "Anzahl"), ["--column Anzahl=count"]),
        (PLAIN.replace("count", "shots"), ["--column shots=count"]),
        (
            PLAIN.replace("prepare,measure", "before,after"),
            ["--column before=prepare", "--column after=measure"],
        ),
        (
            wide("prep,meas,p0,total", lambda p, m, a, b: f"{p},{m},{2 * a},50"),
            ["--column p0=percent0"],
        ),
        (
            wide("prep,meas,0,1,shots", lambda p, m, a, b: f"{p},{m},{a},{b},60"),
            ["--column shots=ignore"],
        ),
        (
            shots("prep,meas,bit,photon count", lambda p, m, o, k: f"{p},{m},{o},{40 * o + k}"),
            ["--column 'photon count=ignore'"],
        ),
        (
            shots("time,prep,meas,bit", lambda p, m, o, k: f"10:{k:02},{p},{m},{o}"),
            ["--column time=ignore"],
        ),
        (twice("ion", 1, 2), ["--column ion=dataset", "--dataset 2"]),
        (
            wide("gate,prep,meas,0,1", lambda p, m, a, b: f"{p + m},{p},{m},{a},{b}"),
            ["--column gate=ignore"],
        ),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_the_answer_gives_the_counts(content, answers, write):
    assert answered(write(content), *answers).counts.ravel().tolist() == COUNTS


def test_lengths_under_an_unknown_name_are_not_summed(write):
    counts = answered(write(twice("repeat", 1, 5)), "--column repeat=repeats")
    assert counts.repeats.tolist() == [1] * 12 + [5] * 12


@pytest.mark.parametrize("column", ["", "shot", "timestamp", "comment"])
def test_what_only_numbers_the_shots_needs_no_answer(column, write):
    table = shots(f"{column},prep,meas,bit", lambda p, m, o, k: f"{p}{m}{o}{k},{p},{m},{o}")
    assert read_counts(write(table)).counts.ravel().tolist() == COUNTS


def test_a_process_that_forgets_its_input_cannot_show_which_outcome_is_bright(write):
    rows = wide("prep,meas,bright,shots", lambda p, m, a, b: f"{p},{m},{0 if m == 'z' else 25},50")
    assert answered(write(rows), "--label bright=0").counts[2].tolist() == [0, 50]


def test_good_gates_show_which_outcome_is_bright_even_with_few_shots(write):
    rng = np.random.default_rng(0)
    settings = [(p, m) for p in ("z+", "z-", "x+", "y+") for m in "xyz"]
    for angles in rng.uniform(0, 6, (5, 3)):
        chi = process_chi("rz({}); rx({}); rz({})".format(*angles))
        ones = rng.binomial(100, 0.01 + 0.98 * SQPT.design(settings).probabilities(chi)[:, 1])
        rows = "".join(f"{p},{m},{n},100\n" for (p, m), n in zip(settings, ones, strict=True))
        assert (read_counts(write(f"prep,meas,bright,shots\n{rows}")).counts[:, 1] == ones).all()
        swapped = answered(write(f"prep,meas,dark,shots\n{rows}"), "--label dark=1")
        assert (swapped.counts[:, 1] == ones).all()


def test_a_readout_table_is_asked_unless_the_counts_have_shown_its_labels(write, tmp_path):
    path = tmp_path / "readout.csv"
    path.write_text("prepared,bright,shots\ndark,10,1000\nbright,950,1000\n")
    with pytest.raises(InputError, match="--label dark=0 or --label dark=1"):
        read_confusion(path, ("0", "1"), Reading())
    matrix, _ = read_confusion(path, ("0", "1"), Reading(labels={"dark": 1}))
    assert matrix[0] == pytest.approx([0.95, 0.01])
    reading = Reading()
    read_counts(write(renamed(outcomes=("dark", "bright"))), reading)
    assert read_confusion(path, ("0", "1"), reading)[0][0] == pytest.approx([0.99, 0.05])


@pytest.mark.parametrize("lost", ["z+,y,1,25\n", "y+,z,1,25\n"])
def test_a_lost_row_is_not_taken_for_zero_counts(lost, write):
    with pytest.raises(InputError, match=r"has 25 shots.*no count of 1.*even if it is 0"):
        read_counts(write(PLAIN.replace(lost, "")))
    assert read_counts(write(PLAIN.replace(lost, lost.replace("25", "0")))).shots.min() == 25
    assert read_counts(write(PLAIN[:-2] + "\n")).shots.min() == 27


WAITS = np.arange(20)


def scan(header, shares):
    return (
        header + "\n" + "".join(f"{t},{p:.3f},1000\n" for t, p in zip(WAITS, shares, strict=True))
    )


@pytest.mark.parametrize(
    "shares",
    [
        0.5 + 0.5 * np.exp(-WAITS / 4),  # on resonance
        0.5 + 0.5 * np.cos(WAITS / 6),  # half a fringe
        0.5 + 0.5 * np.cos(WAITS / 8 + 0.7) * np.exp(-WAITS / 60),
        np.exp(-WAITS / 40),  # a decay that stops early
    ],
)
def test_a_fall_that_a_ramsey_scan_could_make_is_asked(shares, write):
    assert answered(write(scan("wait_us,p1,shots", shares)), "--scan ramsey").kind == "ramsey"


def test_machine_units_and_units_that_change_from_row_to_row(write):
    counts = answered(
        write(scan("wait_mu,p1,shots", np.exp(-WAITS / 5))), "--column wait_mu=wait_8ns"
    )
    assert (counts.kind, counts.waits) == ("decay", pytest.approx(8e-9 * WAITS))
    table = write("delay,unit,n1,shots\n500,us,9,10\n2,ms,5,10\n")
    assert read_counts(table, Reading(scan="decay")).waits == pytest.approx([5e-4, 2e-3])


def test_the_bases_x_and_y_make_a_ramsey_scan(write):
    rows = "wait_us,prep,meas,n1,shots\n1,x+,x,1,10\n1,x+,y,5,10\n"
    both = read_counts(write(rows))
    assert np.allclose(both.design.effects, SQPT.design([("x+", "x"), ("x+", "y")]).effects)
    assert read_counts(write(rows.replace("1,x+,y", "2,x+,x"))).kind == both.kind == "ramsey"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_short_table_keeps_its_micro_sign(encoding, write):
    for table in ("t/µs;n1;N\n0;1;2\n5;1;2\n", "wait,dark,shots\n0 µs,2,2\n5 µs,1,2"):
        counts = read_counts(write(table.encode(encoding)), Reading(scan="decay"))
        assert counts.waits == pytest.approx([0, 5e-6])


def test_greek_labels_are_not_taken_for_another_code_page(write):
    assert read_counts(write(HEADER + "ψ1,bell,Φ+,9\nψ1,bell,Ψ−,1\n")).counts.tolist() == [
        [9, 0, 1, 0]
    ]


@pytest.mark.parametrize("process", ["h", "-Y90"])
def test_a_table_beside_an_export_takes_its_target(process, write, tmp_path):
    export(protocols.sqpt(process), 50, tmp_path)
    assert np.allclose(process_chi(read_counts(write(PLAIN)).target), process_chi(process))
    assert read_counts(write(PLAIN + "y-,x,0,25\ny-,x,1,25\n")).target is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": {"cuont": "ignore"}}, "No table has the column 'cuont'"),
        ({"labels": {"bright": 0}}, "No table has the label 'bright'"),
        ({"columns": {"count": "tally"}}, "cannot mean 'tally'. It can mean prepare"),
        ({"labels": {"0": "up"}}, "cannot mean 'up'"),
        ({"labels": {"0": 1, "1": 1}}, "both 0 and 1"),
        ({"columns": ["count=n"]}, "dictionaries"),
    ],
)
def test_an_answer_that_says_nothing_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        analyze(EXAMPLES / "h.csv", **options)


def test_the_command_takes_the_answers(write, capsys):
    path, answers = write(flipped("before,meas,dark,bright")), {"column": ["before=prepare"]}
    command(path, "ry(pi/2)", label=["dark=1"], bootstrap=0, as_json=True, **answers)
    assert json.loads(capsys.readouterr().out)["fidelity"] > 0.999
    with pytest.raises(InputError, match="NAME=MEANING"):
        command(path, label=["dark"])


def test_a_target_that_is_no_process_is_not_dropped(write):
    path = write(wide("target,prep,meas,0,1", lambda p, m, a, b: f"ion 1,{p},{m},{a},{b}"))
    with pytest.raises(InputError, match="the target 'ion 1'; give --target"):
        analyze(path)
    assert analyze(path, target="ry(pi/2)", bootstrap=0).fidelity > 0.999


def test_the_answers_hold_for_the_reference_and_the_readout_table(write, tmp_path):
    readout, reference = tmp_path / "readout.csv", tmp_path / "identity.csv"
    readout.write_text("ion,prepared,read,Anzahl\n1,0,1,9\n1,1,0,9\n2,0,0,9\n2,1,1,9\n")
    ones = {"z+z": 0, "z-z": 50, "x+x": 0, "y+y": 0}
    rows = wide("before,meas,n1,N", lambda p, m, *_: f"{p},{m},{ones.get(p + m, 25)},50")
    reference.write_text(rows)
    path = write(twice("ion", 1, 2).replace("prepare", "before").replace("count", "Anzahl"))
    options = {"columns": {"ion": "dataset", "before": "prepare", "Anzahl": "count"}}
    for correction in ({"confusion": readout}, {"reference": reference}):
        result = analyze(path, target="ry(pi/2)", dataset="2", bootstrap=0, **options, **correction)
        assert result.corrected.fidelity > 0.999
