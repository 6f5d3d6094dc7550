"""The simulated optical table: which channels of the crate make which light.

It is read from an apparatus.toml, by other code than the sequencer's. So the two can be given
different files, and a mistake in either reading shows. The sequencer checks the file's form.
"""

import math
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

FILE = "apparatus.toml"
#: A light state that is driven further off than this, in Hz of RF or in dB, does not shine.
_REACH_HZ, _REACH_DB = 11e6, 6.0


class Rf(NamedTuple):
    """What a DDS puts out. `drive` is the amplitude behind the attenuator."""

    frequency: float
    drive: float

    def distance(self, other: "Rf") -> float:
        """Up to 1 if `other` makes much the same light."""
        if not (self.drive and other.drive):
            return math.inf
        decibels = 20 * math.log10(self.drive / other.drive)
        return max(abs(self.frequency - other.frequency) / _REACH_HZ, abs(decibels) / _REACH_DB)


class Modulator(NamedTuple):
    """An AOM. Its beam is on the qubit line, with the nominal strength, when all are at `rf`."""

    channels: tuple[str, ...]
    passes: int
    rf: Rf


Chain = tuple[Modulator, ...]


@dataclass(frozen=True)
class Bench:
    counter: str
    #: What shines in each of "cool", "detect", "pump" and "repump": TTL lines, and DDSs with RF.
    light: Mapping[str, Mapping[str, Rf | None]]
    global_beam: Chain
    #: One behind a deflector that `address_bits` aim, or else one for each ion.
    addressed: tuple[Chain, ...] = ()
    address_bits: tuple[str, ...] = ()
    #: Each DDS, with the further TTL that must be open for its RF to pass, if there is one.
    dds: Mapping[str, str | None] = field(default_factory=dict)
    active_low: frozenset[str] = frozenset()
    camera: str | None = None
    camera_trigger: str | None = None
    mains: str | None = None

    @property
    def ttls(self) -> list[str]:
        """The outputs that are not an Urukul's own RF switches."""
        lines = [line for state in self.light.values() for line in state]
        named = (*lines, *self.dds.values(), *self.address_bits, self.camera_trigger)
        return [line for line in dict.fromkeys(named) if line and line not in self.dds]

    def needs(self, *channels: str) -> set[str]:
        """The lines that must be open for light to pass these channels."""
        return {line for channel in channels for line in (channel, self.dds.get(channel)) if line}


def load_bench(path: str | Path | None) -> Bench:
    """With no file there, it is the bench of the device_db.py that iontomo ships.

    IONTOMO_BENCH names another file, to simulate a bench that differs from its description.
    """
    if other := os.environ.get("IONTOMO_BENCH"):
        path = other
    elif path is None or not Path(path).is_file():
        return STANDARD
    try:
        return _bench(tomllib.loads(Path(path).read_text("utf-8-sig")))
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"The simulated bench cannot be built from {path} ({type(error).__name__}: {error}). "
            "`iontomo check` names the mistake."
        ) from None


def _bench(table: dict[str, Any]) -> Bench:
    dds = table["dds"]

    def rf(channel: str, changes: Any = None) -> Rf:
        values = dds[channel] | (changes if isinstance(changes, dict) else {})
        drive = values.get("amplitude", 1) * 10 ** (-values["attenuation"] / 20)
        return Rf(float(values["frequency"]), drive)

    def chain(beam: dict[str, Any]) -> Chain:
        lists = [[a["dds"]] if isinstance(a["dds"], str) else a["dds"] for a in beam["aoms"]]
        return tuple(
            Modulator(tuple(channels), int(aom["passes"]), rf(channels[0]))
            for channels, aom in zip(lists, beam["aoms"], strict=True)
        )

    addressed, camera = table.get("addressed", []), table.get("camera", {})
    addressed = [addressed] if isinstance(addressed, dict) else addressed
    return Bench(
        counter=table["counter"],
        light={
            name: {c: rf(c, on) if c in dds else None for c, on in state.items() if on is not False}
            for name, state in table["light"].items()
        },
        global_beam=chain(table["global"]),
        addressed=tuple(map(chain, addressed)),
        address_bits=tuple(addressed[0].get("bits", ())) if addressed else (),
        dds={channel: values.get("switch") for channel, values in dds.items()},
        active_low=frozenset(table.get("active_low", ())),
        camera=camera.get("device"),
        camera_trigger=camera.get("trigger"),
        mains=table.get("mains"),
    )


STANDARD = Bench(
    counter="pmt",
    light={
        "cool": {"ttl_cooling": None},
        "detect": {"ttl_detection": None},
        "pump": {"ttl_pumping": None},
        "repump": {"ttl_repump": None},
    },
    global_beam=(
        Modulator(("dds_global",), 2, Rf(200e6, 1.0)),
        Modulator(("dds_tone_a", "dds_tone_b"), 1, Rf(80e6, 0.25)),
    ),
    addressed=((Modulator(("dds_addressed",), 2, Rf(240e6, 26**-0.5)),),),
    address_bits=("ttl_address0", "ttl_address1"),
    dds=dict.fromkeys(("dds_global", "dds_tone_a", "dds_tone_b", "dds_addressed")),
    camera="camera",
    camera_trigger="ttl_camera",
    mains="ttl_mains",
)
