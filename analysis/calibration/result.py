"""A calibration as a table of steps and a plot of every scan, fitted again from its shots."""

import math
from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.calibration.run import CalibrationRun, StepOutcome, fit_scan
from analysis.calibration.scan import ARGUMENT, Scan, ScanFit, Value, display_unit, quantity
from analysis.data.record import MAX_IONS, Record
from analysis.report.page import Section, Table
from analysis.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RATES, _MATRICES = ("cooling_rate", "cooling_background"), ("pmt_confusion", "camera_confusion")
_COLUMNS = 4
#: These models test the bench, and give no calibration value.
_TESTS = ("passes", "sidebands")
_Panel = tuple[Scan, ScanFit, Record, bool]


class CalibrationResult(Result):
    def __init__(self, run: CalibrationRun) -> None:
        self.outcomes = run.outcomes
        described = [(Scan.of(record), record) for record in run.records]
        self.scans = [(scan, fit_scan(scan, record), record) for scan, record in described]
        self.title, self.record = "Calibration", None
        if run.records:
            first = run.records[0]
            arguments = {k: v for k, v in first.settings["arguments"].items() if k != ARGUMENT}
            settings = {**first.settings, "arguments": arguments}
            self.record = replace(first, settings=settings, process="calibration")
            self.title += f" of {first.ions} ion{'s' * (first.ions > 1)}"
        noted = [str(notice) for record in run.records for notice in _notices(record)]
        self.notices = tuple(dict.fromkeys((*self.doubts(), *run.notices, *noted)))
        good = {outcome.step for outcome in run.outcomes if outcome.good}
        #: For each scan, whether its value holds. A good fit may lie on the wrong fringe.
        self._holds = [
            not fit.problem and index not in run.discarded and (self.ok or scan.name in good)
            for index, (scan, fit, _) in enumerate(self.scans)
        ]

    def doubts(self) -> tuple[str, ...]:
        if not self.outcomes:
            return ("These scans belong to no finished step, so nothing confirms their values.",)
        left = ", ".join(o.step for o in self.outcomes if o.status == "stopped")
        ended = [f"The run ended early, and did not do {left}."] * bool(left)
        return (*(outcome.notice for outcome in self.outcomes if outcome.reason), *ended)

    @property
    def withheld(self) -> bool:
        """Each step stands or falls by itself."""
        return False

    def values(self) -> dict[str, Any]:
        values = self._measured()
        errors = {name: self._errors(name) for name in values if self._errors(name)}
        return {
            "ions": self.record and self.record.ions,
            "steps": {o.step: {"status": o.status, "reason": o.reason} for o in self.outcomes},
            "values": values,
            "errors": {k: e if isinstance(values[k], tuple) else e[0] for k, e in errors.items()},
            "previous": {k: value for o in self.outcomes for k, value in o.previous.items()},
            "scans": [
                {
                    "title": scan.title,
                    "value": fit.values.get(scan.name) if holds else None,
                    "error": fit.error if holds else None,
                    "step": scan.name,
                    "problem": fit.problem,
                }
                for scan, fit, _, holds in self._panels()
            ],
            "shots": self._shots(),
        }

    def headline(self) -> list[tuple[str, str]]:
        statuses = Counter(outcome.status for outcome in self.outcomes)
        steps = ", ".join(f"{number} {status}" for status, number in statuses.items())
        rows = [("Steps", steps)] if steps else self._scan_rows()
        if (name := "bell_fidelity") in self._measured():
            rows.append(
                ("Bell fidelity", _text("", self._measured()[name], "", self._errors(name)))
            )
        return [*rows, ("Shots", f"{self._shots()} in {len(self.scans)} scans")]

    def tables(self) -> list[Table]:
        rows = [row for outcome in self.outcomes for row in self._value_rows(outcome)]
        return [Table(rows, ("Value", "Before", "Measured", "Status"), "Values")] if rows else []

    def details(self) -> list[Section]:
        return [Section("Scans", tables=[Table(self._scan_rows(), ("Scan", "Fit"))])]

    def figure(self) -> "Figure":
        """The last scan of each value, which is the one that decided it."""
        last = {(panel[0].name, panel[0].ion): panel for panel in self._panels()}
        return self._drawn([panel for panel in last.values() if panel[0].model not in _TESTS])

    def figures(self) -> dict[str, "Figure"]:
        names = dict.fromkeys(scan.name for scan, *_ in self.scans)
        panels = self._panels()
        return {name: self._drawn([p for p in panels if p[0].name == name]) for name in names}

    def _panels(self) -> list[_Panel]:
        return [(*scan, holds) for scan, holds in zip(self.scans, self._holds, strict=True)]

    def _drawn(self, panels: list[_Panel]) -> "Figure":
        rows = max(math.ceil(len(panels) / _COLUMNS), 1)
        columns = math.ceil(len(panels) / rows)
        figure = self.new_figure(3.1 * max(columns, 3), 2.5 * rows + 0.3)
        for index, panel in enumerate(panels):
            _draw(figure.add_subplot(rows, max(columns, 3), index + 1), *panel)
        return figure

    def _measured(self) -> dict[str, Value]:
        """What the steps have kept: of a refused one, nothing but a poor Bell fidelity."""
        return {name: value for o in self.outcomes for name, value in o.values.items()}

    def _shots(self) -> int:
        return sum(int(record.valid.sum()) for *_, record in self.scans)

    def _errors(self, name: str) -> tuple[float, ...]:
        """Of the last scan of a value, for each ion if it has one for each."""
        last = {scan.ion: fit.error for scan, fit, _ in self.scans if scan.name == name}
        errors = tuple(error for error in last.values() if math.isfinite(error))
        values = self._measured()
        if name == "ms_amplitude" and {name, "axial_frequency"} <= values.keys():
            # It goes with the tones' distance from the mode, which is 1 / duration.
            *_, (scan, fit, _) = (panel for panel in self.scans if panel[0].model == "loops")
            return tuple(np.hypot(errors, np.multiply(values[name], fit.error * scan.duration)))
        return errors

    def _value_rows(self, outcome: StepOutcome) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = []
        units = {scan.name: scan.unit for scan, *_ in self.scans}
        for name in outcome.previous:
            unit = units.get(name, "Hz" if name in _RATES else "")
            before = _text(name, outcome.previous[name], unit)
            after = _text(name, outcome.values.get(name, ()), unit, self._errors(name))
            rows.append((name, before, after, outcome.status))
        return rows

    def _scan_rows(self) -> list[tuple[str, str]]:
        return [(scan.title, _verdict(scan, fit, holds)) for scan, fit, _, holds in self._panels()]


