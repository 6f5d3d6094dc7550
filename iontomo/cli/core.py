"""`iontomo core`: serve the virtual core device until interrupted."""

import logging
import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from analysis.errors import InputError
from iontomo.cli import options
from iontomo.standalone import lab
from sim_backend.virtual.settings import CoreError, Costs, Settings, loopback, require_emulator
from sim_backend.wiring import trap_settings

Cost = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=NS",
        help="Change a cost, in nanoseconds; may repeat. The defaults: "
        + ", ".join(f"{name}={value}" for name, value in vars(Costs()).items()),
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
    settings = core_settings(trap, set_, seed, device_db, cost, cost_scale, lanes)
    try:
        address = loopback(bind or os.environ.get("IONTOMO_CORE_ADDR") or "127.0.0.1")
        require_emulator()
        from sim_backend.virtual.server.listener import Server, bind_failure

        server = Server(settings)
        try:
            server.bind(address)
        except OSError as error:
            raise bind_failure(address, error) from None
    except CoreError as error:
        raise InputError(str(error)) from None

    logging.basicConfig(format="%(message)s")
    for interruption in (signal.SIGINT, signal.SIGTERM):
        signal.signal(interruption, lambda *_: server.stop())
    print(
        f"The virtual core is listening on {address}. Ctrl-C stops it. Experiments reach it with\n"
        f"    IONTOMO_BACKEND=virtual IONTOMO_CORE_ADDR={address}",
        file=sys.stderr,
    )
    server.serve()


def core_settings(
    trap: str | None,
    overrides: list[str] | None,
    seed: int | None,
    device_db: Path | None,
    costs: list[str] | None,
    cost_scale: float,
    lanes: int,
) -> Settings:
    """From the command line, and for what that leaves open from the environment."""
    try:
        environment = trap_settings(os.environ)
        return Settings(
            str(lab.find_device_db(device_db)),
            trap or environment["trap"],
            {**environment["overrides"], **options.assignments(overrides)},
            environment["seed"] if seed is None else seed,
            Costs.parse(costs or (), cost_scale),
            lanes,
        )
    except ValueError as error:
        raise InputError(str(error)) from None
