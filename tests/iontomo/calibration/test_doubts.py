"""A measured value serves only what it was measured on, and only until a calibration fails."""

import shutil
from dataclasses import replace

import pytest

from analysis.errors import InputError
from iontomo.calibration.store import CalibrationStore
from iontomo.standalone.runner import Request, simulate
from tests.iontomo.calibrating.support import SIMULATED, Datasets, calibrate, request
from tests.iontomo.calibration.support import own_bench
from tests.real_artiq import ROOT

QUICK = {"ions": 1, "readout": "pmt", "shots": 25, "ramsey_time": 2e-5, "amplification": 1}


def measured(values, ions=1, trap="nominal", datasets=None):
    datasets = Datasets() if datasets is None else datasets
    CalibrationStore(datasets, ions, True, trap=trap).save(values)
    return datasets


def played(stored, experiment="sqpt", trap="nominal", overrides=None, given=None, **arguments):
    """The settings of a run."""
    arguments = {"shots": 1, "readout": "pmt", **arguments}
    wanted = Request(experiment, arguments, trap, overrides or {}, 1, given or {}, stored)
    return simulate(wanted).record.settings


def test_another_simulated_trap_is_refused_and_a_drifted_one_is_not():
    stored = measured({"pi_time": 4e-6}, trap="realistic, draw 3")
    drifted = played(stored, trap="realistic", overrides={"draw": "3", "rabi_scale": "1.01"})
    assert drifted["calibration"]["pi_time"] == 4e-6
    for trap in ("realistic", "nominal"):
        with pytest.raises(
            InputError, match="pi_time was measured on the simulated trap realistic"
        ):
            played(stored, trap=trap)


def test_calibrating_another_simulated_trap_starts_afresh():
    stored = measured({"pulse_offset": 2e-7, "pi_time": 4e-6}, trap="ideal")
    stored[SIMULATED + "pmt_time"] = 1.9e-3
    measured({"qubit_frequency": 10.0}, datasets=stored)
    used = played(stored)["calibration"]
    assert [used[name] for name in ("pulse_offset", "pi_time", "pmt_time")] == [0, 5e-6, 1.9e-3]


def test_a_value_holds_until_its_own_part_of_the_bench_changes():
    stored = measured({"pi_time": 4e-6, "pmt_thresholds": [20], "addressed_pi_times": [1e-5]})
    own_bench("frequency = 240e6", "frequency = 241e6")
    assert played(stored)["calibration"]["pi_time"] == 4e-6
    own_bench("amplitude = 0.25", "amplitude = 0.125")
    with pytest.raises(InputError, match=r"\. pi_time was measured on another bench, or before"):
        played(stored)
    shutil.copytree(ROOT / "examples" / "bench_b", ".", dirs_exist_ok=True)
    with pytest.raises(InputError, match="pmt_thresholds was measured on another bench"):
        played(stored)


def test_thresholds_hold_for_their_detection_time_and_a_confusion_matrix_for_its_thresholds():
    stored = measured({"pmt_thresholds": [20], "pmt_confusion": [0.9, 0, 0.1, 1]})
    assert played(stored)["calibration"]["pmt_confusion"] == [0.9, 0, 0.1, 1]
    with pytest.raises(InputError, match=r"pmt_thresholds was measured with pmt_time=0\.002"):
        played(stored | {SIMULATED + "pmt_time": 1e-3})
    settings = played(stored, given={"pmt_time": "1e-3", "pmt_thresholds": "10"})
    assert settings["calibration"]["pmt_confusion"] == []
    assert "The readout is not corrected" in settings["notices"][-1]


