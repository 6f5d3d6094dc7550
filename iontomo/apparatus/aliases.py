"""Names in a device DB."""

from collections.abc import Mapping
from typing import Any

from analysis.errors import InputError


def resolve(device_db: Mapping[str, Any], name: str) -> Any:
    """The entry that a name or an alias stands for."""
    entry = name
    for _ in device_db:
        if not isinstance(entry, str):
            break
        if entry not in device_db:
            alias = "" if entry == name else f", which {name!r} points to"
            raise InputError(
                f"The device DB has no device {entry!r}{alias}. Add it to device_db.py; "
                "docs/lab.md has the wiring."
            )
        entry = device_db[entry]
    if isinstance(entry, str):
        raise InputError(f"The aliases for {name!r} in device_db.py run in a circle.")
    return entry
