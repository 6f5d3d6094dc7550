"""Our experiments, compiled by ARTIQ and run by its own front ends on the virtual core."""

import json

import h5py
import numpy as np
import pytest

from sim_backend.virtual import Costs, running_core
from sim_backend.virtual.report.budget import shots
from sim_backend.virtual.report.trace import Trace
from tests.iontomo.calibration.support import own_bench
from tests.lab.master import running_master
from tests.real_artiq import ROOT, artiq_python, needs_artiq
from tests.sim_backend.virtual import light

pytestmark = needs_artiq

DEVICE_DB = ROOT / "device_db.py"
SMALL = {
    "dcqd": {"shots": 3, "process": "amplitude_damping(0.6); u(1, 2)", "mains_trigger": True},
    "gm": {"shots": 8, "process": "phase_damping(0.6)"},
    "sqpt": {"shots": 2, "process": "ry(pi/2)", "readout": "pmt", "mains_trigger": True},
    "dcrt": {"shots": 2, "waits": "0, 0.002, 0.02, 0.2, 5", "readout": "pmt"},
    "ramsey": {"shots": 2, "points": 6},
    "decay": {"shots": 2, "points": 6},
    "scan": {"shots": 1, "points": 6},
    "gate_error": {"shots": 2, "process": "rx(pi/2)", "longest": 40, "readout": "pmt"},
    "calibrate": {"shots": 10, "steps": "thresholds, qubit_frequency, pi_time, ms"},
}
#: Each of these pulses takes 20 events in 4 µs, which no DMA engine could keep up with.
DENSE = "; ".join(f"u(0.01, {index % 7})" for index in range(150))
CASES = {
    **{name: (name, arguments) for name, arguments in SMALL.items()},
    "two-qubit dcqd": ("dcqd", {"shots": 2, "process": "ms(pi/2, 0)"}),
    "dense process": ("sqpt", {"shots": 1, "process": DENSE}),
}


def virtual(address):
    return {"IONTOMO_BACKEND": "virtual", "IONTOMO_CORE_ADDR": address}


def iontomo(folder, *arguments, status=0, **variables):
    run = artiq_python("-m", "iontomo", *arguments, cwd=folder, timeout=900, **variables)
    assert run.returncode == status, run.stderr
    return run


def counts(path):
    with h5py.File(path) as file:
        return {k: v[()].tolist() for k, v in file["datasets"].items() if k.endswith("counts")}


def test_the_hardware_backend_refuses_a_virtual_core(tmp_path):
    own_bench()
    with running_core(DEVICE_DB) as address:
        hardware = {"IONTOMO_BACKEND": "hardware", "IONTOMO_CORE_ADDR": address}
        experiment = [ROOT / "repository" / "calibrate.py", 'steps="thresholds"', "shots=10"]
        front_end = ["-m", "artiq.frontend.artiq_run", *experiment]
        run = artiq_python(*front_end, "-o", "f.h5", cwd=tmp_path, **hardware)
    assert run.returncode != 0 and "is a virtual core" in run.stderr, run.stderr
    assert not (tmp_path / "f.h5").exists()


def test_no_experiment_is_left_out():
    """A campaign has no kernel. It queues the others, which the master's test sees."""
    assert {path.stem for path in (ROOT / "repository").glob("[!_]*.py")} == {*SMALL, "campaign"}


@pytest.mark.parametrize(("name", "arguments"), CASES.values(), ids=CASES)
def test_the_light_is_that_of_the_sim_backend_even_at_doubled_costs(tmp_path, name, arguments):
    command = ["--device-db", DEVICE_DB, ROOT / "repository" / f"{name}.py", "seed=3"]
    command += [f"{key}={json.dumps(value)}" for key, value in arguments.items()]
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
    assert len(found) == len(expected) == len(shots(trace)) > 0
    for ours, theirs in zip(found, expected, strict=True):
        assert [(e.line, e.on, e.words) for e in ours] == [(e.line, e.on, e.words) for e in theirs]
        for a, b in zip(ours, theirs, strict=True):
            assert abs(a.time_mu - b.time_mu) <= 8
            assert abs((a.phase - b.phase + 2**15) % 2**16 - 2**15) <= 2
    sim, virtual_core = (counts(folder / "f.h5") for folder in folders)
    assert sim == virtual_core != {}
    if name == "dcrt":
        assert max(edge.time_mu for shot in found for edge in shot) > 5e9 > 2**32


def test_a_master_runs_every_experiment(tmp_path):
    with (
        running_core(DEVICE_DB) as address,
        running_master(tmp_path, **virtual(address)) as master,
    ):
        rids = [master.submit(name, **arguments) for name, arguments in SMALL.items()]
        campaign = master.submit("campaign", processes="x", methods="dcqd shots=9", calibrate=False)
        with h5py.File(master.finish(campaign)) as file:
            (queued,) = json.loads(file["datasets"]["iontomo.campaign"][()])
        for rid in (*rids, queued["rid"]):
            with h5py.File(master.finish(rid)) as file:
                names = [name for name in file["datasets"] if name.endswith(".settings")]
                backends = {json.loads(file["datasets"][name][()])["backend"] for name in names}
            assert backends == {"virtual"}
        assert [line for line in master.complaints() if not line.startswith("WARNING")] == []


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
    results = both_backends(tmp_path, "dcqd", "process=u(1, 2)", "shots=500", "--bootstrap", 0)
    sim, ours = (np.array(r["chi_real"]) + 1j * np.array(r["chi_imag"]) for r in results)
    # The design cost of 27 bounds the mean square distance of one estimate from the truth.
    assert np.linalg.norm(sim - ours) ** 2 < 2 * 27 / 2000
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
    """SQPT is the shortest run, so the start-up weighs most in it.

    The bound is a tenth above 4.85%, which leaves room for the kernel that clears old flags.
    """
    report = json.loads(
        iontomo(tmp_path, "timing", "sqpt", "readout=pmt", "--json", "-o", "t").stdout
    )
    assert report["errors"] == [] and 0 < report["dead_fraction"] <= 0.0533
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
