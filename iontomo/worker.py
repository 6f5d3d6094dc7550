"""What a worker of ARTIQ's master can find out that the master does not tell it."""

import sys
from pathlib import Path


def in_worker() -> bool:
    """Whether a master or a browser started this process."""
    spec = getattr(sys.modules["__main__"], "__spec__", None)
    return spec is not None and spec.name == "artiq.master.worker_impl"


#: A worker imports the experiment's file, and with it this module, before it moves to results/.
_STARTED_IN = Path.cwd() if in_worker() else None


def lab_folder() -> Path:
    """Where the master, artiq_run or iontomo was started."""
    return _STARTED_IN or Path.cwd()


def persistent_datasets() -> set[str]:
    """The names in the lab folder's dataset_db.mdb, which a master saves every 30 s.

    ARTIQ lets an experiment ask for a dataset, but not list them. Empty if there is no such file.
    """
    try:
        import lmdb

        path = str(lab_folder() / "dataset_db.mdb")
        with lmdb.open(path, subdir=False, readonly=True) as file, file.begin() as reading:
            return {key.decode() for key in reading.cursor().iternext(values=False)}
    except Exception:  # the names serve notices only
        return set()
