"""The truth about a simulated trap, read from TOML. docs/simulator.md explains every key."""

import difflib
import math
import random
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
)

__all__ = ["STOCK", "Profile", "ProfileError", "load_profile"]

STOCK = ("ideal", "nominal", "realistic", "harsh")
#: The traps that come in draws, with the files that each lays over the nominal one.
_DRAWN = {"realistic": ("realistic",), "harsh": ("realistic", "harsh")}
_NAMES = ", ".join(STOCK)
MAX_FILE_BYTES = 64 * 1024

Fraction = Annotated[float, Field(ge=0, le=1)]
Scale = Annotated[float, Field(ge=0, le=10)]
Rate = Annotated[float, Field(ge=0, le=1e8)]
Phonons = Annotated[float, Field(ge=0, le=1e4)]
Delay = Annotated[float, Field(ge=0, le=1e-4)]
Shift = Annotated[float, Field(ge=-1e5, le=1e5)]
Memory = Annotated[float, Field(ge=1e-5, le=1e6)]
Lifetime = Annotated[float, Field(ge=1e-6, allow_inf_nan=True)]
Seconds = Annotated[float, Field(ge=0, allow_inf_nan=True)]


class ProfileError(ValueError):
    """A trap profile that cannot be used. The message names the cause and the remedy."""


