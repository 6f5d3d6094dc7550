"""The spin-dependent force of one sideband, or of both as in a Mølmer-Sørensen gate.

With b(t) and r(t) the phases of the blue and red drives, the frame that turns the upper level by
(b + r)/2 - π/2 and the mode by (b - r)/2 makes the Hamiltonian real, and constant while the
amplitude is:

    H = Σ_k [σ+_k (blue_k a† + red_k a) + h.c. + energies_k] - loop_detuning a†a

The tones also drive the carrier, Δ away. That makes each ion wobble by exp(-i G(t)), with
G = Σ_tones (Ω/2Δ) exp(∓iζ(t)) σ+ + h.c. and ζ the phase of the beat note. H acts on the state
without its wobble, which therefore jumps whenever the amplitude does: each edge is a kick. The
kicks of a slow or a well-timed edge cancel.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import j1

from sim_backend.physics.environment import Ensemble
from sim_backend.physics.levels import LINES
from sim_backend.physics.light import Resonance
from sim_backend.physics.steps import Drive, Step
from sim_backend.profile import Profile

#: Pulses whose beat phases round to the same multiple of this share their propagators.
BEAT_STEP = math.pi / 2048


class Frame(NamedTuple):
    """The phases of the upper level and of the mode at a step's start, and the rest of it."""

    spin_phase: float
    loop_phase: float
    shape: Step  #: the step without those phases; its `mode_phase` is ζ


class Path(NamedTuple):
    """U = D(α F) exp(-i area F²) so far, for F = 1 at the full amplitude."""

    alpha: np.ndarray
    area: np.ndarray
    power: np.ndarray  #: the integral of the force's square


@dataclass(frozen=True, eq=False)
class Force:
    """A step in the frame above. Rates are in rad/s, and the parts are those of its envelope."""

    line: int
    blue: np.ndarray  #: [node, ion] in the longest part
    red: np.ndarray
    edges: np.ndarray  #: when each part starts, and the last ends
    scales: np.ndarray  #: of blue and red in each part
    energies: np.ndarray  #: [part, node, ion, level]
    kicks: np.ndarray  #: [edge, node, ion]: z in exp(i (z σ+ + z* σ-))
    loop_detuning: float
    spin_detuning: float
    #: The η of the mode's matrix elements; 0 in the Lamb-Dicke limit.
    nonlinearity: float
    #: Each tone also drives the other sideband, about 2ν away. That adds -far_sideband F² to H.
    far_sideband: float

    @property
    def duration(self) -> float:
        return float(self.edges[-1])

    @cached_property
    def strengths(self) -> np.ndarray:
        """With balanced tones, H holds F (a + a†) with F = Σ_k strengths[node, k] σx_k."""
        return (self.blue + self.red) / 2

    @cached_property
    def reach(self) -> float:
        """The widest displacement of the mode on the way."""
        turn = math.tau / max(abs(self.loop_detuning), 1e-9)
        times = np.linspace(0, 1, 17) * [[self.duration], [min(self.duration, turn)]]
        return float(self.strengths.sum(axis=1).max() * abs(self.path(times.ravel()).alpha).max())

    @cached_property
    def miss(self) -> float:
        """The widest displacement of the mode at the end."""
        return float(self.strengths.sum(axis=1).max() * abs(self.path(self.edges[-1:]).alpha[0]))

    @cached_property
    def detuning(self) -> float:
        """The widest angle by which an ion's levels turn against each other."""
        angles = self.angles(0, self.duration)[..., LINES[self.line]]
        return float(abs(np.diff(angles)).max())

    @cached_property
    def imbalance(self) -> float:
        """The angle of the force that does not commute with F, for each √phonon."""
        return float(abs(self.blue - self.red).max() * self.duration)

    @cached_property
    def typical(self) -> "Force":
        """The mean over the nodes and the ions."""
        blue, red, energies, kicks = (
            np.repeat(values.mean(axis=(axis, axis + 1), keepdims=True), ions, axis + 1)
            for ions in self.blue.shape[1:]
            for values, axis in ((self.blue, 0), (self.red, 0), (self.energies, 1), (self.kicks, 1))
        )
        return replace(self, blue=blue, red=red, energies=energies, kicks=kicks)

    def repeated(self, times: int) -> "Force":
        """With each node so many times over."""
        blue, red = self.blue.repeat(times, 0), self.red.repeat(times, 0)
        energies, kicks = self.energies.repeat(times, 1), self.kicks.repeat(times, 1)
        return replace(self, blue=blue, red=red, energies=energies, kicks=kicks)

    def angles(self, start: float, end: float) -> np.ndarray:
        """The integral of `energies`."""
        lengths = np.diff(np.clip(self.edges, start, end))
        return np.einsum("p,p...->...", lengths, self.energies)

    def path(self, times: np.ndarray) -> Path:
        lengths = np.diff(np.minimum(self.edges, times[:, None]))
        angles = self.loop_detuning * lengths
        chords = np.exp(1j * (self.loop_detuning * self.edges[:-1] + angles / 2))
        chords *= self.scales * lengths * np.sinc(angles / math.tau)
        small = abs(angles) < 1e-3
        bulges = (1 - np.sinc(angles / math.pi)) / np.where(small, 1, angles)
        areas = (self.scales * lengths) ** 2 * np.where(small, angles / 6, bulges)
        areas += (chords.cumsum(axis=1).conj() * chords).imag
        return Path(chords.sum(axis=1), areas.sum(axis=1), lengths @ self.scales**2)


