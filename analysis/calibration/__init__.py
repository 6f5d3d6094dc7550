"""Calibration scans: their fits, the verdict on each, and the file that holds a whole run."""
