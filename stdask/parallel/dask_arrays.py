"""Fields to and from Dask arrays, without computing either."""

import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import dask.array
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, TaskRef

from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Field, Node
from stdask.parallel.graph import Graph
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy


def from_dask(array: dask.array.Array) -> Field:
    """A field that refers to the array's tasks, and can run only as part of `to_dask`."""
    layout = Layout(array.chunks)
    indices = product(*map(range, layout.counts))
    blocks = [Lazy.holding(TaskRef((array.name, *index))) for index in indices]
    return Field.of_blocks(layout, blocks)


def to_dask(field: Field, source: Any) -> dask.array.Array:
    """The double-precision array of a field that was derived from `from_dask(source)`."""
    name = f"density-{uuid.uuid4().hex}"
    calls, indices = Graph(field.blocks), product(*map(range, field.layout.counts))
    for index, block in zip(indices, calls.outputs, strict=True):
        calls.tasks[name, *index] = Alias((name, *index), block.key)
    graph = HighLevelGraph.from_collections(name, calls.tasks, dependencies=[source])
    meta = np.empty((0,) * source.ndim)
    return dask.array.Array(graph, name, field.layout.chunks, meta=meta)


@dataclass(eq=False)
class Recomputing(Runner):
    """Runs calls that derive from a Dask array on the user's own scheduler, and keeps nothing."""

    source: Any
    cores = threads = 1
    in_process = False

    def run(
        self, *fetch: Lazy, keep: Iterable[Node] = (), advance: Advance | None = None
    ) -> Sequence[Any]:
        output = Lazy(tuple, list(fetch))
        name = f"fetch-{uuid.uuid4().hex}"
        layer = {**Graph([output]).tasks, name: Alias(name, output.key)}
        return Delayed(name, HighLevelGraph.from_collections(name, layer, [self.source])).compute()
