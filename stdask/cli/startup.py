"""A quicker start and exit, by keeping the garbage collector away from the libraries' objects."""

import atexit
import gc


def defer_collection() -> None:
    """Switch off garbage collection while the libraries load, and at exit."""
    gc.disable()
    atexit.register(gc.freeze)


def resume_collection() -> None:
    """Switch garbage collection on again, for objects that are made from now on."""
    gc.freeze()
    gc.enable()
