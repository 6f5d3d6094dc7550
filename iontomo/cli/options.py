"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Experiment = Annotated[
    str, typer.Argument(help="Such as dcqd, gm, sqpt, gate_error, dcrt, calibrate, or FILE.py")
]
Arguments = Annotated[
    list[str] | None, typer.Argument(metavar="[NAME=VALUE]...", help="The experiment's arguments")
]
Trap = Annotated[
    str | None,
    typer.Option(
        help="The simulated trap: ideal, nominal (default), realistic, harsh or FILE.toml"
    ),
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change the simulated truth; may repeat"),
]
Seed = Annotated[
    int | None, typer.Option(min=0, max=2**31 - 1, help="Fix the shot order and simulated noise")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output")]
DeviceDB = Annotated[
    Path | None, typer.Option(help="By default ./device_db.py, or else the one iontomo ships")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist")]
