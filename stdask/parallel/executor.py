"""The interface for running deferred calls, and its implementation on threads."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import dask.local
import dask.threaded
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import threadpool_limits

from stdask.errors import RunError
from stdask.parallel.cancel import call_until
from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy, graph_of
from stdask.parallel.resources import allowed_cores, allowed_memory, peak_memory, room_for_blocks
from stdask.parallel.spill import Spill
from stdask.parallel.threads import provide_threads
from stdask.words import counted

Advance = Callable[[float], None]


class WorkerLost(RunError):
    """A worker died with its blocks. The executor still works, but kept fields must be remade."""


@dataclass(frozen=True)
class Usage:
    """The memory and the network traffic of a job."""

    peak_memory: int
    """The peaks of all processes, added up, in bytes."""
    bytes_moved: int = 0
    """From worker to worker."""
    transfer_seconds: float = 0.0
    """How long a worker was receiving them, on average. It may compute meanwhile."""


class Runner(Protocol):
    """Computes deferred calls."""

    @property
    def cores(self) -> int:
        """How many tasks can run at once."""

    @property
    def threads(self) -> int:
        """How many of them share one process."""

    @property
    def in_process(self) -> bool:
        """Whether tasks can call back into the driver."""

    def run(
        self, *fetch: Lazy, keep: Iterable[Field] = (), advance: Advance | None = None
    ) -> Sequence[Any]:
        """The values of `fetch`. The fields in `keep` stay on the workers while they are in use.

        An executor whose tasks cannot report their own progress does so through `advance`.
        At an error or a stop signal the remaining tasks are cancelled; see `cancel.check`.
        """


class Executor(Runner, Protocol):
    """A runner that also reports its memory limit and its usage, as a whole job needs."""

    @property
    def memory(self) -> int | None:
        """The bytes that all workers together may use, if there is a limit."""

    @property
    def description(self) -> str:
        """What does the work, in a few words."""

    def usage(self) -> Usage:
        """What the work has taken so far."""


class Threads:
    """Runs tasks in this process. Blocks that do not fit into `memory` wait on disk."""

    in_process = True

    def __init__(self, cores: int | None = None, memory: int | None = None) -> None:
        self.cores, self.memory = cores or allowed_cores(), memory or allowed_memory()
        self.threads = self.cores
        provide_threads(self.threads)
        self.description = counted(self.cores, "thread")
        self._spill = Spill(room_for_blocks(self.memory))

    def run(
        self, *fetch: Lazy, keep: Iterable[Field] = (), advance: Advance | None = None
    ) -> Sequence[Any]:
        blocks = [block for field in keep for block in field.blocks]
        outputs = [*fetch, *blocks]
        abandoned = threading.Event()
        graph = {key: self._wrapped(task, abandoned) for key, task in graph_of(outputs).items()}
        keys = [node.key for node in outputs]
        with threadpool_limits(1):
            if self.cores == 1:
                results = dask.local.get_sync(graph, keys)
            else:
                with ThreadPoolExecutor(self.cores) as pool:
                    try:
                        results = dask.threaded.get(graph, keys, pool=pool)
                    finally:
                        abandoned.set()  # before the pool waits for its running tasks
        for block, result in zip(blocks, results[len(fetch) :], strict=True):
            block.keep(result)
        return [self._spill.read(result) for result in results[: len(fetch)]]

    def usage(self) -> Usage:
        return Usage(peak_memory())

    def _wrapped(self, task: Task | DataNode, abandoned: threading.Event) -> Task:
        """The task, made able to read and write spilled blocks and to be cancelled."""
        if isinstance(task, DataNode):
            # Dask's local scheduler takes quadratic time over many data nodes.
            return Task(task.key, partial(task, None))
        keys = list(task.dependencies)
        compute = partial(call_until, abandoned, self._spill.compute, task, keys)
        return Task(task.key, compute, *map(TaskRef, keys))
