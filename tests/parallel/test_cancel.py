"""Work that is no longer wanted gives up its threads and its memory."""

import gc
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from command import wait_for
from distributed import Client, LocalCluster

from stdask.errors import StdaskWarning
from stdask.parallel import cancel, cluster
from stdask.parallel.cluster import DaskCluster
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.parallel.threads import in_slabs
from stdask.signals import Stopped, stop_signals

LAYOUT = Layout.regular((8,), (1,))


@pytest.fixture(scope="module")
def inner_client():
    """A worker of two threads in this process, which starts at once."""
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(processes=False, protocol="tcp", host="127.0.0.1", **options) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["one thread", "two threads", "cluster"])
def executor(request):
    if request.param == "cluster":
        return DaskCluster(request.getfixturevalue("inner_client"))
    return Threads(1 if request.param == "one thread" else 2)


def long_task(block, folder, check=cancel.check):
    (folder / "started").touch()
    for _ in range(1000):
        check()
        time.sleep(0.01)
    (folder / "finished").touch()


def in_a_thread_of_its_own(block, folder):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(long_task, block, folder, cancel.checker()).result()


def pointwise(block, folder):
    long_task(block, folder, lambda: in_slabs(1, np.abs, block))


@pytest.mark.parametrize("task", [long_task, in_a_thread_of_its_own, pointwise])
def test_a_signal_abandons_a_pass_and_leaves_the_kept_fields(executor, task, tmp_path):
    def send():
        wait_for((tmp_path / "started").exists, pause=0.01)
        os.kill(os.getpid(), signal.SIGUSR1)

    field = Field.from_array(np.arange(8.0), LAYOUT).map(np.negative)
    executor.run(keep=[field])
    if executor.cores == 1 and task is in_a_thread_of_its_own:
        task = long_task  # A task of one core starts no threads.
    with stop_signals(), pytest.raises(Stopped) as _traceback_stays_alive:
        threading.Thread(target=send).start()
        executor.run(keep=[field, field.map(task, tmp_path)])
    assert executor.run(field.map(np.sum).total()) == [-28]
    assert not (tmp_path / "finished").exists()


def test_an_error_abandons_the_other_tasks(executor, tmp_path):
    def fail(folder):
        wait_for(lambda: alone or (folder / "started").exists(), pause=0.01)
        raise ZeroDivisionError

    alone = executor.cores == 1
    others = [] if alone else [Lazy(long_task, None, tmp_path)]
    with pytest.raises(ZeroDivisionError):
        executor.run(*others, Lazy(abs, Lazy(fail, tmp_path)))
    # Each of these waits for the other, so both threads must be free.
    assert all(executor.run(*(Lazy(meet, tmp_path, n, executor.cores) for n in range(2))))
    assert not (tmp_path / "finished").exists()


def meet(folder, number, count):
    (folder / f"here-{number}").touch()
    return wait_for(lambda: len(list(folder.glob("here-*"))) >= count, pause=0.01)


def test_nothing_is_cancelled_outside_a_task_or_in_a_wanted_one(executor):
    assert cancel.check() is None
    assert executor.run(Lazy(cancel.check)) == [None]


def test_fields_are_freed_without_the_garbage_collector(inner_client, monkeypatch):
    def slowly(block):
        time.sleep(0.005)
        return block + 1

    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.001)
    executor, field = DaskCluster(inner_client), Field.from_array(np.zeros(8), LAYOUT)
    gc.collect()
    gc.disable()
    try:
        for _ in range(4):
            field = field.map(slowly)
            executor.run(keep=[field])
        tasks = inner_client.cluster.scheduler.tasks
        wait_for(lambda: len(tasks) == len(LAYOUT), lambda: len(tasks), seconds=10)
    finally:
        gc.enable()


def test_a_scheduler_with_other_internals_costs_one_warning(inner_client, monkeypatch):
    scheduler = type(inner_client.cluster.scheduler)
    transitions = scheduler.transitions

    def changed(self, recommendations, stimulus_id):
        if stimulus_id.startswith("stdask"):
            raise TypeError("another signature")
        transitions(self, recommendations, stimulus_id)

    monkeypatch.setattr(scheduler, "transitions", changed)
    executor = DaskCluster(inner_client)
    with pytest.warns(StdaskWarning, match="forget finished tasks") as caught:
        assert [executor.run(Lazy(abs, -n))[0] for n in (1, 2)] == [1, 2]
    assert len(caught) == 1
