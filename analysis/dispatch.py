"""From a file or a record to the analysis that fits it."""

from dataclasses import replace
from numbers import Integral
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from analysis.calibration.result import CalibrationResult
from analysis.calibration.run import CalibrationRun
from analysis.data.counts import Counts
from analysis.data.record import Record
from analysis.errors import InputError
from analysis.files import read
from analysis.readout import reviewed
from analysis.report.result import Result
from analysis.tomography.reconstruction import analyze_tomography

Source = str | PathLike[str] | Record | Counts

DEFAULT_RESAMPLES = 1000
#: A two-qubit fit costs as much as a hundred one-qubit fits.
DEFAULT_RESAMPLES_TWO_QUBITS = 100
MIN_RESAMPLES, MAX_RESAMPLES = 10, 100_000


def analyze(
    source: Source,
    *,
    target: str | np.ndarray | None = None,
    bootstrap: int | None = None,
    thresholds: ArrayLike | None = None,
    reference: Source | None = None,
    confusion: ArrayLike | PathLike[str] | None = None,
    seed: int = 0,
) -> Result:
    """Analyse a result file, a journal, a counts table, a `Record` or `Counts`.

    target: a process such as ``"rx(pi/2)"``, or its χ, in place of the run's own.
    bootstrap: resamples; 1000 by default, 100 for χ of two qubits, and 0 for no error bars.
    thresholds: photon thresholds in place of the run's own.
    reference: an identity run to correct χ with, or a Ramsey run to compare DCRT with.
    confusion: P(read row | true column), or the path of a readout table, in place of the run's own.
    seed: of the resampling. The same seed gives the same result.
    """
    _check_resampling(bootstrap, seed)
    data = _open(source, thresholds)
    if isinstance(data, CalibrationRun):
        if any(option is not None for option in (target, thresholds, reference, confusion)):
            raise InputError("A calibration takes no target, thresholds, reference or confusion.")
        return CalibrationResult(data)
    baseline = None if reference is None else _open(reference, thresholds)
    if isinstance(baseline, CalibrationRun):
        raise InputError("The reference cannot be a calibration. Give an identity or a Ramsey run.")
    # The matrices are too small for threads, which only spin against each other.
    with threadpool_limits(1):
        if isinstance(data, Counts) or data.kind == "tomography":
            qubits = data.design.qubits if isinstance(data, Counts) else data.qubits
            default = DEFAULT_RESAMPLES if qubits == 1 else DEFAULT_RESAMPLES_TWO_QUBITS
            resamples = default if bootstrap is None else bootstrap
            return analyze_tomography(data, target, resamples, baseline, confusion, seed)
        if target is not None or confusion is not None:
            raise InputError(f"A {data.kind} run takes no target and no confusion matrix.")
        if isinstance(baseline, Counts):
            raise InputError(f"The reference of a {data.kind} run cannot be a counts table.")
        from analysis.dynamics import analyze_dynamics

        resamples = DEFAULT_RESAMPLES if bootstrap is None else bootstrap
        return analyze_dynamics(data, bootstrap=resamples, seed=seed, reference=baseline)


def _check_resampling(bootstrap: int | None, seed: int) -> None:
    in_range = isinstance(bootstrap, Integral) and MIN_RESAMPLES <= bootstrap <= MAX_RESAMPLES
    if bootstrap not in (None, 0) and not in_range:
        raise InputError(
            f"bootstrap must be 0, for no error bars, or a whole number from {MIN_RESAMPLES} to "
            f"{MAX_RESAMPLES}, not {bootstrap!r}."
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed must be a whole number from 0 up, not {seed!r}.")


def _open(source: Source, thresholds: ArrayLike | None) -> Record | Counts | CalibrationRun:
    """The data. A record gets the new thresholds, and its notices are brought up to date."""
    if not isinstance(source, str | PathLike | Record | Counts):
        raise InputError(f"Give a path, a Record or Counts, not the type {type(source).__name__}.")
    data = source if isinstance(source, Record | Counts) else read(source)
    if isinstance(data, CalibrationRun):
        return data
    if isinstance(data, Record) and data.kind == "calibration":  # the journal of one scan
        return CalibrationRun((), (data,))
    if isinstance(data, Counts):
        if thresholds is not None:
            raise InputError("A counts table holds no photon counts. Leave the thresholds out.")
        return data
    stored = data.settings.get("notices", [])
    notices = [str(notice) for notice in stored] if isinstance(stored, list) else [str(stored)]
    if thresholds is not None:
        values = _thresholds(data, thresholds)
        if (np.floor(values) != np.floor(data.thresholds)).any() and data.confusion.size:
            notices.append("The stored confusion matrix belongs to other thresholds and is unused.")
            data = replace(data, confusion=np.empty((0, 0)))
        data = replace(data, thresholds=values)
    data = replace(data, settings={**data.settings, "notices": notices})
    return reviewed(data, keep=thresholds is not None)


def _thresholds(record: Record, thresholds: ArrayLike) -> np.ndarray:
    pmt = record.readout == "pmt"
    wanted = f"{record.ions} ascending" if pmt else f"one or {record.ions}"
    problem = InputError(
        f"This {record.readout} run needs {wanted} thresholds of 0 or more, not {thresholds!s}."
    )
    try:
        values = np.array(thresholds, float, ndmin=1)
    except (TypeError, ValueError):
        raise problem from None
    if values.shape == (1,) and not pmt:
        values = values.repeat(record.ions)
    if values.shape != (record.ions,) or not (np.isfinite(values) & (values >= 0)).all():
        raise problem
    if pmt and (np.diff(values) <= 0).any():
        raise problem
    return values
