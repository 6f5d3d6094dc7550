"""The sequencer: from a protocol of native gates to photon counts.

docs/architecture.md says which names are public.
"""

from types import ModuleType

from iontomo import namesake

__all__: list[str] = []

namesake.make_room()


def __getattr__(name: str) -> ModuleType:
    """`from iontomo import analysis` gives ours, also in a lab that has its own."""
    if name != "analysis":
        raise AttributeError(f"module 'iontomo' has no attribute {name!r}")
    return namesake.our_analysis()
