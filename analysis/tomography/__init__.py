"""χ of a tomography run, raw and corrected."""
