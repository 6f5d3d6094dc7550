"""The spin-dependent force of one sideband, or of both as in a Mølmer-Sørensen gate.

With b(t) and r(t) the phases of the blue and red drives, the frame that turns the upper level by
(b + r)/2 - π/2 and the mode by (b - r)/2 makes the Hamiltonian real and constant:

    H = Σ_k [σ+_k (blue_k a† + red_k a) + h.c. - spin_detuning |D><D|_k] - loop_detuning a†a
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import j1

from sim_backend.physics.levels import LINES
from sim_backend.physics.light import Resonance
from sim_backend.physics.steps import Step
from sim_backend.profile import Profile


class Coupling(NamedTuple):
    """One ion's terms of H, in rad/s."""

    blue: float
    red: float
    upper: float
    lower: float


class Force(NamedTuple):
    """A step in the frame that makes its Hamiltonian constant."""

    line: int
    ions: tuple[Coupling, ...]
    loop_detuning: float
    loop_phase: float
    spin_detuning: float
    spin_phase: float
    #: The η of the mode's matrix elements; 0 in the Lamb-Dicke limit.
    nonlinearity: float
    #: Each tone also drives the other sideband, about 2ν away. That adds -far_sideband F² to H.
    far_sideband: float

    @property
    def strengths(self) -> np.ndarray:
        """With balanced tones, H holds F (a + a†) with F = Σ_k strengths[k] σx_k."""
        return np.array([(ion.blue + ion.red) / 2 for ion in self.ions])

    def displacement(self, time: float) -> float:
        """|α| for F = 1."""
        return abs(time * _sinc(self.loop_detuning * time / 2))

    def area(self, time: float) -> float:
        """Φ in U = D(α F) exp(-i Φ F²)."""
        angle = self.loop_detuning * time
        return time**2 * (angle / 6 if abs(angle) < 1e-3 else (1 - _sinc(angle)) / angle)

    def reach(self, duration: float) -> float:
        """The widest displacement of the mode on the way."""
        if abs(self.loop_detuning) * duration > math.pi:
            duration = math.pi / abs(self.loop_detuning)
        return float(self.strengths.sum()) * self.displacement(duration)

    def skew(self, amplitude: float) -> float:
        """The rate of the terms that do not commute with F, at this amplitude of the mode."""
        return max(abs(i.upper - i.lower) + amplitude * abs(i.blue - i.red) for i in self.ions)


def find_force(profile: Profile, eta: float, step: Step) -> Force:
    drives = {drive.resonance: drive for drive in step.drives}
    blue = drives.get(Resonance.BLUE, step.drives[0])
    red = drives.get(Resonance.RED, step.drives[0])
    spin_detuning = (blue.detuning + red.detuning) / 2
    loop_detuning = (blue.detuning - red.detuning) / 2
    beat = math.tau * profile.axial_frequency + loop_detuning
    scale = eta / 2
    if profile.higher_orders and len(drives) == 2:
        # The carrier, driven off resonance, weakens the force by J0(x) + J2(x) = 2 J1(x) / x.
        x = (blue.rabi[0] + red.rabi[0]) / beat
        scale *= 2 * float(j1(x)) / x
    upper, lower = LINES[blue.line]
    ions = tuple(
        Coupling(
            scale * blue_rabi * (Resonance.BLUE in drives),
            scale * red_rabi * (Resonance.RED in drives),
            shifts[upper] - spin_detuning,
            shifts[lower],
        )
        for blue_rabi, red_rabi, shifts in zip(blue.rabi, red.rabi, step.shifts, strict=True)
    )
    return Force(
        blue.line,
        ions,
        loop_detuning,
        (blue.phase - red.phase) / 2,
        spin_detuning,
        (blue.phase + red.phase - math.pi) / 2,
        eta if profile.higher_orders else 0.0,
        1 / (2 * beat - loop_detuning) if profile.higher_orders else 0.0,
    )


def _sinc(x: float) -> float:
    return math.sin(x) / x if x else 1.0
