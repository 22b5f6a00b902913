"""Conversion between the pairs (n, m) or (V, B) and the fields of the two spins."""

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Field

BySpin = tuple[Field, ...]
"""A field for spin up and one for spin down; without spin, a single one for both."""


def sum_and_difference(fields: tuple[Field, ...], factor: float = 1.0) -> tuple[Field, ...]:
    """factor · (a + b, a − b) for two fields a and b. A single field is returned unchanged.

    With the factor ½ it turns (n, m) into (n↑, n↓), and (V↑, V↓) into (V, B); with 1, back.
    """
    if len(fields) == 1:
        return fields
    first, second = fields
    return tuple(first.map(_combined, second, join, factor) for join in (np.add, np.subtract))


def _combined(first: Array, second: Array, join: np.ufunc, factor: float) -> Array:
    result = join(first, second)
    result *= factor
    return result
