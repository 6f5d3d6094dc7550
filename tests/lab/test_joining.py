"""iontomo joins a lab that has its own device DB, `analysis` package and experiment."""

import json
import shutil
from pathlib import Path

import h5py
import pytest

import analysis
from sim_backend.virtual import running_core
from tests.lab.master import running_master
from tests.real_artiq import ROOT, artiq_python, needs_artiq

pytestmark = needs_artiq

#: It has the name of one of ours. Only ARTIQ's own drivers on a core device can run it.
RAMSEY = '''
from artiq.experiment import *
from analysis.calibration import WHOSE

class Ramsey(EnvExperiment):
    """Our Ramsey"""

    def build(self):
        self.setattr_device("core")
        self.setattr_device("ttl4")

    @kernel
    def pulse(self) -> TInt64:
        self.core.reset()
        self.ttl4.pulse(1 * us)
        return self.core.get_rtio_counter_mu()

    def run(self):
        self.set_dataset("counter", self.pulse())
        self.set_dataset("facts", f"{WHOSE} {type(self.core).__module__}")
'''
SQPT = {"process": "x", "shots": 100, "seed": 1}


def iontomo(folder, *arguments, status=0):
    done = artiq_python("-P", "-m", "iontomo", *arguments, cwd=folder, timeout=900)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout


def make_lab(folder, bench):
    shutil.copy(ROOT / "examples" / f"bench_{bench}" / "device_db.py", folder)
    for name in ("repository", "analysis"):
        (folder / name).mkdir()
    (folder / "analysis/__init__.py").touch()
    (folder / "analysis/calibration.py").write_text("WHOSE = 'theirs'")
    (folder / "repository/ramsey.py").write_text(RAMSEY)
    iontomo(folder, "init", ".")
    shutil.copy(ROOT / "examples" / f"bench_{bench}" / "apparatus.toml", folder)


def test_one_master_runs_theirs_on_the_core_and_ours_simulated_and_on_that_core(tmp_path):
    make_lab(tmp_path, "c")
    table = tmp_path / "device_db.py"
    Path("trap.toml").write_text("t1 = 2")
    with running_core(table, "ideal") as address:
        table.write_text(table.read_text().replace("127.0.0.1", address))
        with running_master(tmp_path, IONTOMO_TRAP="trap.toml") as master:
            explorer = master.snapshot("explist")
            assert master.complaints() == []
            assert len(explorer) == len(list((ROOT / "repository").glob("*.py"))) + 1
            arguments = explorer["iontomo/SQPT: χ by standard tomography"]["arginfo"]
            defaults = [arguments[name][0]["default"] for name in ("backend", "readout")]
            assert defaults == ["sim", "pmt"]

            theirs = [master.finish(master.submit("ramsey"))]
            simulated = master.finish(master.submit("iontomo/sqpt", **SQPT))
            compiled = master.finish(master.submit("iontomo/sqpt", **SQPT, backend="virtual"))
            theirs.append(master.finish(master.submit("ramsey")))
            assert [entry for entry in master.complaints() if "ERROR" in entry] == []

            # The crate of this lab is a virtual core, whose counts must not pass for real.
            master.wait(rid := master.submit("iontomo/sqpt", backend="hardware"))
            assert "is a virtual core" in master.complaints(rid)[0]
            master.wait(rid := master.submit("iontomo/dcqd", backend="hardware"))
            assert "it lacks" in master.complaints(rid)[0]

            master.call("dataset_db", "set", "iontomo.simulated.calibration.pi_tme", 1e-6, True)
            master.call("dataset_db", "save")
            master.wait(rid := master.submit("iontomo/sqpt", shots=5))
            assert "Did you mean pi_time?" in " ".join(master.complaints(rid))
            master.call("dataset_db", "delete", "iontomo.simulated.calibration.pi_tme")

            runs = {"methods": "sqpt shots=2", "processes": "x", "calibrate": False}
            rid = master.submit("iontomo/campaign", **runs, backend="virtual")
            with h5py.File(master.finish(rid)) as file:
                (queued,) = json.loads(file["datasets/iontomo.campaign"][()])
            assert analysis.load(master.finish(queued["rid"])).settings["backend"] == "virtual"

    for path in theirs:
        with h5py.File(path) as file:
            assert file["datasets/facts"][()] == b"theirs artiq.coredevice.core"
            assert file["datasets/counter"][()] > 0
    for path, backend in ((simulated, "sim"), (compiled, "virtual")):
        record = analysis.load(path)
        assert (record.simulated, record.settings["backend"]) == (True, backend)
        assert (record.settings["profile"]["t1"] == 2) == (backend == "sim")
        with h5py.File(path) as file:
            assert file["datasets/iontomo.result.fidelity"][()] > 0.95


@pytest.mark.parametrize(
    ("bench", "skipped"),
    [("a", {"gm"}), *((bench, {"campaign", "dcqd", "dcrt", "gm"}) for bench in "bc")],
)
def test_check_passes_on_each_bench_and_goes_on_after_a_broken_file(bench, skipped, tmp_path):
    make_lab(tmp_path, bench)
    Path("repository/broken.py").write_text("import our_own_driver")
    first, *lines = iontomo(tmp_path, "check").splitlines()
    assert first.startswith("Skipped: repository/broken.py") and "our_own_driver" in first
    rows = [(words[0], words[1].split(".")[0], words[2]) for words in map(str.split, lines)]
    assert len(rows) == 3 * (len(list((ROOT / "repository").glob("*.py"))) + 1)
    assert {name for _, name, verdict in rows if verdict != "ok"} == skipped
    assert all("it lacks" in line for line in lines if "skipped" in line)
    assert {target for target, *_ in rows} == {"rv32g", "rv32ima", "cortexa9"}
