"""Calibration values as datasets, and what tomography makes of them."""

import re
import time

import numpy as np
import pytest

from analysis.calibration.scan import quantity
from analysis.errors import InputError
from iontomo.calibrating.steps import GROUPS, NEEDS
from iontomo.calibration.names import misspelt
from iontomo.calibration.store import CalibrationStore
from iontomo.calibration.values import ENTRIES, Calibration
from iontomo.standalone.runner import simulate
from tests.iontomo.calibrating.support import SIMULATED, Datasets, calibrate, request
from tests.iontomo.calibration.support import REAL, as_real, by_hand, own_bench
from tests.real_artiq import ROOT


def notices(stored):
    return simulate(request("sqpt", stored=stored, shots=1)).record.settings["notices"]


def test_tomography_warns_of_a_stale_value_and_not_of_a_fresh_one():
    datasets = Datasets()
    CalibrationStore(datasets, 1, True, trap="nominal").save(
        {"pi_time": 5e-6, "qubit_frequency": 0}
    )
    assert not [notice for notice in notices(datasets) if "stale" in notice]
    datasets["iontomo.simulated.calibrated_at.pi_time"] = time.time() - 30 * 3600
    assert "stale, up to 30.0 hours old: pi_time. Run calibrate" in notices(datasets)[-1]
    datasets[SIMULATED + "stale_after"] = 48 * 3600
    assert not [notice for notice in notices(datasets) if "stale" in notice]


def test_a_real_trap_is_calibrated_from_nothing_and_then_draws_no_notice():
    own_bench()
    stored = {REAL + "axial_frequency": 1.2e6}
    stored |= as_real(request("calibrate", stored=stored, ions=1, readout="pmt")).datasets.kept
    assert not [key for key in stored if "simulated" in key]
    run = as_real(request("sqpt", stored=stored, shots=1, readout="pmt"))
    assert run.record.settings["notices"] == []
    with pytest.raises(InputError, match="rois, camera_thresholds was neither measured nor given"):
        as_real(request("sqpt", stored=stored, readout="camera"))


def test_a_simulation_neither_reads_nor_writes_the_values_of_a_real_trap():
    real = {REAL + "pi_time": 50e-6, REAL + "ions2.ms_amplitude": "broken"}
    job, summary = calibrate(stored=real, steps="pi_time")
    assert summary["previous"] == {"pi_time": 5e-6} and summary["ok"]
    assert set(job.datasets.kept) == {
        SIMULATED + "pi_time",
        "iontomo.simulated.calibrated_at.pi_time",
        "iontomo.simulated.calibration_ledger",
    }
    assert notices(real) == []


@pytest.mark.parametrize(
    ("key", "value", "problem"),
    [
        ("pi_time", -1, "is -1, but must lie between 1e-07 and 0.001 s"),
        ("pi_time", float("nan"), "is nan"),
        ("pi_time", "5 us", "is '5 us', not a number"),
        ("pi_time", {"a": 1}, "not a number"),
        ("pi_time", 10**400, "not a number"),
        ("pi_time", [], "needs 1 number"),
        ("ions2.stark_pi_times", [30e-6], "needs 2 numbers for 2 ions, and has 1"),
        ("ions2.pmt_thresholds", [90, 20], "must rise"),
        ("ions2.pmt_confusion", np.ones((3, 3)), "add up to 1"),
        ("ions2.rois", [0] * 8, "x0 < x1"),
    ],
    ids=lambda value: str(value)[:20],
)
@pytest.mark.parametrize("experiment", ["dcqd", "calibrate"])
def test_an_impossible_value_gets_one_message_with_its_dataset(experiment, key, value, problem):
    with pytest.raises(InputError) as raised:
        simulate(request(experiment, stored={SIMULATED + key: value}))
    message = str(raised.value)
    assert problem in message and message.endswith(f"delete the dataset {SIMULATED}{key}.")
    assert len(message) < 250


