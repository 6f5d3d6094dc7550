"""The curves of a decay, Ramsey or DCRT run, as in Fig. 3 of the paper."""

import numpy as np

from analysis.dynamics.curves import Curve, mean_score
from analysis.dynamics.fitting import Fit, Values
from analysis.dynamics.model import coherence
from analysis.dynamics.rows import BELL, DECAY, POOLED, POPULATIONS, RAMSEY, Rows
from analysis.dynamics.search import Search


def signals(
    kind: str, rows: Rows, search: Search | None = None, fit: Fit | None = None
) -> dict[str, Curve]:
    """The points, and with a `search` and its `fit` the model too. See `RelaxationResult`."""

    def curve(label: str, shown: Rows, scores: np.ndarray, model: Rows) -> Curve:
        points = Curve(label, shown.waits, *mean_score(shown.counts, scores))
        if not (search and fit and model.waits.any()):
            return points

        def function(v: Values, times: np.ndarray) -> np.ndarray:
            return np.nan_to_num(search.model(v, model.like_first(times))) @ scores

        return points.with_fit(fit, function, model.waits.max(), 2 * fit["frequency"])

    curves, fitted = {}, search.rows if search else rows
    if kind == "dcrt":
        bell, gateless = rows.only(BELL), rows.only(POPULATIONS)
        sign = bell.patterns.real[:1].sum()
        scores = np.array([sign, 0, -sign])
        curves["coherence"] = curve("P(Φ+) − P(Φ−)", bell, scores, fitted.only(BELL))
        # Eq. (4) of the paper.
        shown = gateless if rows.has(DECAY) else bell
        model = gateless if rows.has(DECAY) else fitted.only(POOLED if fitted.has(POOLED) else BELL)
        curves["population"] = curve("1 − 2 P(Ψ±)", shown, np.array([1.0, -1, 1]), model)
    if kind == "ramsey" or rows.has(RAMSEY):
        curves["coherence" if kind == "ramsey" else "ramsey"] = _contrast(fitted.only(RAMSEY), fit)
    if kind == "decay" or rows.has(DECAY):
        decay, scores = rows.only(DECAY), np.linspace(1, 0, rows.ions + 1)
        key = "population" if kind == "decay" else "decay"
        curves[key] = curve("population of |0>", decay, scores, decay)
    return curves


def implied(v: Values, times: np.ndarray) -> np.ndarray:
    """One ion's coherence, as the Bell state gives it."""
    return coherence(v, times * (1 + v["bell_speed"]))


def _contrast(rows: Rows, fit: Fit | None) -> Curve:
    """The amplitude in phase with the fitted fringe. Noise would bias its size."""
    angles = fit["frequency"] * rows.waits + fit["phase"] if fit else 0
    pattern = (rows.patterns * np.exp(1j * angles)).real
    times, group = np.unique(rows.waits, return_inverse=True)
    signal, errors = mean_score(rows.counts, np.linspace(1, -1, rows.ions + 1))
    weights = rows.shots * pattern
    power = np.maximum(np.bincount(group, weights * pattern), 1e-12)
    values = np.bincount(group, weights * (signal - (fit["offset"] if fit else 0))) / power
    errors = np.sqrt(np.bincount(group, (weights * errors) ** 2)) / power
    shown = power > 0.05 * np.bincount(group, rows.shots)
    points = Curve("Ramsey contrast", times[shown], values[shown], errors[shown])
    if not (fit and times.any()):
        return points

    def envelope(v: Values, t: np.ndarray) -> np.ndarray:
        size = v["contrast"] * (1 - v["lost"] - v["false"])
        return size * coherence(v, t) * np.cos(v["gradient"] * t / 2)

    return points.with_fit(fit, envelope, times.max())
