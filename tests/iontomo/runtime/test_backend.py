"""A run's choice of backend, on a device DB that it must leave as it is."""

from copy import deepcopy
from pathlib import Path

import pytest
from artiq.experiment import EnvExperiment, HasEnvironment
from artiq.master.worker_db import DeviceManager

from analysis.errors import InputError
from iontomo.apparatus.model import Lacking
from iontomo.standalone.lab import DeviceDB, load_experiment
from iontomo.standalone.managers import ArgumentManager, DatasetManager, NoDashboard, Scheduler
from tests.real_artiq import ROOT

CRATE = "crate.invalid"
OLD = ROOT / "tests/releases/v1.0.0"


def managers(lab=ROOT / "examples/bench_b", host=CRATE, **arguments):
    """As a master gives them."""
    table = DeviceDB(lab / "device_db.py")
    table.get("core")["arguments"]["host"] = host
    devices = DeviceManager(table, {"scheduler": Scheduler(Path()), "ccb": NoDashboard()})
    return devices, DatasetManager({}, lambda *_: None), ArgumentManager(arguments, {}), {}


def experiment(name="sqpt", lab=ROOT):
    return load_experiment(lab / "repository" / f"{name}.py")


def test_a_run_is_simulated_unless_it_is_told_otherwise_and_the_lab_keeps_its_devices():
    given = managers(shots=5)
    before = deepcopy(given[0].get_device_db())
    run = experiment()(given)
    run.prepare()
    run.run()
    assert run.get_dataset("iontomo.simulated") == 1
    assert given[0].get_device_db() == before


@pytest.mark.parametrize(
    ("argument", "variables", "host", "expected"),
    [
        ("hardware", {}, CRATE, CRATE),
        (None, {"BACKEND": "hardware"}, CRATE, CRATE),
        (None, {"BACKEND": "hardware", "CORE_ADDR": "other.invalid"}, CRATE, "other.invalid"),
        ("hardware", {"CORE_ADDR": "other.invalid"}, None, "other.invalid"),
        ("hardware", {"CORE_ADDR": "127.0.0.5"}, CRATE, CRATE),
        ("virtual", {}, CRATE, "127.0.0.1"),
        ("virtual", {}, "127.0.0.7", "127.0.0.7"),
        ("virtual", {"CORE_ADDR": "127.0.0.5"}, "127.0.0.7", "127.0.0.5"),
        ("virtual", {"BACKEND": "hardware", "CORE_ADDR": CRATE}, CRATE, "127.0.0.1"),
    ],
)
def test_each_backend_gets_its_own_address(argument, variables, host, expected, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(f"IONTOMO_{name}", value)
    chosen = {"backend": argument} if argument else {}
    table = experiment()(managers(host=host, **chosen)).get_device_db()
    assert table["core"]["arguments"]["host"] == expected
    assert ("iontomo_trap" in table) == (argument == "virtual")


def test_hardware_that_is_not_there_is_refused_and_not_simulated():
    with pytest.raises(InputError, match="crate's address"):
        experiment()(managers(ROOT, None, backend="hardware")).prepare()


def test_a_device_db_that_simulates_itself_is_told_the_upgrade_step():
    last = "from sim_backend import connect\nconnect(device_db, 'sim', os.environ)\n"
    Path("device_db.py").write_text((ROOT / "device_db.py").read_text("utf-8") + last, "utf-8")
    with pytest.raises(InputError, match="Delete the file's last section"):
        DeviceDB(Path("device_db.py"))


def test_what_a_subclass_asks_for_is_simulated_too():
    class Shutter(HasEnvironment):
        def build(self):
            self.setattr_device("ttl4")

    class Mine(experiment(), EnvExperiment):
        def build(self):
            self.setattr_device("core")
            self.shutter = Shutter(self)
            super().build()

    run = Mine(managers())
    assert type(run.core).__module__.startswith("sim_backend")
    assert run.shutter.ttl4.core is run.core


@pytest.mark.parametrize("lab", [ROOT, OLD], ids=["now", "first release"])
@pytest.mark.parametrize("name", ["sqpt", "calibrate"])
@pytest.mark.parametrize(("bench", "readout"), [("a", "camera"), ("b", "pmt")])
def test_the_default_readout_is_one_that_the_bench_has(lab, name, bench, readout):
    assert experiment(name, lab)(managers(ROOT / f"examples/bench_{bench}")).readout == readout


@pytest.mark.parametrize(
    ("name", "arguments", "lack"),
    [("dcqd", {}, "MS gates"), ("sqpt", {"readout": "camera"}, "a camera")],
)
def test_prepare_refuses_what_the_bench_lacks_before_it_asks_for_a_device(
    name, arguments, lack, monkeypatch
):
    run = experiment(name)(managers(backend="hardware", **arguments))
    monkeypatch.setattr(DeviceManager, "get", lambda _, key: pytest.fail(f"{key} was asked for"))
    with pytest.raises(Lacking, match=lack):
        run.prepare()
