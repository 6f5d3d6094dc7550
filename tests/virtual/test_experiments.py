"""Our experiments, compiled by ARTIQ and run by its own front ends on the virtual core."""

import json
import socket
import subprocess
import time

import h5py
import numpy as np
import pytest

from sim_backend.virtual import Costs, running_core
from sim_backend.virtual.trace import Trace
from tests.real_artiq import ARTIQ_PYTHON, ROOT, artiq_python, environment, needs_artiq
from tests.virtual import light

pytestmark = needs_artiq

DEVICE_DB = ROOT / "device_db.py"
SMALL = {
    "dcqd": ["shots=3", "process='amplitude_damping(0.6); u(1, 2)'"],
    "gm": ["shots=8", "process='phase_damping(0.6)'"],
    "sqpt": ["shots=2", "process='ry(pi/2)'", "readout='pmt'", "mains_trigger=True"],
    "dcrt": ["shots=2", "waits='0, 0.002, 0.02, 3'", "readout='pmt'"],
    "ramsey": ["shots=2", "points=4"],
    "decay": ["shots=2", "points=4"],
    "scan": ["shots=1", "points=4"],
    "calibrate": ["shots=20"],
}
CASES = [*SMALL.items(), ("dcqd", ["shots=2", "process='ms(pi/2, 0)'"])]


def virtual(address):
    return {"IONTOMO_BACKEND": "virtual", "IONTOMO_CORE_ADDR": address}


def iontomo(folder, *arguments, status=0, **variables):
    run = artiq_python("-m", "iontomo", *arguments, cwd=folder, timeout=900, **variables)
    assert run.returncode == status, run.stderr
    return run


def test_no_experiment_is_left_out():
    assert {path.stem for path in (ROOT / "repository").glob("[!_]*.py")} == set(SMALL)


@pytest.mark.parametrize(("name", "arguments"), CASES, ids=[*SMALL, "two-qubit dcqd"])
def test_the_light_is_that_of_the_sim_backend_even_at_doubled_costs(tmp_path, name, arguments):
    command = ["--device-db", DEVICE_DB, ROOT / "repository" / f"{name}.py", *arguments, "seed=3"]
    folders = [tmp_path / backend for backend in ("sim", "virtual")]
    for folder in folders:
        folder.mkdir()
    run = artiq_python(light.__file__, "light.json", *command, "-o", "f.h5", cwd=folders[0])
    assert run.returncode == 0, run.stderr
    doubled, path = Costs.parse(scale=2), folders[1] / "trace.json"
    with running_core(DEVICE_DB, costs=doubled, trace=path) as address:
        front_end = ["-m", "artiq.frontend.artiq_run", *command, "-o", "f.h5"]
        run = artiq_python(*front_end, cwd=folders[1], timeout=900, **virtual(address))
    assert run.returncode == 0 and (folders[1] / "f.h5").exists(), run.stderr

    trace = Trace.read(path)
    assert trace.errors == [] and trace.complete
    expected, found = light.shots(light.read(folders[0] / "light.json")), light.shots(trace.light)
    assert len(found) == len(expected) == len(trace.playbacks) > 0
    for ours, theirs in zip(found, expected, strict=True):
        assert [(e.line, e.on, e.words) for e in ours] == [(e.line, e.on, e.words) for e in theirs]
        for a, b in zip(ours, theirs, strict=True):
            assert abs(a.time_mu - b.time_mu) <= 8
            assert abs((a.phase - b.phase + 2**15) % 2**16 - 2**15) <= 2


def test_a_master_runs_every_experiment(tmp_path):
    with running_core(DEVICE_DB) as address, (tmp_path / "log").open("w") as log:
        command = [ARTIQ_PYTHON, "-m", "artiq.frontend.artiq_master", "--device-db", DEVICE_DB]
        command += ["-r", ROOT / "repository", "--no-localhost-bind", "--bind", address]
        variables = environment(**virtual(address))
        master = subprocess.Popen(command, cwd=tmp_path, env=variables, stdout=log, stderr=log)
        try:
            wait_for(lambda: listens(address, 3251), master)
            for name, arguments in SMALL.items():
                submit = ["-s", address, "submit", ROOT / "repository" / f"{name}.py", *arguments]
                run = artiq_python("-m", "artiq.frontend.artiq_client", *submit, cwd=tmp_path)
                assert run.returncode == 0, run.stderr
            wait_for(lambda: len(finished(tmp_path)) == len(SMALL), master, tmp_path / "log")
        finally:
            master.terminate()
            master.wait(60)
    for datasets in finished(tmp_path):
        assert any(key.endswith("counts") for key in datasets)