class Profile(BaseModel):
    """Times are in seconds, frequencies in Hz, rates in 1/s.

    Keys with a default are the same on the ideal and the nominal trap; see profiles/*.toml.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    t1: Lifetime
    t2: Lifetime
    dephasing: Literal["collective", "independent"] | Fraction = "collective"
    equilibrium_population: Fraction = 0.0
    decay_leak: Fraction = 0.0
    static_noise: float = Field(0.0, ge=0, le=1e5)
    field_noise: float = Field(0.0, ge=0, le=1e5)
    field_noise_time: Memory = 0.1
    mains_field: Shift = 0.0
    mains_field3: Shift = 0.0
    mains_field5: Shift = 0.0
    mains_phase: float = Field(0.0, ge=-100, le=100)
    field_gauss: float = Field(4.2, ge=1, le=20)

    laser_detuning: float = Field(0.0, ge=-1e8, le=1e8)
    laser_linewidth: float = Field(0.0, ge=0, le=1e5)
    laser_phase_noise: float = Field(0.0, ge=0, le=1e-6)
    leakage: float = Field(0.0, ge=0, le=0.1)
    rabi_scale: Scale = 1.0
    ms_scale: Scale = 1.0
    ms_phase: float = Field(0.0, ge=-100, le=100)
    tone_imbalance: float = Field(0.0, ge=-1, le=1)
    stark_scale: Scale = 1.0
    spectator_shifts: float = Field(0.0, ge=-10, le=10)
    hide_strength: Scale = 1.0
    aux_strength: Scale = 1.0
    addressed_hide_strength: Scale = 1.0
    addressed_aux_strength: Scale = 1.0
    rabi_ion0: Scale = 1.0
    rabi_ion1: Scale = 1.0
    rabi_ion2: Scale = 1.0
    rabi_ion3: Scale = 1.0
    rabi_noise: float = Field(0.0, ge=0, le=0.2)
    amplitude_noise: float = Field(0.0, ge=0, le=0.2)
    amplitude_noise_time: Memory = 1e-3
    aom_warming: float = Field(0.0, ge=-0.5, le=0.5)
    aom_warming_time: Memory = 10e-3
    random_addressed_phase: bool = False
    aom_delay: Delay = 0.0
    addressed_delay: Delay = 0.0
    dead_time: Delay = 0.0
    dds_latency: Delay = 90e-9
    crosstalk: Fraction
    deflector_settling: float = Field(15e-6, ge=0, le=1e-2)

    axial_frequency: float = Field(1.2e6, ge=1e5, le=1e7)
    lamb_dicke: float = Field(0.06, ge=0, le=0.3)
    higher_orders: bool
    heating_rate: float = Field(ge=0, le=1e6)
    doppler_phonons: Phonons = 9.0
    doppler_rate: Rate = 2e4
    cooled_phonons: Phonons
    cooling_linewidth: float = Field(80e3, ge=1e3, le=1e6)

    pumping_rate: Rate
    pumping_error: Fraction
    repump_rate: float = Field(ge=1, le=1e8)
    branching_d52: float = Field(ge=0, le=0.5)
    branching_d32: float = Field(ge=0, le=0.5)

    pmt_rate: Rate = 30e3
    pmt_background: Rate = 1.5e3
    camera_rate: Rate = 15e3
    camera_background: Rate = 1e3
    camera_crosstalk: Fraction = 0.04
    camera_latency: float = Field(2e-3, ge=0, le=100)
    camera_offset: int = Field(0, ge=0, le=10_000)
    camera_excess_noise: float = Field(1.0, ge=1, le=10)
    photon_noise: bool
    fluorescence_drift: float = Field(0.0, ge=-1, le=1)
    fluorescence_period: float = Field(300.0, ge=1e-3, le=1e9)
    fluorescence_phase: float = Field(0.0, ge=-100, le=100)

    lose_ion_at: Seconds = math.inf
    lost_for: Seconds = math.inf
    frame_loss: Fraction = 0.0
    false_frames: Fraction = 0.0
    underflow_rate: Fraction = 0.0
    detuning_drift: float = Field(0.0, ge=-1e6, le=1e6)
    rabi_drift: float = Field(0.0, ge=-10, le=10)
    mains_frequency: float = Field(50.0, ge=0, le=1e4)
    pace: float = Field(0.0, ge=0, le=1e3)

    @field_validator("*", mode="before")
    @classmethod
    def _read_spelling(cls, value: Any, info: ValidationInfo) -> Any:
        kind = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and kind in (float, int):
            raise ValueError("Input should be a number")
        if isinstance(value, str):
            value = value.strip().strip("\"'").lower().replace("−", "-")
        return math.inf if value in (None, "never", "none") else value

    @field_validator("t2")
    @classmethod
    def _limit_t2(cls, t2: float, info: ValidationInfo) -> float:
        limit = 2 * info.data.get("t1", math.inf)
        if limit < t2 < math.inf:
            raise ValueError(f"It cannot exceed 2 t1 = {limit:g} s. Lower t2 or raise t1")
        return min(t2, limit)

    @property
    def rabi_by_ion(self) -> tuple[float, ...]:
        return self.rabi_ion0, self.rabi_ion1, self.rabi_ion2, self.rabi_ion3

    @property
    def mains_harmonics(self) -> tuple[tuple[int, float], ...]:
        """The order and the amplitude of each that is there."""
        sizes = {1: self.mains_field, 3: self.mains_field3, 5: self.mains_field5}
        return tuple(pair for pair in sizes.items() if pair[1] and self.mains_frequency)

    @property
    def mains_period_mu(self) -> int:
        return round(min(1e9 / self.mains_frequency, 1e18))

    def line_strengths(self, addressed: bool) -> tuple[float, ...]:
        """A beam's Rabi frequencies on the qubit, hide and aux lines."""
        if addressed:
            return 1.0, self.addressed_hide_strength, self.addressed_aux_strength
        return 1.0, self.hide_strength, self.aux_strength

    def describe(self) -> dict[str, Any]:
        """Every key as strict JSON data. An infinite time is None."""
        return {key: None if value == math.inf else value for key, value in self}


def load_profile(trap: str = "nominal", overrides: Mapping[str, str] | None = None) -> Profile:
    """Read a stock trap or a TOML file, then apply the strings of `--set key=value`."""
    if trap.strip().lower() in STOCK:
        own: dict[str, Any] = {"base": trap}
    else:
        own = _read(Path(trap).expanduser())
        if not own:
            raise ProfileError(
                f'{trap} sets nothing. Write its keys, or base = "nominal" for the nominal trap.'
            )
    base = own.pop("base", "nominal")
    if not isinstance(base, str) or base.strip().lower() not in STOCK:
        raise ProfileError(f"{trap}: base is {base!r:.60}. Choose one of {_NAMES}.")
    changes = {key.strip().lower(): value for key, value in (overrides or {}).items()}
    _check_keys(own, trap)
    _check_keys(changes, "--set")
    source = "--set" if "draw" in changes else trap
    draw = changes.pop("draw", own.pop("draw", None))
    stock = _stock(base.strip().lower(), draw, source)
    if base.strip().lower() in _DRAWN:
        own = _drawn(own, _draw(draw, source))
    try:
        return Profile.model_validate(stock | own | changes)
    except ValidationError as error:
        first = error.errors()[0]
        key = str(first["loc"][0])
        source = "--set" if key in changes else trap
        reason = first["msg"].removeprefix("Value error, ").split(", unable to")[0]
        if first["type"] == "float_parsing":
            reason = "Write a plain number in SI units with a decimal point, such as 19.4e-3"
        value = (stock | own | changes)[key]
        raise ProfileError(f"{source}: {key} is {value!r:.60}. {reason}.") from None


