"""The `calibrate` experiment: its steps, the scans that they play, and the order of it all."""
