"""The RF of the standard bench, which formats 1 and 2 kept among the calibration values."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from analysis.errors import InputError
from iontomo.apparatus.model import Apparatus

_TONES = ("dds_tone_a", "dds_tone_b")
#: Each such value's key in apparatus.toml, and the DDSs whose key it is.
FORMER_RF = {
    "global_frequency": ("frequency", ("dds_global",)),
    "tone_frequency": ("frequency", _TONES),
    "addressed_frequency": ("frequency", ("dds_addressed",)),
    "attenuations": ("attenuation", ("dds_global", *_TONES, "dds_addressed")),
    "global_amplitude": ("amplitude", ("dds_global",)),
    "carrier_amplitude": ("amplitude", _TONES),
    "transfer_amplitude": ("amplitude", ("dds_addressed",)),
    "stark_amplitude": ("stark_amplitude", ("dds_addressed",)),
}


class StoredRf(NamedTuple):
    dataset: str
    dds: str
    key: str
    value: float


def stored_rf(get: Callable[[str], Any], prefix: str) -> Iterator[StoredRf]:
    """`get` gives a dataset, or None."""
    for name, (key, channels) in FORMER_RF.items():
        if (stored := get(prefix + name)) is not None:
            try:
                listed = stored.split(",") if isinstance(stored, str) else stored
                values = np.broadcast_to(np.array(listed, float).ravel(), len(channels)).tolist()
            except (TypeError, ValueError, OverflowError):
                raise InputError(
                    f"The dataset {prefix}{name} is {stored!r:.60}, which is no RF setting. Delete "
                    "it, and give the RF in apparatus.toml."
                ) from None
            for dds, value in zip(channels, values, strict=True):
                yield StoredRf(prefix + name, dds, key, value)


def require_carried_over(get: Callable[[str], Any], prefix: str, apparatus: Apparatus) -> None:
    """Refuse to play other RF than a stored value asks for."""
    for dataset, dds, key, value in stored_rf(get, prefix):
        if dds in apparatus.dds:
            stark = [beam.stark_amplitude or 0.0 for beam in apparatus.addressed]
            played = getattr(apparatus.dds[dds].rf, key, stark[0] if stark else value)
            if not np.isclose(played, value, rtol=1e-5):
                raise InputError(
                    f"The dataset {dataset} gives {dds} the {key} {value:g}, but the bench plays "
                    f"{played:g}, and RF is set in apparatus.toml alone. Write the value there, or "
                    "delete the dataset and calibrate again. `iontomo init .` carries a real "
                    "trap's values over into a new file."
                )
