"""Deferred calls, and the Dask graph that they make.

`dask.delayed` does the same, but copies the table of its ancestors at every call, which takes
quadratic time once thousands of chunks depend on one global sum.
"""

import operator
import uuid
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import count
from typing import Any

from dask.task_spec import DataNode, List, Task, TaskRef

_FAN_IN = 16
_serial = count()
# Several drivers may share one scheduler.
DRIVER = uuid.uuid4().hex[:12]


class Lazy:
    """A call whose arguments may be other calls or lists of them, or else its kept result."""

    __slots__ = ("arguments", "function", "home", "kept", "key")

    def __init__(self, function: Callable[..., Any] | None, *arguments: Any) -> None:
        self.function, self.arguments = function, arguments
        self.kept: Any = None
        self.home: float | None = None
        """Where among the workers it should run, from 0 to 1."""
        name = getattr(function, "__name__", "data").strip("_")
        self.key: Any = (f"{name}-{DRIVER}", next(_serial))

    @classmethod
    def holding(cls, value: Any) -> "Lazy":
        node = cls(None)
        node.keep(value)
        return node

    def keep(self, result: Any) -> None:
        """Stand for `result` from now on, and let go of all that led to it.

        A `TaskRef`, such as a future, stands for a result that lies elsewhere.
        """
        self.function, self.arguments, self.kept = None, (), result

    def __getitem__(self, item: Any) -> "Lazy":
        part = Lazy(operator.getitem, self, item)
        part.home = self.home
        return part


def fold(combine: Callable[[Any, Any], Any], nodes: Sequence[Lazy]) -> Lazy:
    """Combine results in a tree of fixed order, so that rounding never depends on timing."""
    while len(nodes) > 1:
        groups = (list(nodes[start : start + _FAN_IN]) for start in range(0, len(nodes), _FAN_IN))
        nodes = [Lazy(reduce, combine, group) for group in groups]
    return nodes[0]


def total(nodes: Sequence[Lazy]) -> Lazy:
    return fold(operator.add, nodes)


def graph_of(outputs: Iterable[Lazy], homes: dict[Any, float] | None = None) -> dict[Any, Any]:
    """The tasks that the outputs need. `homes` is filled with those that they have."""
    graph: dict[Any, Any] = {}
    pending = list(outputs)

    def refer(argument: Any) -> Any:
        if isinstance(argument, list):
            return List(*map(refer, argument))
        if not isinstance(argument, Lazy):
            return argument
        if isinstance(argument.kept, TaskRef):
            return argument.kept
        pending.append(argument)
        return TaskRef(argument.key)

    while pending:
        node = pending.pop()
        if node.key in graph or isinstance(node.kept, TaskRef):
            continue
        if homes is not None and node.home is not None:
            homes[node.key] = node.home
        if node.function is None:
            graph[node.key] = DataNode(node.key, node.kept)
        else:
            graph[node.key] = Task(node.key, node.function, *map(refer, node.arguments))
    return graph
