"""Simulated devices and ions. Imports nothing from the rest of iontomo.

Experiments reach it through device_db.py, which calls `connect`.
"""

from sim_backend.wiring import connect

__all__ = ["connect"]
