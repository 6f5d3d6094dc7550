"""A bench as plain data. Channels have the names that the device DB gives them."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

from analysis.errors import InputError

Need = Literal["camera", "mains", "addressing", "entangling", "sigma_light", "synchronisation"]
_UNITS = {"frequency": ("MHz", 1e6), "amplitude": ("", 1.0), "attenuation": ("dB", 1.0)}


class Lacking(InputError):
    """The bench cannot play this. The message says what it lacks."""


class Rf(NamedTuple):
    """What a DDS puts out."""

    frequency: float
    amplitude: float
    attenuation: float


#: The TTL lines that are open, and the DDSs that are on with what they put out.
LightState = Mapping[str, Rf | None]


@dataclass(frozen=True)
class Dds:
    """`rf` is its AOM's centre with the power of a resonant pulse, or its light's setting."""

    name: str
    rf: Rf
    least: Rf
    most: Rf
    switch: str | None = None  #: a further TTL that its RF must pass
    capped: bool = False  #: the lab has given `most.amplitude`
    chip: str = "AD9910"
    clock: float = 1e9
    synchronised: bool = True

    def require_within_limits(self, rf: Rf, asker: str) -> None:
        for name, value, low, high in zip(Rf._fields, rf, self.least, self.most, strict=True):
            if not low <= value <= high:
                unit, worth = _UNITS[name]
                raise InputError(
                    f"{asker} needs the {name} {value / worth:.6g} {unit}".rstrip()
                    + f" from {self.name}, whose limits are {low / worth:g} to {high / worth:g} "
                    + f"{unit}".rstrip()
                    + "."
                )


class Aom(NamedTuple):
    """Each pass adds the RF's frequency and phase to the light's. Each DDS is one tone."""

    dds: tuple[str, ...]
    passes: int


@dataclass(frozen=True)
class Beam:
    """The first AOM picks the line. The last one carries the tones and their phase."""

    aoms: tuple[Aom, ...]
    stark_amplitude: float | None = None  #: of the last AOM in Z gates, if it is addressed


@dataclass(frozen=True)
class Apparatus:
    file: Path | None  #: None for the standard bench
    counter: str
    dds: Mapping[str, Dds]
    light: Mapping[str, LightState]
    global_beam: Beam
    #: One behind a deflector that `address_bits` aim, or else one for each ion.
    addressed: tuple[Beam, ...] = ()
    address_bits: tuple[str, ...] = ()
    active_low: frozenset[str] = frozenset()
    camera: str | None = None
    camera_trigger: str | None = None
    mains: str | None = None
    ms_amplitude: float | None = None  #: of each tone on two ions, before it is calibrated
    sideband_cooling: bool = True
    own_rf: bool = True  #: False if the RF is the standard bench's, which no lab has chosen
    real: bool = False  #: see `on_real_aoms`
    # The device DB gives the rest.
    mu: float = 1e-9
    edge_counter: bool = True
    soc: bool = False  #: the core device is a Kasli-SoC

    @property
    def switches(self) -> tuple[str, ...]:
        """Every line that is switched: each DDS's own RF switch, and then the TTL outputs."""
        lines = [line for state in self.light.values() for line in state]
        further = [dds.switch for dds in self.dds.values()]
        named = (*self.dds, *lines, *further, *self.address_bits, self.camera_trigger)
        return tuple(line for line in dict.fromkeys(named) if line)

    def describe(self) -> dict[str, Any]:
        """As JSON data, for the result file."""
        file = self.file and str(self.file)
        return asdict(self) | {"active_low": sorted(self.active_low), "file": file}

    def lines(self, channel: str) -> tuple[str, ...]:
        """The switches that must be open for a TTL's or a DDS's light to pass."""
        further = self.dds[channel].switch if channel in self.dds else None
        return (channel, further) if further else (channel,)

    def shining(self, *states: str) -> LightState:
        """Several light states at once. Where they set one DDS, the first has its way."""
        return {line: rf for name in reversed(states) for line, rf in self.light[name].items()}

    def beam(self, ion: int | None) -> Beam:
        if ion is None:
            return self.global_beam
        return self.addressed[0 if self.address_bits else ion]

    @property
    def addressed_ions(self) -> int:
        return 2 ** len(self.address_bits) if self.address_bits else len(self.addressed)

    @property
    def strongest_field(self) -> float:
        """Of the global beam within its limits, relative to that of a resonant pulse."""
        (name, *_), passes = self.global_beam.aoms[-1]
        if self.real and not self.dds[name].capped:  # full scale may be too much for its AOM
            return 1.0
        return (self.dds[name].most.amplitude / self.dds[name].rf.amplitude) ** abs(passes)

    def lacks(self, need: Need, ions: int = 1) -> str | None:
        """What is missing for that need on a string of `ions`, in words, or None."""
        if need == "camera" and not self.camera:
            return "a camera (choose readout=pmt)"
        if need == "mains" and not self.mains:
            return "a mains trigger (turn mains_trigger off)"
        if need == "sigma_light" and "pump" not in self.light:
            return "a σ⁻ beam to pump with"
        if need == "addressing" and ions > self.addressed_ions:
            some = f" for {ions} ions (it can address {self.addressed_ions})"
            return "an addressed beam" + some * bool(self.addressed)
        if need == "synchronisation" and not all(
            self.dds[name].synchronised for name in self.beam(None).aoms[0].dds
        ):
            return "a synchronised Urukul, which keeps the qubit's phase over a change of line"
        return self._lacks_for_ms() if need == "entangling" else None

    def require(self, need: Need, ions: int, asker: str) -> None:
        if missing := self.lacks(need, ions):
            raise Lacking(f"This bench cannot play {asker}: it lacks {missing}.")

    def on_real_aoms(self) -> "Apparatus":
        """The bench as a real trap may play it. Raises `InputError` if its RF is not the lab's."""
        if not self.own_rf:
            remedy = (
                f"Change the [dds] of {self.file}, which is a copy of it."
                if self.file
                else "`iontomo init .` writes a draft, with any RF that you have stored."
            )
            raise InputError(
                "backend=hardware needs an apparatus.toml with your own RF levels, because the "
                f"standard bench would drive the AOMs with no attenuation. {remedy}"
            )
        return replace(self, real=True)

    def calibration_defaults(self, ions: int) -> dict[str, float | tuple[float, ...]]:
        """The calibration values whose defaults follow from a lab's own description."""
        if self.file is None:
            return {}
        defaults: dict[str, float | tuple[float, ...]] = {}
        if self.ms_amplitude:  # the Lamb-Dicke factor goes with 1/√N
            defaults["ms_amplitude"] = min(self.ms_amplitude * math.sqrt(ions / 2), 0.5)
        if len(self.global_beam.aoms) == 1:  # two DDSs cannot step at one time
            defaults["edge_time"] = 0.0
        if not self.sideband_cooling:
            defaults["sideband_cooling_time"] = 0.0
        if self.lacks("sigma_light"):  # long enough to pump before the hide line is calibrated
            defaults["pumping_time"] = 1e-3
        if not self.lacks("addressing", ions):
            beams = map(self.beam, range(ions))
            defaults["stark_pi_times"] = tuple(map(self._stark_pi_time, beams))
        return defaults

    def _stark_pi_time(self, beam: Beam) -> float:
        """Ω²/2Δ at Δ = 30 MHz, for a beam whose resonant π time is 13 µs."""
        aom = beam.aoms[-1]
        gain = ((beam.stark_amplitude or 0) / self.dds[aom.dds[0]].rf.amplitude) ** abs(aom.passes)
        return min(30e6 / (gain / 26e-6) ** 2, 1e-3)

    def _lacks_for_ms(self) -> str | None:
        aoms = self.global_beam.aoms
        if len(aoms[-1].dds) < 2:
            return "a second tone on the global beam, for MS gates"
        if loose := [name for aom in aoms for name in aom.dds if not self.dds[name].synchronised]:
            return f"synchronisation of {', '.join(loose)}, which fixes the phases of MS gates"
        return None if self.ms_amplitude else "ms_amplitude in apparatus.toml, for MS gates"
