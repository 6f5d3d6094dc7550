"""A step's values are saved whole, at once, and where the next run will find them."""

import os
import stat
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from analysis.errors import InputError
from iontomo.calibration.store import CalibrationStore
from iontomo.standalone.dataset_file import DatasetFile
from tests.iontomo.calibrating.support import SIMULATED, Datasets
from tests.lab.master import running_master
from tests.real_artiq import ARTIQ_PYTHON, ROOT, environment, needs_artiq

STEPS = ("ions=1", "readout=pmt", "shots=20", "steps=thresholds, qubit_frequency")
THRESHOLDS = SIMULATED + "ions1.pmt_thresholds"
#: An experiment that is killed as its second step begins.
KILLED = """
import os, signal
from repository import calibrate

class Killed(calibrate.Calibrate):
    def set_dataset(self, key, value, **options):
        if key.startswith("iontomo.scan1."):
            os.kill(os.getpid(), signal.SIGKILL)
        super().set_dataset(key, value, **options)
"""


class Dying(Datasets):
    writes = 0

    def set_dataset(self, *args, **options):
        if not self.writes:
            raise KeyboardInterrupt
        self.writes -= 1
        super().set_dataset(*args, **options)


def test_a_writer_that_dies_leaves_all_of_its_values_or_none():
    def times(datasets):
        values = CalibrationStore(datasets, 2, False).load()
        return [values.pulse_offset, values.pi_time, *values.stark_pi_times]

    start = Datasets()
    CalibrationStore(start, 2, False).save({"pi_time": 4e-6, "stark_pi_times": [2e-5, 3e-5]})
    for writes in range(7):
        datasets = Dying(start)
        datasets.writes = writes
        with suppress(KeyboardInterrupt):
            CalibrationStore(datasets, 2, False).save({"pulse_offset": 1e-6})
        expected = pytest.approx([1e-6, 3e-6, 19e-6, 29e-6] if writes else [0, 4e-6, 2e-5, 3e-5])
        assert times(datasets) == expected
        CalibrationStore(later := Datasets(datasets), 2, False).save({"ms_phase": 1})
        del later["iontomo.calibration_ledger"]
        assert times(later) == expected
        assert times(Datasets(datasets, **{"iontomo.calibration.pi_time": 7e-6}))[1] == 7e-6


@pytest.mark.parametrize("text", ["{", "[]", '{"notes": [{"dataset": 1}], "unwritten": {}}', 3])
def test_a_damaged_ledger_is_named(text):
    with pytest.raises(InputError, match=r"iontomo\.calibration_ledger is damaged"):
        CalibrationStore(Datasets({"iontomo.calibration_ledger": text}), 1, False).load()


def test_a_calibration_in_the_file_of_another_python_is_not_passed_over():
    (other,) = {"dataset_db.mdb", "dataset_db.json"} - {DatasetFile().path.name}
    Path(other).write_text('{"their own": 1}')
    assert DatasetFile().read() == {}
    Path(other).write_text(f'{{"{THRESHOLDS}": [20]}}')
    with pytest.raises(InputError, match=f"calibration is in {other}"):
        DatasetFile().read()


def started(python, *arguments):
    command = [str(python), "-m", *arguments]
    variables = environment(OMP_NUM_THREADS="1")
    return subprocess.run(command, env=variables, capture_output=True, text=True, timeout=300)


@pytest.mark.skipif(os.name != "posix", reason="needs signals and file modes")
def test_kill_loses_no_finished_step_and_the_file_keeps_its_mode():
    DatasetFile().update({"mine": 1})
    DatasetFile().path.chmod(0o600)
    Path("killed.py").write_text(KILLED)
    assert started(sys.executable, "iontomo", "run", "killed.py", *STEPS).returncode == -9
    assert {"mine", THRESHOLDS} <= DatasetFile().read().keys()
    assert stat.S_IMODE(DatasetFile().path.stat().st_mode) == 0o600


@needs_artiq
def test_artiq_run_keeps_its_finished_steps_too():
    Path("killed.py").write_text(KILLED)
    table = ("--device-db", str(ROOT / "device_db.py"))
    run = ("artiq.frontend.artiq_run", *table, "killed.py", "ions=1", "readout='pmt'", "shots=20")
    assert started(ARTIQ_PYTHON, *run).returncode == -9
    assert "pmt_thresholds (ions=1)" in started(ARTIQ_PYTHON, "iontomo", "status").stdout


@needs_artiq
def test_nothing_calibrates_behind_the_back_of_a_master(tmp_path):
    ours = ("iontomo", "run", "calibrate", *STEPS[:3], "steps=thresholds")
    theirs = ("artiq.frontend.artiq_run", "repository/calibrate.py", "ions=1")
    with running_master(tmp_path) as master:
        for python, command in (
            (ARTIQ_PYTHON, ours),
            (sys.executable, ours),
            (ARTIQ_PYTHON, theirs),
        ):
            refused = started(python, *command)
            assert refused.returncode and "Submit calibrate to that master" in refused.stderr
        assert started(ARTIQ_PYTHON, *ours, "save=false").returncode == 0
        master.finish(master.submit("calibrate", ions=1, steps="thresholds", readout="pmt"))
        assert THRESHOLDS in master.datasets() and master.complaints() == []
    assert started(ARTIQ_PYTHON, *ours).returncode == 0
