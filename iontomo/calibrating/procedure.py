"""Runs the steps of a calibration in order, and saves the values of each whose fits are good."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from analysis.calibration.curves import TOO_NOISY
from analysis.calibration.run import CONTENTS, StepOutcome, contents, fit_scan, scan_prefix
from analysis.calibration.scan import ARGUMENT, Scan, ScanFit, Value, quantity
from analysis.errors import InputError
from iontomo.calibrating.aoms import BeamTest, WrongAom, untested_notice
from iontomo.calibrating.scans import ADDRESSED, PI_TIMES, ScanPlan, addressed_times
from iontomo.calibrating.steps import (
    GROUPS,
    LEANS_ON,
    Options,
    Round,
    chosen_steps,
    measured_values,
    prerequisites,
    rounds,
    short_rounds,
    shortened_steps,
)
from iontomo.calibration.values import ENTRIES, Calibration
from iontomo.protocols.protocol import Protocol
from iontomo.pulses.compiler import cooling_window
from iontomo.runtime.live import PROGRESS
from iontomo.runtime.session import Session

#: Like a session's notices, these are part of the result, so `iontomo run` prints them only once.
logger = logging.getLogger("iontomo.runtime.session.calibration")

LIVE_PREFIX = "iontomo.live.calibration."
#: A scan whose only fault is its noise is played once more, with so many times the shots.
_MORE_SHOTS = 4
#: So many of a scan's last shots give the fluorescence that the next scan starts from.
_LATEST_SHOTS = 100
#: A value that is measured for another step's sake draws a notice if it is so many σ off.
_NOTEWORTHY = 6
#: Such a change of the fluorescence blurs three bright ions with four on a PMT.
_DRIFTED = 0.08


class _Stopped(Exception):
    """The user has asked the run to stop."""


class _Refused(InputError):
    """The message says why a step has no value to save."""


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
        self._arguments = arguments
        self._set_dataset = set_dataset
        self._outcomes: dict[str, StepOutcome] = {}
        self._notices: list[str] = []
        self._unsaved: dict[str, Any] = {}
        #: The last fit of each value.
        self._fits: dict[str, ScanFit] = {}
        #: For each addressed beam that has been tried, what is wrong in its description.
        self._beams: dict[object, WrongAom | None] = {}
        #: One ion's fluorescence at the end of the last scan.
        self._cooling_rate: float | None = None
        self._scans = 0
        self._start = session.store.load()
        if self._short and not session.store.knows("pi_time"):
            raise InputError("The short form follows a calibrated trap. Run steps=all first.")
        for notice in (*left_out, *session.store.strangers()):
            self._note(notice)
        #: About how many seconds of trap time each step takes.
        self._planned = {step: self._duration(step) for step in self._steps}
        #: The share of the whole run at which the scan in progress began, and will end.
        self._progress = 0.0, 0.0

    def percent(self, of_scan: float) -> float:
        """The progress of the run, from that of the scan in progress."""
        start, end = self._progress
        return 100 * start + of_scan * (end - start)

    @property
    def seconds(self) -> float:
        """About how much trap time the whole run takes."""
        return sum(self._planned.values())

    def run(self) -> None:
        try:
            for step in self._steps:
                outcome = self._outcomes[step] = self._attempt(step)
                logger.log(
                    logging.WARNING if outcome.reason else logging.INFO, "%s", outcome.notice
                )
        finally:
            outcomes = [
                self._outcomes.get(step, StepOutcome(step, "stopped")) for step in self._steps
            ]
            left = [outcome.step for outcome in outcomes if outcome.status == "stopped"]
            if left:
                self._note(f"The run ended early, and did not do {', '.join(left)}.")
            self._set_dataset(CONTENTS, contents(outcomes, self._notices))
        if not left:  # a refused step has played fewer scans than were planned
            self._progress = 1.0, 1.0
            self._set_dataset(PROGRESS, 100.0, broadcast=True, archive=False)

    def _attempt(self, step: str) -> StepOutcome:
        previous = {name: getattr(self._start, name) for name in measured_values(step)}
        stopped = StepOutcome(step, "stopped", previous=previous)
        if self._session.terminated:
            return stopped
        for need in prerequisites(step, self._options):
            if need in self._outcomes and not self._outcomes[need].good:
                return replace(stopped, status="skipped", reason=f"It relies on {need}.")
        try:
            self._prepare_for(step)
            values = self._take(step, advance=True)
        except _Stopped:
            return stopped
        except InputError as error:  # also if a scan lies beyond what the crate can play
            # A poor check is a finding, of which later runs must hear.
            values = self._fits[step].values if step == "bell_fidelity" in self._fits else {}
            self._keep(values)
            return StepOutcome(step, "refused", str(error), values, previous)
        return StepOutcome(
            step, "saved" if self._options.save else "measured", "", values, previous
        )

    def _prepare_for(self, step: str) -> None:
        """Make sure of what could give the step a wrong value."""
        for need in LEANS_ON.get(step, ()):
            if need not in self._outcomes and need not in self._unsaved:
                self._borrow(need)
        if step in ADDRESSED.values() and step not in self._short:
            for ion in range(self._options.ions):
                self._require_as_described(ion)
        # Fluorescence drifts, and the peaks of several ions on a PMT lie close.
        if (
            step == "pmt_confusion"
            and "pmt_thresholds" in self._outcomes
            and self._options.ions > 1
        ):
            with suppress(_Refused):
                first = self._outcomes["pmt_thresholds"]
                self._outcomes[first.step] = replace(first, values=self._take(first.step))

    def _take(self, step: str, advance: bool = False) -> dict[str, Value]:
        """Measure and keep the values of a step."""
        before = self._calibration()
        after = self._scan(self._rounds(step, before), before, step if advance else None)
        values = {name: getattr(after, name) for name in measured_values(step)}
        changes = values | self._outdated(step, before, after)
        if step in self._short:
            changes |= _of_same_beam(step, before, after)
        if step == "addressed_pi_times" and {step, "stark_pi_times"} <= self._short:
            slower = np.divide(after.addressed_pi_times, before.addressed_pi_times)
            self._unsaved["stark_pi_times"] = slower**2 * before.stark_pi_times
        self._keep(changes)
        return values

    def _borrow(self, step: str) -> None:
        """Measure a value for this run alone."""
        before = self._calibration()
        try:
            after = self._scan(self._rounds(step, before), before)
        except _Refused as why:
            raise _Refused(f"It relies on {step}, which could not be checked. {why}") from None
        stored, found, error = getattr(before, step), getattr(after, step), self._fits[step].error
        self._unsaved[step] = found
        if abs(found - stored) > _NOTEWORTHY * error:
            unit = ENTRIES[step].unit
            self._note(
                f"{step} is {quantity(stored, unit)}, but reads {quantity(found, unit, error)}. "
                f"This run used the reading and did not keep it. Run the step {step}."
            )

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
        measure = partial(self._measure, calibration=calibration)
        test = BeamTest(self._session.apparatus, calibration, ion, measure)
        if line:
            best = float(line.x[line.y.argmax()]) - calibration.qubit_frequency
            test = replace(test, span=self._options.search_span, detuning=best)
        for aom in test.run():
            if not (line and line.problem):  # or the step is refused, and says why
                self._note(untested_notice(aom))

    def _rounds(self, step: str, calibration: Calibration) -> list[Round]:
        plan = short_rounds if step in self._short else rounds
        return plan(step, self._options, calibration, self._session.apparatus)

    def _duration(self, step: str) -> float:
        start, seconds = self._start, 1.0
        shot = start.doppler_time + start.sideband_cooling_time + 2 * start.pumping_time
        camera = start.camera_time + start.camera_readout_time
        lent = [need for need in LEANS_ON.get(step, ()) if need not in self._steps]
        with suppress(InputError):  # the step will be refused
            for name in (step, *lent):
                for plan in (plan_for(start) for plan_for in self._rounds(name, start)):
                    pmt = (plan.readout or self._options.readout) == "pmt"
                    shots = self._shots(plan) * sum(c.weight for c in plan.configurations)
                    seconds += shots * (shot + (start.pmt_time if pmt else camera))
        return seconds

    def _shots(self, plan: ScanPlan) -> int:
        options = self._options
        # A PMT adds the noise of the other ions to the signal of an addressed one.
        crowded = plan.scan.ion is not None and options.readout == "pmt" and options.ions > 1
        return max(round(options.shots * plan.shots * (1 + crowded)), plan.least_shots)

    def _scan(
        self, planned: list[Round], calibration: Calibration, step: str | None = None
    ) -> Calibration:
        """The calibration as the scans leave it. They move the progress bar if they are a step."""
        for index, plan_for in enumerate(planned):
            if step:
                self._advance(step, index, len(planned))
            plan = plan_for(calibration)
            fit = self._measure(plan, calibration)
            if fit.problem == TOO_NOISY:
                fit = self._measure(replace(plan, shots=_MORE_SHOTS * plan.shots), calibration)
            self._fits[plan.scan.name] = fit
            if (plan.scan.name, plan.scan.model) == ("qubit_frequency", "line"):
                self._test_beam(calibration, None, fit)
            if fit.problem:
                remedy = self._drift(plan.scan, calibration) or plan.scan.remedy
                raise _Refused(f"{plan.scan.title}: {fit.problem} {remedy}".strip())
            calibration = _updated(calibration, plan.scan, fit)
        return calibration

    def _drift(self, scan: Scan, calibration: Calibration) -> str | None:
        """The remedy if the light has left the stored thresholds, which only this scan must use."""
        if scan.name != "pmt_confusion" or self._cooling_rate is None:
            return None
        change = self._cooling_rate / calibration.cooling_rate - 1
        if abs(change) < _DRIFTED:
            return None
        return (
            f"The fluorescence has changed by {change:+.0%} since pmt_thresholds was measured. "
            "Steady it and repeat both steps, or read these ions by camera."
        )

    def _calibration(self) -> Calibration:
        return self._session.store.load().replaced(self._unsaved)

    def _keep(self, changes: dict[str, Value]) -> None:
        moved = self._calibration().dependents(changes)
        if not self._options.save:
            self._unsaved |= moved | changes
            return
        self._session.store.save(changes)
        self._unsaved = {k: moved.get(k, v) for k, v in self._unsaved.items() if k not in changes}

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

    def _measure(self, plan: ScanPlan, calibration: Calibration) -> ScanFit:
        """Play and fit a scan."""
        session, options = self._session, self._options
        self._arguments[ARGUMENT] = plan.scan.to_json()
        # The watch needs the fluorescence of an ion, which the step pmt_thresholds measures.
        fluorescence = self._outcomes.get("pmt_thresholds")
        if plan.scan.name == "pmt_thresholds":
            watch = False
        elif "pmt_thresholds" in self._steps:
            watch = fluorescence is not None and fluorescence.good
        else:
            watch = session.store.knows("cooling_rate")
        record = session.measure(
            Protocol(
                "calibration", options.ions, tuple(plan.configurations), process=plan.scan.title
            ),
            self._as_bright_as_now(plan.scan, calibration),
            plan.readout or options.readout,
            self._shots(plan),
            prefix=scan_prefix(self._scans),
            watch_ions=watch,
        )
        self._scans += 1
        self._progress = self._progress[1], self._progress[1]
        if session.terminated:
            raise _Stopped
        self._cooling_rate = None
        if watch:
            latest = record.cooling_counts[record.valid][-_LATEST_SHOTS:]
            total = np.median(latest) / cooling_window(calibration)
            self._cooling_rate = float(total - calibration.cooling_background) / options.ions
        fit = fit_scan(plan.scan, record)
        broadcast_scan(self._set_dataset, plan.scan, fit)
        return fit

    def _as_bright_as_now(self, scan: Scan, calibration: Calibration) -> Calibration:
        """The fluorescence drifts within a run. A confusion matrix needs the stored thresholds."""
        if self._cooling_rate is None:
            return calibration
        factor = min(max(self._cooling_rate / calibration.cooling_rate, 0.5), 2)
        values: dict[str, Any] = {"cooling_rate": factor * calibration.cooling_rate}
        if scan.model != "confusion":
            values["pmt_thresholds"] = factor * calibration.thresholds("pmt")
        return calibration.replaced(values)

    def _note(self, notice: str) -> None:
        self._notices.append(notice)
        logger.warning("%s", notice)

    def _advance(self, step: str, index: int, scans: int) -> None:
        before = sum(self._planned[done] for done in self._outcomes)
        start, end = (before + self._planned[step] * k / scans for k in (index, index + 1))
        self._progress = start / self.seconds, end / self.seconds


def broadcast_scan(set_dataset: Callable[..., None], scan: Scan, fit: ScanFit) -> None:
    title = scan.title + f", in {scan.unit}" * bool(scan.unit) + " (refused)" * bool(fit.problem)
    for key, value in {"x": fit.x, "y": fit.y, "fit": fit.curve(fit.x), "title": title}.items():
        set_dataset(LIVE_PREFIX + key, value, broadcast=True, archive=False)


def _updated(calibration: Calibration, scan: Scan, fit: ScanFit) -> Calibration:
    values: dict[str, Any] = dict(fit.values)
    for name, value in ADDRESSED.items():
        if scan.name == value and scan.ion is not None:
            each = list(addressed_times(name, calibration))
            each[scan.ion] = values[value]
            values[value] = each
    return calibration.replaced(calibration.dependents(values) | values)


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
