"""The interface for running deferred calls, and its implementation on threads."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.core
import dask.local
import dask.threaded
from dask.task_spec import Task, TaskRef

from stdask.errors import RunError
from stdask.parallel import cancel
from stdask.parallel.field import Field, Node
from stdask.parallel.graph import Graph, calls_of, keep_results, to_keep
from stdask.parallel.lazy import Lazy
from stdask.parallel.resources import (
    Cores,
    allowed_cores,
    allowed_memory,
    peak_memory,
    room_for_blocks,
)
from stdask.parallel.spill import Spill, part_of
from stdask.parallel.threads import blas_on, provide_threads
from stdask.words import counted

Advance = Callable[[float], None]
"""Reports progress: it is called with the share of a run that was done since its last call."""

LEAST_LOOP_POINTS = {"mpi": 1 << 16, "threads": 1 << 18, "cluster": 1 << 22}
"""The fewest grid points per chunk, by executor, at which a `Runner.loop` repays its overhead."""


class WorkerLost(RunError):
    """A worker died with its blocks. The executor still works, but kept fields must be remade."""


@dataclass(frozen=True)
class Usage:
    """The memory and the network traffic of a job."""

    peak_memory: int
    """The peaks of all processes, added up, in bytes."""
    bytes_moved: int = 0
    """The bytes that went from worker to worker."""
    transfer_seconds: float = 0.0
    """How long a worker was receiving bytes, on average. It may compute meanwhile."""


class Runner(ABC):
    """Computes deferred calls."""

    cores: int
    """How many tasks can run at once."""
    threads: int
    """How many cores share one process."""
    in_process: bool
    """Whether tasks can call back into the driver."""
    least_loop_points = LEAST_LOOP_POINTS["threads"]

    @abstractmethod
    def run(
        self, *fetch: Lazy, keep: Iterable[Node] = (), advance: Advance | None = None
    ) -> Sequence[Any]:
        """Compute and return `fetch`. Results in `keep` stay on the workers while they are in use.

        An executor whose tasks cannot report their own progress does so through `advance`.
        At an error or a stop signal the remaining tasks are cancelled; see `cancel.check`.
        """

    def loop(
        self, function: Callable[..., Field], first: Field, *others: Any, keep: Iterable[Node] = ()
    ) -> Field:
        """Compute `keep`, then call `function(runner, first, *others)`, which makes many runs.

        The result has the layout of `first`, and is kept. Under MPI each worker calls the function
        itself, so its branches may depend only on the values that it fetches, which all share.
        """
        if nodes := list(keep):
            self.run(keep=nodes)
        result = function(self, first, *others)
        self.run(keep=[result])
        return result


class Executor(Runner):
    """A runner that also reports its memory limit and its usage, as a whole job needs."""

    memory: int | None
    """The bytes that all workers together may use, if there is a limit."""
    description: str
    """What does the work, in a few words."""
    mpi = False

    @property
    def resources(self) -> Cores:
        return Cores(self.cores, self.threads, self.memory, self.mpi)

    @abstractmethod
    def usage(self) -> Usage:
        """The memory and the traffic that the job has taken so far."""


class Threads(Executor):
    """Runs tasks in this process. Blocks that do not fit into `memory` wait on disk."""

    in_process = True

    def __init__(self, cores: int | None = None, memory: int | None = None) -> None:
        self.threads = self.cores = cores or allowed_cores()
        self.memory = memory = memory or allowed_memory()
        provide_threads(self.threads)
        self.description = counted(self.cores, "thread")
        self.spill = Spill(room_for_blocks(memory))

    def run(
        self, *fetch: Lazy, keep: Iterable[Node] = (), advance: Advance | None = None
    ) -> Sequence[Any]:
        nodes = to_keep(keep)
        with blas_on(1):  # the tasks have the cores
            results = self.compute([*fetch, *calls_of(nodes)])
        keep_results(nodes, iter(results[len(fetch) :]))
        return [self.spill.read(result) for result in results[: len(fetch)]]

    def compute(self, calls: Sequence[Lazy], workers: int = 1) -> Sequence[Any]:
        """Run the calls. Results may be `HeldBlock`s. This process may be one of `workers`."""
        self.spill.trim()
        graph, abandoned = Graph(calls, workers, self.threads, self.spill.read), threading.Event()
        check, keys = cancel.until(abandoned.is_set), [output.key for output in graph.outputs]
        tasks = {key: self._wrapped(task, check) for key, task in graph.tasks.items()}
        if self.cores == 1 or not tasks:
            return dask.local.get_sync(tasks, keys)
        with ThreadPoolExecutor(self.cores) as pool:
            try:
                return dask.threaded.get(tasks, keys, pool=pool)
            finally:
                abandoned.set()  # before the pool waits for its running tasks

    def usage(self) -> Usage:
        return Usage(peak_memory())

    def _wrapped(self, task: Task, check: Callable[[], None]) -> Task:
        """The task, made able to read and write spilled blocks and to be cancelled."""
        keys = list(task.dependencies)
        compute = partial(cancel.call_with, check, self.spill.compute, task, keys)
        return Task(task.key, compute, *map(TaskRef, keys))


class WithinTask(Runner):
    """Runs calls one after the other, inside a task that holds whole fields."""

    in_process = True

    def __init__(self, threads: int) -> None:
        self.threads = self.cores = threads

    def run(
        self, *fetch: Lazy, keep: Iterable[Node] = (), advance: Advance | None = None
    ) -> Sequence[Any]:
        cancel.check()
        nodes = to_keep(keep)
        graph = Graph([*fetch, *calls_of(nodes)], 1, self.threads, part_of)
        results = dask.core.get(graph.tasks, [output.key for output in graph.outputs])
        keep_results(nodes, iter(results[len(fetch) :]))
        return results[: len(fetch)]
