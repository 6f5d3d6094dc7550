"""Drivers with the signatures, rounding and timeline advance of ARTIQ's, in front of the trap.

They cover what a pulse sequence needs. The CPU is infinitely fast: the RTIO counter moves only
when a kernel waits for an input. The virtual core device models the rest.
"""
