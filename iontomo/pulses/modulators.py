"""From light to the words of the DDSs that drive its AOMs.

An AOM adds `passes` times its RF's frequency and phase to the light's, and its field goes with
the RF amplitude to the power of |passes|.
"""

import math
from dataclasses import dataclass, replace

from analysis.errors import InputError
from iontomo.apparatus.model import Apparatus, Dds, Lacking, Rf
from iontomo.pulses.light import Flash
from iontomo.pulses.table import PIPELINE_CYCLES, TUNE_LATENCY_MU

_FULL_SCALE = 0x3FFF
_ACCUMULATOR_BITS = {"AD9910": 32, "AD9912": 48}


@dataclass(frozen=True)
class DdsOutput:
    """What one DDS puts out during a pulse.

    A DDS runs as if it had started at the shot's reference time. So its tone gains on the ion at
    its detuning, the rounding of its frequency word included, and its phase word allows for that.
    """

    dds: Dds
    ftw: int
    levels: tuple[int, ...]  #: the amplitude word in each step of the pulse
    turns: float = 0.0  #: the phase that it must have as the pulse begins
    gain: float = 0.0  #: on the ion, in turns for each machine unit
    resonant: bool = True  #: it gains by rounding alone

    @classmethod
    def nearest(cls, dds: Dds, frequency: float, amplitudes: list[float]) -> "DdsOutput":
        """The words are rounded towards the inside of the limits."""
        for amplitude in amplitudes:
            try:
                dds.require_within_limits(Rf(frequency, amplitude, dds.rf.attenuation), "A pulse")
            except InputError as error:
                raise InputError(f"{error} Check the pulse and the calibration.") from None
        per_hz = 2 ** _ACCUMULATOR_BITS[dds.chip] / dds.clock
        low, high = math.ceil(dds.least.frequency * per_hz), int(dds.most.frequency * per_hz)
        most = int(dds.most.amplitude * _FULL_SCALE)
        levels = tuple(min(round(amplitude * _FULL_SCALE), most) for amplitude in amplitudes)
        return cls(dds, min(max(round(frequency * per_hz), low), high), levels)

    @property
    def frequency(self) -> float:
        return self.ftw * self.dds.clock / 2 ** _ACCUMULATOR_BITS[self.dds.chip]

    def pow(self, start_mu: int) -> int:
        return round((self.turns - self.gain * (start_mu - TUNE_LATENCY_MU)) * 0x10000) & 0xFFFF


def attenuator_word(dds: Dds, decibels: float) -> int:
    """The attenuator has steps of 0.5 dB, and ignores the word's two lowest bits."""
    low, high = math.ceil(2 * dds.least.attenuation), math.floor(2 * dds.most.attenuation)
    return 255 - max(min(round(8 * decibels), 4 * high), 4 * low)


def outputs_for(
    flash: Flash, offset: float, qubit_phase: float, apparatus: Apparatus
) -> list[DdsOutput]:
    """The outputs that make `flash` on a line that is `offset` Hz from the AOMs' centres."""
    beam = apparatus.beam(flash.ion)
    *leading, last = beam.aoms
    levels, outputs = [level for _, level in flash.envelope], []
    if len(levels) > 1 and not leading and len(flash.tones) > 1:
        raise Lacking(
            "This bench cannot shape two tones at once, for want of an AOM ahead of theirs. Set "
            "the calibration value edge_time to 0."
        )
    for aom in leading:
        dds, first = apparatus.dds[aom.dds[0]], aom is leading[0]
        shape = [level ** (first / abs(aom.passes)) for level in levels]
        frequency = dds.rf.frequency + first * offset / aom.passes
        outputs.append(DdsOutput.nearest(dds, frequency, [dds.rf.amplitude * s for s in shape]))
        # The last AOM makes up for the rounding of the others.
        offset -= aom.passes * (outputs[-1].frequency - dds.rf.frequency)
    for name, tone in zip(last.dds, flash.tones, strict=False):
        dds, root = apparatus.dds[name], 1 / abs(last.passes)
        drive = {"resonant": dds.rf.amplitude, "stark": beam.stark_amplitude or 0.0, "rf": 1.0}
        shape = [(tone.strength * (1.0 if leading else level)) ** root for level in levels]
        resonance = dds.rf.frequency + offset / last.passes
        frequency = resonance + tone.detuning / last.passes
        output = DdsOutput.nearest(dds, frequency, [drive[flash.power] * s for s in shape])
        if tone.phase is not None:
            phase = tone.phase + qubit_phase * (flash.line == "qubit")
            gain = (output.frequency - resonance) * apparatus.mu
            turns = phase / math.tau / last.passes
            if len(levels) == 1:  # a shaped pulse's edges pass the pipeline as its phase does
                turns += (output.frequency - resonance) * PIPELINE_CYCLES / dds.clock
            output = replace(output, turns=turns, gain=gain, resonant=not tone.detuning)
        outputs.append(output)
    return outputs
