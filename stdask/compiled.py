"""The decorator of every compiled loop."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with these options. The loop releases the GIL, and is cached if it can be."""

    def decorate(function: Callable[..., Any]) -> Any:
        loop: Any = numba.njit(nogil=True, **options)(function)
        if loop is not function and "<locals>" not in function.__qualname__:
            # A worker finds the loop by its name. Numba would send it a copy, without the cache.
            loop.__reduce_ex__ = lambda _protocol: function.__qualname__
        # The cache builds on private parts of Numba. A release that has moved them gets no cache.
        with suppress(Exception):
            from stdask.loop_cache import LoopCache

            if loop is not function:  # Under NUMBA_DISABLE_JIT nothing is compiled.
                loop._cache = LoopCache(loop)
        return loop

    return decorate
