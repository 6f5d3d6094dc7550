"""Protocols as plain data from pure functions. Adding one touches neither kernel nor simulator."""

from iontomo.protocols.amplified import gate_error
from iontomo.protocols.processes import Process
from iontomo.protocols.protocol import Configuration, Protocol
from iontomo.protocols.relaxation import dcrt, decay, ramsey, wait_scan
from iontomo.protocols.tomography import dcqd, gm, sqpt

__all__ = [
    "Configuration",
    "Process",
    "Protocol",
    "dcqd",
    "dcrt",
    "decay",
    "gate_error",
    "gm",
    "ramsey",
    "sqpt",
    "wait_scan",
]
