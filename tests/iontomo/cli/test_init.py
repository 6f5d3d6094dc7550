"""`iontomo init`, and iontomo as a wheel outside the checkout. Nothing here needs a network."""

import json
import re
import shutil
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import analysis
from analysis.errors import InputError
from iontomo.cli.init import init
from iontomo.standalone.lab import find_experiment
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


def test_init_renews_an_edited_experiment_only_when_told_to_and_never_the_device_db(capsys):
    init(Path())
    for name in ("device_db.py", "repository/gm.py"):
        with Path(name).open("a") as file:
            file.write("# mine\n")
    before = contents(".")
    init(Path())
    assert "were kept: repository/gm.py" in capsys.readouterr().err
    assert contents(".") == before
    init(Path(), overwrite=True)
    assert "Replaced repository/gm.py" in capsys.readouterr().out
    assert contents(".") == shipped() | {Path("device_db.py"): before[Path("device_db.py")]}
    assert not Path("apparatus.toml").exists()  # it would undo the standard bench


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("own", ["ramsey.py", "load.py"])
def test_init_joins_a_lab_and_changes_none_of_its_files(own, overwrite, monkeypatch):
    monkeypatch.setattr(socket, "socket", lambda *_: pytest.fail("something was contacted"))
    shutil.copy(ROOT / "examples/bench_c/device_db.py", ".")
    Path("repository").mkdir()
    Path("repository", own).write_bytes(b"# caf\xe9")
    before = everything()
    init(Path(), overwrite)
    after = everything()
    assert before.items() <= after.items()
    ours = {"repository/iontomo" / name for name in contents(ROOT / "repository")}
    assert after.keys() - before.keys() == {Path("apparatus.toml"), *ours}
    assert find_experiment("ramsey") == Path("repository/iontomo/ramsey.py")

    text = Path("apparatus.toml").read_text("utf-8")
    assert tomllib.loads(text) == {"dds": {}, "light": {}, "global": {}}
    assert re.search(r"# probe_397 = .*___ }  # AD9910, urukul2_ch0, not synchronised", text)
    assert "ttl0_counter" in text
    assert "ttl_urukul0_sw0" not in text
    Path("apparatus.toml").write_text("# filled in")
    after = everything()
    init(Path(), overwrite)
    assert everything() == after


def test_the_manuals_bench_reaches_a_first_sqpt(command):
    aliases = {"pmt": "ttl2", "dp_729": "urukul0_ch2", "trap": "urukul1_ch0"}
    aliases |= {"doppler_397": "ttl4", "detect_397": "ttl5", "shutter_854": "ttl6"}
    table = (ROOT / "examples/bench_b/device_db.py").read_text()
    Path("device_db.py").write_text(f"{table}device_db.update({aliases})")
    assert command("init", ".")[0] == 0
    assert "apparatus.toml: light.cool is missing" in command("run", "sqpt")[2]
    (text,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/lab.md").read_text("utf-8"), re.DOTALL)
    Path("apparatus.toml").write_text(text)
    output = command("run", "sqpt", "process=x", "--seed", "1", "--bootstrap", "0", "--json")[1]
    assert json.loads(output)["fidelity"] > 0.98


def test_init_joins_a_lab_whose_device_db_cannot_be_read_here(capsys):
    Path("device_db.py").write_text("import our_own_driver")
    init(Path())
    assert "our_own_driver" in capsys.readouterr().err
    assert "counter" in Path("apparatus.toml").read_text("utf-8")
    assert Path("device_db.py").read_text() == "import our_own_driver"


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
