"""Tests a run's thresholds against its own photon counts. See docs/faults.md."""

from analysis.readout.review import reviewed

__all__ = ["reviewed"]
