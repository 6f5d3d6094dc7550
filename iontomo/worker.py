"""What a worker of ARTIQ's master can find out that the master does not tell it."""

import sys
from pathlib import Path


def in_worker() -> bool:
    """Whether a master or a browser started this process."""
    spec = getattr(sys.modules["__main__"], "__spec__", None)
    return spec is not None and spec.name == "artiq.master.worker_impl"


def lab_folder() -> Path:
    """Where the master, artiq_run or iontomo was started. Ask from `build` on."""
    if not in_worker():
        return Path.cwd()
    # A worker moves to results/<date>/<hour>, which may be a link to another disk.
    return _STARTED_IN


# A worker imports the experiment's file, and with it this module, before it moves.
_STARTED_IN = Path.cwd() if in_worker() else Path()
