"""Runs the steps of a calibration in order, and saves each value once it is confirmed."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from analysis.calibration.run import CONTENTS, StepOutcome, contents
from analysis.calibration.scan import Scan, ScanFit, Value
from analysis.errors import InputError
from iontomo.calibrating.aoms import BeamTest, WrongAom, untested_notice
from iontomo.calibrating.scanner import Refused, Scanner, Stopped
from iontomo.calibrating.scans import ADDRESSED, PI_TIMES
from iontomo.calibrating.steps import (
    GROUPS,
    Options,
    Round,
    chosen_steps,
    leaned_on,
    measured_values,
    prerequisites,
    rounds,
    short_rounds,
    shortened_steps,
)
from iontomo.calibration.values import ENTRIES, Calibration
from iontomo.runtime.live import PROGRESS
from iontomo.runtime.session import Session

#: Like a session's notices, these are part of the result, so `iontomo run` prints them only once.
logger = logging.getLogger("iontomo.runtime.session.calibration")

#: A value that a step leans on has moved if it reads so many σ off.
_MOVED = 4


class Procedure:
    """One run of `calibrate`.

    :param steps: the argument of that name.
    :param arguments: the dict that `session` copies into each record.
    :param set_dataset: the experiment's.
    """

    def __init__(
        self,
        session: Session,
        steps: str,
        options: Options,
        arguments: dict[str, Any],
        set_dataset: Callable[..., None],
    ) -> None:
        self._session = session
        self._steps, left_out = chosen_steps(steps, options, session.apparatus)
        self._short = shortened_steps(steps)
        self._options = options
        self._set_dataset = set_dataset
        self._scanner = Scanner(session, options, arguments, set_dataset)
        # The watch needs the fluorescence of an ion, which the step pmt_thresholds measures.
        if "pmt_thresholds" not in self._steps:
            self._scanner.watching = session.store.knows("cooling_rate")
        self._outcomes: dict[str, StepOutcome] = {}
        self._notices: list[str] = []
        #: Values that later steps use and that are not saved: not yet, or with `save` off never.
        self._unsaved: dict[str, Any] = {}
        #: The steps of the MS gate that wait for those after them, which check them.
        self._held: list[str] = []
        #: The values that steps lean on, and that were found to be right as they are.
        self._unmoved: set[str] = set()
        #: For each addressed beam that has been tried, what is wrong in its description.
        self._beams: dict[object, WrongAom | None] = {}
        self._start = session.store.load()
        if self._short and not session.store.knows("pi_time"):
            raise InputError("The short form follows a calibrated trap. Run steps=all first.")
        for notice in left_out:
            self._note(notice)
        #: About how many seconds of trap time the whole run takes, if no value has moved far.
        self.seconds = 1 + sum(self._durations())
        #: So many of those seconds were over when the scan in progress began, and will be after it.
        self._progress = 0.0, 0.0

    def percent(self, of_scan: float) -> float:
        """The progress of the run, from that of the scan in progress."""
        start, end = self._progress
        return min((100 * start + of_scan * (end - start)) / self.seconds, 100)

    @property
    def outcomes(self) -> list[StepOutcome]:
        """Of each step that was asked for or added. One that has not ended counts as stopped."""
        left = [StepOutcome(step, "stopped") for step in self._steps if step not in self._outcomes]
        return [*self._outcomes.values(), *left]

    def run(self) -> None:
        try:
            for step in self._steps:
                self._do(step)
        finally:
            try:
                self._release()
            finally:
                described = contents(self.outcomes, self._notices, self._scanner.discarded)
                self._set_dataset(CONTENTS, described)
        if all(outcome.status != "stopped" for outcome in self.outcomes):
            self._progress = self.seconds, self.seconds
            self._set_dataset(PROGRESS, 100.0, broadcast=True, archive=False)

    def _do(self, step: str) -> None:
        outcome = self._outcomes[step] = self._attempt(step)
        self._scanner.watching |= step == "pmt_thresholds" and outcome.good
        if outcome.status == "refused":
            self._withdraw(outcome)
        elif outcome.good and step in GROUPS["ms"]:
            self._held.append(step)
            if all(other in self._outcomes for other in self._steps if other in GROUPS["ms"]):
                self._release()
        else:
            _log(outcome)

    def _attempt(self, step: str) -> StepOutcome:
        previous = {name: getattr(self._start, name) for name in measured_values(step)}
        stopped = StepOutcome(step, "stopped", previous=previous)
        try:
            if need := self._lacking(step):
                return replace(stopped, status="skipped", reason=f"It relies on {need}.")
            self._prepare_for(step)
            values = self._take(step)
        except Stopped:
            return stopped
        except InputError as error:  # also if a scan lies beyond what the crate can play
            # A poor check is a finding, of which later runs must hear.
            check = self._scanner.readings.get((step, None)) if step == "bell_fidelity" else None
            return StepOutcome(step, "refused", str(error), check.values if check else {}, previous)
        saved = self._options.save and step not in GROUPS["ms"]
        return StepOutcome(step, "saved" if saved else "measured", "", values, previous)

    def _lacking(self, step: str) -> str | None:
        """A step that this one relies on and that was refused.

        What it leans on is checked first, and calibrated as well if it has moved.
        """
        if failed := self._failed(prerequisites(step, self._options)):
            return failed
        for need in leaned_on(step, self._options):
            if need not in self._outcomes and need not in self._unmoved and self._has_moved(need):
                self._note(f"{step} leans on {need}, which did not hold, so that step was added.")
                self._do(need)
            if self._failed([need]):
                return need
        return None

    def _failed(self, steps: list[str]) -> str | None:
        if self._session.terminated:
            raise Stopped
        refused = [o.step for o in self.outcomes if o.step in steps and o.status == "refused"]
        return refused[-1] if refused else None

    def _has_moved(self, step: str) -> bool:
        calibration = self._calibration()
        try:
            self._scan(step, short=True)
        except Refused:
            return True
        for (name, ion), fit in self._scanner.readings.items():
            stored = np.ravel(getattr(calibration, name))[ion or 0]
            if abs(fit.values[name] - stored) > _MOVED * fit.error:
                return True
        self._unmoved.add(step)
        return False

    def _prepare_for(self, step: str) -> None:
        if step in ADDRESSED.values() and step not in self._short:
            for ion in range(self._options.ions):
                self._require_as_described(ion)
        # Fluorescence drifts, and the peaks of several ions on a PMT lie close.
        if (
            step == "pmt_confusion"
            and "pmt_thresholds" in self._outcomes
            and self._options.ions > 1
        ):
            with suppress(Refused):
                first = self._outcomes["pmt_thresholds"]
                self._outcomes[first.step] = replace(first, values=self._take(first.step))

    def _take(self, step: str) -> dict[str, Value]:
        """Measure and keep the values of a step."""
        before = self._calibration()
        try:
            after = self._scan(step, short=step in self._short)
        except Refused:
            if step not in self._short:
                raise
            self._note(f"The short scans did not confirm {step}, so its full ones were played.")
            after = self._scan(step, short=False)
        if step == "stark_pi_times" and step not in self._short:
            for ion in range(self._options.ions):
                self._beam_test(after, ion).require_sense_of_z()
        values = {name: getattr(after, name) for name in measured_values(step)}
        changes = values | self._outdated(step, before, after)
        changes |= self._following(step, before, after)
        if step in GROUPS["ms"] or not self._options.save:
            self._unsaved |= before.dependents(changes) | changes
        else:
            self._session.store.save(changes)
        return values

    def _release(self) -> None:
        """Save the steps that were held."""
        held, self._held = self._held, []
        if held and self._options.save:
            self._session.store.save({step: self._unsaved[step] for step in held})
            self._unsaved = {}
            self._outcomes |= {step: replace(self._outcomes[step], status="saved") for step in held}
        for step in held:
            _log(self._outcomes[step])

    def _withdraw(self, refused: StepOutcome) -> None:
        """Drop the steps that a refused one checks. Their old values are in doubt like its own."""
        checked: list[str] = []
        if refused.step in GROUPS["ms"]:
            checked, self._held = self._held, []
            self._unsaved = {k: v for k, v in self._unsaved.items() if k not in GROUPS["ms"]}
        _log(refused)
        reason = f"It is checked by {refused.step}, which failed."
        for step in checked:
            outcome = replace(self._outcomes[step], status="refused", reason=reason, values={})
            self._outcomes[step] = outcome
            _log(outcome)
        if self._options.save:
            self._session.store.save(refused.values)
            self._session.store.note_failed([*checked, *measured_values(refused.step)])

    def _scan(self, step: str, short: bool) -> Calibration:
        """The calibration as the scans of a step leave it."""

        def after_scan(scan: Scan, fit: ScanFit, calibration: Calibration) -> None:
            self._progress = self._progress[1], self._progress[1]
            if (scan.name, scan.model) == ("qubit_frequency", "line") and not short:
                self._test_beam(calibration, None, fit)

        calibration, following = self._calibration(), partial(self._following, step)
        planned = self._with_progress(self._rounds(step, short, calibration))
        return self._scanner.narrow_down(planned, calibration, after_scan, following)

    def _rounds(self, step: str, short: bool, calibration: Calibration) -> list[Round]:
        plan = short_rounds if short else rounds
        return plan(step, self._options, calibration, self._session.apparatus)

    def _require_as_described(self, ion: int) -> None:
        beam = self._session.apparatus.beam(ion)
        if beam not in self._beams:
            self._beams[beam] = None
            try:
                self._test_beam(self._calibration(), ion)
            except WrongAom as wrong:
                self._beams[beam] = wrong
        if wrong_aom := self._beams[beam]:
            raise wrong_aom

    def _test_beam(
        self, calibration: Calibration, ion: int | None, line: ScanFit | None = None
    ) -> None:
        """The global beam is tested where its scan across the qubit `line` was answered best."""
        test = self._beam_test(calibration, ion)
        if line:
            best = float(line.x[line.y.argmax()]) - calibration.qubit_frequency
            test = replace(test, span=self._options.search_span, detuning=best)
        for aom in test.run():
            if not (line and line.problem):  # or the step is refused, and says why
                self._note(untested_notice(aom))

    def _beam_test(self, calibration: Calibration, ion: int | None) -> BeamTest:
        measure = partial(self._scanner.measure, calibration=calibration)
        return BeamTest(self._session.apparatus, calibration, ion, measure)

    def _durations(self) -> Iterator[float]:
        leans_on = {need for step in self._steps for need in leaned_on(step, self._options)}
        for step in sorted({*self._steps, *leans_on}):
            short = step in self._short or step not in self._steps
            with suppress(InputError):  # the step will be refused
                yield sum(map(self._duration, self._rounds(step, short, self._start)))

    def _duration(self, plan_for: Round) -> float:
        return self._scanner.seconds(plan_for(self._start), self._start)

    def _with_progress(self, planned: list[Round]) -> Iterator[Round]:
        for plan_for in planned:
            start = self._progress[1]
            self._progress = start, start + self._duration(plan_for)
            yield plan_for

    def _calibration(self) -> Calibration:
        return self._session.store.load().replaced(self._unsaved)

    def _following(self, step: str, before: Calibration, after: Calibration) -> dict[str, Any]:
        """What the short form scales without measuring it. No default may pass for measured."""
        moved = _of_same_beam(step, before, after) if step in self._short else {}
        return {name: value for name, value in moved.items() if self._session.store.knows(name)}

    def _outdated(self, step: str, before: Calibration, after: Calibration) -> dict[str, Value]:
        """A confusion matrix holds only for the thresholds that it was measured with."""
        readout = ENTRIES[step].readout or self._options.readout
        if step not in GROUPS["thresholds"] or not before.confusion(readout).size:
            return {}
        if np.array_equal(np.floor(before.thresholds(readout)), after.thresholds(readout)):
            return {}
        name = f"{readout}_confusion"
        if name not in self._steps and self._options.save:
            self._note(f"{name} was cleared with the old thresholds. Run that step.")
        return {name: ()}

    def _note(self, notice: str) -> None:
        self._notices.append(notice)
        logger.warning("%s", notice)


def _log(outcome: StepOutcome) -> None:
    logger.log(logging.INFO if outcome.good else logging.WARNING, "%s", outcome.notice)


def _of_same_beam(step: str, before: Calibration, after: Calibration) -> dict[str, Any]:
    """A drift of a beam's power scales its other π times, and its light shift, with the first."""
    for times in (PI_TIMES, ADDRESSED):
        if step == times["qubit"]:
            slower = np.divide(getattr(after, step), getattr(before, step))
            others = {times[line]: getattr(before, times[line]) for line in ("hide", "aux")}
            moved = {name: slower * value for name, value in others.items() if value}
            if times is PI_TIMES and before.hide_light_shift:
                moved["hide_light_shift"] = before.hide_light_shift / slower**2
            return moved
    return {}
