"""Under MPI, each run of deferred calls is one phase: one Dask task on every worker.

The driver pickles its calls once, with kept fields as mere keys. The workers keep the blocks, and
send each other what they need through MPI, so the scheduler never hears of a chunk.
"""

import io
import pickle
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import count
from typing import Any, Self

import cloudpickle
from dask.task_spec import Task
from distributed import Client

from stdask.errors import RunError
from stdask.parallel import station
from stdask.parallel.cluster import DaskCluster
from stdask.parallel.executor import LEAST_LOOP_POINTS, Advance, Usage
from stdask.parallel.field import Field, Node
from stdask.parallel.graph import to_keep
from stdask.parallel.lazy import Lazy, new_key
from stdask.parallel.stages import worker_of
from stdask.parallel.station import Phase

_ON_THE_WORKERS = object()


class MpiCluster(DaskCluster):
    """The driver's side of a phase: one task for each worker, however many chunks there are."""

    least_loop_points = LEAST_LOOP_POINTS["mpi"]
    mpi = True

    def __init__(self, client: Client) -> None:
        self._addresses_by_rank: list[str] = []
        super().__init__(client, "MPI worker")
        ranks = client.run(station.rank)
        self._addresses_by_rank = sorted(ranks, key=ranks.__getitem__)
        self._ranks = range(len(ranks))
        self._serial = count()
        self._stored: set[Any] = set()
        self._released: list[Any] = []

    def run(
        self, *fetch: Lazy, keep: Iterable[Node] = (), advance: Advance | None = None
    ) -> Sequence[Any]:
        return self._run_phase(Phase(fetch, to_keep(keep)), advance)

    def loop(
        self, function: Callable[..., Field], first: Field, *others: Any, keep: Iterable[Node] = ()
    ) -> Field:
        result = Field(first.layout, None)
        self._run_phase(Phase((), to_keep(keep), (function, (first, *others), result.key)))
        self._note_kept(result)
        return result

    def part(self, workers: slice) -> Self:
        """The parts share one count of phases, which must rise on every worker."""
        part = super().part(workers)
        part._ranks, part._addresses_by_rank = (
            self._ranks[workers],
            self._addresses_by_rank[workers],
        )
        part._stored, part._released = set(), []
        return part

    def usage(self) -> Usage:
        moved, seconds = zip(*self.client.run(station.traffic).values(), strict=True)
        average = sum(seconds) / len(seconds)
        return replace(super().usage(), bytes_moved=sum(moved), transfer_seconds=average)

    def _run_phase(self, phase: Phase, advance: Advance | None = None) -> Sequence[Any]:
        for number, node in enumerate(phase.keep):
            if isinstance(node, Lazy) and node.home is None:
                node.home = (number + 0.5) / len(phase.keep)
        addresses, serial, released = self._addresses_by_rank, next(self._serial), [*self._released]
        pickler = _Pickler(self._stored, len(addresses))
        calls, tasks = pickler.dumps((released, phase)), {}
        for rank in range(len(addresses)):
            data = pickle.dumps({call.key: call.kept for call in pickler.data[rank]})
            key = new_key(station.work)
            # Only the first worker gets the calls, and broadcasts them: that spares the scheduler.
            arguments = (serial, self._ranks, b"" if rank else calls, data, self.threads)
            tasks[key] = Task(key, station.work, *arguments)
        places = {key: [address] for key, address in zip(tasks, addresses, strict=True)}
        futures = self._submit(tasks, list(tasks), places, may_move=False)
        [values] = self._finish(futures, 1, advance, futures)
        del self._released[: len(released)]
        for call in (call for calls in pickler.data.values() for call in calls):
            self._note_stored(call)
        for node in phase.keep:
            self._note_kept(node)
        return values

    def _note_kept(self, node: Node) -> None:
        node.keep({} if isinstance(node, Field) else _ON_THE_WORKERS)  # type: ignore[arg-type]
        self._note_stored(node)

    def _note_stored(self, node: Node) -> None:
        if node.key not in self._stored:
            self._stored.add(node.key)
            weakref.finalize(node, _release, node.key, self._stored, self._released).atexit = False

    def _await_workers(self) -> None:
        if not self._addresses_by_rank or self.client.status != "running":
            super()._await_workers()
        elif lost := set(self._addresses_by_rank) - set(self.client.nthreads()):
            raise RunError(f"the worker at {min(lost)} was lost; submit again with --resume")


def _release(key: Any, stored: set[Any], released: list[Any]) -> None:
    stored.discard(key)
    released.append(key)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles results that workers hold as mere keys, and collects new data by worker."""

    def __init__(self, stored: set[Any], workers: int) -> None:
        self._buffer, self._stored, self._workers = io.BytesIO(), stored, workers
        super().__init__(self._buffer)
        self.data: defaultdict[int, list[Lazy]] = defaultdict(list)

    def dumps(self, value: Any) -> bytes:
        self.dump(value)
        return self._buffer.getvalue()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Field) and value.key in self._stored:
            return station.stored_field, (value.key, value.layout)
        if isinstance(value, Lazy) and value.is_kept and value.home is not None:
            if value.key not in self._stored:
                self.data[worker_of(value, self._workers)].append(value)
            return station.stored_call, (value.key, value.home)
        return super().reducer_override(value)
