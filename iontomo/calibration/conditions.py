"""What a measured value holds for: its trap, parts of the bench, and other values."""

import json
import zlib
from collections.abc import Mapping
from typing import Any

from iontomo.apparatus.model import Apparatus, Beam
from iontomo.calibration.ledger import plain
from iontomo.calibration.values import Calibration

_PARTS = _GLOBAL, _ADDRESSED, _DETECT, _COOL = (
    *("global beam", "addressed beam", "detection light", "cooling light"),
)
_PMT, _CAMERA = (_DETECT, "pmt_time"), (_DETECT, "camera_time", "rois")
#: A value that is kept for each number of ions holds for that number anyway.
_HOLDS_FOR = {
    **dict.fromkeys(("qubit_frequency", "hide_splitting", "aux_splitting"), (_GLOBAL,)),
    **dict.fromkeys(("pulse_offset", "ms_phase", "ms_light_shift"), (_GLOBAL,)),
    # The ions sit elsewhere in the beam, and their motion dims it differently.
    **dict.fromkeys(("pi_time", "hide_pi_time", "aux_pi_time"), (_GLOBAL, "ions")),
    "hide_light_shift": (_GLOBAL, "ions"),
    **{f"addressed_{line}pi_times": (_ADDRESSED,) for line in ("", "hide_", "aux_")},
    "stark_pi_times": (_ADDRESSED, "stark_detuning"),
    "ms_amplitude": (_GLOBAL, "ms_time"),
    "bell_fidelity": (_GLOBAL, "least_bell_fidelity"),
    "pmt_thresholds": _PMT,
    "pmt_confusion": (*_PMT, "pmt_thresholds"),
    "camera_thresholds": _CAMERA,
    "camera_confusion": (*_CAMERA, "camera_thresholds"),
    **dict.fromkeys(("cooling_rate", "cooling_background"), (_COOL,)),
}


def conditions(
    name: str, calibration: Calibration, apparatus: Apparatus, trap: str | None
) -> dict[str, Any]:
    """Those of the value `name` as they are now. `trap` names a simulated one."""
    found = {
        what: _checksum(what, apparatus) if what in _PARTS else plain(getattr(calibration, what))
        for what in _HOLDS_FOR.get(name, ())
    }
    return {"trap": trap, **found}


def change(then: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """The first condition that is no longer the same, in words that follow "measured"."""
    for what, value in now.items():
        if (old := then.get(what, value)) != value:
            if what == "trap":
                return f"on the simulated trap {old}, and this is {value}"
            if what == "ions":
                return f"with ions={old}"
            if what in _PARTS:
                return f"on another bench, or before its {what} changed in apparatus.toml"
            return f"with {what}={old}"
    return None


def _checksum(part: str, apparatus: Apparatus) -> int:
    def described(beam: Beam) -> list[Any]:
        aoms = [(aom, [apparatus.dds[name].rf for name in aom.dds]) for aom in beam.aoms]
        return [aoms, beam.stark_amplitude]

    parts = {
        _GLOBAL: described(apparatus.global_beam),
        _ADDRESSED: [*map(described, apparatus.addressed), apparatus.address_bits],
        _DETECT: [apparatus.light["detect"], apparatus.counter],
        _COOL: [apparatus.light["cool"], apparatus.counter],
    }
    return zlib.crc32(json.dumps(parts[part], sort_keys=True).encode())
