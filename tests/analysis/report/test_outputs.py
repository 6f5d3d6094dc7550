import csv
import io
import json
from html.parser import HTMLParser

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from analysis import InputError, analyze
from analysis.channels.language import process_chi
from analysis.output import csv_text
from iontomo.cli.analyze import analyze as command
from tests.analysis.support import dcqd_design, depolarized, make_record, save, standard_design
from tests.real_artiq import ROOT
from tests.support import iontomo

TEXT = "=1+1 <script>alert(1)</script> [/bold] $\\nonsense$ {{ 7*7 }} \x1b[31m"


@pytest.fixture(scope="module")
def record():
    target = process_chi("rx(pi/2)")
    return make_record(
        dcqd_design(),
        depolarized(target, 0.03),
        250,
        np.random.default_rng(0),
        TEXT,
        target=target,
        labels=(TEXT, "$\\b$", "c", "d"),
        confusion=0.99 * np.eye(4) + 0.0025,
        settings={"notices": [TEXT], "arguments": {TEXT: TEXT}},
    )


@pytest.fixture(scope="module")
def result(record):
    return analyze(record, bootstrap=20)


@pytest.fixture
def invoke(record, tmp_path):
    app = typer.Typer()
    app.command()(command)
    path = save(record, tmp_path / "run.h5")
    return lambda *words: CliRunner().invoke(app, [str(w) for w in (path, *words)])


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_keeps_text_as_text(result, tmp_path):
    result.report(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not page.tags & {"script", "link"}
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * 4
    for text in (TEXT, "Simulated data", f"{result.fidelity:.4f}", "corrected", "Run settings"):
        assert text in page.text
    with pytest.raises(InputError, match="exists already"):
        result.report(tmp_path / "report.html")


def test_a_notebook_shows_the_headline_as_text(result):
    assert f"{result.corrected.fidelity:.4f}" in str(result)
    assert "\x1b" not in str(result)
    assert "&lt;script&gt;" in result._repr_html_()
    assert "<script>" not in result._repr_html_()


def test_figures_are_marked_as_simulated(result):
    assert "simulated data" in [text.get_text() for text in result.figure().texts]


def test_exports_hold_the_numbers_and_no_formula(result):
    document = json.loads(result.to_json({"run_seconds": np.float64("nan")}))
    assert np.array_equal(np.array(document["chi_real"]), result.chi.real)
    assert np.array_equal(np.array(document["chi_imag"]), result.chi.imag)
    assert (document["simulated"], document["run_seconds"]) == (True, None)
    assert document["target"] == TEXT
    cells = dict(csv.reader(io.StringIO(result.to_csv())))
    assert float(cells["chi_imag.1.0"]) == result.chi[1, 0].imag < 0
    assert cells["target"].startswith("'=1+1")


def test_text_is_no_formula_after_a_semicolon_either():
    assert csv_text([["x; =1+1", "@a", "rx(-1)", -1]]) == "x;' =1+1,'@a,rx(-1),-1\r\n"


def test_two_qubits_get_tables_and_a_picture():
    rng, chi = np.random.default_rng(0), process_chi("ms(pi/2, 0)")
    result = analyze(make_record(standard_design(2), chi, 100, rng, "ms(pi/2, 0)"), bootstrap=0)
    assert {row[0] for row in result.tables()[0].rows[:3]} == {"II, II", "II, XX", "XX, XX"}
    assert np.array_equal(result.figure().axes[1].images[0].get_array(), result.chi.imag)


def test_the_command_prints_one_object_and_notices_apart(invoke):
    outcome = invoke("--json", "--bootstrap", 20, "--target", "rx(pi/2)", "--thresholds", "19, 21")
    document = json.loads(outcome.stdout)
    assert (
        document["fidelity_interval"][0] < document["fidelity"] < document["fidelity_interval"][1]
    )
    assert (document["configurations"], document["shots"]) == (4, 1000)
    assert "other thresholds" in outcome.stderr


def test_the_terminal_shows_text_as_text(invoke):
    outcome = invoke("--bootstrap", 0, "--confusion", "1,0,0,0; 0,1,0,0; 0,0,1,0; 0,0,0,1")
    assert "[/bold]" in outcome.stdout
    assert "(simulated)" in outcome.stdout
    assert "\x1b[31m" not in outcome.stdout + outcome.stderr


def test_a_terminal_without_greek_letters_still_gets_the_numbers():
    path = ROOT / "tests" / "formats" / "v1" / "dcqd.h5"
    done = iontomo("analyze", path, "--bootstrap", 0, PYTHONIOENCODING="ascii")
    assert f"{analyze(path, bootstrap=0).fidelity:.4f}" in done.stdout, done.stderr


def test_the_command_overwrites_only_when_told_and_never_its_input(invoke, tmp_path):
    path = tmp_path / "values.csv"
    path.write_text("precious")
    assert "exists already" in str(invoke("--csv", path).exception)
    assert "named twice" in str(invoke("--csv", tmp_path / "run.h5", "--overwrite").exception)
    assert "does not exist" in str(invoke("--report", tmp_path / "absent/r.html").exception)
    assert path.read_text() == "precious"
    assert invoke("--csv", path, "--overwrite", "--bootstrap", 0).exit_code == 0
    assert path.read_text("utf-8").startswith("quantity,value")
