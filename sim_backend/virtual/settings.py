"""What a virtual core is started with."""

import ipaddress
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from importlib.util import find_spec
from typing import Any

#: ARTIQ's clients use these ports and no others.
SESSION_PORT = 1381
MANAGEMENT_PORT = 1380
#: No crate has this one, so asking there tells a virtual core from a crate without touching that.
TRAP_PORT = 1389
#: The RTIO channel of the Grabber that stands in for a camera's controller.
SPARE_GRABBER = 0xF000

_MAX_COST_NS = 10**10


class CoreError(ValueError):
    """The virtual core cannot do what was asked. The message names the cause and the remedy."""


@dataclass(frozen=True)
class Costs:
    """What work costs the kernel's CPU, in nanoseconds. docs/virtual-core.md gives the sources."""

    instruction: int = 24
    event: int = 640  #: one RTIO output, input or counter read, beside the kernel's instructions
    library_call: int = 2_500  #: 64-bit division, rounding, sin and the like
    firmware_call: int = 250_000  #: a request to the communications CPU
    dma_record: int = 11_000  #: for each event
    dma_start: int = 4_500
    dma_event: int = 300
    rpc: int = 3_500_000
    async_rpc: int = 200_000
    rpc_byte: int = 1_000
    kernel_load: int = 20_000_000

    @classmethod
    def parse(cls, assignments: Iterable[str] = (), scale: float = 1.0) -> "Costs":
        """The defaults, changed by `name=nanoseconds` and then multiplied by `scale`."""
        names = [cost.name for cost in fields(cls)]
        if not 0 < scale <= 1000:
            raise CoreError(f"The cost scale is {scale:g}. Give a number above 0, up to 1000.")
        values: dict[str, float] = dict(vars(cls()))
        for assignment in assignments:
            name, _, text = (part.strip() for part in assignment.partition("="))
            if name not in names:
                raise CoreError(f"There is no cost {name!r}. The costs are {', '.join(names)}.")
            try:
                values[name] = float(text)
            except ValueError:
                values[name] = math.nan
            if not 1 <= values[name] <= _MAX_COST_NS:
                raise CoreError(
                    f"The cost {name} is {text!r}. Give nanoseconds from 1 to {_MAX_COST_NS:.0e}, "
                    f"as in {name}={getattr(cls, name)}."
                )
        return cls(**{name: math.ceil(value * scale) for name, value in values.items()})


@dataclass(frozen=True)
class Settings:
    """Plain data, so that it can be handed to a child process as JSON."""

    device_db: str = "device_db.py"
    trap: str = "nominal"
    overrides: dict[str, str] = field(default_factory=dict)
    seed: int | None = None
    costs: Costs = field(default_factory=Costs)
    lanes: int = 8
    trace: str | None = None  #: where to write what happened, when the core stops
    #: What each Urukul's EEPROM holds for its four channels, as a real card's did. None is blank.
    io_update_delays: tuple[int, ...] | None = (0, 0, 3, 3)

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Settings":
        return replace(cls(**values), costs=Costs(**values["costs"]))


def loopback(address: str) -> str:
    """The numeric form of a loopback address. Anything else is refused, and never looked up."""
    try:
        parsed = ipaddress.ip_address("127.0.0.1" if address == "localhost" else address)
    except ValueError:
        parsed = None
    if parsed is None or not parsed.is_loopback:
        raise CoreError(
            f"{address!r} is not a loopback address. The virtual core runs whatever it is sent, "
            "so it stays on this machine: use 127.0.0.1 or another 127.x.y.z."
        )
    return str(parsed)


def require_emulator() -> None:
    if not (find_spec("unicorn") and find_spec("elftools")):
        raise CoreError(
            "The virtual core needs unicorn and pyelftools. "
            "Install them with: pip install 'iontomo[virtual]'"
        )
