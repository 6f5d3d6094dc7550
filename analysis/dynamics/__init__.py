"""Relaxation times, wait scans and Pauli error rates. See docs/relaxation.md."""

import numpy as np

from analysis.data.record import Record
from analysis.dynamics.baselines import analyze_decay, analyze_ramsey
from analysis.dynamics.curves import Curve
from analysis.dynamics.dcrt import analyze_dcrt
from analysis.dynamics.pauli_rates import PauliResult, analyze_pauli
from analysis.dynamics.relaxation import RelaxationResult
from analysis.dynamics.scan import ScanResult, analyze_scan
from analysis.errors import InputError
from analysis.report.result import Result

__all__ = ["Curve", "PauliResult", "RelaxationResult", "ScanResult", "analyze_dynamics"]

_ONE_ION = {"ramsey": analyze_ramsey, "decay": analyze_decay, "scan": analyze_scan}


def analyze_dynamics(
    record: Record, *, bootstrap: int = 1000, seed: int = 0, reference: Record | None = None
) -> Result:
    """Analyse a run of the kind dcrt, ramsey, decay, scan or pauli.

    :param bootstrap: simulated runs behind the p-value (at least 200 are always taken) and behind
        the errors of a scan's χ. The errors of the fitted parameters need none.
    :param reference: a Ramsey run, which tells whether a DCRT run's dephasing is collective.
    """
    if (record.waits < 0).any():
        raise InputError("The stored run is inconsistent: a wait is negative.")
    if reference is not None:
        if (record.kind, reference.kind) != ("dcrt", "ramsey"):
            raise InputError(
                f"A {reference.kind} run cannot be the reference of a {record.kind} run. "
                "Analyse a dcrt run with a ramsey run as its reference."
            )
        if record.simulated != reference.simulated:
            raise InputError("A simulated run and a measured one cannot be compared.")
    rng = np.random.default_rng(seed)
    if record.kind == "dcrt":
        return analyze_dcrt(record, bootstrap, rng, reference)
    if record.kind == "pauli":
        return analyze_pauli(record)
    if record.kind not in _ONE_ION:
        raise InputError(f"A {record.kind} run is not a scan. Use analysis.analyze.")
    return _ONE_ION[record.kind](record, bootstrap, rng)
