"""Deferred calls.

`dask.delayed` does the same, but copies the table of its ancestors at every call, which takes
quadratic time once thousands of chunks depend on one global sum.
"""

import operator
import uuid
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import count
from typing import Any

_FAN_IN = 16  # results that one task of a `fold` combines: a shallow tree, with few inputs held
_serial = count()
# This process's id is part of every key, since several drivers may share one scheduler.
DRIVER = uuid.uuid4().hex[:12]


def new_key(function: object) -> Any:
    """A unique Dask key for the result of a call."""
    name = getattr(function, "__name__", "data").strip("_")
    return f"{name}-{DRIVER}", next(_serial)


class Lazy:
    """A deferred call, or once computed its result. Arguments may be other calls, also in lists."""

    __slots__ = ("__weakref__", "arguments", "function", "home", "kept", "key")

    def __init__(self, function: Callable[..., Any] | None, *arguments: Any) -> None:
        self.function, self.arguments, self.key = function, arguments, new_key(function)
        self.kept: Any = None
        self.home: float | None = None
        """Where the call runs, from 0 (first worker) to 1 (last). None lets it run anywhere."""

    @staticmethod
    def holding(value: Any) -> "Lazy":
        node = Lazy(None)
        node.keep(value)
        return node

    @property
    def is_kept(self) -> bool:
        return self.function is None

    def keep(self, result: Any) -> None:
        """Replace the call by its result, and drop its inputs.

        A `TaskRef`, such as a future, stands for a result that lies elsewhere.
        """
        self.function, self.arguments, self.kept = None, (), result

    def __getitem__(self, item: Any) -> "Lazy":
        return Lazy(operator.getitem, self, item).beside(self)

    def beside(self, other: "Lazy") -> "Lazy":
        """Make this call run on the worker of `other`, and return this call."""
        self.home = other.home
        return self


def fold(combine: Callable[[Any, Any], Any], nodes: Sequence[Lazy]) -> Lazy:
    """Combine results in a tree of fixed order, so that rounding never depends on timing."""
    while len(nodes) > 1:
        groups = (list(nodes[start : start + _FAN_IN]) for start in range(0, len(nodes), _FAN_IN))
        nodes = [Lazy(reduce, combine, group).beside(group[0]) for group in groups]
    return nodes[0]


def total(nodes: Sequence[Lazy]) -> Lazy:
    return fold(operator.add, nodes)
