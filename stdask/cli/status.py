"""The exit status of a command, also when a signal stops it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

from stdask.signals import Stopped, stop_signals


class Status(IntEnum):
    """A command's exit status. A run that a signal has stopped counts as unconverged."""

    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    UNCONVERGED = 3


@contextmanager
def exiting_on_signals(remedy: str) -> Iterator[None]:
    """If a signal stops the block, print its cause and `remedy`, and exit with status 3."""
    try:
        with stop_signals():
            yield
    except Stopped as stopped:
        print(stopped, remedy, file=sys.stderr, flush=True)
        sys.exit(Status.UNCONVERGED)
