"""Holds the described passes of a beam's AOMs against the ions.

The aux line lies far below the qubit line, which tells which way and how far the first AOM
shifts the light. The last AOM must then be able to undo a shift by the first.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from analysis.calibration.scan import Scan, ScanFit
from analysis.errors import InputError
from iontomo.apparatus.model import Aom, Apparatus
from iontomo.calibrating.scans import UNCOOLED, ScanPlan, comb
from iontomo.calibration.values import Calibration
from iontomo.gates import UnphasedPulse
from iontomo.protocols.protocol import Configuration, Protocol
from iontomo.pulses.compiler import compile_table

_PASSES = (-2, -1, 1, 2)
#: In units of π. One of them moves a good share of the ions, however strong the line is.
_AREAS = (0.4, 0.9, 2.0)
#: A weaker answer to the last AOM may come from a sideband, so the other passes are tried too.
_CARRIER = 0.3


def wrong_aom(
    apparatus: Apparatus,
    calibration: Calibration,
    ion: int | None,
    span: float,
    measure: Callable[[ScanPlan], ScanFit],
) -> str | None:
    """What is wrong in the description of the global beam, or of that to `ion`.

    None also if a line does not answer at all: the step that looks for it will say so.
    """
    aoms = apparatus.beam(ion).aoms
    for aom in dict.fromkeys((aoms[0], aoms[-1])):
        aimed = partial(_aimed, calibration, ion, span, aom is aoms[0], aom.passes)
        fit = measure(_plan(aom, ion, aimed, [aom.passes]))
        if not fit.problem and (aom is aoms[0] or np.ptp(fit.y) > _CARRIER):
            continue
        playable = [p for p in _PASSES if _playable(aimed(p), calibration, apparatus)]
        fit = measure(_plan(aom, ion, aimed, playable))
        if fit.problem:
            return None
        if (found := fit.values["aoms"]) != aom.passes:
            return (
                f"Suspect the AOM of {', '.join(aom.dds)}: it is described with passes = "
                f"{aom.passes}, but shifts the light as with passes = {found:g}. Correct "
                "apparatus.toml."
            )
    return None


def _aimed(
    calibration: Calibration, ion: int | None, span: float, first: bool, described: int, true: int
) -> list[Configuration]:
    """Shots that meet a line if the first or the last AOM has `true` passes."""
    factor, line = described / true, "aux" if first else "qubit"
    qubit, aux = calibration.qubit_frequency, calibration.aux_splitting
    pi_time = calibration.pi_time if ion is None else calibration.addressed_pi_times[ion]
    if not first:
        away = max(4 * span * (ion is None), 8 / pi_time)
        values, detuning = {"qubit_frequency": qubit + away}, -away * factor
    elif ion is None:  # an earlier calibration found the qubit line through this very AOM
        values, detuning = {"aux_splitting": aux * factor}, 0.0
    else:
        values, detuning = {"aux_splitting": (qubit + aux) * factor - qubit}, 0.0
    configurations = []
    for index, area in enumerate(_AREAS):
        # The global beam has found the lines before an addressed one is tried.
        pulses = (
            comb(span, pi_time, area, index) if ion is None else [UnphasedPulse(area * pi_time)]
        )
        circuit = tuple(
            replace(pulse, detuning=pulse.detuning + detuning, line=line, ion=ion)
            for pulse in pulses
        )
        configurations.append(
            Configuration(f"{true:+d}, {area} π", process=circuit, calibration=values | UNCOOLED)
        )
    return configurations


def _plan(
    aom: Aom, ion: int | None, aimed: Callable[[int], list[Configuration]], tried: Iterable[int]
) -> ScanPlan:
    points = [(0.0, Configuration("no light", calibration=UNCOOLED, weight=len(_AREAS)))]
    points += [(float(passes), shot) for passes in tried for shot in aimed(passes)]
    x, configurations = zip(*points, strict=True)
    return ScanPlan(Scan("aoms", f"AOM of {aom.dds[0]}", "passes", x, ion=ion), configurations)


def _playable(shots: list[Configuration], calibration: Calibration, apparatus: Apparatus) -> bool:
    try:
        protocol = Protocol("calibration", calibration.ions, tuple(shots))
        compile_table(protocol, calibration, "pmt", apparatus)
    except InputError:  # beyond the limits of a DDS
        return False
    return True
