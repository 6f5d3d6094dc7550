"""Circuits that magnify what a calibration has left of each error of the gates.

A run of the identity hides some of these errors, such as a beam that is stronger at one ion, so a
correction needs to know them beforehand. No circuit belongs to one error alone: the error model is
fitted to all at once.
"""

from math import pi

from analysis.calibration.scan import Scan
from iontomo.calibrating.scans import ScanPlan, stark_echo
from iontomo.calibration.values import Calibration
from iontomo.gates import MS, Circuit, Transfer, U, Wait
from iontomo.protocols.protocol import Configuration

#: Beyond this amplification, the errors of a calibrated trap leave their fringes.
MOST = 15
_SHOTS = 9
_X, _Y = U(pi / 2), U(pi / 2, pi / 2)
_HIDE, _UNHIDE = Transfer("hide", pi), Transfer("hide", pi, pi)


def residuals(amplification: int, ramsey_time: float, calibration: Calibration) -> ScanPlan:
    """Most circuits end half-way up a fringe, where an error moves the outcome most."""
    share = amplification / MOST

    def times(most: int) -> int:
        return max(round(most * share), 1)

    turns, loops = times(12), 2 * times(3) + 1
    echoed = (MS(pi / 2), MS(pi / 2), U(pi)) * times(3)
    # About as long as phase damping hides the ions. GM feels that phase on three ancillas.
    hidden = calibration.reset_time + calibration.addressed_times("aux")[0]
    circuits: dict[str, tuple[Circuit, float]] = {
        "bright": ((), 0.5),
        "dark": ((U(pi),), 0.5),
        "long pulse": ((U(turns * pi + pi / 2),), 1),
        "whole turns": ((U(turns * pi),), 0.5),
        "short pulses": ((_X,) * (2 * turns + 1), 1),
        "back and forth": ((_Y, *(U(pi), U(pi, pi)) * times(8)), 1),
        "wait": ((_Y, Wait(share * ramsey_time / 2), _X), 1),
        "hiding pulses": ((_Y, *(_HIDE, _UNHIDE) * times(8), _X), 0.5),
        "hidden": ((_Y, *(_HIDE, Wait(hidden), _UNHIDE) * times(10), _X), 3.5),
        "long MS": ((MS((loops / 2 - 1 / 4) * pi / loops),) * loops, 2),
        "short MS": ((MS(pi / 4),) * (4 * times(2) + 1), 1),
        "shortest MS": ((MS(pi / 8),) * (8 * times(1) + 2), 0.5),
        "short MS, y to y": ((_Y, *(MS(pi / 4),) * 4 * times(3), _Y), 1),
        "MS and flips": ((*(MS(pi / 4), U(pi)) * 4 * times(2), _X), 0.5),
        "MS echo, z to y": ((*echoed, _Y), 1),
        "MS echo, x to y": ((_X, *echoed, _Y), 1),
        "MS echo, y to x": ((_Y, *echoed, _X), 1),
    }
    for ion in range(calibration.ions):
        circuits[f"Z on ion {ion}"] = (*stark_echo(ion, 1, times(10), calibration)[:-1], _Y), 2
    scan = Scan(
        "residuals",
        f"Residuals, amplification {amplification}",
        "residuals",
        tuple(range(len(circuits))),
        remedy="Look for drift or noise, lower amplification, or leave this step out.",
    )
    configurations = [
        Configuration(label, process=circuit, weight=weight)
        for label, (circuit, weight) in circuits.items()
    ]
    return ScanPlan(scan, configurations, "camera", _SHOTS * share)
