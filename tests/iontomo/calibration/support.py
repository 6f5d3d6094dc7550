"""A simulated trap that passes for a real one, and values that stand for its calibration."""

import shutil
from pathlib import Path

from iontomo.apparatus.loading import STANDARD
from iontomo.calibration.names import dataset_key
from iontomo.calibration.values import ENTRIES, Calibration
from iontomo.standalone.runner import prepared
from tests.real_artiq import ROOT

REAL = "iontomo.calibration."


def own_bench(old="attenuation = 0", new="attenuation = 6"):
    shutil.copy(ROOT / "device_db.py", ".")
    Path("apparatus.toml").write_text(STANDARD.read_text("utf-8").replace(old, new))


def as_real(request):
    """The run, once it has ended. A refused one must not have played anything."""
    with prepared(request, Path(), "sim") as job:
        job.experiment.get_device("iontomo_trap").load_ions(
            int(request.arguments.get("ions", 1)), 1
        )
        job.experiment._crate.simulated = False
        job.experiment._crate.core.comm = None
        try:
            job.run()
        except Exception:
            assert job.experiment._crate.core.counter_mu == 0
            raise
    return job


def by_hand(ions, *without):
    """Every value that calibrate would measure on a real trap, as the nominal one has it."""
    defaults = Calibration.for_ions(ions)
    names = {name for name, entry in ENTRIES.items() if entry.measured} - {"bell_fidelity"}
    return {
        dataset_key(name, ions, False): getattr(defaults, name)
        for name in (names | {"rois"}) - set(without)
    }
