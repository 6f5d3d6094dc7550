import json
import re
from pathlib import Path

import pytest

import analysis
from sim_backend.trap import Trap
from tests.real_artiq import ROOT
from tests.reference import listed
from tests.support import iontomo


def test_run_then_analyze():
    arguments = ("dcqd", "process=rx(pi/2); z", "shots=100", "--seed", 5, "--plot", "chi.png")
    run = iontomo("run", *arguments, "-o", "run.h5", "--json")
    assert run.returncode == 0, run.stderr
    result = json.loads(run.stdout)
    assert (result["simulated"], result["configurations"], result["shots"]) == (True, 4, 400)
    assert result["fidelity_interval"][0] < result["fidelity"] < 1
    assert 6 < result["timeline_seconds"] < 8
    assert result["run_seconds"] > 0
    assert sorted(path.name for path in Path().iterdir()) == ["chi.png", "run.h5"]

    again = json.loads(iontomo("analyze", "run.h5", "--json").stdout)
    assert again["chi_imag"] == result["chi_imag"]
    settings = analysis.load("run.h5").settings
    assert (settings["seed"], settings["backend"]) == (5, "sim")
    assert settings["calibration"]["ms_time"] == 120e-6
    assert settings["arguments"]["process"] == "rx(pi/2); z"


def test_a_seed_repeats_a_run_and_no_seed_does_not(command):
    def counts(name, *seed):
        assert command("run", "dcqd", "shots=20", "--bootstrap", "0", "-o", name, *seed)[0] == 0
        return analysis.load(name).counts.tolist()

    assert counts("a.h5", "--seed", "1") == counts("b.h5", "--seed", "1")
    assert counts("c.h5") != counts("d.h5")


def test_without_a_name_every_run_gets_a_file_of_its_own(command):
    for _ in range(2):
        status, output, _ = command("run", "sqpt", "shots=5", "--bootstrap", "0")
        assert status == 0
        assert "(simulated)" in output
    assert [path.suffix for path in Path("results").iterdir()] == [".h5", ".h5"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("dcdq", "no experiment 'dcdq'"),
        ("missing.py", "no experiment file"),
        ("dcqd process=hadamard", "Unknown process 'hadamard'"),
        ("dcqd shot=5", "Did you mean shots"),
        ("dcqd shots", "key=value"),
        ("dcqd shots=0", "at least 1"),
        ("dcqd shots=2.5", "whole number"),
        ("dcqd shots=many", "not a number"),
        ("dcqd shots=20000000", "at most 20000000"),
        ("dcqd readout=eye", "camera, pmt"),
        ("dcrt waits=0,soon", "List seconds"),
        ("gm process=ms(1,0)", "one-qubit process"),
        ("dcqd --trap broken.toml", "broken.toml"),
        ("dcqd --trap absent.toml", "absent.toml"),
        ("dcqd --set t2=-1", "t2"),
        ("dcqd --set rabi_scal=1", "rabi_scale"),
        ("dcqd --calibration pi_time=-1", "pi_time is -1"),
        ("dcqd --calibration pi_time=nan", "pi_time is nan"),
        ("dcqd --calibration pitime=1", "Did you mean pi_time"),
        ("dcqd --calibration pmt_thresholds=90,20", "must rise"),
        ("dcqd --calibration addressed_frequency=2e6", "dds_addressed"),
        ("dcqd --device-db no_pmt.py", "no device 'pmt'"),
        ("dcqd --device-db dangling.py", "'ttl99', which 'ttl_repump' points to"),
        ("dcqd --device-db doubled.py", "are one device"),
        ("dcqd -o taken.h5", "exists already"),
        ("dcqd -o nowhere/run.h5", "does not exist"),
        ("dcqd --plot chi.txt", ".png"),
        ("dcqd --bootstrap 3", "--bootstrap"),
    ],
)
def test_bad_input_gets_one_message_before_any_pulse(arguments, cause, command, monkeypatch):
    wiring = (ROOT / "device_db.py").read_text()
    Path("no_pmt.py").write_text(wiring.replace('pmt="ttl0_counter",', ""))
    Path("dangling.py").write_text(wiring.replace('ttl_repump="ttl7"', 'ttl_repump="ttl99"'))
    Path("doubled.py").write_text(wiring.replace('ttl_repump="ttl7"', 'ttl_repump="ttl6"'))
    Path("broken.toml").write_text("t1 = = 3")
    Path("taken.h5").write_text("precious")
    monkeypatch.setattr(Trap, "play", lambda *_: pytest.fail("a pulse was played"))

    status, output, errors = command("run", *arguments.split())
    assert (status, output) == (2, "")
    assert cause in errors
    assert len(errors.splitlines()) == 1
    assert Path("taken.h5").read_text() == "precious"
    assert not Path("results").exists()


def test_overwriting_on_request(command):
    Path("run.h5").write_text("old")
    arguments = ("run", "dcqd", "shots=5", "--bootstrap", "0", "-o", "run.h5", "--overwrite")
    assert command(*arguments)[0] == 0
    assert analysis.load("run.h5").tally()[:4].sum() == 20


@pytest.mark.parametrize(
    ("backend", "cause"), [("crate", "sim, virtual or hardware"), ("hardware", "ARTIQ|CORE_ADDR")]
)
def test_a_backend_that_cannot_be_had(backend, cause, command, monkeypatch):
    monkeypatch.setenv("IONTOMO_BACKEND", backend)
    status, _, errors = command("run", "dcqd")
    assert status == 2
    assert re.search(cause, errors)


def test_the_stand_in_never_hides_an_installed_artiq():
    Path("artiq").mkdir()
    Path("artiq/__init__.py").write_text("raise SystemExit('the installed one')")
    assert "the installed one" in iontomo("run", "dcqd").stderr


def test_paper(command):
    status, output, _ = command("paper", "-o", "paper", "--seed", "0", "--json")
    assert status == 0
    summary = json.loads(output)
    assert set(summary) == listed("`iontomo paper`")
    assert [len(summary[key]) for key in ("table_ii", "gm", "relaxation")] == [10, 4, 4]
    assert [row["shots"] for row in summary["table_ii"]] == [1000] * 5 + [1008] * 4 + [3000]
    for row in summary["relaxation"]:
        truth = {"t1": 1.16, "t2": 0.0194}[row["quantity"]]
        assert abs(row["simulated"] - truth) < 4 * row["simulated_error"]

    page = Path("paper/index.html").read_text()
    assert page.count('src="data:image/png') == 3
    assert "97.5 ± 0.6" in page
    assert "collective" in page
    links = re.findall(r'href="(?:\./)?([^"]+)"', page)
    assert sorted(links) == sorted(path.name for path in Path("paper").glob("*.h5"))
    first = summary["table_ii"][0]
    assert analysis.analyze(Path("paper", first["file"]), bootstrap=0).fidelity == pytest.approx(
        first["simulated"]
    )
    assert command("paper", "-o", "paper")[0] == 2
