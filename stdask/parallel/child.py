"""A process that works for this one through two pipes, so that each has a GIL of its own.

It needs no socket and no guard in the user's script, and it ends when its parent does.
"""

import gc
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import cloudpickle

from stdask.parallel.executor import Threads, WorkerLost
from stdask.parallel.group import Start
from stdask.signals import STOP_SIGNALS


class ChildProcess:
    """A process that keeps `start(executor)`, and calls functions on it. It starts on demand."""

    def __init__(self, start: Start, threads: int, memory: int | None) -> None:
        self._greeting = (start, threads, memory)
        self._process: subprocess.Popen[bytes] | None = None
        self._lock, self._is_closed = threading.Lock(), False

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(kept, *arguments)` in the child. After a `WorkerLost` a new child starts."""
        messages: list[object] = [(function, arguments)]
        with self._lock:
            if self._is_closed:
                raise WorkerLost("a worker was closed")
            if self._process is None:
                self._process, messages = _spawned(), [self._greeting, *messages]
            process = self._process
        assert process.stdin and process.stdout
        try:
            for message in messages:
                _send(message, process.stdin)
            error, value = pickle.loads(pickle.load(process.stdout))
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self._end()
            raise WorkerLost("a worker was lost") from None
        if error:
            raise error
        return value

    def close(self) -> None:
        self._is_closed = True
        self._end()

    def _end(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process:
            with suppress(BrokenPipeError), process:
                process.kill()


def _spawned() -> "subprocess.Popen[bytes]":
    paths = os.pathsep.join(str(Path(path).absolute()) for path in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"import gc; gc.disable(); import {__name__} as c; c.serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,  # Ctrl-C is for the parent.
    )


def _send(message: object, pipe: IO[bytes]) -> None:
    """Write a message. It is pickled twice, so that reading it imports nothing and cannot fail."""
    pickle.dump(cloudpickle.dumps(message), pipe)
    pipe.flush()


def serve() -> None:
    """The child's main function."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not get among the replies.
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    greeting, kept = requests.get(), None
    while True:
        try:
            function, arguments = pickle.loads(requests.get())
            if kept is None:
                start, threads, memory = pickle.loads(greeting)
                kept = start(Threads(threads, memory))
                gc.freeze()  # The garbage collector can leave the libraries' objects alone.
                gc.enable()
            _send((None, function(kept, *arguments)), replies)
        except Exception as error:
            _send((error, None), replies)


def _listen(requests: "queue.SimpleQueue[bytes]") -> None:
    """Read the parent's messages, and end this process as soon as the parent has gone."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)
