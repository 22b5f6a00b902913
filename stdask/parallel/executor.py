"""Where deferred calls run: the one interface, and threads in this process."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import dask.local
import dask.threaded
from threadpoolctl import threadpool_limits

from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy, graph_of

Advance = Callable[[float], None]


class Executor(Protocol):
    @property
    def cores(self) -> int:
        """How many tasks can run at once."""

    @property
    def in_process(self) -> bool:
        """Whether tasks share the driver's cores and can call back into it."""

    def run(
        self, *fetch: Lazy, keep: Iterable[Field] = (), advance: Advance | None = None
    ) -> Sequence[Any]:
        """The values of `fetch`. The fields in `keep` stay on the workers while they are in use.

        An executor whose tasks cannot report their own progress does so through `advance`.
        """


class Threads:
    in_process = True

    def __init__(self, cores: int | None = None) -> None:
        self.cores = cores or allowed_cores()

    def run(
        self, *fetch: Lazy, keep: Iterable[Field] = (), advance: Advance | None = None
    ) -> Sequence[Any]:
        blocks = [block for field in keep for block in field.blocks]
        outputs = [*fetch, *blocks]
        graph, keys = graph_of(outputs), [node.key for node in outputs]
        with threadpool_limits(1):
            if self.cores == 1:
                results = dask.local.get_sync(graph, keys)
            else:
                with ThreadPoolExecutor(self.cores) as pool:
                    results = dask.threaded.get(graph, keys, pool=pool)
        for block, result in zip(blocks, results[len(fetch) :], strict=True):
            block.keep(result)
        return results[: len(fetch)]


def allowed_cores() -> int:
    from dask.system import CPU_COUNT  # the least of the affinity mask and the cgroup's quota

    return min(CPU_COUNT, int(os.environ.get("SLURM_CPUS_PER_TASK", CPU_COUNT)))
