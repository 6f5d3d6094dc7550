"""What a circuit is made of: the native gates, and plain pulses of light.

|0> is D5/2(-1/2), dark. |1> is S1/2(-1/2), bright. Ions count from 0, system ions first, and
ion 0 is the leftmost factor of a tensor product. σ_φ = cos φ σx + sin φ σy.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cache
from numbers import Integral, Real

import numpy as np

from analysis.channels.pauli import PAULI
from analysis.errors import InputError

__all__ = ["MS", "Pulse", "Pump", "Repump", "Transfer", "U", "Wait", "Z"]

LINES = ("qubit", "hide", "aux")


@dataclass(frozen=True)
class Operation:
    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name == "line":
                valid, wanted = value in LINES, f"one of {', '.join(LINES)}"
            elif field.name == "ion":
                valid = value is field.default or (isinstance(value, Integral) and int(value) >= 0)
                wanted = "an ion's index, from 0"
            elif field.name in ("duration", "amplitude"):
                valid = isinstance(value, Real) and 0 <= float(value) < math.inf
                wanted = "0 or more"
            else:
                valid, wanted = isinstance(value, Real) and math.isfinite(value), "a finite number"
            if not valid:
                raise InputError(f"In {self}, {field.name} must be {wanted}.")


@dataclass(frozen=True)
class U(Operation):
    """exp(-i θ/2 Σ σ_φ) by the global beam. With `ion`, it is refocused onto that ion alone."""

    theta: float
    phi: float = 0.0
    ion: int | None = None


@dataclass(frozen=True)
class MS(Operation):
    """The Mølmer-Sørensen gate exp(-i θ/4 (Σ σ_φ)²)."""

    theta: float
    phi: float = 0.0


@dataclass(frozen=True)
class Z(Operation):
    """exp(-i θ/2 σz) on one ion, by the AC Stark shift of the addressed beam."""

    theta: float
    ion: int = 0


@dataclass(frozen=True)
class Wait(Operation):
    """No light for `duration` seconds."""

    duration: float


@dataclass(frozen=True)
class Transfer(Operation):
    """A resonant pulse of area θ on one line, by the global beam or addressed to `ion`.

    The lines are "qubit", "hide" (|0> to S1/2(+1/2)) and "aux" (|1> to D5/2(-5/2)).
    """

    line: str
    theta: float
    phi: float = 0.0
    ion: int | None = None


@dataclass(frozen=True)
class Pulse(Operation):
    """729 nm light for `duration` seconds, by the global beam or addressed to `ion`.

    `detuning` is in Hz from `line`, and `phi` is the phase as the pulse begins. `amplitude` is
    the field relative to that of a calibrated resonant pulse of the same beam.
    """

    duration: float
    phi: float = 0.0
    detuning: float = 0.0
    amplitude: float = 1.0
    line: str = "qubit"
    ion: int | None = None


@dataclass(frozen=True)
class UnphasedPulse(Pulse):
    """A pulse whose phase against other pulses does not matter.

    A bench may therefore play it where it could not keep that phase.
    """


@dataclass(frozen=True)
class Pump(Operation):
    """397 nm σ⁻ light, which empties S1/2(+1/2) into |1> in every ion."""


@dataclass(frozen=True)
class Repump(Operation):
    """854 nm light, which empties D5/2 in every ion."""


Circuit = tuple[Operation, ...]


def unitary(circuit: Iterable[Operation], ions: int) -> np.ndarray:
    """What a circuit of U, MS, Z and Wait does on an ideal trap."""
    total = np.eye(2**ions, dtype=complex)
    for gate in circuit:
        match gate:
            case U(theta, phi, ion):
                total = _about_equator(phi, ions, ion, theta / 2, power=1) @ total
            case MS(theta, phi):
                total = _about_equator(phi, ions, None, theta / 4, power=2) @ total
            case Z(theta, ion):
                total = np.exp(-0.5j * theta * _spin(ions, ion))[:, None] * total
            case Wait():
                pass
            case _:
                raise InputError(f"{gate} is not a gate, so say what it should do: give a target.")
    return total


@cache
def _spin(ions: int, ion: int | None) -> np.ndarray:
    """The diagonal of σz on one ion, or of the sum over all."""
    signs = 1 - 2 * (np.arange(2**ions)[:, None] >> np.arange(ions)[::-1] & 1)
    return signs.sum(axis=1) if ion is None else signs[:, ion]


@cache
def _hadamards(ions: int) -> np.ndarray:
    one = (PAULI[1] + PAULI[3]) / math.sqrt(2)
    return one if ions == 1 else np.kron(one, _hadamards(ions - 1))


def _about_equator(phi: float, ions: int, ion: int | None, angle: float, power: int) -> np.ndarray:
    """exp(-i angle (Σ σ_φ)^power), which is diagonal in the eigenbasis of σ_φ."""
    basis = np.exp(-0.5j * phi * _spin(ions, None))[:, None] * _hadamards(ions)
    return (basis * np.exp(-1j * angle * _spin(ions, ion) ** power)) @ basis.conj().T
