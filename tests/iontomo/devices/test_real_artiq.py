import json
import runpy
from pathlib import Path

import numpy as np

import analysis
from iontomo.standalone.runner import Request, simulate
from tests.real_artiq import ROOT, artiq_python, needs_artiq

pytestmark = needs_artiq

BROKEN = """
from artiq.experiment import EnvExperiment, kernel

class Broken(EnvExperiment):
    def build(self):
        self.setattr_device("core")

    @kernel
    def run(self):
        self.core.wait_until_mu("soon")
"""
CRATE = {
    "target": "kasli",
    "variant": "iontomo",
    "hw_rev": "v2.0",
    "base": "standalone",
    "core_addr": "127.0.0.1",
    "peripherals": [
        {
            "type": "dio",
            "ports": [0],
            "edge_counter": True,
            "bank_direction_low": "input",
            "bank_direction_high": "output",
        },
        {
            "type": "dio",
            "ports": [1],
            "bank_direction_low": "output",
            "bank_direction_high": "output",
        },
        {"type": "urukul", "ports": [2, 3], "clk_sel": 2, "synchronization": True},
        {"type": "grabber", "ports": [6]},
    ],
}


def test_every_experiment_compiles_for_every_target():
    check = artiq_python("-m", "iontomo", "check", timeout=900)
    assert check.returncode == 0, check.stdout + check.stderr
    passed = {(w[0], w[1].split(":")[0]) for w in map(str.split, check.stdout.splitlines())}
    assert passed == {
        (target, path.name)
        for target in ("rv32g", "rv32ima", "cortexa9")
        for path in (ROOT / "repository").glob("*.py")
    }


def test_a_type_error_in_a_kernel_fails_the_check(tmp_path):
    Path("broken.py").write_text(BROKEN)
    check = artiq_python("-m", "iontomo", "check", "broken.py", "--target", "rv32g", cwd=tmp_path)
    assert check.returncode == 1
    assert "error: cannot coerce str" in check.stdout
    assert "Traceback" not in check.stdout + check.stderr


def test_artiq_run_gives_the_same_counts_as_this_interpreter(tmp_path):
    """Nothing but device_db.py makes the clone importable."""
    run = artiq_python(
        *("-m", "artiq.frontend.artiq_run", "--device-db", ROOT / "device_db.py", "-o", "f.h5"),
        *(ROOT / "repository" / "dcqd.py", "process='ry(1); phase_damping(0.4)'"),
        cwd=tmp_path,
        PYTHONPATH="",
        IONTOMO_SEED="7",
    )
    assert run.returncode == 0, run.stderr
    theirs = analysis.load("f.h5")
    ours = simulate(Request("dcqd", {"process": "ry(1); phase_damping(0.4)"}, seed=7)).record
    assert theirs.simulated
    assert theirs.settings["versions"]["artiq"]
    for name in ("configuration", "counts", "cooling_counts", "times"):
        assert np.array_equal(getattr(theirs, name), getattr(ours, name))
    assert analysis.analyze("f.h5", bootstrap=0).fidelity > 0.85


def test_simulated_drivers_have_the_signatures_rounding_and_advance_of_the_real_ones():
    comparison = artiq_python("-m", "tests.sim_backend.drivers.driver_comparison")
    assert comparison.returncode == 0, comparison.stderr
    agreement = json.loads(comparison.stdout)
    assert len(agreement) > 60
    assert [name for name, same in agreement.items() if not same] == []


def test_the_device_db_is_what_artiq_writes_for_this_crate(tmp_path):
    Path("crate.json").write_text(json.dumps(CRATE))
    template = ("-m", "artiq.frontend.artiq_ddb_template", "crate.json", "-o", "generated.py")
    assert artiq_python(*template, cwd=tmp_path).returncode == 0
    generated = runpy.run_path("generated.py")["device_db"]
    dump = "import json, device_db; print(json.dumps(device_db.device_db))"
    hardware = {"IONTOMO_BACKEND": "hardware", "IONTOMO_CORE_ADDR": "127.0.0.1"}
    ours = json.loads(artiq_python("-c", dump, **hardware).stdout)

    local = {name for name, entry in generated.items() if entry["type"] == "local"}
    assert {name for name, entry in ours.items() if isinstance(entry, dict)} == local
    for name in local:
        theirs = {"arguments": {}, **generated[name]}
        if name in ("core", "eeprom_urukul0"):  # these spell out defaults
            theirs["arguments"] = {key: theirs["arguments"][key] for key in ours[name]["arguments"]}
        assert ours[name] == theirs


def test_every_name_of_the_stand_in_is_one_of_artiqs():
    listing = (
        "import sys, json; from sim_backend import standin; standin.find_spec = lambda name: None;"
        "standin.register();"
        "print(json.dumps({m: dir(sys.modules[m]) for m in sys.modules if m.startswith('artiq.')}))"
    )
    modules = json.loads(artiq_python("-c", listing).stdout)
    imports = [
        f"from {module} import {name}"
        for module, names in modules.items()
        for name in names
        if not name.startswith("_")
    ]
    assert len(imports) > 25
    real = artiq_python("-c", ";".join(imports))
    assert real.returncode == 0, real.stderr
