"""Stopping at a signal: at once, except where something is being saved."""

import _thread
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
# A signal that finds the main thread at a lock is sent again after this time.
_RETRY_SECONDS = 0.005


class Stopped(KeyboardInterrupt):
    """A signal has ended the run. The message is meant for the user."""


class Stop:
    """The handler of the stop signals. The first one raises `Stopped` in the main thread."""

    def __init__(self) -> None:
        self.signal_name: str | None = None
        self._first_time = 0.0
        self._deferrals = 0
        self._is_due = False  # Whether the handler has yet to raise `Stopped`.

    def check(self) -> None:
        """Raise `Stopped` if a signal has come. Any thread may call this."""
        if self.signal_name:
            if threading.current_thread() is threading.main_thread():
                self._is_due = False
            raise Stopped(f"Stopped by {self.signal_name}.")

    def dismiss(self) -> None:
        """Mark the work as done, so that a signal has nothing left to stop and is forgotten."""
        self.signal_name, self._is_due = None, False
        self._deferrals += 1

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Within this block a signal waits for the next `check`. A second Ctrl-C still raises."""
        self._deferrals += 1
        try:
            yield
        finally:
            self._deferrals -= 1

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.signal_name is None:
            self.signal_name, self._first_time = signal.Signals(number).name, time.monotonic()
            self._is_due = True
        elif number == signal.SIGINT and time.monotonic() > self._first_time + _ECHO_SECONDS:
            self.check()
        if not self._is_due or self._deferrals:
            self._is_due = False
        elif _may_hold_a_lock(frame):
            _thread.start_new_thread(self._repeat, (number,))  # A Thread would take locks itself.
        else:
            self.check()

    def _repeat(self, number: int) -> None:
        time.sleep(_RETRY_SECONDS)
        if self._is_due and signal.getsignal(number) is self:
            signal.pthread_kill(threading.main_thread().ident or 0, number)


def _may_hold_a_lock(frame: FrameType | None) -> bool:
    """Whether an exception in this frame could leave a lock held, and so hang a pool's threads."""
    module = frame.f_globals.get("__name__", "") if frame else ""
    is_waiting = frame is not None and frame.f_code.co_name == "wait"
    return module.partition(".")[0] in ("threading", "queue", "concurrent") and not is_waiting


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
