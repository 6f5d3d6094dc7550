"""`iontomo camera`: the camera's controller, after ARTIQ's convention for network devices."""

import sys
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from analysis.errors import InputError
from iontomo.devices.camera_controller import TARGET, CameraController, Driver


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
    targets: dict[str, Any] = {}
    if driver is None:
        from sim_backend import camera as simulation

        simulated = simulation.SimulatedCamera()
        targets[simulation.TARGET] = simulation.Sensor(simulated)
    with closing(simulated if driver is None else _open(driver)) as device:
        targets[TARGET] = CameraController(device, simulated=driver is None)
        print(f"Serving {driver or 'a simulated camera'} at {bind} port {port}.", file=sys.stderr)
        try:
            simple_server_loop(targets, bind, port, "iontomo camera")
        except OSError as error:
            raise InputError(
                f"Cannot listen at {bind} port {port}: {error.strerror}. Choose another with "
                "--bind or --port."
            ) from None


def _open(name: str) -> Driver:
    module, _, class_name = name.partition(":")
    if not (module and class_name):
        raise InputError(f"--driver is {name!r}. Give MODULE:CLASS, such as my_camera:MyCamera.")
    sys.path.append(str(Path.cwd()))
    try:
        driver = getattr(import_module(module), class_name)()
    except Exception as error:
        raise InputError(f"The driver {name} failed: {type(error).__name__}: {error}") from None
    for method in ("start", "next_frame", "close"):
        if not callable(getattr(driver, method, None)):
            raise InputError(f"The driver {name} has no method {method}. See docs/camera.md.")
    return driver
