"""The command's exit status."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

from stdask.signals import Stopped, stop_signals


class Status(IntEnum):
    """The exit status of every command."""

    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    UNCONVERGED = 3


@contextmanager
def exiting_on_signals(remedy: str = "Continue with --resume.") -> Iterator[None]:
    try:
        with stop_signals():
            yield
    except Stopped as stopped:
        print(stopped, remedy, file=sys.stderr, flush=True)
        sys.exit(Status.UNCONVERGED)