def _verdict(scan: Scan, fit: ScanFit, holds: bool) -> str:
    if fit.problem or not fit.values:
        return fit.problem or "no value"
    return _text(scan.name, fit.values[scan.name], scan.unit, (fit.error,)) if holds else "not kept"


def _notices(record: Record) -> list[Any]:
    stored = record.settings.get("notices", [])
    return stored if isinstance(stored, list) else [stored]


def _text(name: str, value: Value, unit: str, errors: tuple[float, ...] = ()) -> str:
    values = value if isinstance(value, tuple) else (value,)
    if not values:
        return "none"
    if name in _MATRICES:
        return f"{1 - np.mean(values[:: math.isqrt(len(values)) + 1]):.2%} read wrong"
    if len(values) > MAX_IONS:
        return f"{len(values)} numbers"
    padded = (*errors, *[math.nan] * len(values))
    return ", ".join(quantity(v, unit, error) for v, error in zip(values, padded, strict=False))


def _draw(axes: "Axes", scan: Scan, fit: ScanFit, record: Record, holds: bool) -> None:
    colour = "C3" if fit.problem else "C0"
    unkept = "\nnot kept" * (not holds and scan.model not in _TESTS)
    title = scan.title + ("\nrefused" if fit.problem else unkept)
    axes.set_title(title, fontsize=9, color="C3" if fit.problem else "k", parse_math=False)
    axes.tick_params(labelsize=8)
    if not len(fit.x):
        axes.set(xticks=[], yticks=[])
        return
    origin, unit, worth, label = 0.0, "", 1.0, scan.name
    if scan.model == "thresholds":
        axes.fill_between(fit.x, fit.y, step="mid", color=colour, alpha=0.5, linewidth=0)
        label, quantity_shown = "counts", "shots"
    elif scan.model == "confusion":
        axes.bar(fit.x, 100 * fit.y, yerr=100 * fit.y_error, color=colour, alpha=0.6, ecolor="0.4")
        axes.set_xticks(fit.x, record.labels, rotation=90 * (len(fit.x) > 4), parse_math=False)
        axes.set_ylim(bottom=0)
        label, quantity_shown = "prepared", "read wrong (%)"
    elif scan.model == "passes":
        axes.bar(fit.x, fit.y, 0.6, yerr=fit.y_error, color=colour, alpha=0.6, ecolor="0.4")
        axes.set_xticks(fit.x, [f"{passes:+g}" if passes else "no light" for passes in fit.x])
        label, quantity_shown = "passes assumed", "dark"
    elif scan.model == "residuals":
        axes.errorbar(fit.x, fit.y, fit.y_error, fmt="o", ms=3, color=colour)
        label, quantity_shown = "circuit", "dark"
    elif scan.model == "sidebands":
        axes.errorbar(fit.x / 1e6, fit.y, fit.y_error, fmt="o", ms=3, color=colour)
        label, quantity_shown = "from the line (MHz)", "bright" if scan.bright else "dark"
    elif scan.model == "bell":
        smooth = np.linspace(fit.x.min(), fit.x.max(), 300)
        axes.errorbar(fit.x, fit.y, fit.y_error, fmt="o", ms=3, color=colour)
        axes.plot(smooth, fit.curve(smooth), color="0.3", linewidth=1)
        label, quantity_shown = "analysis phase (rad)", "parity (line: ideal state)"
    else:
        if scan.unit == "Hz" and abs(fit.x.mean()) > 10 * np.ptp(fit.x):
            origin = round(fit.x.mean(), -3)
            label += f" {'+' if origin < 0 else '−'} {quantity(abs(origin), 'Hz')}"
        unit, worth = display_unit(np.abs(fit.x - origin).max(), scan.unit)
        smooth = np.linspace(fit.x.min(), fit.x.max(), 300)
        axes.errorbar((fit.x - origin) / worth, fit.y, fit.y_error, fmt="o", ms=3, color=colour)
        axes.plot((smooth - origin) / worth, fit.curve(smooth), color="0.3", linewidth=1)
        quantity_shown = "bright" if scan.bright else "dark"
        quantity_shown = "1 − parity" if scan.model == "loops" else quantity_shown
    if scan.model not in ("confusion", "passes", "bell") and holds:
        for value in np.atleast_1d(fit.values.get(scan.name, ())):
            axes.axvline((value - origin) / worth, color="C1", linewidth=1)
    axes.set_xlabel(label + f" ({unit})" * bool(unit), fontsize=8, parse_math=False)
    axes.set_ylabel(quantity_shown, fontsize=8)
