"""The error model of `analysis.tomography`, fitted to circuits that magnify each error."""

import math

import numpy as np

from analysis.calibration.curves import signal
from analysis.calibration.scan import Scan, ScanFit
from analysis.data.record import Record
from analysis.tomography.error_model import Apparatus, fit_errors

#: These circuits magnify what the model lacks as well, so each counts as at most so many shots.
_TRUSTED_SHOTS = 2000
#: The most misfit beyond that of the noise that wider uncertainties may answer, at so many shots.
#: A fault of the model shows in proportion to the shots, and so with fewer the limit is lower.
_WORST_EXCESS = 4.0
#: A misfit that noise gives more often than this is never refused.
_CHANCE = 1e-4


def fit_residuals(scan: Scan, record: Record) -> ScanFit:
    """The value holds each error of the record's evolution, followed by its uncertainty."""
    points = signal(scan, record)
    if points is None or record.evolution is None:
        return ScanFit("Some circuits have no shots, or no account of their gates.")
    apparatus = Apparatus(record, record.evolution, None)
    counts = record.tally()
    model = fit_errors(apparatus, counts, _TRUSTED_SHOTS)
    shots, problem = counts.sum(axis=1).mean(), None
    worst = 1 + _WORST_EXCESS * shots / (shots + _TRUSTED_SHOTS)
    if not model.converged or (model.misfit > worst and model.p_value < _CHANCE):
        problem = (
            f"The error model does not describe these gates: its misfit is {model.misfit:.1f} "
            "times that of the noise."
        )
    sigmas = model.uncertainties * math.sqrt(max(model.misfit, 1))
    pairs = np.column_stack([model.values, sigmas])[: len(record.evolution.errors)]
    dark = [1 - pattern.bit_count() / record.ions for pattern in range(2**record.ions)]
    x, fitted = np.array(scan.x, float), apparatus.probabilities(model.values[None])[0] @ dark
    return ScanFit(
        problem,
        {scan.name: tuple(pairs.ravel().tolist())},
        x=x,
        y=points[0],
        y_error=np.sqrt(points[1]),
        curve=lambda at: np.interp(at, x, fitted),
    )
