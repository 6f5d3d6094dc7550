"""The exception for a fault that ends a run."""


class RunError(RuntimeError):
    """The run cannot go on. The shots taken so far are kept."""
