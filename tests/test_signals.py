import signal
import sys
import threading
import time

import pytest

from stdask.parallel.launch import ignore_stop_signals
from stdask.signals import STOP_SIGNALS, Stopped, stop_signals


def test_a_worker_ignores_signals_to_its_end():
    """srun ends the other ranks once the driver has exited, and would report their status."""
    before = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    with stop_signals():
        pass
    assert {number: signal.getsignal(number) for number in STOP_SIGNALS} == before
    try:
        with stop_signals():
            ignore_stop_signals()
        assert set(map(signal.getsignal, STOP_SIGNALS)) == {signal.SIG_IGN}
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def test_a_signal_leaves_no_lock_held():
    class SignallingLock:
        """A lock that signals just as it is taken, which the handler sees in `Condition`."""

        def __init__(self):
            self.lock = threading.Lock()
            self.acquire, self.release = self.lock.acquire, self.lock.release
            self.locked = self.lock.locked

        def __enter__(self):
            self.lock.acquire()
            signal.getsignal(signal.SIGUSR1)(signal.SIGUSR1, sys._getframe(1))

        def __exit__(self, *_):
            self.lock.release()

    condition = threading.Condition(held := SignallingLock())
    with pytest.raises(Stopped, match="SIGUSR1"), stop_signals():
        with condition:
            pass
        time.sleep(10)
    assert not held.locked()
