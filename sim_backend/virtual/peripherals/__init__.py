"""RTIO, and the cards behind it."""
