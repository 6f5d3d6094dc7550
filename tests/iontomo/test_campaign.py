"""What a campaign would queue. test_master.py has a master run one."""

import shlex
from pathlib import Path

import pytest
from artiq.master.worker_db import DeviceManager

from analysis.errors import InputError
from iontomo.cli.init import init
from iontomo.standalone.lab import DeviceDB, find_experiment, load_experiment
from iontomo.standalone.managers import ArgumentManager, DatasetManager, NoDashboard, Scheduler
from iontomo.standalone.runner import Request, simulate
from tests.real_artiq import ROOT
from tests.support import iontomo

LOADER = """
from artiq.experiment import EnvExperiment, NumberValue

class Load(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.setattr_argument("ions", NumberValue(1, precision=0, step=1))

    def run(self):
        pass
"""


@pytest.fixture
def runs(capsys):
    def listed(**arguments):
        capsys.readouterr()
        simulate(Request("campaign", arguments))
        lines = capsys.readouterr().out.splitlines()
        shared = ("readout=camera", "mains_trigger=False", "backend=sim")
        return [" ".join(w for w in shlex.split(line)[2:] if w not in shared) for line in lines]

    return listed


def test_each_method_measures_each_process_after_a_calibration_of_its_ions(runs):
    assert runs(processes="x, u(1, 2); z", methods="dcqd, gm shots=900, dcrt, sqpt process=y") == [
        "calibrate ions=2",
        "dcqd process=x",
        "dcqd process=u(1, 2); z",
        "calibrate ions=4",
        "gm process=x shots=900",
        "gm process=u(1, 2); z shots=900",
        "dcrt",
        "calibrate ions=1",
        "sqpt process=y",
    ]


def test_the_processes_of_a_method_are_grouped_by_their_number_of_ions(runs):
    assert runs(processes="x, ms(pi/2, 0), y", methods="sqpt", calibrate=False) == [
        "sqpt process=x",
        "sqpt process=y",
        "sqpt process=ms(pi/2, 0)",
    ]


def test_a_listed_calibration_takes_the_place_of_the_automatic_one(runs):
    assert runs(methods="calibrate steps=pi_time, dcrt") == ["calibrate steps=pi_time", "dcrt"]


def test_shared_arguments_go_to_each_run_that_has_none_of_its_own(runs):
    assert runs(methods="decay, ramsey readout=camera", readout="pmt") == [
        "calibrate ions=1 readout=pmt",
        "decay readout=pmt",
        "ramsey",
    ]


@pytest.mark.parametrize(
    "methods",
    [
        "decay waits=[0, 1, 2, 3] shots=9",
        " Decay.py  shots = 9  waits = '0, 1, 2, 3' ,\r\n",
        '\n,decay\twaits="0,1,2,3" shots=9',
        "decay waits=0 1 2 3 shots=9",
    ],
)
def test_methods_may_be_typed_in_many_ways(methods):
    (run,) = simulate(
        Request("campaign", {"methods": methods, "calibrate": False})
    ).experiment._runs
    assert set(simulate(Request(run.experiment, run.arguments)).record.waits) == {0, 1, 2, 3}
    assert run.arguments["shots"] == 9


def test_a_labs_own_experiments_keep_their_place(runs):
    init(Path())
    Path("repository/load.py").write_text(LOADER)
    assert runs(processes="x", methods="dcrt, load ions=4, gm") == [
        "calibrate ions=2",
        "dcrt",
        "load ions=4",
        "calibrate ions=4",
        "gm process=x",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"processes": "x, rx(pi"}, "because of 'dcqd process=rx(pi'"),
        ({"processes": "x, __import__('os')"}, "Nothing was queued"),
        ({"processes": "x, ms(pi/2, 0)", "methods": "gm"}, "GM takes a one-qubit process"),
        ({"methods": "dcqd, dqcd"}, "no such experiment. Choose from calibrate, "),
        ({"methods": "dcqd, gm shot=5"}, "Did you mean shots?"),
        ({"methods": "gm shots=0"}, "must be at least 1"),
        ({"methods": "dcqd shots=9e6"}, "make at most"),
        ({"methods": "scan points=500"}, "the limit is 2000"),
        ({"methods": "dcqd gm"}, "Put commas between methods"),
        ({"methods": "decay waits=0, 1"}, "brackets around a list"),
        ({"methods": "gm shots=1 shots=2"}, "once for each argument"),
        ({"methods": "../device_db"}, "is not an experiment's name"),
        ({"methods": "campaign"}, "cannot queue a campaign"),
        ({"methods": " , "}, "methods is empty"),
        ({"processes": ""}, "processes is empty"),
        ({"processes": "x," * 201}, "the limit is 200"),
        ({"processes": "x" * 30_000}, "at most 20000 characters"),
    ],
)
def test_one_bad_entry_refuses_the_whole_campaign(capsys, arguments, message):
    with pytest.raises(InputError) as refusal:
        simulate(Request("campaign", arguments))
    assert message in str(refusal.value)
    assert capsys.readouterr().out == ""


def test_without_a_master_it_says_so_and_prints_commands_that_work():
    listing = iontomo("run", "campaign", "processes=x; rz(pi)", "calibrate=no")
    assert listing.returncode == 0
    assert "nothing was run" in listing.stderr
    assert not Path("results").exists()
    run = iontomo(*shlex.split(listing.stdout)[1:], "--bootstrap", 0)
    assert run.stdout.startswith("DCQD of x; rz(pi)")


def planned(methods, backend):
    """A campaign as a master builds it, on a table with no simulator behind it."""
    table = DeviceDB(ROOT / "device_db.py")
    table.get("core")["arguments"]["host"] = "127.0.0.1"
    devices = DeviceManager(
        table,
        {"ccb": NoDashboard(), "scheduler": Scheduler(Path())},
    )
    arguments = ArgumentManager({"methods": methods, "backend": backend}, {})
    kind = load_experiment(find_experiment("campaign"))
    experiment = kind((devices, DatasetManager({}, print), arguments, {}))
    experiment.prepare()
    return experiment


@pytest.mark.parametrize(
    ("methods", "backend", "warned"),
    [
        ("dcqd, gm, dcrt", "hardware", True),
        ("dcqd, dcrt", "hardware", False),
        ("dcqd, gm", "sim", False),
    ],
)
def test_a_real_trap_is_told_when_it_must_be_reloaded(caplog, methods, backend, warned):
    experiment = planned(methods, backend)
    assert {run.arguments["backend"] for run in experiment._runs} == {backend}
    experiment.run()
    assert ("The runs need 2, then 4, then 2 ions" in caplog.text) == warned
    assert ("reloaded" in caplog.text) == warned


def test_a_simulated_campaign_does_not_queue_a_labs_own_experiment_on_the_crate():
    Path("repository").mkdir()
    Path("repository/load.py").write_text(LOADER.replace('self.setattr_device("core")', ""))
    init(Path())
    with pytest.raises(InputError, match="It would use the real crate"):
        planned("load, sqpt process=x", "sim")
    load, _, sqpt = planned("load, sqpt process=x", "hardware")._runs
    assert (load.outside, sqpt.outside) == (True, False)
