"""Stopping at a signal: at once, except where something is being saved."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
)
# Launchers repeat a signal that a process has had already. An echo this soon is no second Ctrl-C.
_ECHO_SECONDS = 1.0


class Stopped(KeyboardInterrupt):
    """A signal has ended the run. The message is meant for the user."""


class Stop:
    """The handler of the stop signals. The first one raises `Stopped` in the main thread."""

    def __init__(self) -> None:
        self.signal_name: str | None = None
        self._first_time = 0.0
        self._deferrals = 0

    def check(self) -> None:
        """Raise `Stopped` if a signal has come. Any thread may call this."""
        if self.signal_name:
            raise Stopped(f"Stopped by {self.signal_name}.")

    def dismiss(self) -> None:
        """Mark the work as done, so that a signal has nothing left to stop and is forgotten."""
        self.signal_name = None
        self._deferrals += 1

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Within this block a signal waits for the next `check`. A second Ctrl-C still raises."""
        self._deferrals += 1
        try:
            yield
        finally:
            self._deferrals -= 1

    def __call__(self, number: int, _frame: FrameType | None) -> None:
        if self.signal_name is None:
            self.signal_name, self._first_time = signal.Signals(number).name, time.monotonic()
            if not self._deferrals:
                self.check()
        elif number == signal.SIGINT and time.monotonic() > self._first_time + _ECHO_SECONDS:
            self.check()


@contextmanager
def stop_signals() -> Iterator[Stop]:
    """Turn `STOP_SIGNALS` into `Stopped`. This nests, and does nothing outside the main thread."""
    if threading.current_thread() is not threading.main_thread():
        yield Stop()
    elif isinstance(outer := signal.getsignal(signal.SIGTERM), Stop):
        yield outer
    else:
        stop, previous = Stop(), {number: signal.getsignal(number) for number in STOP_SIGNALS}
        try:
            for number in STOP_SIGNALS:
                signal.signal(number, stop)
            yield stop
        finally:
            for number, handler in previous.items():
                # An MPI rank that has chosen to ignore the signal must keep doing so as it exits.
                if signal.getsignal(number) is stop:
                    signal.signal(number, signal.SIG_DFL if handler is None else handler)
