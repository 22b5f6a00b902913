"""Cores that work on a calculation of their own, and keep one object from call to call."""

from collections.abc import Callable
from typing import Any, Protocol

from stdask.parallel.executor import Executor

Start = Callable[[Executor], Any]
"""Makes the object that a group keeps, for the group's executor."""


class Group(Protocol):
    """Cores that work together, on one call at a time."""

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(kept, *arguments)`. If the kept object is lost, this raises `WorkerLost`."""


class DrivenGroup:
    """A group whose kept object lives in this process, and has an executor to itself."""

    def __init__(self, start: Start, executor: Executor) -> None:
        self._kept = start(executor)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(self._kept, *arguments)
