"""Simulated devices and ions. Imports nothing from the rest of iontomo."""

from typing import Any

__all__: list[str] = []


def __getattr__(name: str) -> Any:
    if name != "connect":
        raise AttributeError(f"module 'sim_backend' has no attribute {name!r}")
    raise ImportError(
        "A device_db.py can no longer simulate itself, because each run chooses its backend. "
        "Delete the file's last section, from `backend = os.environ…` on, with its call of "
        "sim_backend.connect, and give `core` the crate's address as its host."
    )
