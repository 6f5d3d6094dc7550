"""From gates and a calibration to the table of machine units that the kernel plays."""
