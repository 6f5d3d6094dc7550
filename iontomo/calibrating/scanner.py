"""Plays and fits the scans of a calibration, and holds each against the one before."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from analysis.calibration.curves import TOO_NOISY
from analysis.calibration.run import fit_scan, scan_prefix
from analysis.calibration.scan import ARGUMENT, Scan, ScanFit, quantity
from analysis.errors import InputError
from iontomo.calibrating.scans import ADDRESSED, CAPTURE, ScanPlan, addressed_times
from iontomo.calibrating.steps import Options, Round
from iontomo.calibration.values import Calibration
from iontomo.protocols.protocol import Protocol
from iontomo.pulses.compiler import cooling_window
from iontomo.runtime.session import Session

LIVE_PREFIX = "iontomo.live.calibration."
#: A scan whose only fault is its noise is played once more, with so many times the shots.
_MORE_SHOTS = 4
#: The scan before must rule out a fine scan's other fringes by so many σ.
_RULED_OUT = 5
#: So many of a scan's last shots give the fluorescence that the next scan starts from, if they
#: have counts enough to tell it to 2%.
_LATEST_SHOTS, _LEAST_COUNTS = 100, 2500
#: Such a change of the fluorescence blurs three bright ions with four on a PMT.
_DRIFTED = 0.08

#: The last fit of each value, by its name and its ion.
Readings = dict[tuple[str, int | None], ScanFit]


class Stopped(Exception):
    """The user has asked the run to stop."""


class Refused(InputError):
    """The message says why scans have given no value."""


class Scanner:
    """Plays the scans of one run.

    :param arguments: the dict that `session` copies into each record.
    :param set_dataset: the experiment's.
    """

    def __init__(
        self,
        session: Session,
        options: Options,
        arguments: dict[str, Any],
        set_dataset: Callable[..., None],
    ) -> None:
        self._session = session
        self._options = options
        self._arguments = arguments
        self._set_dataset = set_dataset
        #: One ion's fluorescence at the end of the last scan.
        self._cooling_rate: float | None = None
        #: Whether the fluorescence of an ion is known, so that a lost one can be noticed.
        self.watching = False
        self.played = 0
        #: The numbers of the scans that did not lead to a value.
        self.discarded: list[int] = []
        #: Those of the latest `narrow_down`.
        self.readings: Readings = {}

    def narrow_down(
        self,
        rounds: Iterable[Round],
        calibration: Calibration,
        after_scan: Callable[[Scan, ScanFit, Calibration], None],
        following: Callable[[Calibration, Calibration], dict[str, Any]],
    ) -> Calibration:
        """The calibration as the scans leave it, if each agrees with the one before it.

        `after_scan` hears of each, also of one that is refused. `following` gives the values that
        move with a scan's own, from the calibrations before and after it.
        """
        first = self.played
        self.readings = {}
        try:
            for plan_for in rounds:
                plan = plan_for(calibration)
                scan, fit = plan.scan, self.measure(plan, calibration)
                if fit.problem == TOO_NOISY:
                    fit = self.measure(replace(plan, shots=_MORE_SHOTS * plan.shots), calibration)
                before = self.readings.get((scan.name, scan.ion))
                self.readings[scan.name, scan.ion] = fit
                after_scan(scan, fit, calibration)
                if problem := fit.problem or (before and _ambiguity(scan, fit, before)):
                    remedy = self._drift(scan, calibration) or scan.remedy
                    raise Refused(f"{scan.title}: {problem} {remedy}".strip())
                updated = _updated(calibration, scan, fit)
                calibration = updated.replaced(following(calibration, updated))
        except BaseException:
            self.discarded += range(first, self.played)
            raise
        return calibration

    def measure(self, plan: ScanPlan, calibration: Calibration) -> ScanFit:
        """Play and fit one scan."""
        session, options, scan = self._session, self._options, plan.scan
        self._arguments[ARGUMENT] = scan.to_json()
        watch = self.watching and scan.name != "pmt_thresholds"
        record = session.measure(
            Protocol("calibration", options.ions, tuple(plan.configurations), process=scan.title),
            self._as_bright_as_now(scan, calibration),
            plan.readout or options.readout,
            self._shots(plan),
            prefix=scan_prefix(self.played),
            watch_ions=watch,
        )
        self.played += 1
        if session.terminated:
            raise Stopped
        self._cooling_rate = None
        latest = record.cooling_counts[record.valid][-_LATEST_SHOTS:]
        if watch and latest.sum() > _LEAST_COUNTS:
            total = latest.mean() / cooling_window(calibration)
            self._cooling_rate = float(total - calibration.cooling_background) / options.ions
        fit = fit_scan(scan, record)
        broadcast_scan(self._set_dataset, scan, fit)
        return fit

    def seconds(self, plan: ScanPlan, calibration: Calibration) -> float:
        """About how much trap time a scan takes."""
        shot = calibration.doppler_time + calibration.sideband_cooling_time
        shot += 2 * calibration.pumping_time
        if (plan.readout or self._options.readout) == "pmt":
            shot += calibration.pmt_time
        else:
            shot += calibration.camera_time + calibration.camera_readout_time
        return shot * self._shots(plan) * sum(c.weight for c in plan.configurations)

    def _shots(self, plan: ScanPlan) -> int:
        options = self._options
        # A PMT adds the noise of the other ions to the signal of an addressed one.
        crowded = plan.scan.ion is not None and options.readout == "pmt" and options.ions > 1
        return max(round(options.shots * plan.shots * (1 + crowded)), plan.least_shots)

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

    def _as_bright_as_now(self, scan: Scan, calibration: Calibration) -> Calibration:
        """The fluorescence drifts within a run. A confusion matrix needs the stored thresholds."""
        if self._cooling_rate is None:
            return calibration
        factor = min(max(self._cooling_rate / calibration.cooling_rate, 0.5), 2)
        values: dict[str, Any] = {"cooling_rate": factor * calibration.cooling_rate}
        if scan.model != "confusion":
            values["pmt_thresholds"] = factor * calibration.thresholds("pmt")
        return calibration.replaced(values)


def broadcast_scan(set_dataset: Callable[..., None], scan: Scan, fit: ScanFit) -> None:
    title = scan.title + f", in {scan.unit}" * bool(scan.unit) + " (refused)" * bool(fit.problem)
    for key, value in {"x": fit.x, "y": fit.y, "fit": fit.curve(fit.x), "title": title}.items():
        set_dataset(LIVE_PREFIX + key, value, broadcast=True, archive=False)


def _ambiguity(scan: Scan, fit: ScanFit, before: ScanFit) -> str | None:
    """The fit has found the two within its capture range of each other. Was that luck?"""
    period = (scan.high - scan.low) / (2 * CAPTURE)
    miss = np.abs(np.subtract(fit.values[scan.name], before.values[scan.name]))
    if period - miss > _RULED_OUT * before.error:
        return None
    return (
        f"The scan before it, good to {quantity(float(f'{before.error:.2g}'), scan.unit)}, cannot "
        "tell this fringe from the next. Take more shots."
    )


def _updated(calibration: Calibration, scan: Scan, fit: ScanFit) -> Calibration:
    values: dict[str, Any] = dict(fit.values)
    for name, value in ADDRESSED.items():
        if scan.name == value and scan.ion is not None:
            each = list(addressed_times(name, calibration))
            each[scan.ion] = values[value]
            values[value] = each
    return calibration.replaced(calibration.dependents(values) | values)
