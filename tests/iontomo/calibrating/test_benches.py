"""`calibrate` on the example benches, as they are described and as they are not."""

import shutil
from pathlib import Path

import pytest

from iontomo.calibration.store import CalibrationStore
from iontomo.standalone.runner import Request, simulate
from tests.iontomo.calibrating.support import Datasets, saved, statuses
from tests.real_artiq import ROOT

#: The lines are 150 to 340 kHz from where they are believed to be.
FAR = {"laser_detuning": "150e3", "field_gauss": "4.3"}


def run(bench, truth=None, stored=None, experiment="calibrate", **arguments):
    path = ROOT / "examples" / f"bench_{bench}" / "device_db.py"
    return simulate(
        Request(experiment, arguments, "nominal", truth or {}, 1, {}, stored or {}, path)
    )


def rewire(monkeypatch, bench, old, new):
    text = (ROOT / "examples" / f"bench_{bench}" / "apparatus.toml").read_text(encoding="utf-8")
    assert text.count(old) == 1
    Path("true.toml").write_text(text.replace(old, new), encoding="utf-8")
    monkeypatch.setenv("IONTOMO_BENCH", str(Path("true.toml").resolve()))


@pytest.mark.parametrize("bench", "bc")
def test_a_bench_for_one_ion_is_calibrated_as_far_as_it_goes(bench):
    job = run(bench, FAR, shots=15)
    summary = job.analyze().summary()
    assert summary["ok"] and summary["ions"] == 1
    unsynchronised, unaddressed = job.report.result.notices
    assert "synchronised Urukul" in unsynchronised and "hide_light_shift" in unsynchronised
    assert "lacks an addressed beam: addressed_pi_times" in unaddressed
    sqpt = run(bench, FAR, job.datasets.kept, "sqpt", process="x", shots=100)
    assert sqpt.analyze(0).fidelity > 0.98
    real = {k.replace("simulated.", ""): v for k, v in job.datasets.kept.items() if "ledg" not in k}
    real["iontomo.calibration.axial_frequency"] = 1.2e6
    store = CalibrationStore(Datasets(real), 1, False, job.experiment._crate.apparatus)
    assert store.for_run(sqpt.experiment.checked_protocol(), "pmt", True)[1] == []


@pytest.mark.parametrize(
    ("bench", "aom", "described", "true"),
    [
        ("b", '"urukul0_ch0"', 2, -2),
        ("b", '"urukul0_ch0"', 2, 1),
        ("c", '"qubit_double_pass"', 2, -2),
        ("c", '"qubit_double_pass"', 2, 1),
        ("c", '"qubit_tone2"]', 1, -1),
        ("a", '"dp_729_global"', -2, 2),
        ("a", '"sp_729_b"]', 1, -1),
    ],
)
def test_a_wrong_aom_of_the_global_beam_is_named(monkeypatch, bench, aom, described, true):
    rewire(monkeypatch, bench, f"{aom}, passes = {described}", f"{aom}, passes = {true}")
    job = run(bench, ions=1, readout="pmt", shots=30)
    summary = job.analyze().summary()
    reason = summary["steps"]["qubit_frequency"]["reason"]
    assert not summary["ok"] and aom.strip('"]') in reason
    assert (
        f"described with passes = {described}, but shifts the light as with passes = {true}."
        in reason
    )
    assert saved(job) == {"pmt_thresholds", "cooling_rate", "cooling_background"}


def test_a_single_pass_that_is_really_a_double_pass_is_named(monkeypatch):
    lab = Path(shutil.copytree(ROOT / "examples" / "bench_c", "lab")).resolve()
    text = (lab / "apparatus.toml").read_text(encoding="utf-8")
    text = text.replace('["qubit_tone0", "qubit_tone1", "qubit_tone2"]', '"qubit_tone0"')
    text = "\n".join(
        s for s in text.splitlines() if not s.startswith(("qubit_tone1", "qubit_tone2"))
    )
    (lab / "apparatus.toml").write_text(text, encoding="utf-8")
    (lab / "true.toml").write_text(text.replace("passes = 1", "passes = 2"), encoding="utf-8")
    monkeypatch.setenv("IONTOMO_BENCH", str(lab / "true.toml"))
    job = simulate(Request("calibrate", {"shots": 30}, seed=1, device_db=lab / "device_db.py"))
    reason = job.analyze().summary()["steps"]["qubit_frequency"]["reason"]
    assert "AOM of qubit_tone0" in reason and "as with passes = 2." in reason


@pytest.mark.parametrize("true", [2, -1])
def test_a_wrong_addressed_aom_is_named_before_z_gates_turn_the_wrong_way(monkeypatch, true):
    rewire(monkeypatch, "a", '"dp_729_right", passes = -2', f'"dp_729_right", passes = {true}')
    summary = run("a", steps="stark", shots=30).analyze().summary()
    assert statuses(summary) == {"stark_pi_times": "refused"}
    assert "Suspect the AOM of dp_729_right" in summary["steps"]["stark_pi_times"]["reason"]
