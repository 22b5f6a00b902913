"""Sharing the work of one task among threads: its FFTs, its BLAS calls and its array passes."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any, TypeVar

import ducc0
import numpy as np
from threadpoolctl import ThreadpoolController

from stdask.arrays import Array
from stdask.parallel import cancel

T = TypeVar("T")

# The least work for a thread, in grid points and in rows. Less is done sooner than a thread starts.
_POINTS_PER_THREAD = 1 << 17
_ROWS_PER_THREAD = 4


def provide_threads(count: int) -> None:
    """Let the FFTs use `count` threads, even where a job script sets OMP_NUM_THREADS=1."""
    if ducc0.misc.thread_pool_size() < count:
        ducc0.misc.resize_thread_pool(count)


def blas_on(threads: int) -> AbstractContextManager[object]:
    """Give BLAS `threads` in the whole process. More than one suits only a task that runs alone."""
    return _thread_pools(len(sys.modules)).limit(limits=threads)


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Find the libraries' pools. That takes milliseconds, so it is redone only after an import."""
    return ThreadpoolController()


def threads_for(points: int, threads: int) -> int:
    """How many of `threads` a pass over `points` grid points can keep busy."""
    return max(1, min(threads, points // _POINTS_PER_THREAD))


def in_slabs(threads: int, function: Callable[..., T], *arrays: Array, **options: Any) -> list[T]:
    """Call `function` on matching slabs of arrays of one shape, each slab in its own thread."""
    cancel.check()
    count = min(len(arrays[0]), threads_for(arrays[0].size, threads))
    if count <= 1:
        return [function(*arrays, **options)]
    first, *others = zip(*(np.array_split(array, count) for array in arrays), strict=True)
    with ThreadPoolExecutor(count - 1) as pool:
        pending = [pool.submit(function, *slabs, **options) for slabs in others]
        return [function(*first, **options), *(future.result() for future in pending)]


def in_blocks(function: Callable[[slice], T], length: int, most: int, threads: int) -> list[T]:
    """Call `function` on equal slices of `range(length)`, at most `most` long, on `threads`."""
    if not length:
        return []
    threads = max(1, min(threads, length // _ROWS_PER_THREAD))
    count, check = threads * -(-length // (most * threads)), cancel.checker()

    def call(index: int) -> T:
        check()
        return function(slice(index * length // count, (index + 1) * length // count))

    if threads == 1:
        return list(map(call, range(count)))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(call, range(count)))
