"""Local interpolation in evenly spaced tables, which unlike a spline needs no set-up."""

import numpy as np

from stdask.arrays import Array


def cubic_lookup(table: Array, position: Array) -> Array:
    """The Lagrange cubic through the four nearest entries, at a fractional index.

    An entry may be an array, whose axes then follow those of `position`.
    """
    index = np.clip(position.astype(np.intp), 1, len(table) - 3)
    t = (position - index).reshape(position.shape + (1,) * (table.ndim - 1))
    outer = (table[index + 2] * (t + 1) - table[index - 1] * (t - 2)) * t * (t - 1) / 6
    inner = (table[index] * (t - 1) - table[index + 1] * t) * (t + 1) * (t - 2) / 2
    return outer + inner
