"""Results as pictures: plain data that is small enough to broadcast, and that `viewer` draws.

A picture is one dataset, so an applet never sees half of an update. It has a `title`, a
`headline`, and `panels` that each hold a `matrix` or some `series`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from analysis.channels.pauli import pauli_labels
from analysis.data.record import Record

Picture = dict[str, Any]

_MAX_BINS = 80
_MAX_LINE_POINTS = 400
_HEADLINE_ROWS = (
    *("Process fidelity", "Process fidelity with SPAM"),
    *("Infidelity", "Spectral infidelity", "T1", "T2"),
)


def blank(record: Record, headline: str) -> Picture:
    return _picture(record, headline, [])


def of_photons(record: Record) -> Picture:
    """A histogram of the valid shots for each detector, with its thresholds."""
    counts, pmt = record.counts[record.valid], record.readout == "pmt"
    top = int(max(counts.max(initial=0), record.thresholds.max())) + 1
    # A camera's offset can be far larger than its signal.
    bottom = int(min(counts.min(initial=top), record.thresholds.min()))
    bottom = bottom if bottom > top / 2 else 0
    width = (top - bottom) // _MAX_BINS + 1
    bins = (top - bottom) // width + 1
    centres = bottom + width * np.arange(bins) + (width - 1) / 2
    panels = []
    for channel, column in enumerate(counts.T - bottom):
        bars = _series("bars", centres, np.bincount(column // width, minlength=bins), width=width)
        thresholds = record.thresholds if pmt else record.thresholds[channel, None]
        panels.append(
            {
                "title": "PMT" if pmt else f"ion {channel}",
                "axes": ["photons", "shots"],
                "series": [bars],
                "marks": (np.floor(thresholds) + 0.5).tolist(),
            }
        )
    aside = len(record.valid) - len(counts)
    return _picture(record, f"{aside} shots set aside" if aside else "", panels)


def of_result(result: Any) -> Picture:
    """χ, its diagonal, a gate's error or the curves of a scan: whichever a result holds."""
    record = result.record
    if result.withheld:
        return blank(record, f"Withheld. {result.causes[0]}")
    if record.kind == "tomography":
        leading = result.leading
        headline = f"Process fidelity{' with SPAM' * result.with_spam} {leading.fidelity:.3f}"
        if leading.fidelity_interval:
            headline += "  (95%: {:.3f} to {:.3f})".format(*leading.fidelity_interval)
        if not result.with_spam:
            headline += f",  with SPAM {result.fidelity:.3f}"
        return _picture(record, headline, _chi_panels(leading.chi, record.qubits))
    rows = [f"{label} {value}" for label, value in result.rows() if label in _HEADLINE_ROWS]
    if record.kind == "gate_error":
        return _picture(record, ",  ".join(rows), _gate_panels(result))
    panels = [_rates_panel(result)] if record.kind == "pauli" else _curve_panels(result.curves)
    return _picture(record, ",  ".join(rows), panels)


def _picture(record: Record, headline: str, panels: list[dict[str, Any]]) -> Picture:
    subject = (
        f" of {record.process}" if record.kind in ("tomography", "pauli", "gate_error") else ""
    )
    source = "simulated shots" if record.simulated else "shots"
    title = f"{record.experiment}{subject}, {record.valid.sum()} {source}"
    return {"title": title, "headline": headline, "panels": panels}


def _chi_panels(chi: np.ndarray, qubits: int) -> list[dict[str, Any]]:
    return [
        {"title": title, "matrix": _compact(part), "ticks": pauli_labels(qubits)}
        for title, part in (("Re χ", chi.real), ("Im χ", chi.imag))
    ]


def _rates_panel(result: Any) -> dict[str, Any]:
    places = np.arange(len(result.labels))
    series = [_series("points", places, result.target, label="target", colour=1)]
    if result.leading:
        series.insert(0, _series("bars", places, result.leading.rates, width=0.6))
    return {"title": "Diagonal of χ", "ticks": result.labels, "series": series}


def _gate_panels(result: Any) -> list[dict[str, Any]]:
    contrast, budget = result.contrast, result.budget
    places = np.arange(len(contrast.lengths))
    points = _series("points", places, contrast.measured) | {"error": _compact(contrast.errors)}
    bars = _series("bars", np.arange(len(budget)), np.array(list(budget.values())), width=0.6)
    return [
        {
            "title": "Contrast against an ideal gate",
            "axes": ["repetitions", ""],
            "ticks": [str(length) for length in contrast.lengths],
            "series": [points, _series("line", places, contrast.fitted, colour=1)],
        },
        {
            "title": "Where the error comes from",
            "ticks": [name.replace("_", " ") for name in budget],
            "series": [bars],
        },
    ]


def _curve_panels(curves: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The coherences, and beside them the rest: the populations, or the elements of χ."""
    groups: list[list[Any]] = [[], []]
    for key, curve in curves.items():
        groups[key not in ("coherence", "ramsey")] += [curve] * bool(len(curve.waits))
    return [_curve_panel(group) for group in groups if group]


def _curve_panel(curves: list[Any]) -> dict[str, Any]:
    unit, size = ("s", 1.0) if curves[0].waits.max() >= 0.5 else ("ms", 1e-3)
    series = []
    for colour, curve in enumerate(curves):
        label = curve.label if len(curves) > 1 else None
        points = _series("points", curve.waits / size, curve.values, colour=colour, label=label)
        series.append(points | {"error": _compact(curve.errors)})
        if len(curve.fit_waits):
            every = slice(None, None, len(curve.fit_waits) // _MAX_LINE_POINTS + 1)
            x, y = curve.fit_waits[every] / size, curve.fit_values[every]
            series.append(_series("line", x, y, colour=colour if label else 1))
    title = " and ".join(c.label for c in curves) if len(curves) < 3 else "χ against time"
    return {"title": title, "axes": [f"wait ({unit})", ""], "series": series}


def _series(style: str, x: np.ndarray, y: np.ndarray, **options: Any) -> dict[str, Any]:
    return {"style": style, "x": _compact(x), "y": _compact(y), **options}


def _compact(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)
