"""Gates as pulses of 729 nm light, whatever the AOMs that make them."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from analysis.errors import InputError
from iontomo.calibration.values import Calibration
from iontomo.gates import MS, Pulse, Transfer, U, UnphasedPulse, Z

#: An MS loop is never shorter than this share of `ms_time`, so that the tones stay near their mode.
_SHORTEST_LOOP = 0.25
#: The switches are open for these shares of `edge_time` before and after a shaped pulse's light:
#: for the DDS write of its first step, and for the latency of its last.
_DARK_BEFORE, _DARK_AFTER = 0.8, 0.25

Envelope = tuple[tuple[float, float], ...]


class Tone(NamedTuple):
    detuning: float  #: Hz from the line
    phase: float | None  #: as the ion sees it when the switch opens; None if any will do
    strength: float  #: see `Flash.power`


@dataclass(frozen=True)
class Flash:
    """One pulse of the global beam, or of the beam that is addressed to `ion`.

    `envelope` lists (seconds, factor on the field of every tone). Its steps begin on the coarse
    RTIO grid, and all but the last must outlast the DDS write that ends them.
    """

    line: str
    tones: tuple[Tone, ...]
    envelope: Envelope
    ion: int | None = None
    #: A tone's strength is its field relative to the beam's resonant pulses or to its Stark
    #: pulses, or else its very RF amplitude.
    power: Literal["resonant", "stark", "rf"] = "resonant"
    #: What its light shift adds to the phase of the qubit, which later pulses follow.
    qubit_phase: float = 0.0
    #: False if its phase against other pulses may be lost.
    coherent: bool = True


def flash_of(gate: U | Transfer | Pulse | Z | MS, calibration: Calibration) -> Flash | None:
    """None for a gate that is too small to play."""
    match gate:
        case U(theta, phi):
            return flash_of(Transfer("qubit", theta, phi), calibration)
        case Transfer(line, theta, phi, ion):
            duration = abs(theta) / math.pi * pi_time(line, ion, calibration)
            pulse = Pulse(duration, phi + math.pi * (theta < 0), line=line, ion=ion)
            return flash_of(pulse, calibration)
        case Pulse(duration, phi, detuning, amplitude, line, ion):
            tones = (_tone(detuning, phi, amplitude, calibration.pulse_offset),)
            envelope = _square(duration, calibration)
            coherent = not isinstance(gate, UnphasedPulse)
            # The aux line lies near the hide line, and its light shift moves |1>.
            shifts = coherent and line == "hide" and ion is None
            phase = math.tau * calibration.hide_light_shift * amplitude**2 * duration * shifts
            flash = Flash(line, tones, envelope, ion, qubit_phase=phase, coherent=coherent)
            return flash if envelope else None
        case Z(theta, ion):
            duration = (theta / math.pi) % 2 * calibration.stark_pi_times[ion]
            tones = (Tone(calibration.stark_detuning, None, 1.0),)
            envelope = _square(duration, calibration)
            return Flash("qubit", tones, envelope, ion, "stark") if envelope else None
    return _entangling(gate.theta, gate.phi, calibration)


def line_frequency(line: str, calibration: Calibration) -> float:
    """From the light with every AOM at its centre."""
    splittings = {"hide": calibration.hide_splitting, "aux": calibration.aux_splitting}
    return calibration.qubit_frequency + splittings.get(line, 0.0)


def _square(duration: float, calibration: Calibration) -> Envelope:
    return ((duration + calibration.pulse_offset, 1.0),) if duration > 0.5e-9 else ()


def pi_time(line: str, ion: int | None, calibration: Calibration) -> float:
    others = {"hide": calibration.hide_pi_time, "aux": calibration.aux_pi_time}
    if ion is None:
        return others.get(line, calibration.pi_time)
    return calibration.addressed_times(line)[ion]


def _tone(detuning: float, phase: float, strength: float, after: float) -> Tone:
    """A tone that has `phase` so many seconds after its switch has opened."""
    return Tone(detuning, phase - math.tau * detuning * after, strength)


def _entangling(theta: float, phi: float, calibration: Calibration) -> Flash | None:
    """An MS gate of any angle, with every loop in phase space closed.

    K loops at the detuning ε give θ = 2πK (ηΩ/ε)². Changing ε, not Ω, keeps the AOMs and the
    light shift where they were calibrated, and makes small angles quick.

    The tones also drive the carrier, and each step of their field leaves a rotation that depends
    on the phase of their beat note. A shaped pulse is the mean of two square ones, an odd number
    of half beat periods apart, so these rotations cancel at any phase. Its loops close as theirs
    do. The DDS makes all four steps while the switches stand open, so that they share its latency.
    """
    share = abs(theta) / (math.pi / 2)
    if share < 1e-6:
        return None
    loops = math.ceil(share - 1e-9)
    duration = loops * calibration.ms_time * max(math.sqrt(share / loops), _SHORTEST_LOOP)
    if not calibration.edge_time:
        # Whole half-periods undo the drive of the carrier, if the beat note starts at its peak.
        half_period = 0.5 / calibration.axial_frequency
        duration = round(max(round(duration / half_period), 1) * half_period, 9)
    beat = calibration.axial_frequency + math.copysign(loops / duration, theta)
    if calibration.edge_time:
        edge, envelope = _shaped(duration, beat, calibration)
        dark = envelope[0][0] + calibration.pulse_offset
    else:
        edge, envelope, dark = 0.0, _square(duration, calibration), calibration.pulse_offset
    # The edges take a little from the area that the loops enclose.
    turn = math.tau * loops * edge / duration
    area = 1 - (turn - math.sin(turn)) / (2 * math.tau * loops)
    amplitude = calibration.ms_amplitude * calibration.ms_time / duration
    amplitude *= math.sqrt(share * loops / area)
    shift = calibration.ms_light_shift * (amplitude / calibration.ms_amplitude) ** 2
    # The sidebands act along the axis at right angles to the tones' phase. During the rising edge
    # the tones gain on the qubit, which has only a quarter of its light shift.
    phase = phi + math.pi / 2 + calibration.ms_phase - math.tau * shift * 0.75 * edge
    tones = tuple(_tone(shift + side * beat, phase, amplitude, dark) for side in (-1, 1))
    qubit_phase = math.tau * shift * (duration - edge / 2)
    return Flash("qubit", tones, envelope, power="rf", qubit_phase=qubit_phase)


def _shaped(duration: float, beat: float, calibration: Calibration) -> tuple[float, Envelope]:
    """The time at half field, and the envelope that is `duration` long at half its height."""
    edge_time = calibration.edge_time
    edge = (2 * math.ceil(edge_time * abs(beat) - 0.5) + 1) / (2 * abs(beat))
    if duration < 2 * edge:
        raise InputError(
            f"An MS pulse of {duration * 1e6:.3g} µs has no room for edges of {edge * 1e6:.3g} µs. "
            "Lower the calibration value edge_time, or raise ms_time."
        )
    lit = (edge + calibration.pulse_offset, 0.5), (duration - edge, 1.0), (edge, 0.5)
    return edge, ((_DARK_BEFORE * edge_time, 0.0), *lit, (_DARK_AFTER * edge_time, 0.0))
