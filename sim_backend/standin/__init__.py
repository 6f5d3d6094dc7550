"""A stand-in for the few names of ARTIQ that our experiments use, for machines without it.

It imitates no master, dashboard or compiler. It exists only in the process that registers it,
and never hides a real ARTIQ.
"""

import sys
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from sim_backend.standin import devices, environment, language

__all__ = ["register"]


def register() -> bool:
    """Make `import artiq` work if it would not. Returns whether the stand-in is in use."""
    if "artiq" in sys.modules:
        return getattr(sys.modules["artiq"], "is_stand_in", False)
    spec = find_spec("artiq")
    if spec is not None and spec.origin is not None:  # a mere folder of that name is not ARTIQ
        return False
    modules: dict[str, dict[str, Any]] = {
        "artiq": {"is_stand_in": True},
        "artiq.experiment": {
            name: getattr(module, name)
            for module in (environment, language)
            for name in module.__all__
        },
        "artiq.coredevice": {},
        "artiq.coredevice.ad9910": {"PHASE_MODE_CONTINUOUS": 0, "PHASE_MODE_TRACKING": 2},
        "artiq.coredevice.rtio": {"rtio_input_timestamped_data": devices.syscall},
        "artiq.coredevice.edge_counter": {"CounterOverflow": devices.CounterOverflow},
        "artiq.coredevice.exceptions": {"DMAError": language.DMAError},
        "artiq.coredevice.grabber": {
            "GrabberTimeoutException": devices.GrabberTimeoutException,
            "OutOfSyncException": devices.OutOfSyncException,
        },
        "artiq.master": {},
        "artiq.master.worker_db": {"DeviceManager": devices.DeviceManager},
    }
    for name, contents in modules.items():
        module = sys.modules[name] = ModuleType(name, __doc__)
        vars(module).update(contents, __path__=[])
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(sys.modules[parent], child, module)
    return True
