"""From a file or a record to the analysis that fits it."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from analysis.calibration.result import CalibrationResult
from analysis.calibration.run import CalibrationRun
from analysis.channels.targets import Target, TargetLike, as_target
from analysis.data.counts import Counts
from analysis.data.record import Record
from analysis.errors import InputError, about, quoted
from analysis.files import read
from analysis.readout import reviewed
from analysis.report.result import Result
from analysis.tables.reader import read_confusion
from analysis.tables.reading import Reading
from analysis.tomography.reconstruction import analyze_tomography
from analysis.tomography.slips import slip_notices

Source = str | PathLike[str] | Record | Counts

DEFAULT_RESAMPLES = 1000
#: A two-qubit fit costs as much as a hundred one-qubit fits.
DEFAULT_RESAMPLES_TWO_QUBITS = 100
MIN_RESAMPLES, MAX_RESAMPLES = 10, 100_000
#: What each kind of analysis takes. The others take a reference, or say why not.
_OPTIONS = {
    "tomography": ("target", "confusion", "reference"),
    "pauli": ("target", "reference"),
    "gate_error": ("target",),
    "dcrt": ("reference", "dephasing"),
}


def analyze(
    source: Source,
    *,
    target: TargetLike | None = None,
    bootstrap: int | None = None,
    thresholds: ArrayLike | None = None,
    reference: Source | None = None,
    confusion: ArrayLike | PathLike[str] | None = None,
    seed: int = 0,
    gate: str | None = None,
    scan: str | None = None,
    dataset: str | None = None,
    columns: Mapping[str, str] | None = None,
    labels: Mapping[str, str | int] | None = None,
    dephasing: str | None = None,
) -> Result:
    """Analyse a result file, a journal, a counts table, a `Record` or `Counts`.

    target: a process such as ``"rx(pi/2)"``, in place of the run's own. Or a unitary, a list of
        Kraus operators, χ, a Choi or Pauli transfer matrix, or an object of Qiskit or QuTiP.
    bootstrap: resamples; 1000 by default, 100 for χ of two qubits, and 0 for no error bars.
    thresholds: photon thresholds in place of the run's own.
    reference: an identity run to correct χ with, or a Ramsey run to compare DCRT with.
    confusion: P(read row | true column), or the path of a readout table, in place of the run's own.
    seed: of the resampling. The same seed gives the same result.
    gate: the one to analyse, in a data set of pyGSTi or a table with the column ``gate``.
    scan: ``"decay"`` or ``"ramsey"``, for a table of waits.
    dataset: the one to analyse, in a file that holds several.
    columns: what the columns of a table are, such as ``{"delay": "wait_us", "photons": "ignore"}``.
    labels: what its labels mean, such as ``{"bright": 0, "R": "y+"}``.
    dephasing: ``"collective"`` or ``"independent"``, for DCRT of a Bell state alone.
    """
    _check_resampling(bootstrap, seed)
    reading = Reading(gate, scan, dataset, columns or {}, labels or {})
    data = _open(source, thresholds, reading)
    if isinstance(data, CalibrationRun):
        if any(option is not None for option in (target, thresholds, reference, confusion)):
            raise InputError("A calibration takes no target, thresholds, reference or confusion.")
        return CalibrationResult(data)
    baseline = None if reference is None else _open(reference, thresholds, reading.of_others())
    if isinstance(baseline, CalibrationRun):
        raise InputError("The reference cannot be a calibration. Give an identity or a Ramsey run.")
    takes = _OPTIONS.get(data.kind, ("reference",))
    options = {"target": target, "confusion": confusion, "reference": reference}
    for name, option in (options | {"dephasing": dephasing}).items():
        if option is not None and name not in takes:
            raise InputError(
                f"A {data.kind} run takes no {name}{' matrix' * (name == 'confusion')}."
            )
    aim, remarks = _aim(data, target)
    if isinstance(confusion, str | PathLike):
        if isinstance(data, Record):  # whose outcome 1 is bright
            reading.confirm("bright")
        outcomes = (data if isinstance(data, Counts) else Counts.from_record(data)).outcomes
        confusion, noted = read_confusion(Path(confusion), outcomes, reading)
        remarks += tuple(f"In the readout table: {notice}" for notice in noted)
    reading.require_used()
    # The matrices are too small for threads, which only spin against each other.
    with threadpool_limits(1):
        result: Any
        if data.kind == "tomography":
            result = _tomography(data, aim, bootstrap, baseline, confusion, seed)
        elif data.kind == "pauli":
            from analysis.tomography.pauli_rates import analyze_pauli

            result = analyze_pauli(data, aim, baseline)
        elif data.kind == "gate_error":
            result = _gate_error(data, aim)
        else:
            from analysis.dynamics import analyze_dynamics

            result = analyze_dynamics(
                data,
                bootstrap=DEFAULT_RESAMPLES if bootstrap is None else bootstrap,
                seed=seed,
                reference=baseline,
                dephasing=dephasing,
            )
    return replace(result, notices=tuple(dict.fromkeys((*remarks, *result.notices))))


def _aim(data: Record | Counts, target: TargetLike | None) -> tuple[Target | None, tuple[str, ...]]:
    """The target that the user or a table names, and what is to be said about it."""
    qubits = [data.design.qubits if isinstance(data, Counts) else data.qubits]
    if target is not None:
        aim = as_target(target, qubits)
        return aim, aim.notices
    if isinstance(data, Counts) and data.target:
        with about(f"The file names the target {quoted(data.target)}; give --target for another"):
            aim = as_target(data.target, qubits)
        return aim, (f"The target {aim.name} is taken from the file.", *aim.notices)
    return None, ()


def _tomography(
    data: Record | Counts,
    aim: Target | None,
    bootstrap: int | None,
    baseline: Record | Counts | None,
    confusion: ArrayLike | None,
    seed: int,
) -> Result:
    table = data if isinstance(data, Counts) else None
    if isinstance(baseline, Counts) and baseline.kind != "tomography":
        raise InputError(f"The reference is a {baseline.kind} table. Give one of the identity.")
    if bootstrap is None:
        qubits = data.design.qubits if isinstance(data, Counts) else data.qubits
        bootstrap = DEFAULT_RESAMPLES if qubits == 1 else DEFAULT_RESAMPLES_TWO_QUBITS
    result = analyze_tomography(
        data, aim.chi if aim else None, bootstrap, baseline, confusion, seed
    )
    if aim is None:
        return result
    slips = slip_notices(result.leading.chi, aim, table.measured() if table else None)
    return replace(result, target_name=aim.name, notices=(*slips, *result.notices))


def _gate_error(data: Record | Counts, aim: Target | None) -> Result:
    from analysis.amplified.experiment import analyze_gate_error

    if aim is None:
        return analyze_gate_error(data, None)
    result, slips = analyze_gate_error(data, aim.text or aim.chi), []
    if isinstance(data, Counts) and (once := (data.repeats == 1) & (data.shots > 0)).any():
        slips = slip_notices(None, aim, data.select(once))
    return replace(result, target_name=aim.name, notices=(*slips, *result.notices))


def _check_resampling(bootstrap: int | None, seed: int) -> None:
    in_range = isinstance(bootstrap, Integral) and MIN_RESAMPLES <= bootstrap <= MAX_RESAMPLES
    if bootstrap not in (None, 0) and not in_range:
        raise InputError(
            f"bootstrap must be 0, for no error bars, or a whole number from {MIN_RESAMPLES} to "
            f"{MAX_RESAMPLES}, not {bootstrap!r}."
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed must be a whole number from 0 up, not {seed!r}.")


def _open(
    source: Source, thresholds: ArrayLike | None, reading: Reading
) -> Record | Counts | CalibrationRun:
    """The data. A record gets the new thresholds, and its notices are brought up to date."""
    if not isinstance(source, str | PathLike | Record | Counts):
        raise InputError(f"Give a path, a Record or Counts, not the type {type(source).__name__}.")
    data = source if isinstance(source, Record | Counts) else read(source, reading)
    chosen = reading.gate or reading.scan or reading.dataset
    if reading.main and chosen and (data is source or not isinstance(data, Counts)):
        raise InputError("Only the file of a table takes --gate, --scan or --dataset.")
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
