"""Gates as pulses of 729 nm light, whatever the AOMs that make them."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from iontomo.calibration.values import Calibration
from iontomo.gates import MS, Pulse, Transfer, U, UnphasedPulse, Z

#: An MS loop is never shorter than this share of `ms_time`, so that the tones stay near their mode.
_SHORTEST_LOOP = 0.25


class Tone(NamedTuple):
    detuning: float  #: Hz from the line
    phase: float | None  #: as the ion sees it when the pulse begins; None if any will do
    strength: float  #: see `Flash.power`


@dataclass(frozen=True)
class Flash:
    """One pulse of the global beam, or of the beam that is addressed to `ion`.

    `envelope` lists (seconds, factor on the field of every tone). Its steps begin on the coarse
    RTIO grid, and all but the last must outlast the DDS write that ends them.
    """

    line: str
    tones: tuple[Tone, ...]
    envelope: tuple[tuple[float, float], ...]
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
            duration = abs(theta) / math.pi * _pi_time(line, ion, calibration)
            pulse = Pulse(duration, phi + math.pi * (theta < 0), line=line, ion=ion)
            return flash_of(pulse, calibration)
        case Pulse(duration, phi, detuning, amplitude, line, ion):
            tones, envelope = (Tone(detuning, phi, amplitude),), _square(duration, calibration)
            coherent = not isinstance(gate, UnphasedPulse)
            return Flash(line, tones, envelope, ion, coherent=coherent) if envelope else None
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


def _square(duration: float, calibration: Calibration) -> tuple[tuple[float, float], ...]:
    return ((duration + calibration.pulse_offset, 1.0),) if duration > 0.5e-9 else ()


def _pi_time(line: str, ion: int | None, calibration: Calibration) -> float:
    others = {"hide": calibration.hide_pi_time, "aux": calibration.aux_pi_time}
    pi_time = others.get(line, calibration.pi_time)
    if ion is None:
        return pi_time
    return pi_time * calibration.addressed_pi_times[ion] / calibration.pi_time


def _entangling(theta: float, phi: float, calibration: Calibration) -> Flash | None:
    """An MS gate of any angle, with every loop in phase space closed.

    K loops at the detuning ε give θ = 2πK (ηΩ/ε)². Changing ε, not Ω, keeps the AOMs and the
    light shift where they were calibrated, and makes small angles quick.
    """
    share = abs(theta) / (math.pi / 2)
    if share < 1e-6:
        return None
    loops = math.ceil(share - 1e-9)
    duration = loops * calibration.ms_time * max(math.sqrt(share / loops), _SHORTEST_LOOP)
    # Whole half-periods of the beat note undo the off-resonant drive of the carrier.
    half_period = 0.5 / calibration.axial_frequency
    duration = round(max(round(duration / half_period), 1) * half_period, 9)
    amplitude = calibration.ms_amplitude * calibration.ms_time * math.sqrt(share * loops) / duration
    beat = calibration.axial_frequency + math.copysign(loops / duration, theta)
    # The sidebands act along the axis at right angles to the tones' phase.
    phase = phi + math.pi / 2 + calibration.ms_phase
    shift = calibration.ms_light_shift * (amplitude / calibration.ms_amplitude) ** 2
    tones = (Tone(shift - beat, phase, amplitude), Tone(shift + beat, phase, amplitude))
    envelope = _square(duration, calibration)
    return Flash("qubit", tones, envelope, power="rf", qubit_phase=math.tau * shift * duration)
