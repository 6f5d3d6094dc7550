"""The exception for input that the user can mend."""


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the remedy."""
