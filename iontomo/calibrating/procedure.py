"""Runs the steps of a calibration in order, and saves the values of each whose fits are good."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from analysis.calibration.run import CONTENTS, StepOutcome, contents, fit_scan, scan_prefix
from analysis.calibration.scan import ARGUMENT, Scan, ScanFit, Value
from analysis.errors import InputError
from iontomo.calibrating.scans import FREQUENCIES, PI_TIMES, ScanPlan
from iontomo.calibrating.steps import GROUPS, Options, measured_values, prerequisites, rounds
from iontomo.calibration.values import ENTRIES, Calibration
from iontomo.protocols.protocol import Protocol
from iontomo.runtime.live import PROGRESS
from iontomo.runtime.session import Session

#: Like a session's notices, these are part of the result, so `iontomo run` prints them only once.
logger = logging.getLogger("iontomo.runtime.session.calibration")

LIVE_PREFIX = "iontomo.live.calibration."


class Procedure:
    """One run of `calibrate`.

    :param arguments: the dict that `session` copies into each record.
    :param set_dataset: the experiment's.
    """

    def __init__(
        self,
        session: Session,
        steps: Sequence[str],
        options: Options,
        arguments: dict[str, Any],
        set_dataset: Callable[..., None],
    ) -> None:
        self._session = session
        self._steps = steps
        self._options = options
        self._arguments = arguments
        self._set_dataset = set_dataset
        self._outcomes: dict[str, StepOutcome] = {}
        self._notices: list[str] = []
        self._unsaved: dict[str, Value] = {}
        self._scans = 0
        start = session.store.load()
        self._planned = {step: len(rounds(step, options, start)) for step in steps}
        #: The share of the whole run at which the scan in progress began, and will end.
        self._progress = 0.0, 0.0

    def percent(self, of_scan: float) -> float:
        """The progress of the run, from that of the scan in progress."""
        start, end = self._progress
        return 100 * start + of_scan * (end - start)

    def run(self) -> None:
        try:
            for step in self._steps:
                calibration = self._session.store.load().replaced(self._unsaved)
                previous = {name: getattr(calibration, name) for name in measured_values(step)}
                status, reason, values = self._attempt(step, calibration)
                outcome = self._outcomes[step] = StepOutcome(step, status, reason, values, previous)
                logger.log(logging.WARNING if reason else logging.INFO, "%s", outcome.notice)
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

    def _attempt(self, step: str, calibration: Calibration) -> tuple[str, str, dict[str, Value]]:
        """The status of a step, the reason for it, and its values."""
        if self._session.terminated:
            return "stopped", "", {}
        for need in prerequisites(step, self._options):
            if need in self._outcomes and not self._outcomes[need].good:
                return "skipped", f"It relies on {need}.", {}
        working, planned = calibration, rounds(step, self._options, calibration)
        for index, plan_for in enumerate(planned):
            self._advance(step, index, len(planned))
            try:
                plan = plan_for(working)
                fit = self._measure(plan, working)
                if fit is None:
                    return "stopped", "", {}
                if fit.problem:
                    return "refused", f"{plan.scan.title}: {fit.problem} {plan.scan.remedy}", {}
                working = _updated(working, plan.scan, fit)
            except InputError as error:  # a scan or a value lies beyond what the crate can play
                return "refused", str(error), {}
        values = {name: getattr(working, name) for name in measured_values(step)}
        changes = values | self._outdated(step, calibration, working)
        if not self._options.save:
            self._unsaved |= changes
            return "measured", "", values
        self._session.store.save(changes)
        return "saved", "", values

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

    def _measure(self, plan: ScanPlan, calibration: Calibration) -> ScanFit | None:
        """Play and fit a scan. None if the run was stopped during it."""
        session, options = self._session, self._options
        self._arguments[ARGUMENT] = plan.scan.to_json()
        # The watch needs the fluorescence of an ion, which the step pmt_thresholds measures.
        fluorescence = self._outcomes.get("pmt_thresholds")
        if "pmt_thresholds" in self._steps:
            watch = fluorescence is not None and fluorescence.good
        else:
            watch = session.store.knows("cooling_rate")
        # A PMT adds the noise of the other ions to the signal of an addressed one.
        crowded = plan.scan.ion is not None and options.readout == "pmt" and options.ions > 1
        record = session.measure(
            Protocol(
                "calibration", options.ions, tuple(plan.configurations), process=plan.scan.title
            ),
            calibration,
            plan.readout or options.readout,
            options.shots * plan.shots * (1 + crowded),
            prefix=scan_prefix(self._scans),
            watch_ions=watch,
        )
        self._scans += 1
        if session.terminated:
            return None
        fit = fit_scan(plan.scan, record)
        broadcast_scan(self._set_dataset, plan.scan, fit)
        return fit

    def _note(self, notice: str) -> None:
        self._notices.append(notice)
        logger.warning("%s", notice)

    def _advance(self, step: str, index: int, scans: int) -> None:
        before = sum(self._planned[done] for done in self._outcomes)
        total = sum(self._planned.values())
        start, end = (before + self._planned[step] * k / scans for k in (index, index + 1))
        self._progress = start / total, end / total


def broadcast_scan(set_dataset: Callable[..., None], scan: Scan, fit: ScanFit) -> None:
    title = scan.title + f", in {scan.unit}" * bool(scan.unit) + " (refused)" * bool(fit.problem)
    for key, value in {"x": fit.x, "y": fit.y, "fit": fit.curve(fit.x), "title": title}.items():
        set_dataset(LIVE_PREFIX + key, value, broadcast=True, archive=False)


def _updated(calibration: Calibration, scan: Scan, fit: ScanFit) -> Calibration:
    values: dict[str, Any] = dict(fit.values)
    if scan.ion is not None:
        each = list(getattr(calibration, scan.name))
        each[scan.ion] = values[scan.name]
        values[scan.name] = each
    for line, name in FREQUENCIES.items():
        # The line's width gives a π time that is good enough for the Ramsey pulses to come.
        if scan.model == "line" and scan.name == name:
            values[PI_TIMES[line]] = values.pop("line_pi_time")
    return calibration.replaced(values)
