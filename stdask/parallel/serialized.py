"""One thread at a time calls MPI, so that MPI_THREAD_SERIALIZED is enough."""

import threading
from typing import Any

MPI_LOCK = threading.RLock()
"""Held during every call of MPI, on any communicator, once a second thread may make one."""


class Serialized:
    """An mpi4py communicator whose methods and properties hold `MPI_LOCK`."""

    def __init__(self, communicator: Any) -> None:
        self._communicator = communicator

    def __getattr__(self, name: str) -> Any:
        with MPI_LOCK:
            value = getattr(self._communicator, name)

        def call(*arguments: Any, **options: Any) -> Any:
            with MPI_LOCK:
                return value(*arguments, **options)

        return call if callable(value) else value
