"""Rough answers from a wide search: how fast a beam drives, which way an AOM shifts, and
whether a line is a carrier."""

import math
from dataclasses import replace

import numpy as np

from analysis.calibration.curves import MIN_CONTRAST, signal, unfitted
from analysis.calibration.scan import Scan, ScanFit, quantity
from analysis.data.record import Record

#: The share of its full height at which a flop counts as begun.
_BEGUN = 0.35
#: A line answers if it turns this share of the ions dark, and this many standard errors.
_LEAST_ANSWER, _ANSWER_SIGNIFICANCE = 0.08, 3.0
#: A quarter of a π pulse moves less than this share of the ions, however it is detuned.
_QUARTER_PULSE = 0.2


def fit_onset(scan: Scan, record: Record) -> ScanFit:
    """A π time to about 25%, from no pulse and then pulses that double in length.

    Only the first rise of the flop is used, so nothing can alias.
    """
    points = signal(scan, record)
    if points is None:
        return ScanFit("Some points have no shots.")
    x, (y, variance) = np.array(scan.x), points
    rise = y - y[0]
    # The scan's height is less than 1 where an unknown share of the ions takes part.
    height = 1.0 if scan.height == 1 else max(rise.max(), scan.height)
    first = int(np.argmax(rise >= _BEGUN * height))
    share = min(max(rise[first] / height, _BEGUN), 1.0)
    value = x[max(first, 1)] * math.pi / (2 * math.asin(math.sqrt(share)))
    problem = None
    if rise.max() < MIN_CONTRAST * scan.height or not first:
        problem = (
            f"The contrast is {rise.max() / scan.height:.0%} with pulses of up to "
            f"{quantity(x[-1], 's')}, and {MIN_CONTRAST:.0%} is needed."
        )
    elif first == 1 and share > 0.8:
        problem = f"Even the shortest pulse, of {quantity(x[1], 's')}, is too long."
    shown = slice(None) if problem else slice(first + 2)
    return ScanFit(
        problem,
        {scan.name: float(value)},
        0.25 * value,
        x[shown],
        y[shown],
        np.sqrt(variance[shown]),
        lambda x: y[0] + height * np.sin(math.pi / 2 * x / value) ** 2,
    )


def fit_sidebands(scan: Scan, record: Record) -> ScanFit:
    """No light, and then at most a quarter of a line's π pulse at each detuning x from it.

    Only a much stronger line answers to that: the carrier, if the line is its sideband.
    """
    fit = unfitted(scan, record)
    if fit.problem:
        return fit
    rise = fit.y - fit.y[0]
    answers = rise - _ANSWER_SIGNIFICANCE * np.hypot(fit.y_error, fit.y_error[0])
    if answers.max() < _QUARTER_PULSE * scan.height:
        return fit
    side = np.sign(fit.x) == np.sign(fit.x[answers.argmax()])
    distance = np.average(fit.x[side], weights=np.maximum(rise[side], 0) ** 2)
    return replace(
        fit,
        problem=f"The line is a sideband: a much stronger one lies about {distance / 1e6:+.1f} MHz "
        "from it.",
    )


def fit_passes(scan: Scan, record: Record) -> ScanFit:
    """Each point aims at a line as if an AOM had x passes, or plays no light if x is 0."""
    points = signal(scan, record)
    if points is None:
        return ScanFit("Some points have no shots.")
    passes, group = np.unique(scan.x, return_inverse=True)
    sizes = np.bincount(group)
    y, variance = (np.bincount(group, values) / sizes for values in points)
    variance /= sizes
    second, best = np.argsort(y)[-2:]
    lead, noise = y[best] - y[second], math.sqrt(variance[best] + variance[second])
    answers = passes[best] and lead > max(_LEAST_ANSWER, _ANSWER_SIGNIFICANCE * noise)
    return ScanFit(
        None if answers else "The line shows no contrast.",
        {scan.name: float(passes[best])},
        x=passes,
        y=y,
        y_error=np.sqrt(variance),
    )
