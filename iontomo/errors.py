"""The exceptions for faults during a run."""


class RunError(RuntimeError):
    """The run cannot go on. The shots taken so far are kept."""


class BlockFault(Exception):
    """A block of shots is spoilt, and worth another try.

    Faults are counted under `name`. `detail` is a sentence for the user if they do not stop.
    """

    def __init__(self, name: str, detail: str) -> None:
        super().__init__(name)
        self.detail = detail
