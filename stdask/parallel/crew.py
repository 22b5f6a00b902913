"""An executor's cores, split into groups that each work on a calculation of their own.

Each group keeps one object between its calls. A group is one of these:

- the whole executor, or some workers of a cluster, driven from this process;
- a child process with some of the threads of this process;
- a worker of a cluster, or a child process of one; see `posts.py`.
"""

import queue
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from stdask.parallel import cancel
from stdask.parallel.child import ChildProcess
from stdask.parallel.executor import Executor, Threads
from stdask.parallel.group import DrivenGroup, Group, Start


class Crew:
    """Groups that are handed calls, and finish them in any order. `crew_of` makes one."""

    def __init__(self, groups: list[Group], pool: ThreadPoolExecutor | None = None) -> None:
        """Without a `pool`, the one group works in the thread that waits for it."""
        self._groups, self._pool = groups, pool
        self._finished: queue.SimpleQueue[tuple[int, Callable[[], Any]]] = queue.SimpleQueue()
        self.abandoned = threading.Event()

    def __len__(self) -> int:
        return len(self._groups)

    def submit(self, number: int, function: Callable[..., Any], *arguments: Any) -> None:
        """Have an idle group call `function(kept, *arguments)`."""
        call = partial(self._groups[number].call, function, *arguments)
        if self._pool is None:
            self._finished.put((number, call))
            return
        check = cancel.until(self.abandoned.is_set)
        future: Future[Any] = self._pool.submit(cancel.call_with, check, call)
        future.add_done_callback(lambda done: self._finished.put((number, done.result)))

    def wait(self) -> tuple[int, Callable[[], Any]]:
        """The next group to finish, and a function that returns its value or raises its error."""
        return self._finished.get()


@contextmanager
def crew_of(executor: Executor, count: int, cores: int, start: Start) -> Iterator[Crew]:
    """`count` groups of `cores` each: a share of one process, or whole workers.

    Leaving the block cancels the calls that are under way.
    """
    if cores == executor.cores and (executor.in_process or cores > executor.threads):
        yield Crew([DrivenGroup(start, executor)])
        return
    with ExitStack() as stack:
        # Threads that each change the filters and put them back may do so in the wrong order.
        stack.enter_context(warnings.catch_warnings())
        pool = stack.enter_context(ThreadPoolExecutor(count, "stdask-group"))
        crew = Crew(_groups(executor, count, cores, start, stack), pool)
        stack.callback(crew.abandoned.set)
        yield crew


def _groups(
    executor: Executor, count: int, cores: int, start: Start, stack: ExitStack
) -> list[Group]:
    if isinstance(executor, Threads):
        memory = executor.memory and executor.memory // count
        children = [ChildProcess(start, cores, memory) for _ in range(count)]
        for child in children:
            stack.callback(child.close)
        return list(children)

    from stdask.parallel.cluster import DaskCluster
    from stdask.parallel.posts import posts_on

    assert isinstance(executor, DaskCluster)
    if cores <= executor.threads:
        return list(stack.enter_context(posts_on(executor, count, cores, start)))
    size = cores // executor.threads
    parts = (executor.part(slice(first, first + size)) for first in range(0, count * size, size))
    return [DrivenGroup(start, part) for part in parts]
