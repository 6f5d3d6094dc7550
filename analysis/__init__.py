"""Counts to χ, T1 and T2. Needs neither ARTIQ nor the rest of iontomo.

    >>> result = analysis.analyze("counts.csv", target="rx(pi/2)")
    >>> result.fidelity, result.fidelity_interval

ARTIQ's master imports this package again for every experiment file, which C extensions do not
survive. So each name is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from analysis.counts import Counts
    from analysis.design import Design
    from analysis.dispatch import analyze
    from analysis.errors import InputError
    from analysis.files import load
    from analysis.record import Record
    from analysis.result import Result
    from analysis.tomography_result import TomographyResult

__all__ = [
    "Counts",
    "Design",
    "InputError",
    "Record",
    "Result",
    "TomographyResult",
    "analyze",
    "load",
]

_MODULES = {
    "Counts": "counts",
    "Design": "design",
    "InputError": "errors",
    "Record": "record",
    "Result": "result",
    "TomographyResult": "tomography_result",
    "analyze": "dispatch",
    "load": "files",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'analysis' has no attribute {name!r}")
    return getattr(import_module(f"analysis.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
