"""The functions that ARTIQ's firmware offers to a kernel."""
