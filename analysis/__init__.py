"""Counts to χ, T1 and T2. Needs neither ARTIQ nor the rest of iontomo.

    >>> result = analysis.analyze("counts.csv", target="rx(pi/2)")
    >>> result.fidelity, result.fidelity_interval

ARTIQ's master imports this package again for every experiment file, which C extensions do not
survive. So each name is imported when it is first used.
"""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from analysis.data.counts import Counts
    from analysis.data.design import Design
    from analysis.data.record import Record
    from analysis.dispatch import analyze
    from analysis.errors import InputError
    from analysis.files import load
    from analysis.report.result import Result
    from analysis.tomography.result import TomographyResult

# A lab's own folder of this name, with no __init__.py or later on the path, would be hidden.
__path__ = extend_path(__path__, __name__)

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
    "Counts": "data.counts",
    "Design": "data.design",
    "InputError": "errors",
    "Record": "data.record",
    "Result": "report.result",
    "TomographyResult": "tomography.result",
    "analyze": "dispatch",
    "load": "files",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'analysis' has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
