import signal

from stdask.parallel.launch import ignore_stop_signals
from stdask.signals import STOP_SIGNALS, stop_signals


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