def test_each_number_of_ions_has_its_own_pi_time():
    stored = measured({"pi_time": 4e-6}, ions=2)
    with pytest.raises(
        InputError, match=r"pi_time was measured with ions=2.*calibrate with ions=1"
    ):
        played(stored)
    measured({"pi_time": 4.1e-6}, datasets=stored)
    measured({"pulse_offset": 1e-7}, datasets=stored)
    assert stored[SIMULATED + "pi_time"] == pytest.approx(4e-6)
    assert played(stored)["calibration"]["pi_time"] == pytest.approx(4e-6)
    assert played(stored, "dcqd")["calibration"]["pi_time"] == pytest.approx(3.9e-6)
    stored[SIMULATED + "pi_time"] = 6e-6
    assert played(stored, "dcqd")["calibration"]["pi_time"] == 6e-6


def test_a_value_whose_step_failed_is_not_played_until_it_is_measured_or_changed():
    stored = measured({"qubit_frequency": 0.0})
    lost = {"truth": {"laser_detuning": 3e5}, "steps": "qubit_frequency", "search_span": 5e4}
    job, summary = calibrate(stored=stored, save=False, **lost, **QUICK)
    assert not summary["ok"] and not job.datasets.kept
    failed = stored | calibrate(stored=stored, **lost, **QUICK)[0].datasets.kept
    assert failed[SIMULATED + "qubit_frequency"] == 0
    with pytest.raises(InputError, match="qubit_frequency failed in the last calibration"):
        played(failed)
    assert played(failed | {SIMULATED + "qubit_frequency": 1.0})
    assert played(measured({"qubit_frequency": 0.0}, datasets=Datasets(failed)))


def test_a_failed_check_holds_back_the_entangling_gates_until_its_limit_is_lowered():
    stored = measured({"bell_fidelity": 0.948}, ions=2)
    assert played(stored, "dcqd")  # the check passed, within its error
    CalibrationStore(stored, 2, True, trap="nominal").note_failed(["bell_fidelity"])
    for datasets in (stored, {SIMULATED + "ions2.bell_fidelity": 0.948}):
        with pytest.raises(InputError, match=r"bell_fidelity was 0\.948 in the last check"):
            played(datasets, "dcqd")
    assert played(stored, "dcqd", given={"least_bell_fidelity": "0.9"})
    assert played(stored, "sqpt")


@pytest.mark.parametrize(
    ("steps", "name", "value"),
    [
        ("pi_time", "aom_settling_time", 2e-6),
        ("pi_time", "qubit_frequency", 5e4),
        ("pi_times", "pulse_offset", 1e-7),
        ("thresholds", "pmt_time", 1e-3),
        ("short", "pi_time", 6e-6),
    ],
)
def test_nothing_is_saved_that_holds_only_with_a_value_for_one_run(steps, name, value):
    wanted = replace(request("calibrate", steps=steps, **QUICK), calibration={name: value})
    with pytest.raises(InputError, match=f"--calibration sets {name} for this run alone"):
        simulate(wanted)


def test_a_value_for_one_run_may_be_where_its_own_step_starts():
    far = request("calibrate", {"laser_detuning": -2e6}, steps="qubit_frequency, pi_time", **QUICK)
    kept = simulate(replace(far, calibration={"qubit_frequency": "2.1e6"})).datasets.kept
    assert kept[SIMULATED + "qubit_frequency"] == pytest.approx(2e6, abs=5e3)
    assert kept[SIMULATED + "pi_time"] == pytest.approx(5e-6, rel=0.05)


def test_the_values_of_a_result_file_can_be_given_as_it_has_them():
    first = played({}, "dcqd", given={"doppler_time": "100e-6"})["calibration"]
    given = {name: str(value) for name, value in first.items() if name != "ions"}
    assert (given["pmt_thresholds"], given["pmt_confusion"]) == ("[19.0, 89.0]", "[]")
    assert played({}, "dcqd", given=given)["calibration"] == first


@pytest.mark.parametrize("given", [{"pi_time": "5 us"}, {"pmt_thresholds": "[1, 2]"}], ids=str)
def test_a_bad_value_for_one_run_is_blamed_on_the_option(given):
    with pytest.raises(InputError, match=f"^--calibration {next(iter(given))} ") as raised:
        played({}, given=given)
    assert "dataset" not in str(raised.value)
