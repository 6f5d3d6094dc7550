"""The pulse compiler: gates, a calibration and a bench in, machine units out."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

from analysis.errors import InputError
from iontomo.apparatus.loading import standard_apparatus
from iontomo.apparatus.model import Apparatus, Lacking
from iontomo.calibration.values import Calibration
from iontomo.gates import (
    MS,
    Circuit,
    Operation,
    Pulse,
    Pump,
    Repump,
    Transfer,
    U,
    UnphasedPulse,
    Wait,
    Z,
)
from iontomo.protocols.protocol import Configuration, Protocol
from iontomo.pulses.light import Flash, flash_of, line_frequency
from iontomo.pulses.modulators import DdsOutput, outputs_for
from iontomo.pulses.optical_phase import optical_phase_notices
from iontomo.pulses.room import Room
from iontomo.pulses.schedule import ShotTimeline, setup_rows
from iontomo.pulses.table import CAPTURE, COUNT, LEAD_TIME, PulseTable, Rows

MAX_CONFIGURATIONS = 2000
_VIRTUAL_Z = (
    "This bench has no addressed beam, so Z gates are played as a change of the later pulses' "
    "phase. They take no time and have no error of their own."
)

#: Is told a shot's events so far, and raises if they are too many.
Require = Callable[[int], None]


def compile_table(
    protocol: Protocol, calibration: Calibration, readout: str, apparatus: Apparatus | None = None
) -> PulseTable:
    """The table that plays `protocol`. Raises `InputError` if the bench or the crate could not."""
    apparatus = apparatus or standard_apparatus()
    if len(protocol.configurations) > MAX_CONFIGURATIONS:
        raise InputError(
            f"The run has {len(protocol.configurations)} configurations, and the limit is "
            f"{MAX_CONFIGURATIONS}. Use fewer points."
        )
    if readout == "camera":
        apparatus.require("camera", protocol.ions, "a run with camera readout")

    def compiled(configuration: Configuration, require: Require | None = None) -> _Shot:
        shot = _Shot(apparatus, calibration.replaced(configuration.calibration), require)
        shot.compile(configuration, readout)
        return shot

    room = Room(protocol.configurations, apparatus.soc, lambda c: compiled(c).size)
    shots: list[_Shot] = []
    events = rows = 0
    for configuration in (*protocol.configurations, Configuration("probe")):
        shots.append(compiled(configuration, partial(room.require_more, events)))
        events, rows = events + shots[-1].size[0], rows + shots[-1].size[1]
        room.require(events, rows)
    mu, periods = apparatus.mu, set().union(*(shot.periods_mu for shot in shots))
    if len(periods) > 1:
        raise InputError(
            "The repetitions of this process would not all take the same time. Repeat one process "
            "with one calibration, and raise the calibration value event_time if it is dense."
        )
    return PulseTable(
        shots=tuple(shot.rows for shot in shots),
        preludes=() if apparatus.edge_counter else tuple(s.timeline.prelude for s in shots),
        setup=setup_rows(apparatus),
        rois=tuple(map(round, calibration.rois)) if readout == "camera" else (),
        mains_delay_mu=round(calibration.mains_delay / apparatus.mu),
        mu=apparatus.mu,
        gate_times=tuple(
            tuple((start * mu, end * mu) for start, end in s.spans_mu) for s in shots[:-1]
        ),
        period=max(periods, default=0) * apparatus.mu,
        notices=optical_phase_notices(protocol, calibration)
        if apparatus.addressed
        else (_VIRTUAL_Z,) * any(shot.has_virtual_z for shot in shots),
    )


def cooling_window(calibration: Calibration) -> float:
    """How long the PMT counts during the Doppler cooling of each shot.

    The idle light of a shot's lead counts as cooling only as far as the PMT is left as long.
    """
    return max(calibration.doppler_time - LEAD_TIME, min(calibration.doppler_time, LEAD_TIME))


class _Shot:
    """One shot, from cooling to repumping."""

    def __init__(
        self, apparatus: Apparatus, calibration: Calibration, require: Require | None = None
    ) -> None:
        self.apparatus = apparatus
        self.calibration = calibration
        self.timeline = ShotTimeline(self.apparatus, calibration)
        #: The phase that light shifts and virtual Z gates have added to the qubit so far.
        self.qubit_phase = 0.0
        #: When each operation begins and ends.
        self.spans_mu: list[tuple[int, int]] = []
        self.periods_mu: set[int] = set()
        self.has_virtual_z = False
        self.rows: Rows = ()
        self._require = require or (lambda events: None)
        self._flash_of = cache(partial(flash_of, calibration=calibration))
        #: (line, beam) -> the hops of its unsynchronised DDSs at its first coherent pulse
        self._frames: dict[tuple[str, object], dict[str, int]] = {}
        self._outputs: dict[tuple[Flash, float], list[DdsOutput]] = {}

    @property
    def size(self) -> tuple[int, int]:
        """Its RTIO events, and its rows."""
        return self.timeline.events, len(self.rows) + len(self.timeline.prelude)

    def compile(self, configuration: Configuration, readout: str) -> None:
        self._cool()
        self._play(configuration.prepare)
        if configuration.repeats is None:
            self._play(configuration.process)
        else:
            self._train(configuration)
        self._play(configuration.measure)
        self._detect(readout)
        self.rows = self.timeline.finish()

    def _cool(self) -> None:
        calibration, timeline, shining = self.calibration, self.timeline, self.apparatus.shining
        timeline.shine(shining("cool", "repump"))
        timeline.mark(CAPTURE, 0)
        timeline.mark(COUNT, 1)
        timeline.wait(cooling_window(calibration))
        timeline.mark(COUNT, 0)
        if not self.apparatus.edge_counter:  # its FIFO would overflow during a long playback
            timeline.end_prelude()
        timeline.shine(shining("repump"))
        self._pump()
        if calibration.sideband_cooling_time:
            # A line that is weaker than the qubit's gets more light, or it would cool too slowly.
            weakness = calibration.aux_pi_time / calibration.pi_time
            field = max(min(weakness, 0.999 * self.apparatus.strongest_field), 1.0)
            duration, sideband = calibration.sideband_cooling_time, -calibration.axial_frequency
            self._gate(UnphasedPulse(duration, 0, sideband, field, "aux"))
            self._pump()
        timeline.shine({})

    def _pump(self) -> None:
        """Under the repumper, with σ⁻ light or else by driving S(+1/2) to D."""
        duration, shining = self.calibration.pumping_time, self.apparatus.shining
        if self.apparatus.lacks("sigma_light"):
            self._gate(UnphasedPulse(duration, line="hide"))
            self.timeline.wait(self.calibration.reset_time)
        else:
            self.timeline.pulse(shining("pump", "repump"), duration, shining("repump"))

    def _detect(self, readout: str) -> None:
        calibration, timeline, apparatus = self.calibration, self.timeline, self.apparatus
        timeline.prepare_for(apparatus.light["detect"])
        if readout == "pmt":
            timeline.mark(COUNT, 1)
            timeline.pulse(apparatus.light["detect"], calibration.pmt_time, {})
            timeline.mark(COUNT, 0)
        else:
            exposing = {**apparatus.light["detect"], str(apparatus.camera_trigger): None}
            timeline.pulse(exposing, calibration.camera_time, {})
            # A frame that comes before the exposure is over is not this shot's.
            timeline.mark(CAPTURE, 2**calibration.ions - 1)
        timeline.shine(apparatus.light["idle"])
        if readout == "camera":
            timeline.wait(calibration.camera_readout_time)

    def _train(self, train: Configuration) -> None:
        """The first repetition of each part finds the DDSs as the others do."""
        process, timeline = train.process, self.timeline
        rehearsal = _Shot(self.apparatus, self.calibration)
        rehearsal.timeline.in_train = True
        rehearsal._play(process)
        if all(start == end for start, end in rehearsal.spans_mu):
            raise Lacking(
                "The process plays no pulse on this bench and takes no time, so a train of it has "
                "no error to measure. Give a gate such as rx(pi/2), or an idle gate such as "
                "wait(1e-5)."
            )
        turn, events = rehearsal.qubit_phase, rehearsal.timeline.events

        def rehearsed() -> ShotTimeline:
            rehearsal.qubit_phase = self.qubit_phase - turn
            rehearsal._play(process)
            return rehearsal.timeline

        pulse = None if train.echo is None else U(math.pi, train.echo)
        if pulse:  # or the first joint would have more to write than the others
            timeline.rephase(self._outputs_of(self._flash_of(pulse)))
        timeline.follow(rehearsed(), rehearsal.timeline.events - events)
        for index, repeats in enumerate(train.part_lengths):
            if index:
                self.qubit_phase -= train.shift
                if pulse:
                    timeline.rephase(self._outputs_of(self._flash_of(pulse)))
                    self._play((pulse,))
                timeline.rephase(rehearsed().resonant_outputs())
            self._repeat(process, repeats, steady=not turn)
        # Else the measurement would skip a write in just those trains where it may.
        if turn or all(isinstance(gate, Z | Wait) for gate in process):
            timeline.forget_words()

    def _repeat(self, process: Circuit, repeats: int, steady: bool) -> None:
        for left in reversed(range(repeats)):
            start_mu = self.timeline.now_mu
            self.timeline.begin_repetition()
            self._play(process)
            self.periods_mu.add(period_mu := self.timeline.now_mu - start_mu)
            if steady and self.timeline.repeat_again(left):
                spans = self.spans_mu[-len(process) :]
                shifts = (period_mu * count for count in range(1, left + 1))
                self.spans_mu += [(start + by, end + by) for by in shifts for start, end in spans]
                break
        self.timeline.begin_repetition()

    def _play(self, circuit: Circuit) -> None:
        for gate in circuit:
            self.spans_mu.append(self._gate(gate))
            self._require(self.timeline.events)

    def _gate(self, gate: Operation) -> tuple[int, int]:
        """Returns when it begins and ends."""
        calibration, timeline, apparatus = self.calibration, self.timeline, self.apparatus
        ions, ion, start_mu = calibration.ions, getattr(gate, "ion", None), timeline.now_mu
        if (ion or 0) >= ions:
            raise InputError(f"{gate} needs more than the {ions} ions of this run.")
        match gate:
            case Wait(duration):
                timeline.wait(duration)
            case Pump():
                apparatus.require("sigma_light", ions, "optical pumping within a process")
                return timeline.pulse(apparatus.light["pump"], calibration.reset_time, {})
            case Repump():
                return timeline.pulse(apparatus.light["repump"], calibration.reset_time, {})
            case Z(theta) if ions == 1 and not apparatus.addressed:
                self.qubit_phase -= theta
                self.has_virtual_z = True
            case Transfer() | Pulse() if ion == 0 and ions == 1 and not apparatus.addressed:
                return self._gate(replace(gate, ion=None))
            case U(ion=None) | Transfer() | Pulse() | Z() | MS():
                if ion is not None:
                    apparatus.require("addressing", ion + 1, f"a gate on one of {ions} ions")
                elif isinstance(gate, MS):
                    apparatus.require("entangling", ions, "an entangling gate")
                if flash := self._flash_of(gate):
                    return self._flash(flash)
            case _:
                raise InputError(f"{gate!r} cannot be played as it is. Put it in a Process.")
        return start_mu, timeline.now_mu

    def _outputs_of(self, flash: Flash | None) -> list[DdsOutput]:
        assert flash
        key = flash, self.qubit_phase
        if key not in self._outputs:
            offset = line_frequency(flash.line, self.calibration)
            self._outputs[key] = outputs_for(flash, offset, self.qubit_phase, self.apparatus)
        return self._outputs[key]

    def _flash(self, flash: Flash) -> tuple[int, int]:
        outputs = self._outputs_of(flash)
        span = self.timeline.drive(outputs, [seconds for seconds, _ in flash.envelope], flash.ion)
        self.qubit_phase += flash.qubit_phase
        loose = [output.dds.name for output in outputs if not output.dds.synchronised]
        if loose and flash.coherent and flash.tones[0].phase is not None and span[1] > span[0]:
            hops = {name: self.timeline.hops[name] for name in loose}
            first = self._frames.setdefault((flash.line, self.apparatus.beam(flash.ion)), hops)
            if moved := [name for name in loose if hops[name] != first.get(name)]:
                raise Lacking(
                    f"This bench cannot play the circuit: {moved[0]} would change its frequency "
                    f"between two pulses on the {flash.line} line, and lose their phase, because "
                    "its Urukul is not synchronised."
                )
        return span
