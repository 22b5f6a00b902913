"""Tasks on the workers of a Dask cluster, however that was started."""

import threading
import time
import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import CancelledError
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import TaskRef
from distributed import Client, KilledWorker, Scheduler, Worker
from threadpoolctl import threadpool_limits

from stdask.errors import RunError, StdaskWarning
from stdask.parallel.executor import Advance, Usage, WorkerLost
from stdask.parallel.field import Field
from stdask.parallel.lazy import DRIVER, Lazy, graph_of
from stdask.parallel.resources import peak_memory, raise_file_limit
from stdask.parallel.threads import provide_threads
from stdask.words import counted

_POLL_SECONDS = 1.0
_FAILED = ("error", "cancelled")
PATIENCE_SECONDS = 120.0
"""How long a cluster may be without workers."""


class Cluster:
    """Runs tasks through a Dask client, each chunk's always on the same worker."""

    in_process = False

    def __init__(self, client: Client, name: str = "worker") -> None:
        self._client = client
        self._addresses: list[str] = []
        self._can_forget = True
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
        outputs, futures = [*fetch, *blocks], []
        try:
            futures = self._submit(outputs)
            self._wait(futures, advance)
            failed = [future for future in futures if future.status in _FAILED]
            values = self._client.gather(failed[:1] + futures[: len(fetch)], direct=False)
            self._forget()
        except BaseException as error:
            # The traceback keeps the futures alive, and their tasks would outrank any later ones.
            for node, future in zip(outputs, futures, strict=False):
                if future is not node.kept:
                    future.release()
            if not isinstance(error, CancelledError | KilledWorker):
                raise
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

    def _wait(self, futures: list[Any], advance: Advance | None) -> None:
        """Until all are done or one has failed. Dask itself would wait for workers for ever.

        Dask's own timeouts are of no use here. Each leaves its traceback in a reference cycle,
        which holds the callers' fields on the workers until the garbage collector runs.
        """
        woken = threading.Event()
        reported, next_look = 0, time.monotonic() + _POLL_SECONDS
        for future in futures:
            if not future.done():
                future.add_done_callback(lambda _: woken.set())
            while not future.done():
                woken.wait(_POLL_SECONDS)
                woken.clear()
                if time.monotonic() < next_look:
                    continue
                if any(one.status in _FAILED for one in futures):
                    return
                self._await_workers()
                done = sum(one.done() for one in futures)
                if advance:
                    advance((done - reported) / len(futures))
                reported, next_look = done, time.monotonic() + _POLL_SECONDS

    def _forget(self) -> None:
        if self._can_forget and (fault := self._client.run_on_scheduler(_forget_released, DRIVER)):
            self._can_forget = False
            warnings.warn(
                f"this version of Dask cannot be made to forget finished tasks ({fault}), so its "
                "scheduler will grow with each iteration; the result is not affected",
                StdaskWarning,
                stacklevel=2,
            )

    def _await_workers(self) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while self._client.status == "running":
            if self._client.scheduler_info(n_workers=1)["workers"]:
                return
            if time.monotonic() > deadline:
                raise RunError(f"the cluster has had no worker for {PATIENCE_SECONDS:.0f} s")
            time.sleep(0.1)
        raise RunError("the connection to the scheduler was lost")


def _forget_released(driver: str, dask_scheduler: Scheduler) -> str | None:
    """Drop the tasks that made the kept blocks, which Dask would hold for every iteration so far.

    A lost block then cancels what needs it, and the run goes back to its checkpoint. Dask has no
    public way to do this, so the error is returned if its scheduler has changed.
    """
    try:
        released: Any = {
            key: "forgotten"
            for key, task in dask_scheduler.tasks.items()
            if task.state == "released" and driver in task.group_key
        }
        dask_scheduler.transitions(released, f"stdask-forget-{time.time()}")
    except (AttributeError, TypeError) as error:
        return repr(error)
    return None


def _prepare_worker(dask_worker: Worker) -> None:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)

    threadpool_limits(1)
    raise_file_limit()
    provide_threads(dask_worker.state.nthreads)


def _peak() -> tuple[Any, int]:
    """This process's id and peak memory. The driver and the scheduler may be one process."""
    return DRIVER, peak_memory()


def _worker_usage(dask_worker: Worker) -> tuple[tuple[Any, int], int, float]:
    seconds = dask_worker.digests_total.get("transfer-duration", 0.0)
    return _peak(), dask_worker.transfer_outgoing_bytes_total, seconds