def listens(address, port):
    with socket.socket() as probe:
        return probe.connect_ex((address, port)) == 0


def finished(folder):
    found = []
    for path in folder.glob("results/*/*/*.h5"):
        try:
            with h5py.File(path, locking=False) as file:
                found += [list(file["datasets"])] if "expid" in file else []
        except (OSError, KeyError):  # it is being written
            continue
    return found


def wait_for(condition, process, log=None):
    deadline = time.monotonic() + 900
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        assert log is None or "ERROR" not in log.read_text(), log.read_text()
        time.sleep(0.5)


def both_backends(folder, *arguments):
    """With different seeds, so that the two are independent."""
    return [
        json.loads(
            iontomo(
                folder, "run", *arguments, "--json", "--seed", seed, IONTOMO_BACKEND=name
            ).stdout
        )
        for seed, name in enumerate(("sim", "virtual"))
    ]


def test_chi_agrees_with_the_sim_backend(tmp_path):
    results = both_backends(tmp_path, "dcqd", "process=u(1, 2)", "shots=1000", "--bootstrap", 0)
    sim, ours = (np.array(r["chi_real"]) + 1j * np.array(r["chi_imag"]) for r in results)
    # The design cost of 27 bounds the mean square distance of one estimate from the truth.
    assert np.linalg.norm(sim - ours) ** 2 < 2 * 27 / 4000
    assert all(result["simulated"] and result["fidelity"] > 0.9 for result in results)


def test_t1_and_t2_agree_with_the_sim_backend(tmp_path):
    sim, ours = both_backends(tmp_path, "dcrt", "shots=100", "readout=pmt")
    for name in ("t1", "t2"):
        error = np.hypot(sim[f"{name}_error"], ours[f"{name}_error"])
        assert abs(sim[name] - ours[name]) < 3.5 * error < 0.6 * sim[name]


def test_a_run_survives_underflows_and_lost_frames(tmp_path):
    faults = ["--set", "underflow_rate=0.01", "--set", "frame_loss=0.01", "--seed", 1]
    arguments = ["run", "dcqd", "shots=100", *faults, "--json", "--bootstrap", 0]
    run = iontomo(tmp_path, *arguments, IONTOMO_BACKEND="virtual")
    assert "RTIO underflow" in run.stderr and "lost camera frame" in run.stderr
    result = json.loads(run.stdout)
    assert result["shots"] == 400 and result["fidelity"] > 0.85


def test_a_pmt_run_has_little_dead_time(tmp_path):
    report = json.loads(
        iontomo(tmp_path, "timing", "dcqd", "readout=pmt", "--json", "-o", "t").stdout
    )
    assert report["errors"] == [] and 0 < report["dead_fraction"] <= 0.05
    assert report["seconds"]["detection"] == pytest.approx(2e-3 * report["shots"], rel=1e-3)
    assert min(slack["slack_ns"] for slack in report["least_slack"].values()) > 0
    assert {path.name for path in (tmp_path / "t").iterdir()} == {
        "timing.json",
        "pulses.png",
        "light.vcd",
    }
    assert "--overwrite" in iontomo(tmp_path, "timing", "dcqd", "-o", "t", status=2).stderr


def test_the_report_of_any_experiment_says_where_it_underflows(tmp_path):
    experiment = tmp_path / "blink.py"
    experiment.write_text(
        "from artiq.experiment import *\n"
        "class Blink(EnvExperiment):\n"
        "    def build(self):\n"
        "        self.setattr_device('core')\n"
        "        self.setattr_device('ttl_pumping')\n"
        "    @kernel\n"
        "    def run(self):\n"
        "        self.core.reset()\n"
        "        while True:\n"
        "            self.ttl_pumping.pulse(200 * ns)\n"
        "            delay(200 * ns)\n"
    )
    run = iontomo(tmp_path, "timing", experiment, "-o", "t", status=1)
    assert "underflow on 0x0006:ttl6 (ttl_pumping)" in run.stdout
    assert "blink.py:10" in run.stdout and "RTIOUnderflow" in run.stderr
    assert (tmp_path / "t" / "pulses.png").exists()