def rotation(z: np.ndarray) -> np.ndarray:
    """exp(i (z σ+ + z* σ-)) as [..., 2, 2], the upper level first."""
    cosine, sine = np.cos(abs(z)), 1j * np.sinc(abs(z) / math.pi)
    return np.stack([cosine, sine * z, sine * z.conj(), cosine], -1).reshape(*z.shape, 2, 2)


def find_frame(step: Step) -> Frame:
    blue, red = _blue_and_red(step)
    spin, loop = (blue.phase + red.phase - math.pi) / 2, (blue.phase - red.phase) / 2
    # With both sidebands, half a turn more of ions and mode is the same frame.
    period = 2048 if blue is not red else 4096
    turns, beat = divmod(round((loop + step.mode_phase) / BEAT_STEP), period)
    turn = math.pi * (turns % 2) * (blue is not red)
    shape = step._replace(
        drives=tuple(drive._replace(phase=0.0) for drive in step.drives),
        mode_phase=beat * BEAT_STEP,
        keep_motion=False,
        keep_levels=False,
    )
    return Frame(spin + turn, loop - turn, shape)


def find_force(profile: Profile, eta: float, shape: Step, ensemble: Ensemble) -> Force:
    blue, red = _blue_and_red(shape)
    upper, lower = LINES[blue.line]
    axial = math.tau * profile.axial_frequency
    spin_detuning = (blue.detuning + red.detuning) / 2
    loop_detuning = (blue.detuning - red.detuning) / 2
    beat = axial + loop_detuning
    lengths, fields = np.array(shape.envelope).T
    edges = np.concatenate([[0], lengths.cumsum()])
    field = fields[:, None, None]

    rabi = {drive.resonance: ensemble.rabi(drive) for drive in shape.drives}
    nothing = 0 * rabi[blue.resonance]
    weakening = np.ones((len(fields), *nothing.shape))
    if profile.higher_orders and blue is not red:
        # The wobble weakens the force by J0(x) + J2(x) = 2 J1(x) / x, and the light shift too.
        x = np.maximum(field * sum(rabi.values()) / beat, 1e-9)
        weakening = 2 * j1(x) / x

    stark = ensemble.stark_shifts(shape, len(blue.rabi))
    energies = shape.share * ensemble.levels[:, None] + field[..., None] ** 2 * stark
    line_shift = energies[..., upper] - energies[..., lower]
    kicks = np.zeros((len(edges), *nothing.shape), complex)
    for drive in shape.drives:
        own = field * rabi[drive.resonance]
        gap = drive.detuning + drive.resonance * axial - line_shift
        wobble = own / (2 * np.copysign(np.maximum(abs(gap), own + 1e-9), gap))
        shift = weakening * own * wobble / 2
        if profile.higher_orders and blue is red:
            # The dressed states of a single tone, and the ground state's Debye-Waller factor.
            shift *= 2 / (1 + np.hypot(1, 2 * wobble)) * math.exp(-(eta**2))
        energies[..., upper] -= shift
        energies[..., lower] += shift
        if profile.higher_orders:
            phases = np.exp(-1j * drive.resonance * (shape.mode_phase + beat * edges))
            kicks += np.diff(wobble, axis=0, prepend=0, append=0) * phases[:, None, None]
    energies[..., upper] -= spin_detuning

    longest = lengths.argmax()
    scales = fields * weakening.mean(axis=(1, 2))
    return Force(
        blue.line,
        eta / 2 * weakening[longest] * rabi.get(Resonance.BLUE, nothing),
        eta / 2 * weakening[longest] * rabi.get(Resonance.RED, nothing),
        edges,
        scales / scales[longest],
        energies,
        kicks,
        loop_detuning,
        spin_detuning,
        eta if profile.higher_orders else 0.0,
        1 / (2 * beat - loop_detuning) if profile.higher_orders else 0.0,
    )


def _blue_and_red(step: Step) -> tuple[Drive, Drive]:
    """A single drive is both."""
    drives = sorted(step.drives, key=lambda drive: drive.resonance)
    return drives[-1], drives[0]
