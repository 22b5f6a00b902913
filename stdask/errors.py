"""The errors and the warning that stdask raises."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The input cannot be used. The message names the cause and is meant for the user."""


class RunError(RuntimeError):
    """A calculation cannot go on. The message names the cause and is meant for the user."""


class StdaskWarning(UserWarning):
    """A result may be less accurate than it looks."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Begin the message of an InputError with the key or the file at fault, if it does not yet."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {str(error).removeprefix(f'{place}: ')}") from None
