"""Running without a master. It is the sequencer's one seam to `sim_backend`."""
