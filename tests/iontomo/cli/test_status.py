import json
import shutil
import time

from iontomo.standalone.dataset_file import DatasetFile
from tests.real_artiq import ROOT


def test_status_shows_the_bench_what_it_lacks_and_the_age_of_each_value(command):
    shutil.copytree(ROOT / "examples/bench_b", ".", dirs_exist_ok=True)
    DatasetFile().update(
        {
            "iontomo.calibration.pi_time": 4e-6,
            "iontomo.calibrated_at.pi_time": time.time() - 3 * 86400,
            "iontomo.calibration.ions1.pmt_thresholds": [17],
            "iontomo.calibrated_at.ions1.pmt_thresholds": time.time() - 600,
            "iontomo.calibration.pmt_time": 1e-3,
            "iontomo.simulated.calibration.pi_time": 6e-6,
            "iontomo.calibration.pi_tme": 1e-6,
        }
    )
    status, output, errors = command("status")
    assert status == 0
    lines = [" ".join(line.split()) for line in output.splitlines()]
    assert {
        "PMT ttl0, a TTL input",
        "Global beam +2 × urukul0_ch0",
        "sqpt can run",
        "pi_time 4e-06 s 3 days, stale",
        "pmt_thresholds (ions=1) 17 10 min",
        "pmt_time 0.001 s set by hand",
        "hide_pi_time 5e-06 s default",
        "pi_time 6e-06 s set by hand",
    } - set(lines) == set()
    assert "iontomo.calibration.pi_tme" in errors
    assert "Did you mean pi_time?" in errors


def test_status_tells_a_script_why_an_experiment_cannot_run(command):
    shutil.copytree(ROOT / "examples/bench_a", ".", dirs_exist_ok=True)
    experiments = json.loads(command("status", "--json")[1])["experiments"]
    assert [name for name, entry in experiments.items() if not entry["playable"]] == ["gm"]
    assert "it can address 2" in experiments["gm"]["obstacle"]
