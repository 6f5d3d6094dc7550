"""`iontomo core`: serve the virtual core device until interrupted."""

import sys
from typing import Annotated

import typer

from iontomo.cli import options
from iontomo.standalone.simulator import (
    DEFAULT_COSTS,
    assignments,
    chosen_trap,
    core_settings,
    serve_core,
)

Cost = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=NS",
        help="Change a cost, in nanoseconds; may repeat. The defaults: "
        + ", ".join(f"{name}={value}" for name, value in DEFAULT_COSTS.items()),
    ),
]
CostScale = Annotated[float, typer.Option(help="Multiply every cost by this")]
Lanes = Annotated[int, typer.Option(help="The gateware's number of RTIO lanes")]


def core(
    trap: options.Trap = None,
    set_: options.Set = None,
    seed: options.Seed = None,
    bind: Annotated[
        str | None,
        typer.Option(help="A loopback address; by default IONTOMO_CORE_ADDR, or else 127.0.0.1"),
    ] = None,
    device_db: options.DeviceDB = None,
    cost: Cost = None,
    cost_scale: CostScale = 1.0,
    lanes: Lanes = 8,
) -> None:
    """Serve a virtual core device, which runs compiled kernels against the simulated ions."""
    chosen = chosen_trap(trap, assignments(set_), seed)
    serve_core(core_settings(chosen, device_db, cost or (), cost_scale, lanes), bind, _announce)


def _announce(address: str) -> None:
    print(
        f"The virtual core is listening on {address}. Ctrl-C stops it. Experiments reach it with\n"
        f"    IONTOMO_BACKEND=virtual IONTOMO_CORE_ADDR={address}",
        file=sys.stderr,
    )