def trap_name(trap: str, overrides: Mapping[str, str]) -> str:
    """Which trap `load_profile` gives, whatever is set on it: its name or file, and its draw."""
    stock = trap.strip().lower() in STOCK
    own: dict[str, Any] = {"base": trap} if stock else _read(Path(trap).expanduser())
    own |= {key.strip().lower(): value for key, value in overrides.items()}
    name = trap.strip().lower() if stock else Path(trap).name
    if own.get("base", "").strip().lower() not in _DRAWN:
        return name
    return f"{name}, draw {_draw(own.get('draw'), trap)}"


def _draw(draw: Any, source: str) -> int:
    digits = "0" if draw is None else str(draw).strip().strip("\"'")
    if not (digits.isdecimal() and len(digits) < 20):
        raise ProfileError(f"{source}: draw is {draw!r:.60}. Give a whole number, 0 or more.")
    return int(digits)


def _stock(name: str, draw: Any, source: str) -> dict[str, Any]:
    folder = Path(__file__).with_name("profiles")
    if name not in _DRAWN:
        if draw is not None:
            raise ProfileError(
                f"{source}: draw picks a realistic or a harsh trap, but this one is {name}. "
                'Give --trap realistic, or base = "realistic" in a file.'
            )
        return _read(folder / f"{name}.toml")
    values = _read(folder / "nominal.toml")
    for layer in _DRAWN[name]:
        values |= _drawn(_read(folder / f"{layer}.toml"), _draw(draw, source))
    return values


def _drawn(ranges: dict[str, Any], number: int) -> dict[str, Any]:
    """With a value for each [low, high]."""
    values = dict(ranges)
    for key, value in ranges.items():
        match value:
            case [int() | float() as low, int() | float() as high] if abs(high - low) < math.inf:
                # A stream for each key, so that a new key leaves the others as they were.
                drawn = low + (high - low) * random.Random(f"{key} {number}").random()
                values[key] = round(drawn) if Profile.model_fields[key].annotation is int else drawn
    return values


def _check_keys(values: Mapping[str, Any], source: str) -> None:
    known = [*Profile.model_fields, "draw"]
    for key, value in values.items():
        if isinstance(value, dict):
            raise ProfileError(f"{source}: a trap profile has no tables. Remove [{key:.60}].")
        if key not in known:
            close = difflib.get_close_matches(key[:60], known, n=1, cutoff=0.5)
            keys = ", ".join(known)
            remedy = f"Did you mean {close[0]}?" if close else f"The keys are {keys}."
            raise ProfileError(f"{source}: a trap profile has no key {key!r:.60}. {remedy}")


def _read(path: Path) -> dict[str, Any]:
    try:
        fits = path.stat().st_size <= MAX_FILE_BYTES and path.is_file()
        table = tomllib.loads(path.read_text("utf-8-sig")) if fits else None
    except OSError as error:
        raise ProfileError(
            f"Cannot read the trap profile {path}: {error.strerror}. "
            f"Give {_NAMES} or the path of a TOML file."
        ) from None
    except (ValueError, RecursionError) as error:
        raise ProfileError(
            f"{path} is not valid TOML: {error}. Save it as UTF-8, with one key = value a line, "
            'numbers as in t2 = 19.4e-3 and words in quotes, as in dephasing = "independent".'
        ) from None
    if table is None:
        raise ProfileError(
            f"{path} is not a file of at most {MAX_FILE_BYTES // 1024} KiB. "
            f"Give {_NAMES} or the path of a TOML file."
        )
    values = {key.lower(): value for key, value in table.items()}
    if len(values) < len(table):
        raise ProfileError(f"{path} gives a key twice, in different letter case. Keep one.")
    return values
