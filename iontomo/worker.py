"""What can be found out about ARTIQ's master that the master does not tell."""

import sys
import time
from contextlib import suppress
from pathlib import Path

from analysis.errors import InputError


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
    except Exception:  # the names serve only to find misspelt ones
        return set()


def require_no_master(dataset_db: str | Path) -> None:
    """A master reads that file only when it starts, and later writes its own values over ours."""
    for _ in range(10):  # another command may have it open for a moment
        if not _is_locked(f"{dataset_db}-lock"):
            return
        time.sleep(0.1)
    raise InputError(
        f"A master, or another program, has {dataset_db} open, and would go on with the old "
        "values. Submit calibrate to that master, or measure only, with save=false."
    )


def _is_locked(path: str) -> bool:
    """Whoever has an LMDB file open shares a lock on the first byte of its lock file."""
    with suppress(OSError), open(path, "r+b") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)
        except (BlockingIOError, PermissionError):
            return True
    return False
