"""Starting and ending quickly: the garbage collector would search the libraries again and again."""

import atexit
import gc


def defer_collection() -> None:
    gc.disable()
    atexit.register(gc.freeze)


def resume_collection() -> None:
    """For all that is made from now on."""
    gc.freeze()
    gc.enable()
