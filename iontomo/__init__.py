"""The sequencer: from a protocol of native gates to photon counts.

docs/architecture.md says which names are public.
"""

__all__: list[str] = []
