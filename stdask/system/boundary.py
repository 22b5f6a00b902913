"""Along which axes a system repeats. An open axis is at right angles to all others."""

from collections.abc import Iterable
from itertools import compress

import numpy as np

from stdask.arrays import Array

Pbc = tuple[bool, ...]
"""For each axis, whether it is periodic."""

PERIODIC: Pbc = (True, True, True)
OPEN: Pbc = (False, False, False)
PARTLY_OPEN = {"wire": 1, "slab": 2}
"""How many axes are periodic in each partly open boundary."""


def boundary_name(pbc: Pbc) -> str:
    """The name that the input's `system.boundary` has for these periodic axes."""
    if all(pbc):
        return "periodic"
    return {count: name for name, count in PARTLY_OPEN.items()}.get(sum(pbc), "open")


def axis_names(chosen: Iterable[bool]) -> str:
    """The names of the chosen axes, for a message: "a and b"."""
    return " and ".join(compress("abc", chosen))


def periodic_projector(cell: Array, pbc: Pbc) -> Array:
    """The matrix that projects a Cartesian vector onto the span of the periodic axes."""
    if all(pbc):
        return np.eye(len(cell))
    vectors = cell[list(pbc)]
    return np.linalg.pinv(vectors) @ vectors


def open_projector(cell: Array, pbc: Pbc) -> Array:
    return np.eye(len(cell)) - periodic_projector(cell, pbc)
