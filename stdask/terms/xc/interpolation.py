"""Interpolation of a block's values and slopes onto a finer grid, and its transpose.

The filter is short, so a block needs only a halo, and an empty one no work.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array

REACH = 14
"""The filter's range to each side, in points of the coarse grid."""
# Waves fade out above this share of the highest wave number. A sharp end would need a long filter.
_FADE_FROM = 0.8
# In the fit, a wave's error weighs exp(−_DECAY) at the grid's limit, where densities are weak.
_DECAY = 15.0
# Adding and subtracting this in single precision rounds values below 1e-7 of it to zero.
_TAIL = 2.0**-30
# The order of the axes in which the products were the fastest, with OpenBLAS.
_ORDER = (1, 0, 2)


class Interpolation(NamedTuple):
    """The matrices that interpolate along one axis, from coarse points to fine ones."""

    sources: slice
    """The coarse points that are read, which may lie beyond the grid."""
    values: Array
    slopes: Array
    """Like `values`, fine points × coarse points. It gives the slope per fine step."""

    @staticmethod
    @lru_cache(maxsize=256)
    def onto(start: int, stop: int, fine: int, coarse: int, dtype: np.dtype) -> "Interpolation":
        """The matrices onto points `start` to `stop` of `fine`, from an axis of `coarse` ones."""
        below, remainder = np.divmod(np.arange(start, stop) * coarse, fine)
        q, fit = _least_squares()
        fade = np.cos(np.pi / 2 * np.clip((q / np.pi - _FADE_FROM) / (1 - _FADE_FROM), 0, 1)) ** 2
        waves = fade * np.exp(1j * np.outer(remainder / fine, q))
        columns = (below - below[0])[:, None] + np.arange(2 * REACH)
        values, slopes = np.zeros((2, len(below), columns.max() + 1), dtype)
        for matrix, wanted in ((values, waves), (slopes, 1j * q * coarse / fine * waves)):
            np.put_along_axis(matrix, columns, np.hstack([wanted.real, wanted.imag]) @ fit.T, 1)
        return Interpolation(slice(below[0] - REACH + 1, below[-1] + REACH + 1), values, slopes)


def interpolated(
    block: Array, axes: Sequence[Interpolation], with_gradient: bool
) -> tuple[Array, Array | None]:
    """A block's values on the fine points, and its gradient there with the component first."""
    slopes: dict[int, Array] = {}
    for axis in _ORDER:
        slopes = {key: along(axis, axes[axis].values, slope) for key, slope in slopes.items()}
        if with_gradient:
            slopes[axis] = along(axis, axes[axis].slopes, block)
        block = along(axis, axes[axis].values, block)
    return block, np.array([slopes[axis] for axis in range(3)]) if with_gradient else None


def transposed(values: Array, vectors: Array | None, axes: Sequence[Interpolation]) -> Array:
    """The transpose of `interpolated`, which gives ∂E/∂n on the coarse block.

    `values` is ∂E/∂n on the fine points, and `vectors` is ∂E/∂(∇n) there.
    """
    values = in_precision(values, axes[0].values.dtype)
    slopes = {} if vectors is None else dict(enumerate(vectors))
    for axis in _ORDER:
        values = along(axis, axes[axis].values.T, values)
        if slopes:
            values += along(axis, axes[axis].slopes.T, slopes.pop(axis))
        slopes = {key: along(axis, axes[axis].values.T, slope) for key, slope in slopes.items()}
    return values


def along(axis: int, matrix: Array, block: Array) -> Array:
    """Apply a matrix along one axis of a block, as a small product for each plane."""
    if axis == 2:
        return block @ np.ascontiguousarray(matrix.T)
    return (matrix @ block.swapaxes(axis, 1)).swapaxes(axis, 1)


def in_precision(block: Array, dtype: np.dtype) -> Array:
    """The block in `dtype`, with tails rounded to zero: subnormal numbers are ten times slower."""
    if block.dtype == dtype:
        return block
    result = np.add(block, _TAIL, out=np.empty(block.shape, dtype), casting="same_kind")
    result -= _TAIL
    return result


@cache
def _least_squares() -> tuple[Array, Array]:
    """Wave numbers q, and the matrix from a wanted response (real, imaginary) to its filter."""
    q = np.linspace(0, np.pi, 200)
    weights = np.tile(np.exp(-_DECAY * (q / np.pi) ** 2), 2)
    angles = np.outer(q, np.arange(1 - REACH, REACH + 1))
    responses = np.vstack([np.cos(angles), np.sin(angles)])
    return q, np.linalg.pinv(responses * weights[:, None]) * weights
