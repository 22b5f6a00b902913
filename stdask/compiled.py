"""The decorator of every compiled loop."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with these options. The loop releases the GIL, and is cached if it can be."""

    def decorate(function: Callable[..., Any]) -> Any:
        loop: Any = numba.njit(nogil=True, **options)(function)
        # The cache builds on private parts of Numba. A release that has moved them gets no cache.
        with suppress(Exception):
            from stdask.loop_cache import LoopCache

            if loop is not function:  # Under NUMBA_DISABLE_JIT nothing is compiled.
                loop._cache = LoopCache(loop)
        return loop

    return decorate
