"""The exception for input that the user can mend."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the remedy."""


@contextmanager
def about(place: object) -> Iterator[None]:
    """Name the place in every complaint."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def quoted(cell: str) -> str:
    """A cell of a file as the user wrote it, for a message."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")
