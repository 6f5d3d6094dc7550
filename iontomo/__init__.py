"""The sequencer."""
