"""Holds the described passes of a beam's AOMs against the ions.

Both tests start from light that is known to meet the qubit line, whatever the AOMs do. The aux
line lies far below, which tells which way and how far the first AOM shifts the light. The last AOM
must then undo a shift by the first, which gives the very same light again. So its test compares two
answers that must be equal, wherever the line lies and however weak it is.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from math import pi

import numpy as np

from analysis.calibration.scan import Scan, ScanFit
from analysis.errors import InputError
from iontomo.apparatus.model import Aom, Apparatus
from iontomo.calibrating.scans import UNCOOLED, ScanPlan, comb
from iontomo.calibration.values import Calibration
from iontomo.gates import Circuit, U, UnphasedPulse, Z
from iontomo.protocols.protocol import Configuration, Protocol
from iontomo.pulses.compiler import compile_table
from iontomo.pulses.light import pi_time

_PASSES = (-2, -1, 1, 2)
#: In units of π. One of them moves a good share of the ions, however strong the line is.
_AREAS = (0.4, 0.9, 2.0)
#: The search for an addressed π time reaches farther than that for a line.
_ADDRESSED_AREAS = (*_AREAS, 4.5)
#: Neighbouring teeth of a comb can cancel on a line between them, but not in all of three patterns.
_PATTERNS = range(3)
#: The shifts to be undone, in units of 1 / pi_time. Wrong passes leave at least half of each, and
#: what they leave cannot meet a sideband both times.
_SHIFTS = (8.0, -6.0)
#: The shots for each guess at the passes: so many parts, each with this share of the run's shots.
_PARTS, _SHARE = 9, 0.4
_SIGNIFICANCE = 3.0

#: For each guess at the passes, the shots that meet a line if it is right.
_Aim = Callable[[int], list[Configuration]]


class WrongAom(InputError):
    """The ions contradict apparatus.toml."""


@dataclass(frozen=True)
class BeamTest:
    """Of the global beam, or of that to `ion`."""

    apparatus: Apparatus
    calibration: Calibration
    ion: int | None
    measure: Callable[[ScanPlan], ScanFit]
    #: How far the aux line may be from its place. The global beam has found it for the others.
    span: float = 0.0
    #: Where the global beam's scan across the qubit line was answered best.
    detuning: float = 0.0

    def run(self) -> list[Aom]:
        """The AOMs that the ions left untested. Raises `WrongAom`."""
        first, *others = self.apparatus.beam(self.ion).aoms
        tested = self._test_first(first)
        untested = [] if tested else [first]
        if others and not self._test_last(others[-1], untested):
            untested.append(others[-1])
        return untested

    def require_sense_of_z(self) -> None:
        """A calibrated Z gate turns the wrong way if the sign of either beam's passes is wrong."""
        ion = self.ion or 0
        shots = [
            Configuration(
                f"{sense:+d}", process=(U(pi / 2), Z(pi / 2, ion), U(pi / 2, sense * pi / 2))
            )
            for sense in (-1, 1)
        ]
        scan = Scan("aoms", f"Sense of Z, ion {ion}", "passes", (-1.0, 1.0), ion=ion)
        fit = self.measure(ScanPlan(scan, shots, least_shots=50))
        if fit.problem or fit.values[scan.name] != 1:
            raise WrongAom(
                f"The Z gate of ion {ion} does not turn the way that it should. Check the signs of "
                "the passes of both beams' AOMs in apparatus.toml."
            )

    def _test_first(self, aom: Aom) -> bool:
        if self._answer(aom, "aux line", self._at_aux_line(aom.passes)).problem is None:
            return True
        found = self._best_passes(aom, self._at_aux_line)
        if found and found != aom.passes:
            raise _blame(aom, found)
        return found is not None

    def _test_last(self, aom: Aom, untested: list[Aom]) -> bool:
        plain = [self._shot("unshifted", pulse, self.detuning, {}) for pulse in self._pulses()]
        before = self._answer(aom, "unshifted", plain)
        if before.problem:
            return False
        after = self._answer(aom, "shift undone", self._undoing(aom.passes))
        if not after.y.size:
            return False
        (full, full_error), (left, left_error) = _rise(before), _rise(after)
        if left > full / 2:
            return True
        if full - left < _SIGNIFICANCE * math.hypot(full_error, left_error):
            return False
        found = self._best_passes(aom, self._undoing)
        if found == aom.passes:
            return True
        if found and not untested:
            raise _blame(aom, found)
        raise WrongAom(
            f"Suspect the AOM of {' or that of '.join(_name(a) for a in (aom, *untested))}: with "
            "the described passes, the beam's last AOM does not undo a shift by its first. Check "
            "apparatus.toml, and that both AOMs still diffract a few MHz from their centres."
        )

    def _at_aux_line(self, true: int) -> list[Configuration]:
        """Shots that meet it if the first AOM has `true` passes."""
        calibration, (first, *others) = self.calibration, self.apparatus.beam(self.ion).aoms
        factor, duration = first.passes / true, pi_time("aux", self.ion, calibration)
        qubit, aux = calibration.qubit_frequency, calibration.aux_splitting
        circuits: list[tuple[UnphasedPulse, ...]]
        if self.ion is not None:
            circuits = [(UnphasedPulse(area * duration),) for area in _ADDRESSED_AREAS]
            aux = (qubit + aux) * factor - qubit
        else:  # the qubit line was found through this very AOM, to about its width
            reach, stretch = self.span + 1 / calibration.pi_time, 1.0 if others else factor
            combs = (comb(reach, duration, area, k) for area in _AREAS for k in _PATTERNS)
            circuits = [
                tuple(replace(tooth, detuning=tooth.detuning * stretch) for tooth in teeth)
                for teeth in combs
            ]
            aux *= factor
        return [
            self._shot(f"{true:+d}", circuit, self.detuning, {"aux_splitting": aux}, "aux")
            for circuit in circuits
        ]

    def _undoing(self, true: int) -> list[Configuration]:
        """Shots with the light of `_pulses`, if the last AOM has `true` passes."""
        calibration = self.calibration
        factor = self.apparatus.beam(self.ion).aoms[-1].passes / true
        shortest = min(calibration.pi_time, pi_time("qubit", self.ion, calibration))
        return [
            self._shot(
                f"{true:+d}",
                pulse,
                self.detuning - shift * factor,
                {"qubit_frequency": calibration.qubit_frequency + shift},
            )
            for shift in np.divide(_SHIFTS, shortest).tolist()
            for pulse in self._pulses()
        ]

    def _pulses(self) -> list[tuple[UnphasedPulse, ...]]:
        """The scan's own pulse, or several for a beam whose strength is not yet known."""
        duration = pi_time("qubit", self.ion, self.calibration)
        areas = (1.0,) if self.ion is None else _ADDRESSED_AREAS
        return [(UnphasedPulse(area * duration),) for area in areas]

    def _shot(
        self,
        label: str,
        pulses: Iterable[UnphasedPulse],
        detuning: float,
        values: dict[str, float],
        line: str = "qubit",
    ) -> Configuration:
        circuit: Circuit = tuple(
            replace(pulse, detuning=pulse.detuning + detuning, line=line, ion=self.ion)
            for pulse in pulses
        )
        return Configuration(label, process=circuit, calibration=values | UNCOOLED)

    def _answer(self, aom: Aom, title: str, shots: list[Configuration]) -> ScanFit:
        return self._play(aom, title, {aom.passes: shots})

    def _best_passes(self, aom: Aom, aimed: _Aim) -> int | None:
        fit = self._play(aom, "any passes", {passes: aimed(passes) for passes in _PASSES})
        return None if fit.problem else round(float(fit.x[fit.y.argmax()]))

    def _play(self, aom: Aom, title: str, guesses: Mapping[int, list[Configuration]]) -> ScanFit:
        groups = {passes: shots for passes, shots in guesses.items() if self._playable(shots)}
        if not groups:
            return ScanFit("The bench cannot play it.")
        groups[0] = [Configuration("no light", calibration=UNCOOLED)]
        # Until the lines are found, only half of the ions may start in |1>.
        parts = _PARTS * (2 if self.apparatus.lacks("sigma_light") else 1)
        points = [
            (float(passes), replace(shot, label=f"{shot.label}, {k}", weight=parts / len(shots)))
            for passes, shots in groups.items()
            for k, shot in enumerate(shots)
        ]
        x, configurations = zip(*points, strict=True)
        scan = Scan("aoms", f"AOM of {aom.dds[0]}, {title}", "passes", x, ion=self.ion)
        return self.measure(ScanPlan(scan, configurations, shots=_SHARE))

    def _playable(self, shots: list[Configuration]) -> bool:
        with suppress(InputError):  # beyond the limits of a DDS
            protocol = Protocol("calibration", self.calibration.ions, tuple(shots))
            compile_table(protocol, self.calibration, "pmt", self.apparatus)
            return True
        return False


def untested_notice(aom: Aom) -> str:
    return (
        f"The ions did not tell whether the AOM of {_name(aom)} has passes = {aom.passes}: a line "
        "was too weak or too far off, or beyond the limits of a DDS. Check that in apparatus.toml."
    )


def _rise(fit: ScanFit) -> tuple[float, float]:
    """How many more ions one guess turns dark than no light does, and the error of that."""
    lit = fit.x != 0
    return float(fit.y[lit][0] - fit.y[~lit][0]), math.hypot(*fit.y_error)


def _blame(aom: Aom, found: int) -> WrongAom:
    return WrongAom(
        f"Suspect the AOM of {_name(aom)}: it is described with passes = {aom.passes}, but shifts "
        f"the light as with passes = {found}. Correct apparatus.toml."
    )


def _name(aom: Aom) -> str:
    return ", ".join(aom.dds)
