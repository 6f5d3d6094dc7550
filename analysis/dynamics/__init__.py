"""Relaxation times and wait scans. See docs/relaxation.md."""

import numpy as np

from analysis.data.counts import Counts
from analysis.data.record import Record
from analysis.dynamics.curves import Curve
from analysis.dynamics.data import Data
from analysis.dynamics.dcrt import analyze_dcrt
from analysis.dynamics.decay import analyze_decay
from analysis.dynamics.ramsey import analyze_ramsey
from analysis.dynamics.relaxation import RelaxationResult
from analysis.dynamics.scan import ScanResult, analyze_scan
from analysis.errors import InputError
from analysis.report.result import Result

__all__ = ["Curve", "RelaxationResult", "ScanResult", "analyze_dynamics"]

_ONE_ION = {"ramsey": analyze_ramsey, "decay": analyze_decay, "scan": analyze_scan}


def analyze_dynamics(
    source: Record | Counts,
    *,
    bootstrap: int = 1000,
    seed: int = 0,
    reference: Record | Counts | None = None,
) -> Result:
    """Analyse a run or a table of the kind dcrt, ramsey, decay or scan.

    :param bootstrap: simulated runs behind the p-value (at least 200 are always taken) and behind
        the errors of a scan's χ. The errors of the fitted parameters need none.
    :param reference: a Ramsey run, which tells whether a DCRT run's dephasing is collective.
    """
    data, kind = Data.of(source), source.kind
    if reference is not None:
        if (kind, reference.kind) != ("dcrt", "ramsey"):
            raise InputError(
                f"A {reference.kind} run cannot be the reference of a {kind} run. "
                "Analyse a dcrt run with a ramsey run as its reference."
            )
        if len({run.simulated for run in (source, reference) if isinstance(run, Record)}) > 1:
            raise InputError("A simulated run and a measured one cannot be compared.")
    rng = np.random.default_rng(seed)
    if kind == "dcrt":
        return analyze_dcrt(data, bootstrap, rng, None if reference is None else Data.of(reference))
    if kind not in _ONE_ION:
        raise InputError(f"A {kind} run is not a scan. Use analysis.analyze.")
    if data.ions != 1 or data.counts.counts.shape[1] != 2:
        raise InputError(f"A {kind} run has one ion and two outcomes, unlike this one.")
    return _ONE_ION[kind](data, bootstrap, rng)