def test_values_are_saved_all_or_none():
    datasets = Datasets()
    with pytest.raises(InputError, match="ms_amplitude is 3"):
        CalibrationStore(datasets, 2, False).save({"pi_time": 4e-6, "ms_amplitude": 3})
    assert datasets == {}


def test_a_string_starts_from_the_nearest_other_until_it_has_its_own():
    datasets = Datasets()
    stores = {ions: CalibrationStore(datasets, ions, False) for ions in (1, 2, 4)}
    stores[1].save({"stark_pi_times": [50e-6], "camera_thresholds": [300]})
    stores[2].save({"stark_pi_times": [20e-6, 22e-6], "ms_amplitude": 0.2})
    stores[2].save({"pmt_thresholds": [230, 900]})
    four = stores[4].load()
    assert four.stark_pi_times == pytest.approx([21e-6] * 4)
    assert four.ms_amplitude == pytest.approx(0.2 * 2**0.5)
    assert four.camera_thresholds == (300,) * 4
    assert four.pmt_thresholds == pytest.approx((230, 900, 1510, 2110), rel=0.01)
    assert stores[1].load().pmt_thresholds == (230,)

    stores[4].save({"ms_amplitude": 0.3})
    datasets[REAL + "ions2.stark_pi_times"] = "broken"
    assert stores[4].load().ms_amplitude == 0.3
    assert stores[4].load().stark_pi_times == pytest.approx([50e-6] * 4)


def test_a_calibration_of_the_first_release_loads_and_a_real_trap_must_complete_it():
    own_bench()
    added = ("addressed_hide_pi_times", "addressed_aux_pi_times", "ms_light_shift", "pulse_offset")
    stored = by_hand(2, *added, "hide_light_shift") | {REAL + "hide_pi_time": 1e-5}
    loaded = CalibrationStore(Datasets(stored), 2, False).load()
    assert loaded.addressed_times("hide") == pytest.approx([26e-6] * 2)
    with pytest.raises(InputError, match="of ms_light_shift, pulse_offset was neither"):
        as_real(request("dcqd", stored=stored))


def test_the_light_shift_is_read_from_its_first_key_and_follows_the_amplitude():
    datasets = Datasets({REAL + "ms_light_shift": 800, REAL + "ions2.ms_amplitude": 0.2})
    store = CalibrationStore(datasets, 2, False)
    store.save({"ms_amplitude": 0.3})
    assert store.load().ms_light_shift == pytest.approx(1800)
    assert CalibrationStore(datasets, 4, False).load().ms_light_shift == 800
    assert not misspelt(datasets)


@pytest.mark.parametrize(
    ("key", "meant"),
    [("pi_tme", "pi_time"), ("ions2.pi_time", "pi_time"), ("ms_amplitude", "ions2.ms_amplitude")],
)
def test_a_misspelt_dataset_is_refused_by_name(key, meant):
    with pytest.raises(InputError, match=f"^The dataset {SIMULATED}{key} is no calib") as raised:
        notices({SIMULATED + key: 1e-6})
    assert re.search(r"Did you mean (ions\d\.)?" + meant.rpartition(".")[2], str(raised.value))


def test_the_manual_lists_every_value_and_step_as_the_code_has_them():
    page = (ROOT / "docs" / "calibration.md").read_text(encoding="utf-8")
    steps, values = page.split("## Values")
    defaults = Calibration.for_ions(2)
    expected = []
    for name, entry in ENTRIES.items():
        default = ", ".join(quantity(v, entry.unit) for v in np.ravel(getattr(defaults, name)))
        limits = f"{quantity(entry.low, entry.unit)} to {quantity(entry.high, entry.unit)}"
        marks = "M" * entry.measured + "N" * entry.per_crystal
        meaning = entry.meaning.replace("|", r"\|")
        expected.append(f"| `{name}` | {default or 'none'} | {limits} | {marks} | {meaning} |")
    assert re.findall(r"^\| `.*", values, re.MULTILINE) == expected
    assert [name for name in (*NEEDS, *GROUPS) if f"`{name}`" not in steps] == []
