"""What stdask asks of MPI's threads. Whole runs at each level are in test_networks.py."""

import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest
from command import stdask

from stdask.parallel import mpi
from stdask.parallel.serialized import Serialized


def test_a_level_that_a_script_has_set_is_kept():
    """In a process of its own, for ASE starts MPI wherever mpi4py has been imported."""
    script = """
import mpi4py
from stdask.parallel import mpi
mpi4py.rc.thread_level = "multiple"
mpi._choose_thread_level()
print(mpi4py.rc.thread_level)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "multiple\n"


def test_too_low_a_level_is_refused_by_the_name_of_its_setting(slab):
    reply = stdask("run", slab, ranks=3, status=2, env={"MPI4PY_RC_THREAD_LEVEL": "funneled"})
    assert reply.stderr.count("MPI4PY_RC_THREAD_LEVEL forbids") == 1


def test_an_abort_waits_for_the_call_of_a_task(monkeypatch):
    events, entered, aborted = [], threading.Event(), threading.Event()

    def probe():
        entered.set()
        aborted.wait(0.3)
        events.append("left")

    def abort(_status):
        events.append("abort")
        aborted.set()

    monkeypatch.setattr(os, "_exit", sys.exit)
    task = threading.Thread(target=Serialized(SimpleNamespace(Iprobe=probe)).Iprobe)
    task.start()
    entered.wait()
    with pytest.raises(SystemExit), mpi._aborting(SimpleNamespace(rank=2, Abort=abort)):
        raise ZeroDivisionError
    task.join()
    assert events == ["left", "abort"]
