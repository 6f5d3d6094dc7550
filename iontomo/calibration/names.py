"""The datasets that hold calibration values.

A real trap's values are ``iontomo.calibration.<name>``. Simulated runs read and write
``iontomo.simulated.calibration.<name>`` and nothing else. Values that depend on the number of
ions have it in their key, as in ``iontomo.calibration.ions2.ms_amplitude``.
"""

import difflib
from collections.abc import Iterable

from iontomo.calibration.former_rf import FORMER_RF
from iontomo.calibration.values import ENTRIES, MAX_IONS

#: Holds the values of `--calibration` by name. It is never kept.
GIVEN = "iontomo.given"
#: Format 1 kept this for all strings at once. That dataset serves a string that has none.
ONCE_SHARED = "ms_light_shift"
#: Calibrations of format 2 may hold these, which nothing reads.
_UNUSED = ("residuals", "residual_settings")


def prefix(simulated: bool) -> str:
    return f"iontomo.{'simulated.' * simulated}"


def short_key(name: str, ions: int, group: str = "calibration") -> str:
    """What follows the prefix."""
    return f"{group}.{f'ions{ions}.' * ENTRIES[name].per_crystal}{name}"


def dataset_key(name: str, ions: int, simulated: bool, group: str = "calibration") -> str:
    return prefix(simulated) + short_key(name, ions, group)


def misspelt(keys: Iterable[str]) -> dict[str, str]:
    """Each dataset that stands among the calibration values and is none, with a message."""
    strings = range(1, MAX_IONS + 1)
    names = sorted(
        {short_key(name, ions).partition(".")[2] for name in ENTRIES for ions in strings}
    )
    known, found = {*names, *FORMER_RF, ONCE_SHARED}, {}
    for key in sorted(keys):
        group, _, given = key.partition("calibration.")
        last = given.rpartition(".")[2]
        if group in map(prefix, (False, True)) and given not in known and last not in _UNUSED:
            close = [name for name in names if name.rpartition(".")[2] == last]
            close = close or difflib.get_close_matches(given[:100], names, n=1)
            hint = f"Did you mean {close[0]}?" if close else "docs/calibration.md lists them."
            found[key] = (
                f"The dataset {key:.150} is no calibration value. {hint} Rename or delete it."
            )
    return found
