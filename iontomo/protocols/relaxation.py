"""Scans of a wait: DCRT, its two cross-checks, and χ against time.

`waits` lists seconds, or maps each wait to a factor on the run's shots.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from math import ceil, pi

from analysis.channels.language import MAX_WAIT
from analysis.errors import InputError
from iontomo.gates import U, Wait
from iontomo.protocols.protocol import Configuration, Protocol
from iontomo.protocols.tomography import Setting, bell_measurement, dcqd_input, sqpt_settings

_MOST_WAITS = 500
#: DCRT plays its Ramsey and decay shots at no more than this many waits.
_MOST_BASELINES = 32
#: Shots from |1> for each one from |0>. They count rare events, so few are needed.
_GROUND_SHARE = 0.15
#: Shots of the Bell state for each one of a product state, which tells more in the same time.
_BELL_SHARE = 0.5
#: The shots of a scan's identity, on which every wait leans, for each shot of its first wait.
_IDENTITY_SHARE = 2.0

_FRINGE: list[Setting] = [
    (f"{90 * k}°", (U(pi / 2, 0),), (U(pi / 2, k * pi / 2),)) for k in range(4)
]
_EXCITED: Setting = ("z+", (U(pi, 0),), ())
_GROUND: Setting = ("z-", (), ())


def dcrt(
    waits: Iterable[float], measurement: str = "bell", checks: Iterable[float] = ()
) -> Protocol:
    """T1 and T2 of two ions. With no `checks`, it is the paper's one configuration: a Bell state,
    a wait, and a Bell measurement.

    :param checks: waits at which the populations are read with no gate: those of the Bell state,
        of |00> and of |11>. With them, the `waits` also get a Ramsey sequence on both ions, and
        the methods share the shots of a wait that has no factor of its own.
    """
    prepare = dcqd_input("psi1")
    bell = [("psi1", prepare, bell_measurement(measurement))]
    if not checks:
        return Protocol("dcrt", 2, _scan(_weights(waits), bell), process="wait")
    coherent, bare = _weights(waits, 0.3), _thinned(_weights(checks, 0.33))
    configurations = (
        *_scan(coherent, bell, _BELL_SHARE),
        *_scan(_thinned(coherent), _FRINGE, 1 / len(_FRINGE)),
        *_scan(bare, [("psi1 populations", prepare, ())], _BELL_SHARE),
        *_scan(bare, [_EXCITED]),
        *_scan(bare, [_GROUND], _GROUND_SHARE),
    )
    return Protocol("dcrt", 2, configurations, process="wait")


def ramsey(waits: Iterable[float]) -> Protocol:
    """T2 of one ion from the contrast over four phases of the second π/2 pulse."""
    return Protocol("ramsey", 1, _scan(_weights(waits), _FRINGE), process="wait")


def decay(waits: Iterable[float], reference: bool = True) -> Protocol:
    """T1 of one ion from the population left in |0>.

    :param reference: also let the ion wait in |1>, which shows the equilibrium at short waits.
    """
    weights = _weights(waits)
    ground = _scan(weights, [_GROUND] * reference, _GROUND_SHARE)
    return Protocol("decay", 1, _scan(weights, [_EXCITED]) + ground, process="wait")


def wait_scan(waits: Iterable[float], reference: bool = True) -> Protocol:
    """χ of each wait. It uses SQPT, because an ancilla would decohere along with the ion.

    :param reference: also play the identity, on which the errors of preparation and measurement
        are measured.
    """
    configurations = _scan(_weights(waits), sqpt_settings(1, 12))
    return Protocol(
        "scan", 1, configurations, process="wait", reference=reference * _IDENTITY_SHARE
    )


def _scan(
    weights: Mapping[float, float], settings: Sequence[Setting], share: float = 1.0
) -> tuple[Configuration, ...]:
    return tuple(
        Configuration(
            f"{label} {wait:.6g} s", prepare, (Wait(wait),), measure, wait, weight=share * weight
        )
        for wait, weight in weights.items()
        for label, prepare, measure in settings
    )


def _weights(waits: Iterable[float], default: float = 1.0) -> dict[float, float]:
    return {t: waits[t] if isinstance(waits, Mapping) else default for t in _checked(waits)}


def _thinned(weights: dict[float, float]) -> dict[float, float]:
    """Every so many of the waits, each with the shots of those that it stands for."""
    step, factors = ceil(len(weights) / _MOST_BASELINES), list(weights.values())
    return {t: sum(factors[k : k + step]) for k, t in enumerate(weights) if k % step == 0}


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
