"""Relaxation times and wait scans. See docs/relaxation.md."""

import numpy as np

from analysis.data.conditions import differences
from analysis.data.counts import Counts
from analysis.data.record import Record
from analysis.dynamics.curves import Curve
from analysis.dynamics.data import Data
from analysis.dynamics.relaxation import RelaxationResult
from analysis.dynamics.scan import ScanResult, analyze_scan
from analysis.dynamics.times import analyze_times
from analysis.errors import InputError
from analysis.report.result import Result

__all__ = ["Curve", "RelaxationResult", "ScanResult", "analyze_dynamics"]


def analyze_dynamics(
    source: Record | Counts,
    *,
    bootstrap: int = 1000,
    seed: int = 0,
    reference: Record | Counts | None = None,
    dephasing: str | None = None,
) -> Result:
    """Analyse a run or a table of the kind dcrt, ramsey, decay or scan.

    :param bootstrap: simulated runs behind the p-value (at least 500 are always taken) and behind
        the errors of a scan's χ. The errors of the fitted parameters need none.
    :param reference: a Ramsey run, which tells whether a DCRT run's dephasing is collective.
    :param dephasing: "collective" or "independent", for a DCRT run that does not measure it.
    """
    data, kind = Data.of(source), source.kind
    if reference is not None:
        if (kind, reference.kind) != ("dcrt", "ramsey"):
            raise InputError(
                f"A {reference.kind} run cannot be the reference of a {kind} run. "
                "Analyse a dcrt run with a ramsey run as its reference."
            )
        if unlike := _unlike(source, reference):
            raise InputError(f"The run and its reference differ in {' and in '.join(unlike)}.")
    rng = np.random.default_rng(seed)
    if kind == "scan":
        return analyze_scan(data, bootstrap, rng)
    if kind not in ("dcrt", "ramsey", "decay"):
        raise InputError(f"A {kind} run is not a scan. Use analysis.analyze.")
    baseline = None if reference is None else Data.of(reference)
    return analyze_times(data, bootstrap, rng, baseline, dephasing)


def _unlike(run: Record | Counts, reference: Record | Counts) -> list[str]:
    """What could give the two another T2. The readout cannot."""
    if isinstance(run, Counts) or isinstance(reference, Counts):
        return []
    return [what for what in differences(run, reference) if not what.startswith("readout")]
