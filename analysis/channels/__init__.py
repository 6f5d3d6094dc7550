"""Quantum channels: their forms, their figures of merit and the process language."""
