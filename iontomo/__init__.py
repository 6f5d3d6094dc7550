"""The sequencer: from a protocol of native gates to photon counts.

The public names are those that `iontomo.gates`, `iontomo.protocols` and `iontomo.experiment`
list in their `__all__`.
"""

__all__: list[str] = []
