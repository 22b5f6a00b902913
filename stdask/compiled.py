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


# Numba would spend most of its time on counting references to some loops' many arrays, and on a
# way in from Python. So these allocate nothing, and only compiled code may call the inner ones.
_BARE = {"fastmath": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
outer_loop = compiled(**_BARE)
inner_loop = compiled(**_BARE, no_cpython_wrapper=True)
inlined_loop = compiled(**_BARE, no_cpython_wrapper=True, forceinline=True)
