"""Tasks on the workers of a Dask cluster, however that was started."""

import copy
import threading
import time
import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import CancelledError
from typing import Any, Self

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from distributed import Client, KilledWorker, Scheduler, Worker
from threadpoolctl import threadpool_limits

from stdask.errors import RunError, StdaskWarning
from stdask.parallel import cancel
from stdask.parallel.executor import LEAST_LOOP_POINTS, Advance, Executor, Usage, WorkerLost
from stdask.parallel.field import Node
from stdask.parallel.graph import Graph, calls_of, keep_results, to_keep
from stdask.parallel.lazy import DRIVER, Lazy
from stdask.parallel.resources import peak_memory, raise_file_limit
from stdask.parallel.threads import provide_threads
from stdask.words import counted

_POLL_SECONDS = 1.0  # between looks for failed tasks, lost workers and progress
_FAILED = ("error", "cancelled")
PATIENCE_SECONDS = 120.0
"""How long a cluster may be without workers before the run fails."""


class DaskCluster(Executor):
    """Runs tasks through a Dask client. The tasks of one chunk always go to the same worker."""

    in_process = False
    least_loop_points = LEAST_LOOP_POINTS["cluster"]

    def __init__(self, client: Client, name: str = "worker") -> None:
        self.client = client
        self._addresses: list[str] = []
        self._part = slice(None)
        self._can_forget = True
        workers = self._enlist()
        limits = [worker["memory_limit"] for worker in workers]
        self.cores = sum(worker["nthreads"] for worker in workers)
        self.threads = min(worker["nthreads"] for worker in workers)
        self.memory = sum(limits) if all(limits) else None
        self.description = f"{counted(len(workers), name)}, {counted(self.cores, 'thread')} in all"

    def run(
        self, *fetch: Lazy, keep: Iterable[Node] = (), advance: Advance | None = None
    ) -> Sequence[Any]:
        nodes, addresses = to_keep(keep), self._addresses
        graph = Graph([*fetch, *calls_of(nodes)], len(addresses), self.threads)
        # Tasks are pinned to workers: left to itself, Dask moves four times the bytes.
        places = {key: [addresses[int(home * len(addresses))]] for key, home in graph.homes.items()}
        keys = list(
            dict.fromkeys(output.key for output in graph.outputs if output.key in graph.tasks)
        )
        try:
            new = dict(zip(keys, self._submit(graph.tasks, keys, places), strict=True))
            futures = [new.get(output.key, output) for output in graph.outputs]
            values = self._finish(futures, len(fetch), advance, [*new.values()])
            self._forget()
        except (CancelledError, KilledWorker) as error:
            self._enlist()
            raise WorkerLost("a worker was lost") from error
        keep_results(nodes, iter(futures[len(fetch) :]))
        return values

    def part(self, workers: slice) -> Self:
        """An executor on some of the workers. Other threads may use other parts meanwhile."""
        part = copy.copy(self)
        part._part, part._addresses = workers, self._addresses[workers] or self._addresses
        part.cores = self.threads * len(part._addresses)
        part.memory = self.memory and self.memory * len(part._addresses) // len(self._addresses)
        return part

    def living_workers(self) -> list[str]:
        """The addresses of all workers. If there are none, this waits for one."""
        self._await_workers()
        return sorted(self.client.nthreads()) or self._addresses

    def usage(self) -> Usage:
        workers = self.client.run(_worker_usage, on_error="ignore").values()
        peaks = dict([_peak(), self.client.run_on_scheduler(_peak)])
        peaks |= {process: usage.peak_memory for process, usage in workers}
        moved = sum(usage.bytes_moved for _, usage in workers)
        seconds = sum(usage.transfer_seconds for _, usage in workers) / max(len(workers), 1)
        return Usage(sum(peaks.values()), moved, seconds)

    def _enlist(self) -> list[dict[str, Any]]:
        """Prepare the workers that are there now, and return what is known of them."""
        self._await_workers()
        self.client.run(_prepare_worker, on_error="return")
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        # Sorted by address, the workers of neighbouring chunks share a node.
        self._addresses = sorted(workers)[self._part] or sorted(workers) or self._addresses
        return list(workers.values())

    def _submit(
        self, tasks: dict[Any, Any], keys: list[Any], places: dict[Any, Any], may_move: bool = True
    ) -> list[Any]:
        where = {"workers": places.get, "allow_other_workers": may_move}
        layers = HighLevelGraph({"tasks": MaterializedLayer(tasks, where)}, {"tasks": set()})
        return list(self.client.get(layers, keys, sync=False)) if keys else []

    def _finish(
        self, futures: list[Any], fetched: int, advance: Advance | None, new: list[Any]
    ) -> Sequence[Any]:
        """Wait for all futures, and return the first `fetched` values. An error cancels `new`."""
        try:
            self._wait(futures, advance)
            failed = [future for future in futures if future.status in _FAILED]
            return self.client.gather(failed[:1] + futures[:fetched], direct=False)
        except BaseException:
            # The traceback keeps the futures alive, and their tasks would outrank any later ones.
            for future in new:
                future.release()
            raise

    def _wait(self, futures: list[Any], advance: Advance | None) -> None:
        """Wait until all futures are done or one has failed. Unlike Dask, give up without workers.

        Dask's own timeouts are of no use here. Each leaves its traceback in a reference cycle,
        which holds the callers' fields on the workers until the garbage collector runs.
        """
        woken = threading.Event()
        reported, next_look = 0, time.monotonic() + _POLL_SECONDS
        for future in futures:
            cancel.check()
            if not future.done():
                future.add_done_callback(lambda _: woken.set())
            while not future.done():
                woken.wait(_POLL_SECONDS)
                woken.clear()
                if time.monotonic() < next_look:
                    continue
                if any(watched.status in _FAILED for watched in futures):
                    return
                cancel.check()
                self._await_workers()
                done = sum(watched.done() for watched in futures)
                if advance:
                    advance((done - reported) / len(futures))
                reported, next_look = done, time.monotonic() + _POLL_SECONDS

    def _forget(self) -> None:
        if self._can_forget and (fault := self.client.run_on_scheduler(_forget_released, DRIVER)):
            self._can_forget = False
            warnings.warn(
                f"this version of Dask cannot be made to forget finished tasks ({fault}), so its "
                "scheduler will grow with each iteration; the result is not affected",
                StdaskWarning,
                stacklevel=2,
            )

    def _await_workers(self) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while self.client.status == "running":
            if self.client.scheduler_info(n_workers=1)["workers"]:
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


def _peak() -> tuple[str, int]:
    """This process's id and peak memory. The id tells when driver and scheduler are one process."""
    return DRIVER, peak_memory()


def _worker_usage(dask_worker: Worker) -> tuple[str, Usage]:
    seconds = dask_worker.digests_total.get("transfer-duration", 0.0)
    return DRIVER, Usage(peak_memory(), dask_worker.transfer_outgoing_bytes_total, seconds)
