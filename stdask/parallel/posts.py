"""Groups that live on the workers of a Dask cluster, so that a whole calculation is one task.

Such a group is a post. A worker with one post does the work itself. A worker with several starts a
child process for each, since its threads would wait for each other's GIL.
"""

import pickle
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle
from distributed import KilledWorker

from stdask.parallel import cancel
from stdask.parallel.child import ChildProcess
from stdask.parallel.cluster import DaskCluster
from stdask.parallel.executor import Threads, WorkerLost
from stdask.parallel.group import DrivenGroup, Group, Start

_POLL_SECONDS = 0.25  # between a post's looks at whether it is cancelled, or its worker lost
_ROLL_CALL_SECONDS = 1.0  # between two questions to the scheduler about its workers

# In a worker: the group behind each of its posts, by the crew's token and the post's number.
_groups: dict[tuple[str, int], Group] = {}


@dataclass(frozen=True)
class PostOrder:
    """What a worker needs to know to open a post."""

    start: Start
    threads: int
    memory: int | None
    is_alone: bool


class Roster:
    """Which worker has which post. The threads of all posts share it."""

    def __init__(self, cluster: DaskCluster) -> None:
        self.cluster, self.token = cluster, uuid.uuid4().hex
        self._homes: dict[int, str] = {}
        self._alive: set[str] = set()
        self._asked_at, self._lock = float("-inf"), threading.RLock()

    def alive(self, at_once: bool = False) -> set[str]:
        with self._lock:
            if at_once or time.monotonic() > self._asked_at + _ROLL_CALL_SECONDS:
                self._alive, self._asked_at = set(self.cluster.living_workers()), time.monotonic()
            return self._alive

    def home(self, post: int) -> str:
        """The post's worker. It moves if that is lost, or if another has fewer posts."""
        with self._lock:
            before = self._homes.pop(post, "")
            loads = Counter(self._homes.values())
            home = min(self.alive(), key=lambda address: (loads[address], address != before))
            self._homes[post] = home
            return home


class Post:
    """The driver's side of a group on one worker."""

    def __init__(self, roster: Roster, number: int, order: bytes) -> None:
        self._roster, self._number, self._order = roster, number, order
        self._opened_at = ""

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        roster, address = self._roster, self._roster.home(self._number)
        order = b"" if address == self._opened_at else self._order
        self._opened_at, done = address, threading.Event()
        # Dask must not move the task: if it has killed one worker, it would kill the next.
        future = roster.cluster.client.submit(
            _serve,
            (roster.token, self._number),
            order,
            cloudpickle.dumps((function, arguments)),
            workers=[address],
            pure=False,
        )
        future.add_done_callback(lambda _: done.set())
        try:
            while not done.wait(_POLL_SECONDS):
                cancel.check()
                if address not in roster.alive():
                    raise CancelledError
            if future.status == "lost":
                raise CancelledError
            return pickle.loads(future.result())
        except (CancelledError, KilledWorker):
            roster.alive(at_once=True)
            self._opened_at = ""
            raise WorkerLost("a worker was lost") from None
        finally:
            future.release()


@contextmanager
def posts_on(cluster: DaskCluster, count: int, threads: int, start: Start) -> Iterator[list[Post]]:
    """`count` posts of `threads` each, spread evenly over the workers."""
    roster = Roster(cluster)
    workers = len(roster.alive())
    per_worker = -(-count // workers)
    memory = cluster.memory and cluster.memory // (workers * per_worker)
    order = cloudpickle.dumps(PostOrder(start, threads, memory, is_alone=per_worker == 1))
    try:
        yield [Post(roster, number, order) for number in range(count)]
    finally:
        with suppress(OSError, RuntimeError):  # The cluster may be gone.
            cluster.client.run(_close, roster.token, on_error="ignore")


# The following functions run on the workers.


def _serve(key: tuple[str, int], order: bytes, call: bytes) -> bytes:
    if order:
        _drop(key)
        given: PostOrder = pickle.loads(order)
        if given.is_alone:
            _groups[key] = DrivenGroup(given.start, Threads(given.threads, given.memory))
        else:
            _groups[key] = ChildProcess(given.start, given.threads, given.memory)
    if key not in _groups:  # The worker was restarted at the same address.
        raise CancelledError
    function, arguments = pickle.loads(call)
    return cloudpickle.dumps(_groups[key].call(function, *arguments))


def _close(token: str) -> None:
    for key in [key for key in _groups if key[0] == token]:
        _drop(key)


def _drop(key: tuple[str, int]) -> None:
    if isinstance(group := _groups.pop(key, None), ChildProcess):
        group.close()
