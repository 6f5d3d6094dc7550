"""Simulated devices and ions. Imports nothing from the rest of iontomo."""
