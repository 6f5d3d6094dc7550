"""A core device in software: ARTIQ's compiled kernels, run against the simulated trap.

Importing this package needs only the standard library. docs/virtual-core.md is its manual.
"""

from sim_backend.virtual.launch import running_core
from sim_backend.virtual.settings import CoreError, Costs

__all__ = ["CoreError", "Costs", "running_core"]
