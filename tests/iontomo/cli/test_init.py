"""`iontomo init`, and iontomo as a wheel outside the checkout. Nothing here needs a network."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import analysis
from analysis.errors import InputError
from iontomo.cli.init import init
from tests.lab.master import running_master
from tests.real_artiq import ROOT, environment, needs_artiq


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*.py")}


def shipped():
    experiments = {
        "repository" / name: text for name, text in contents(ROOT / "repository").items()
    }
    return {Path("device_db.py"): (ROOT / "device_db.py").read_bytes(), **experiments}


def test_init_writes_what_is_missing_and_may_be_repeated(capsys):
    init(Path("my lab/ions"))
    Path("my lab/ions/repository/gm.py").unlink()
    capsys.readouterr()
    init(Path("my lab/ions"))
    assert capsys.readouterr().out.count("Wrote") == 1
    assert contents("my lab/ions") == shipped()


def test_init_replaces_an_edited_file_only_when_told_to_and_then_says_so(capsys):
    Path("device_db.py").write_bytes(b"# caf\xe9")
    with pytest.raises(InputError, match=r"device_db\.py.*--overwrite"):
        init(Path())
    assert contents(".") == {Path("device_db.py"): b"# caf\xe9"}
    init(Path(), overwrite=True)
    assert "Replaced device_db.py" in capsys.readouterr().out
    assert contents(".") == shipped()


@pytest.mark.parametrize("obstacle", ["lab", "lab/repository"])
def test_init_refuses_a_file_where_a_folder_must_be(obstacle):
    Path(obstacle).parent.mkdir(exist_ok=True)
    Path(obstacle).write_text("notes")
    with pytest.raises(InputError, match="Cannot make a lab folder"):
        init(Path("lab"), overwrite=True)
    assert Path(obstacle).read_text() == "notes"
    assert contents(".") == {}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder into which a wheel of this checkout is installed, without its dependencies."""
    site = tmp_path_factory.mktemp("site")
    options = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    command = [sys.executable, "-m", "pip", "install", *options, "--target", site, ROOT]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return site


def installed(site, *arguments):
    """Runs the wheel's script where the checkout, if it is installed too, cannot be found."""
    hidden = f"import sys; sys.path[:] = [p for p in sys.path if p != {str(ROOT)!r}]"
    script = f"import runpy; runpy.run_path({str(site / 'bin' / 'iontomo')!r}, run_name='__main__')"
    done = subprocess.run(
        [sys.executable, "-c", f"{hidden}; {script}", *arguments],
        env=environment(PYTHONPATH=str(site)),
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_wheel_runs_analyses_and_makes_a_lab(site):
    run = installed(
        site, "run", "gm", "process=x", "shots=500", "-o", "x.h5", "--seed", "1", "--json"
    )
    again = installed(site, "analyze", "x.h5", "--report", "x.html", "--bootstrap", "0", "--json")
    assert json.loads(run)["fidelity"] == pytest.approx(json.loads(again)["fidelity"], abs=1e-4)
    assert json.loads(run)["fidelity"] > 0.7
    assert "Process fidelity" in Path("x.html").read_text()
    installed(site, "init", "lab")
    assert contents("lab") == shipped()


@needs_artiq
def test_a_master_serves_the_folder_that_the_wheel_made(site, tmp_path):
    installed(site, "init", "lab")
    assert contents("lab") == shipped()
    with running_master(tmp_path / "lab", PYTHONPATH=str(site)) as master:
        assert len(master.snapshot("explist")) == len(shipped()) - 1
        path = master.finish(master.submit("dcqd", process="x", seed=1))
        assert master.complaints() == []
    assert analysis.analyze(path, target="x", bootstrap=0).fidelity > 0.9
