"""`iontomo analyze`."""

import re
import sys
from pathlib import Path
from typing import Annotated

import typer

import analysis
from analysis.errors import InputError
from analysis.output import check_outputs
from iontomo.cli.show import show
from iontomo.errors import RunError


def analyze(
    file: Annotated[
        Path,
        typer.Argument(
            help="A result (HDF5), a journal, or counts: a table, JSON or a pyGSTi data set."
        ),
    ],
    target: Annotated[
        str | None,
        typer.Option(metavar="PROCESS", help="Compare with this process, not the run's own."),
    ] = None,
    gate: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Which gate of a pyGSTi data set, or of a column gate."),
    ] = None,
    scan: Annotated[
        str | None, typer.Option(metavar="decay|ramsey", help="What a table of waits measured.")
    ] = None,
    dataset: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which data set, in a file with several.")
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=MEANING",
            help="What a column of a table is, such as delay=wait_us, hits=n1 or photons=ignore.",
        ),
    ] = None,
    label: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=MEANING", help="What a label means, such as bright=0 or R=y+."),
    ] = None,
    bootstrap: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Resamples: 1000 by default, 100 for χ of two qubits, 0 for no error bars.",
        ),
    ] = None,
    thresholds: Annotated[
        str | None,
        typer.Option(metavar="N,N,…", help="Photon thresholds in place of the run's own."),
    ] = None,
    reference: Annotated[
        Path | None,
        typer.Option(help="An identity run to correct χ with, or a Ramsey run to check DCRT."),
    ] = None,
    dephasing: Annotated[
        str | None,
        typer.Option(
            metavar="collective|independent",
            help="Whether both ions see the same noise, for DCRT of a Bell state alone.",
        ),
    ] = None,
    confusion: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|MATRIX",
            help="Correct for readout: a table with the columns prepared, read and count, or "
            "P(read row | true column) such as '0.99,0.02; 0.01,0.98'.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="The seed of the resampling.")] = 0,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a self-contained page.")
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the values as a table.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an existing report or table.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Analyse a stored run or a counts table."""
    readout = None if confusion is None else _confusion(confusion)
    inputs = [path for path in (file, reference, readout) if isinstance(path, Path)]
    check_outputs((report, csv), inputs, overwrite=overwrite)
    result = analysis.analyze(
        file,
        target=target,
        bootstrap=bootstrap,
        thresholds=None if thresholds is None else _numbers("--thresholds", thresholds),
        reference=reference,
        confusion=readout,
        seed=seed,
        gate=gate,
        scan=scan and scan.lower(),
        dephasing=dephasing and dephasing.lower(),
        dataset=dataset,
        columns=_meanings("--column", column or []),
        labels=_meanings("--label", label or []),
    )
    for output, write in ((report, result.report), (csv, result.save_csv)):
        if output:
            write(output, overwrite=overwrite)
            print(f"Wrote {output}", file=sys.stderr)
    show(result, as_json)
    if not result.ok:
        raise RunError("The result cannot be relied on. The notices say why.")


def _meanings(option: str, pairs: list[str]) -> dict[str, str]:
    meanings: dict[str, str] = {}
    for pair in pairs:
        name, sign, meaning = pair.rpartition("=")
        if not sign or meanings.setdefault(name, meaning) != meaning:
            raise InputError(f"{option} takes NAME=MEANING, once for each name, not {pair!r}.")
    return meanings


def _confusion(text: str) -> Path | list[list[float]]:
    if not re.fullmatch(r"[\d\s.,;()\[\]eE+-]*", text):
        return Path(text)
    rows = re.split(r"[;\n]|\]\s*,", text)
    return [_numbers("--confusion", row) for row in rows if row.strip()]


def _numbers(option: str, text: str) -> list[float]:
    try:
        return [float(word) for word in re.split(r"[,\s]+", text.strip("[]() \r\t"))]
    except ValueError:
        raise InputError(
            f"{option} takes numbers with commas between them, not {text!r}."
        ) from None
