"""`iontomo camera`: the camera's controller, after ARTIQ's convention for network devices."""

import sys
from contextlib import closing
from typing import Annotated

import typer

from analysis.errors import InputError
from iontomo.devices.camera_controller import TARGET, CameraController, open_driver
from iontomo.standalone.simulator import simulated_camera


def camera(
    port: Annotated[int, typer.Option("-p", "--port", min=1, max=65535)] = 3272,
    bind: Annotated[
        str, typer.Option(help="Whoever reaches this address can run code on this machine")
    ] = "127.0.0.1",
    driver: Annotated[
        str | None,
        typer.Option(metavar="MODULE:CLASS", help="A real camera; by default a simulated one"),
    ] = None,
) -> None:
    """Serve a camera to the experiments, for a crate with no Grabber."""
    try:
        from sipyco.pc_rpc import simple_server_loop
    except ImportError:
        raise InputError("The camera controller needs sipyco, which comes with ARTIQ.") from None
    opened, targets = simulated_camera() if driver is None else (open_driver(driver), {})
    with closing(opened) as device:
        targets[TARGET] = CameraController(device)
        print(f"Serving {driver or 'a simulated camera'} at {bind} port {port}.", file=sys.stderr)
        try:
            simple_server_loop(targets, bind, port, "iontomo camera")
        except OSError as error:
            raise InputError(
                f"Cannot listen at {bind} port {port}: {error.strerror}. Choose another with "
                "--bind or --port."
            ) from None
