"""The pulse compiler: gates and calibration in, machine units out.

The global beam passes a double-pass AOM, which picks the line, and a single-pass AOM, which
carries one tone or the two of an MS gate and sets the phase. The addressed beam passes a
double-pass AOM and a deflector. A double pass shifts frequency and phase twice.
"""

import math
from collections.abc import Sequence

from analysis.errors import InputError
from iontomo.calibration.values import Calibration
from iontomo.gates import MS, Operation, Pulse, Pump, Repump, Transfer, U, Wait, Z
from iontomo.protocols.protocol import Configuration, Protocol
from iontomo.pulses.schedule import DdsOutput, ShotTimeline, to_mu
from iontomo.pulses.table import (
    CAPTURE,
    COUNT,
    END,
    IDLE,
    LEAD_MU,
    MU,
    TUNE_LATENCY_MU,
    PulseTable,
    Row,
)

MAX_CONFIGURATIONS = 2000
#: A recorded event takes about 18 bytes, and a recording that exhausts the heap crashes the core.
MAX_EVENTS = 600_000
#: An MS loop is never shorter than this share of `ms_time`, so that the tones stay near their mode.
_SHORTEST_LOOP = 0.25


def compile_table(protocol: Protocol, calibration: Calibration, readout: str) -> PulseTable:
    """The table that plays `protocol`. Raises `InputError` if the crate could not."""
    if len(protocol.configurations) > MAX_CONFIGURATIONS:
        raise InputError(
            f"The run has {len(protocol.configurations)} configurations, and the limit is "
            f"{MAX_CONFIGURATIONS}. Use fewer points."
        )
    shots, events = [], 0
    for configuration in (*protocol.configurations, Configuration("probe")):
        shot = _Shot(calibration.replaced(configuration.calibration))
        shots.append(shot.compile(configuration, readout))
        events += shot.timeline.events
        if events > MAX_EVENTS:
            raise InputError(
                f"The run needs more than the limit of {MAX_EVENTS} RTIO events in DMA memory. "
                "Use a shorter process or fewer configurations."
            )
    return PulseTable(
        tuple(shots),
        tuple(255 - round(8 * decibels) for decibels in calibration.attenuations),
        tuple(map(round, calibration.rois)) if readout == "camera" else (),
        to_mu(calibration.mains_delay),
    )


def cooling_window(calibration: Calibration) -> float:
    """How long the PMT counts during the Doppler cooling of each shot."""
    return calibration.doppler_time - LEAD_MU * MU


