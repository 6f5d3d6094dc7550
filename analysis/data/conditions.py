"""What a run was played on, as far as another run must share it to be compared with it."""

import json
from collections.abc import Mapping
from typing import Any

from analysis.data.record import Record

#: The keys of a bench's description that say what is played. Limits and clocks do not.
_PLAYED = (
    *("counter", "camera", "light", "global_beam", "addressed", "address_bits", "active_low"),
    "sideband_cooling",
)
#: Formats 1 and 2 do not tell a `--set` from another trap. Stock traps differ in more keys.
_MOST_SET = 5


def differences(one: Record, other: Record) -> list[str]:
    """How two runs differ in readout, mains trigger, backend, bench or simulated trap.

    Each item fits after "they differ in", and gives the value of `one` first. `sim` and `virtual`
    are one backend, since they play on the same ions, and a `--set` makes no other trap.
    """
    ours, theirs = one.settings, other.settings
    pairs = {
        "readout": (one.readout, other.readout),
        "mains trigger": (_trigger(ours), _trigger(theirs)),
        "backend": (_backend(one), _backend(other)),
        "simulated trap": (ours.get("trap"), theirs.get("trap")),
    }
    found = [f"{name} ({a} and {b})" for name, (a, b) in pairs.items() if a and b and a != b]
    if not all(pairs["simulated trap"]):
        keys = _unlike(ours.get("profile"), theirs.get("profile"))
        if len(keys) > _MOST_SET:
            found.append(f"simulated trap ({', '.join(keys[:3])} and {len(keys) - 3} more keys)")
    benches = [_table(settings.get("apparatus")) for settings in (ours, theirs)]
    if all(benches):
        if keys := _unlike(*map(_played, benches)):
            found.append(f"bench ({', '.join(keys)})")
    elif any(files := [bench.get("file") for bench in benches]):
        found.append(f"bench ({' and '.join(str(file or 'the standard one') for file in files)})")
    return found


def _backend(record: Record) -> str:
    return "simulated" if record.simulated else "hardware"


def _trigger(settings: Mapping[str, Any]) -> str:
    return "on" if _table(settings.get("arguments")).get("mains_trigger") else "off"


def _played(bench: Mapping[str, Any]) -> dict[str, Any]:
    rf = {f"RF of {name}": _table(dds).get("rf") for name, dds in _table(bench.get("dds")).items()}
    return json.loads(json.dumps({key: bench.get(key) for key in _PLAYED} | rf))


def _unlike(one: Any, other: Any) -> list[str]:
    """The keys that both have, with different values."""
    return [key for key, value in _table(one).items() if _table(other).get(key, value) != value]


def _table(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else {}
