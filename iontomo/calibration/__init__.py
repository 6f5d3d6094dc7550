"""What the sequencer believes about the trap, and where that is kept."""

from iontomo.calibration.values import MAX_IONS

__all__ = ["MAX_IONS"]
