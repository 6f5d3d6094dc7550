"""Scans of a wait: DCRT, its two cross-checks, and χ against time.

`waits` lists seconds, or maps each wait to a factor on the run's shots.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from math import pi

from analysis.channels.language import MAX_WAIT
from analysis.errors import InputError
from iontomo.gates import U, Wait
from iontomo.protocols.protocol import Configuration, Protocol
from iontomo.protocols.tomography import Setting, bell_measurement, dcqd_input, sqpt_settings

_MOST_WAITS = 500


def dcrt(
    waits: Iterable[float], measurement: str = "bell", checks: Iterable[float] = ()
) -> Protocol:
    """T1 and T2 from one configuration: a Bell state, a wait, and a Bell measurement.

    :param checks: waits after which the ions are read with no Bell measurement.
    """
    prepare = dcqd_input("psi1")
    scan = _scan("dcrt", 2, waits, [("psi1", prepare, bell_measurement(measurement))])
    if not checks:
        return scan
    direct = _scan("dcrt", 2, checks, [("psi1 populations", prepare, ())])
    return replace(scan, configurations=scan.configurations + direct.configurations)


def ramsey(waits: Iterable[float]) -> Protocol:
    """T2 of one ion from the contrast over four phases of the second π/2 pulse."""
    half = (U(pi / 2, 0),)
    settings: list[Setting] = [(f"{90 * k}°", half, (U(pi / 2, k * pi / 2),)) for k in range(4)]
    return _scan("ramsey", 1, waits, settings)


def decay(waits: Iterable[float]) -> Protocol:
    """T1 of one ion from the population left in |0>."""
    return _scan("decay", 1, waits, [("z+", (U(pi, 0),), ())])


def wait_scan(waits: Iterable[float]) -> Protocol:
    """χ of each wait. It uses SQPT, because an ancilla would decohere along with the ion."""
    return _scan("scan", 1, waits, sqpt_settings(1, 12))


def _scan(kind: str, ions: int, waits: Iterable[float], settings: Sequence[Setting]) -> Protocol:
    times = _checked(waits)
    weights = waits if isinstance(waits, Mapping) else dict.fromkeys(times, 1.0)
    configurations = tuple(
        Configuration(
            f"{label} {wait:.6g} s", prepare, (Wait(wait),), measure, wait, weight=weights[wait]
        )
        for wait in times
        for label, prepare, measure in settings
    )
    return Protocol(kind, ions, configurations, process="wait")


def _checked(waits: Iterable[float]) -> list[float]:
    times = sorted(float(wait) + 0.0 for wait in waits)
    if not 0 < len(times) <= _MOST_WAITS:
        raise InputError(f"A scan takes 1 to {_MOST_WAITS} waits, not {len(times)}.")
    for wait in times:
        if not 0 <= wait <= MAX_WAIT:
            raise InputError(
                f"A wait is {wait:g}, but each must lie between 0 and {MAX_WAIT:g}. Give seconds."
            )
    for wait, following in pairwise(times):
        if wait == following:
            raise InputError(
                f"The wait {wait:g} s is listed twice. List each once, with a decimal point and "
                "not a comma, and raise shots for more statistics."
            )
    return times
