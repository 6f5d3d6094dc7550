"""Arguments that several experiments ask for in the same way."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Protocol

from artiq.experiment import BooleanValue, EnumerationValue, NumberValue, StringValue

from analysis.channels.language import MAX_WAIT
from analysis.errors import InputError
from iontomo.interfaces import Environment, Processor
from iontomo.protocols.tomography import BELL_MEASUREMENTS

__all__ = [
    "ask_bell_measurement",
    "ask_placement",
    "ask_process",
    "ask_reference",
    "ask_waits",
    "waits",
]

_GUESSES = {"t1": (1.16, "s", 3), "t2": (0.0194, "ms", 2)}
_MAX_POINTS = 500


class _Scan(Protocol):
    """An experiment that has called `ask_waits`."""

    waits: str | list[float]
    points: int


def ask_process(experiment: Environment, default: str = "identity") -> None:
    experiment.setattr_argument(
        "process",
        StringValue(default),
        None,
        "A gate such as x, h, s, t, sx, X90, cnot, cz, swap, rx(a), rxx(a), u(theta, phi) or "
        "ms(theta, phi); or identity, amplitude_damping(p), phase_damping(p), wait(seconds). "
        "Angles are radians, or degrees as 90deg. 'a; b' is a, then b; h@1 acts on the second "
        "qubit",
    )


def ask_bell_measurement(experiment: Environment) -> None:
    experiment.setattr_argument(
        "measurement",
        EnumerationValue(list(BELL_MEASUREMENTS), "bell"),
        "Protocol",
        "'bell' tells X from Y errors in one configuration; 'paper' is MS(π/2, π/4)",
    )


def ask_reference(experiment: Environment) -> None:
    experiment.setattr_argument(
        "reference",
        BooleanValue(True),
        "Protocol",
        "Interleave the identity, to take errors of preparation and measurement out of the result",
    )


def ask_waits(experiment: Environment, points: int, *guesses: str) -> None:
    """Ask for a guess of each of "t1" and "t2" that the scan needs, or for the waits."""
    for name in guesses:
        default, unit, precision = _GUESSES[name]
        experiment.setattr_argument(
            f"{name}_guess",
            NumberValue(default, unit=unit, min=1e-5, max=100, precision=precision),
            "Waits",
            f"Roughly the {name.upper()} of one ion, to place the waits",
        )
    experiment.setattr_argument(
        "points",
        NumberValue(points, min=4, max=_MAX_POINTS, step=1, precision=0),
        "Waits",
        "How many waits to place",
    )
    experiment.setattr_argument(
        "waits",
        StringValue(""),
        "Waits",
        "Your own waits in seconds, such as 0, 0.002, 0.01. If empty, the guesses place them",
    )


def ask_placement(experiment: Environment) -> None:
    experiment.setattr_argument(
        "placement",
        EnumerationValue(["quick", "paper"], "quick"),
        "Waits",
        "'quick' gives short waits many shots and long waits few, for the least trap time; "
        "'paper' spans the whole decay with the same shots at each wait",
    )


def waits(
    experiment: _Scan, place: Callable[..., Iterable[float]], *guesses: float
) -> Collection[float]:
    """The waits that the user listed, or else `place(*guesses, points)`."""
    listed = experiment.waits
    words = re.findall(r"[^\s,;\[\]()]+", listed) if isinstance(listed, str) else listed
    try:
        chosen = [float(word) for word in words]
    except (TypeError, ValueError):
        raise InputError(
            f"waits is {listed!r}. List seconds with commas between, such as 0, 0.002, 0.01."
        ) from None
    if chosen:
        return chosen
    if not 4 <= experiment.points <= _MAX_POINTS or not all(0 < g < MAX_WAIT for g in guesses):
        raise InputError(f"A scan needs 4 to {_MAX_POINTS} points, and guesses above zero.")
    placed = place(*guesses, experiment.points)
    return placed if isinstance(placed, Mapping) else list(placed)


def require_within_limits(name: str, value: float, processor: Processor) -> None:
    description = processor.describe()
    low, high = description.get("min"), description.get("max")
    if low is not None and not value >= low:
        raise InputError(f"{name} is {value}, but must be at least {low}.")
    if high is not None and not value <= high:
        raise InputError(f"{name} is {value}, but must be at most {high}.")