class _Shot:
    """One shot, from cooling to repumping."""

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self.timeline = ShotTimeline(
            to_mu(calibration.aom_settling_time),
            to_mu(calibration.deflector_settling_time),
            to_mu(calibration.event_time),
        )
        #: The phase that the light shift of MS gates has added to the qubit so far.
        self.qubit_phase = 0.0

    def compile(self, configuration: Configuration, readout: str) -> tuple[Row, ...]:
        self._cool()
        repeats = 1 if configuration.repeats is None else configuration.repeats
        for gate in (
            *configuration.prepare,
            *configuration.process * repeats,
            *configuration.measure,
        ):
            self._play(gate)
        self._detect(readout)
        return self.timeline.rows()

    def _cool(self) -> None:
        calibration, timeline = self.calibration, self.timeline
        timeline.mark(CAPTURE, 0)
        timeline.mark(COUNT, 1)
        timeline.wait(to_mu(cooling_window(calibration)))
        timeline.mark(COUNT, 0)
        timeline.switch(["ttl_cooling"], False)
        timeline.pulse(["ttl_pumping"], to_mu(calibration.pumping_time))
        sideband = -calibration.axial_frequency
        self._play(Pulse(calibration.sideband_cooling_time, detuning=sideband, line="aux"))
        timeline.pulse(["ttl_pumping"], to_mu(calibration.pumping_time))
        timeline.switch(["ttl_repump"], False)

    def _detect(self, readout: str) -> None:
        calibration, timeline = self.calibration, self.timeline
        if readout == "pmt":
            timeline.mark(COUNT, 1)
            timeline.pulse(["ttl_detection"], to_mu(calibration.pmt_time))
            timeline.mark(COUNT, 0)
        else:
            timeline.mark(CAPTURE, 2**calibration.ions - 1)
            timeline.pulse(["ttl_detection", "ttl_camera"], to_mu(calibration.camera_time))
        timeline.switch(IDLE, True)
        if readout == "camera":
            timeline.wait(to_mu(calibration.camera_readout_time))
        timeline.mark(END, 0)

    def _play(self, gate: Operation) -> None:
        calibration = self.calibration
        if (getattr(gate, "ion", None) or 0) >= calibration.ions:
            raise InputError(f"{gate} needs more than the {calibration.ions} ions of this run.")
        match gate:
            case U(theta, phi, None):
                self._play(Transfer("qubit", theta, phi))
            case Transfer(line, theta, phi, ion):
                duration = abs(theta) / math.pi * self._pi_time(line, ion)
                self._play(Pulse(duration, phi + math.pi * (theta < 0), line=line, ion=ion))
            case Pulse(duration, phi, detuning, amplitude, line, None):
                tone = (detuning, phi, amplitude * calibration.carrier_amplitude)
                self._global(line, duration, [tone])
            case Pulse(duration, phi, detuning, amplitude, line, ion) if ion is not None:
                drive = math.sqrt(amplitude) * calibration.transfer_amplitude
                self._addressed(ion, line, duration, detuning, phi, drive)
            case Z(theta, ion):
                duration = (theta / math.pi) % 2 * calibration.stark_pi_times[ion]
                detuning = calibration.stark_detuning
                self._addressed(ion, "qubit", duration, detuning, None, calibration.stark_amplitude)
            case MS(theta, phi):
                self._entangle(theta, phi)
            case Wait(duration):
                self.timeline.wait(to_mu(duration))
            case Pump():
                self.timeline.pulse(["ttl_pumping"], to_mu(calibration.reset_time))
            case Repump():
                self.timeline.pulse(["ttl_repump"], to_mu(calibration.reset_time))
            case _:
                raise InputError(f"{gate!r} cannot be played as it is. Put it in a Process.")

    def _entangle(self, theta: float, phi: float) -> None:
        """An MS gate of any angle, with every loop in phase space closed.

        K loops at the detuning ε give θ = 2πK (ηΩ/ε)². Changing ε, not Ω, keeps the AOMs and the
        light shift where they were calibrated, and makes small angles quick.
        """
        calibration = self.calibration
        share = abs(theta) / (math.pi / 2)
        if share < 1e-6:
            return
        loops = math.ceil(share - 1e-9)
        duration = loops * calibration.ms_time * max(math.sqrt(share / loops), _SHORTEST_LOOP)
        # Whole half-periods of the beat note undo the off-resonant drive of the carrier.
        half_period = 0.5 / calibration.axial_frequency
        duration = to_mu(max(round(duration / half_period), 1) * half_period) * MU
        amplitude = calibration.ms_amplitude * calibration.ms_time * math.sqrt(share * loops)
        amplitude /= duration
        beat = calibration.axial_frequency + math.copysign(loops / duration, theta)
        # The sidebands act along the axis at right angles to the tones' phase.
        phase = phi + math.pi / 2 + calibration.ms_phase
        shift = calibration.ms_light_shift * (amplitude / calibration.ms_amplitude) ** 2
        tones = [(shift - beat, phase, amplitude), (shift + beat, phase, amplitude)]
        self._global("qubit", duration, tones)
        self.qubit_phase += math.tau * shift * duration

    def _global(
        self, line: str, duration: float, tones: Sequence[tuple[float, float, float]]
    ) -> None:
        """Tones of (detuning from `line`, phase at the start, RF amplitude)."""
        calibration = self.calibration
        offset = self._line_frequency(line)
        double_pass = DdsOutput.nearest(
            "dds_global", calibration.global_frequency + offset / 2, calibration.global_amplitude
        )
        # The single pass makes up for the rounding of the double pass.
        resonance = calibration.tone_frequency + offset
        resonance -= 2 * (double_pass.frequency - calibration.global_frequency)
        drives = [double_pass]
        for dds, (detuning, phi, amplitude) in zip(
            ("dds_tone_a", "dds_tone_b"), tones, strict=False
        ):
            tone = DdsOutput.nearest(dds, resonance + detuning, amplitude)
            drives.append(self._with_phase(tone, resonance, line, phi, passes=1))
        self._pulse(drives, duration)

    def _addressed(
        self, ion: int, line: str, duration: float, detuning: float, phi: float | None, drive: float
    ) -> None:
        resonance = self.calibration.addressed_frequency + self._line_frequency(line) / 2
        tone = DdsOutput.nearest("dds_addressed", resonance + detuning / 2, drive)
        if phi is not None:
            tone = self._with_phase(tone, resonance, line, phi, passes=2)
        self._pulse([tone], duration, ion)

    def _with_phase(
        self, tone: DdsOutput, resonance: float, line: str, phi: float, passes: int
    ) -> DdsOutput:
        """`tone`, such that its light has the phase φ, as the ion sees it, when the pulse begins.

        Every DDS runs as if it had started at the shot's reference time, so a tone gains on the
        ion at its detuning, the rounding of its frequency word included.
        """
        turns = (phi + self.qubit_phase * (line == "qubit")) / math.tau / passes
        gain = (tone.frequency - resonance) * MU
        return tone.phased(lambda start_mu: turns - gain * (start_mu - TUNE_LATENCY_MU))

    def _pulse(self, tones: Sequence[DdsOutput], duration: float, ion: int | None = None) -> None:
        if to_mu(duration) > 0:
            self.timeline.drive(tones, to_mu(duration + self.calibration.pulse_offset), ion)

    def _line_frequency(self, line: str) -> float:
        calibration = self.calibration
        splitting = 0.0 if line == "qubit" else getattr(calibration, f"{line}_splitting")
        return calibration.qubit_frequency + splitting

    def _pi_time(self, line: str, ion: int | None) -> float:
        calibration = self.calibration
        pi_time = getattr(calibration, "pi_time" if line == "qubit" else f"{line}_pi_time")
        if ion is None:
            return pi_time
        return pi_time * calibration.addressed_pi_times[ion] / calibration.pi_time
