"""Only the hardware backend reaches a lab's equipment."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from artiq.master.worker_db import DeviceManager

import analysis
from iontomo.cli.application import application
from iontomo.runtime.left_out import LeftOutController, LeftOutDriver, NeedsDevice
from iontomo.standalone.lab import DeviceDB, find_experiment, load_experiment
from iontomo.standalone.managers import ArgumentManager, DatasetManager, NoDashboard, Scheduler
from iontomo.standalone.runner import Request, simulate
from tests.iontomo.runtime.mock_lab import mock_lab
from tests.lab.master import running_master
from tests.real_artiq import artiq_python, needs_artiq

REAL = {"import", "supply", "set_volts", "controller"}


@pytest.fixture
def recorded():
    with mock_lab() as recorded:
        yield recorded
    sys.modules.pop("mock_supply", None)


def as_a_master_builds(name, **arguments):
    services = {"scheduler": Scheduler(Path()), "ccb": NoDashboard()}
    devices = DeviceManager(DeviceDB(Path("device_db.py")), services)
    managers = devices, DatasetManager({}, lambda *_: None), ArgumentManager(arguments, {}), {}
    return load_experiment(find_experiment(name))(managers)


def test_no_command_reaches_the_equipment(recorded, capsys):
    for words in (
        "run mine --bootstrap 0 -o mine.h5",
        "run plain",
        "run nested",
        "run campaign methods=mine,plain calibrate=no",
        "export mine -o circuits",
        "init .",
        "status --json",
    ):
        application()(words.split(), standalone_mode=False)
    assert json.loads(capsys.readouterr().out.splitlines()[-1])["experiments"]["mine"]["playable"]
    assert "'laser' is not simulated" in " ".join(analysis.load("mine.h5").settings["notices"])
    assert recorded() == set()


@pytest.mark.parametrize("name", ["mine", "nested"])
def test_under_a_master_only_the_hardware_backend_reaches_it(name, recorded, monkeypatch):
    monkeypatch.syspath_prepend(".")
    monkeypatch.setenv("IONTOMO_BACKEND", "hardware")
    as_a_master_builds(name, backend="sim")
    as_a_master_builds("campaign", methods="mine", calibrate=False, backend="sim").prepare()
    assert recorded() == set()
    with pytest.raises(ValueError, match="'controller', which needs real ARTIQ"):
        as_a_master_builds(name)
    assert recorded() == REAL - {"controller"}


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("asks", r"needs the value of supply\.volts\(\)"),
        ("pulses", "kernel calls supply.set_volts"),
    ],
)
def test_what_cannot_be_simulated_without_a_device_is_refused(name, cause, recorded):
    with pytest.raises(NeedsDevice, match=cause):
        simulate(Request(name))
    assert recorded() == set()


def test_a_driver_that_is_marked_for_it_takes_part_in_the_simulation(recorded, monkeypatch):
    monkeypatch.syspath_prepend(".")
    with Path("device_db.py").open("a") as file:
        print("device_db['supply']['simulate'] = True", file=file)
    assert simulate(Request("asks", {"shots": 1})).record.process == "rx(1.0)"


@pytest.mark.parametrize(
    "use",
    [
        *(bool, float, int, len, list, round, np.asarray, np.sin),
        *(lambda x: x > 0, lambda x: x == 0, lambda x: 2 * x, lambda x: x[0] - 1),
        *(lambda x: np.float64(2) * x, lambda x: 0 in x, lambda x: x.unit or "V"),
    ],
)
def test_no_answer_of_a_device_passes_for_a_value(use):
    driver, controller = LeftOutDriver(None, "supply"), LeftOutController(None, "supply")
    for answer in (driver.volts, driver.channel[2].read(), controller.volts()):
        assert "not simulated" in f"{answer:.1f}"
        with pytest.raises(NeedsDevice, match="needs the value of supply"):
            use(answer)


def with_artiq(module, words, **variables):
    """Its exit status and all that it printed. The mock driver can be imported."""
    done = artiq_python("-m", module, *words.split(), cwd=".", **variables)
    return done.returncode, done.stdout + done.stderr


@needs_artiq
def test_with_artiq_no_command_reaches_it(recorded):
    for words in ("run mine --bootstrap 0", "timing mine", "timing plain"):
        status, output = with_artiq("iontomo", words)
        assert status == 0 and "'laser' is not simulated" in output, output
    status, output = with_artiq("iontomo", "check mine plain asks pulses --target rv32g")
    verdicts = [line.split()[2] for line in output.splitlines() if line.startswith("rv32g")]
    assert (status, verdicts) == (0, ["ok", "ok", "skipped.", "skipped."]), output
    assert "Traceback" not in output
    run = "artiq.frontend.artiq_run"
    assert with_artiq(run, "repository/mine.py")[0] == 0
    status, output = with_artiq(run, "repository/early.py backend='virtual'")
    assert status == 1 and "No virtual core answers at 127.0.9." in output
    assert recorded() == set()

    with_artiq(run, "repository/mine.py backend='hardware'")
    assert recorded() == REAL
    with_artiq(run, "repository/early.py backend='hardware'")
    assert recorded() == REAL | {"crate"}


@needs_artiq
def test_a_real_master_reaches_it_with_the_hardware_backend_alone(recorded):
    with running_master(Path.cwd(), IONTOMO_BACKEND="hardware") as master:
        crate = DeviceDB(Path("device_db.py")).get("core")["arguments"]["host"]
        overrides = f"core:host='{crate}' core:analyze_at_run_end=True supply:port=1"
        for name, backend in (("mine", "sim"), ("nested", "sim"), ("early", "virtual")):
            words = ("-R", f"{name}.py", f"backend='{backend}'", "--devarg-override", overrides)
            master.wait(int(master.client("submit", *words).split()[-1]))
        assert len(master.files(0)) == len(master.files(1)) == 1, master.log
        assert "No virtual core answers" in master.complaints(2)[0]
        master.finish(master.submit("campaign", methods="mine", calibrate=False, backend="sim"))
        master.finish(4)
        assert recorded() == set()
        master.wait(master.submit("mine"))
        assert recorded() == REAL
