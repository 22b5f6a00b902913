"""Tasks on the workers of a Dask cluster, however that was started."""

import time
from collections.abc import Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import TaskRef
from distributed import Client, Future, KilledWorker, Scheduler, Worker
from threadpoolctl import threadpool_limits

from stdask.errors import RunError
from stdask.parallel.executor import Advance, Usage, WorkerLost
from stdask.parallel.field import Field
from stdask.parallel.lazy import DRIVER, Lazy, graph_of
from stdask.parallel.resources import peak_memory
from stdask.parallel.threads import provide_threads
from stdask.words import counted

_POLL_SECONDS = 1.0
_FAILED = ("error", "cancelled")
PATIENCE_SECONDS = 120.0
"""How long a cluster may be without workers."""


class Cluster:
    in_process = False

    def __init__(self, client: Client, name: str = "worker") -> None:
        self._client = client
        self._addresses: list[str] = []
        workers = self._enlist()
        limits = [worker["memory_limit"] for worker in workers]
        self.cores = sum(worker["nthreads"] for worker in workers)
        self.threads = min(worker["nthreads"] for worker in workers)
        self.memory = sum(limits) if all(limits) else None
        self.description = f"{counted(len(workers), name)}, {counted(self.cores, 'thread')} in all"

    def run(
        self, *fetch: Lazy, keep: Iterable[Field] = (), advance: Advance | None = None
    ) -> Sequence[Any]:
        blocks = [block for field in keep for block in field.blocks]
        try:
            futures = self._submit([*fetch, *blocks])
            self._wait(futures, advance)
            failed = [future for future in futures if future.status in _FAILED]
            values = self._client.gather(failed[:1] + futures[: len(fetch)], direct=False)
            self._client.run_on_scheduler(_forget_released, DRIVER)
        except (CancelledError, KilledWorker) as error:
            self._enlist()
            raise WorkerLost("a worker was lost") from error
        for block, future in zip(blocks, futures[len(fetch) :], strict=True):
            block.keep(future)
        return values

    def usage(self) -> Usage:
        workers = self._client.run(_worker_usage, on_error="ignore").values()
        peaks = dict([_peak(), self._client.run_on_scheduler(_peak), *(w[0] for w in workers)])
        seconds = sum(worker[2] for worker in workers) / max(len(workers), 1)
        return Usage(sum(peaks.values()), sum(worker[1] for worker in workers), seconds)

    def _enlist(self) -> list[dict[str, Any]]:
        """Prepare the workers that are there now, and return what is known of them."""
        self._await_workers()
        self._client.run(_prepare_worker, on_error="return")
        workers = self._client.scheduler_info(n_workers=-1)["workers"]
        # In this order, neighbouring chunks share a node.
        self._addresses = sorted(workers) or self._addresses
        return list(workers.values())

    def _submit(self, outputs: list[Lazy]) -> list[Any]:
        new = [node.key for node in outputs if not isinstance(node.kept, TaskRef)]
        homes: dict[Any, float] = {}
        graph, addresses = graph_of(outputs, homes), self._addresses
        # Left to itself, Dask moves four times the bytes.
        places = {key: [addresses[int(home * len(addresses))]] for key, home in homes.items()}
        where = {"workers": places.get, "allow_other_workers": True}
        layers = HighLevelGraph({"tasks": MaterializedLayer(graph, where)}, {"tasks": set()})
        futures = iter(self._client.get(layers, new, sync=False) if new else ())
        return [node.kept if isinstance(node.kept, TaskRef) else next(futures) for node in outputs]

    def _wait(self, futures: list[Future[Any]], advance: Advance | None) -> None:
        """Until all are done or one has failed. Dask itself would wait for workers for ever."""
        reported, next_look = 0, time.monotonic() + _POLL_SECONDS
        for future in futures:
            while not future.done():
                with suppress(TimeoutError):
                    future.exception(_POLL_SECONDS)
                if time.monotonic() < next_look:
                    continue
                if any(one.status in _FAILED for one in futures):
                    return
                self._await_workers()
                done = sum(one.done() for one in futures)
                if advance:
                    advance((done - reported) / len(futures))
                reported, next_look = done, time.monotonic() + _POLL_SECONDS

    def _await_workers(self) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while self._client.status == "running":
            if self._client.scheduler_info(n_workers=1)["workers"]:
                return
            if time.monotonic() > deadline:
                raise RunError(f"the cluster has had no worker for {PATIENCE_SECONDS:.0f} s")
            time.sleep(0.1)
        raise RunError("the connection to the scheduler was lost")


def _forget_released(driver: str, dask_scheduler: Scheduler) -> None:
    """Dask remembers how each kept block was made, which would be every iteration so far.

    A lost block then cancels what needs it, and the run goes back to its checkpoint.
    """
    released = {
        key: "forgotten"
        for key, task in dask_scheduler.tasks.items()
        if task.state == "released" and driver in task.group_key
    }
    dask_scheduler.transitions(released, f"stdask-forget-{time.time()}")  # type: ignore[arg-type]


def _prepare_worker(dask_worker: Worker) -> None:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)

    threadpool_limits(1)
    provide_threads(dask_worker.state.nthreads)


def _peak() -> tuple[Any, int]:
    """By process, as several roles may share one."""
    return DRIVER, peak_memory()


def _worker_usage(dask_worker: Worker) -> tuple[tuple[Any, int], int, float]:
    seconds = dask_worker.digests_total.get("transfer-duration", 0.0)
    return _peak(), dask_worker.transfer_outgoing_bytes_total, seconds
