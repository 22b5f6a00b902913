"""From a block of one grid to the values and slopes on a finer one, and the transpose of that.

The filter is short, so a block needs only a halo, and an empty one no work.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array

REACH = 14
"""In points of the coarse grid."""
# Of its highest wave number: from here on, waves fade out. A sharp end would need a long filter.
_FADE_FROM = 0.8
# The error of a wave counts less by e to this power at the grid's limit, where densities are weak.
_DECAY = 15.0
# In single precision, what is 1e-7 of this gets lost beside it.
_TAIL = 2.0**-30


class Interpolation(NamedTuple):
    """Along one axis."""

    sources: slice
    """The coarse points, which may lie beyond the grid."""
    values: Array
    slopes: Array
    """Fine points × coarse points. A slope is by the fine point's index."""

    @staticmethod
    @lru_cache(maxsize=256)
    def onto(start: int, stop: int, fine: int, coarse: int, dtype: np.dtype) -> "Interpolation":
        """These points of an axis of so many."""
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
    """The values, and their gradient with a leading index for the axis."""
    slopes: list[Array] = []
    for axis in axes:
        slopes = [_forward(one, axis.values) for one in slopes]
        if with_gradient:
            slopes.append(_forward(block, axis.slopes))
        block = _forward(block, axis.values)
    return block.astype(float, copy=False), np.array(slopes, float) if with_gradient else None


def transposed(values: Array, vectors: Array | None, axes: Sequence[Interpolation]) -> Array:
    """The derivative by the block, from those by the two results of `interpolated`."""
    values = _in_precision(values, axes[0].values.dtype)
    slopes = [] if vectors is None else [_in_precision(one, values.dtype) for one in vectors]
    for axis in reversed(axes):
        values = _backward(values, axis.values)
        if slopes:
            values += _backward(slopes.pop(), axis.slopes)
        slopes = [_backward(one, axis.values) for one in slopes]
    return values


def _in_precision(block: Array, dtype: np.dtype) -> Array:
    """Tails are rounded to zero. As subnormal numbers they slow Intel's processors tenfold."""
    if block.dtype == dtype:
        return block
    result = np.add(block, _TAIL, out=np.empty(block.shape, dtype), casting="same_kind")
    result -= _TAIL
    return result


@cache
def _least_squares() -> tuple[Array, Array]:
    """Wave numbers, and the map from a response at them, real part first, to the best filter."""
    q = np.linspace(0, np.pi, 200)
    weights = np.tile(np.exp(-_DECAY * (q / np.pi) ** 2), 2)
    angles = np.outer(q, np.arange(1 - REACH, REACH + 1))
    return q, np.linalg.pinv(
        np.vstack([np.cos(angles), np.sin(angles)]) * weights[:, None]
    ) * weights


def _forward(block: Array, matrix: Array) -> Array:
    """It takes the first axis, and puts its result last."""
    return (block.reshape(len(block), -1).T @ matrix.T).reshape(*block.shape[1:], -1)


def _backward(block: Array, matrix: Array) -> Array:
    return (matrix.T @ block.reshape(-1, block.shape[-1]).T).reshape(-1, *block.shape[:-1])
