"""`iontomo export`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from analysis.output import printable
from iontomo.cli import options


def export(
    experiment: Annotated[str, typer.Argument(help="dcqd, gm, sqpt, gate_error or FILE.py")],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="The folder to write")
    ],
    arguments: options.Arguments = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write an experiment's circuits as OpenQASM, with a table for their counts."""
    from iontomo.export import folder
    from iontomo.standalone.simulator import assignments
    from iontomo.standalone.unplayed import protocol_of

    protocol, shots = protocol_of(experiment, assignments(arguments))
    number = folder.export(protocol, shots, output, overwrite)
    for notice in protocol.notices:
        print(f"Notice: {printable(notice)}", file=sys.stderr)
    circuits = f"{number} circuit{'s' * (number > 1)}"
    print(f"Wrote {circuits} to {output}. {folder.NOTE} says how to go on.", file=sys.stderr)
