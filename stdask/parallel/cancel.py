"""How a long task learns that its result is no longer wanted.

A thread cannot be stopped from outside. A task that runs for more than a few seconds calls `check`
now and then, so that a stop signal, or another task's error, need not wait for it.
"""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")

_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


class Cancelled(Exception):
    """Ends a task in this process whose result is no longer wanted."""


def check() -> None:
    """Raise if the calling task was cancelled. This takes microseconds, and is safe outside a task.

    The task must let the exception pass. The driver never sees it.
    """
    checker()()


def checker() -> Callable[[], None]:
    """The `check` of the calling task, for use in threads that the task starts itself."""
    return _check.get() or partial(_check_worker_task, _worker_task())


def until(abandoned: Callable[[], bool]) -> Callable[[], None]:
    """A check that fails once `abandoned()` is true, or the calling task is cancelled itself."""
    outer = checker()

    def both() -> None:
        outer()
        if abandoned():
            raise Cancelled

    return both


def call_with(check: Callable[[], None], function: Callable[..., T], *arguments: Any) -> T:
    """Call `function`, and let `check` decide within it whether the task was cancelled."""
    check()
    token = _check.set(check)
    try:
        return function(*arguments)
    finally:
        _check.reset(token)


def _worker_task() -> Any:
    """The Dask worker's record of the calling task, or None outside a worker's task."""
    try:
        worker = sys.modules["distributed"].get_worker()
        return worker.state.tasks[worker.get_current_task()]
    except (KeyError, ValueError, AttributeError):
        return None


def _check_worker_task(task: Any) -> None:
    if getattr(task, "state", None) == "cancelled":
        from distributed import Reschedule

        # Unlike an error, this is harmless if the task is asked for again at this very moment.
        raise Reschedule
