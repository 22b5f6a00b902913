"""From a chunked field to one on a coarser grid, and back.

The filters are short, so each chunk has its own patch of the coarse grid, and nothing is
transposed. Both grids count as periodic.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from stdask.arrays import Array, Region, Shape
from stdask.parallel.field import Field, Own
from stdask.parallel.layout import Layout, split_evenly
from stdask.parallel.tiles import Windows

Filter = Callable[[Array], Array]
"""A smoothing kernel: the weights at distances that are given in steps of the coarse grid."""

_REACH = 8  # coarse steps, at which the widest filter's envelope has fallen to 5e-5
# Slabs of fewer planes would be uneven, and each would need the patches of too many chunks.
_LEAST_PLANES = 8
# Dense products with bands of this many rows are several times as fast as one sparse product.
_BAND_ROWS = 64
# Smaller weights are lost in rounding, and their products would be slow subnormal numbers.
_LEAST_SHARE = 1e-17


class _Band(NamedTuple):
    """Some rows of a sparse matrix, and the columns in which they are not zero."""

    rows: slice
    columns: slice | Array
    values: Array


def low_pass(distance: Array) -> Array:
    """A filter that keeps long waves within 1e-6, and fades out at the coarse grid's shortest."""
    return np.sinc(distance) * np.exp(-((distance / 1.6) ** 2) / 2)


def lower_pass(distance: Array) -> Array:
    """A filter that leaves 1% of the shortest waves, which a Poisson solve would spread far."""
    return np.sinc(0.6 * distance) * np.exp(-((distance / 1.8) ** 2) / 2)


def blur(distance: Array) -> Array:
    return np.exp(-((distance / 0.7) ** 2) / 2)


def slight_blur(distance: Array) -> Array:
    return np.exp(-((distance / 0.5) ** 2) / 2)


def coarse_layout(fine: Layout, shape: Shape, least_points: int) -> Layout:
    """The coarse grid's chunks: no more than `fine` has, and none much below `least_points`.

    Each holds whole lines along the last axis, and whole planes if it can, to save transposes.
    """
    count = max(1, min(len(fine), math.prod(shape) // least_points))
    counts = [1] * len(shape)
    if len(shape) == 3 and count * _LEAST_PLANES > shape[0]:
        counts[1] = math.isqrt(count)
    if len(shape) > 1:
        counts[0] = count // counts[1]
    return Layout(tuple(map(split_evenly, shape, counts)))


def coarsened(field: Field, coarse: Layout, weights: Filter) -> Field:
    patches = field.map(_filtered, Own.REGION, field.layout.shape, coarse.shape, weights, True)
    return patches.added_into(coarse, _within_reach(field.layout, coarse.shape))


def refined(field: Field, fine: Layout, weights: Filter = low_pass) -> Field:
    """Interpolate onto `fine`: the transpose of `coarsened`, and with `low_pass` its inverse."""
    coarse = field.layout.shape
    patches = field.windows(_within_reach(fine, coarse))
    return Field(fine, _filtered, patches, Own.REGION, fine.shape, coarse, weights, False)


def _within_reach(fine: Layout, coarse: Shape) -> Windows:
    """For each fine chunk, the coarse points that it touches, each once."""

    def points(axis: int, part: slice) -> slice:
        n, m = fine.shape[axis], coarse[axis]
        start, stop = part.start * m // n - _REACH + 1, (part.stop - 1) * m // n + _REACH + 1
        return slice(start, min(stop, start + m))

    return Windows.of(fine, points)


def _filtered(
    block: Array, region: Region, fine: Shape, coarse: Shape, weights: Filter, to_coarse: bool
) -> Array:
    """Filter a fine block onto the coarse points near it, or back, one axis at a time."""
    axes = zip(region, fine, coarse, strict=True)
    matrices = [_bands(part.start, part.stop, n, m, weights, to_coarse) for part, n, m in axes]
    lengths = [bands[-1].rows.stop for bands in matrices]
    for axis in np.argsort(np.divide(lengths, block.shape), kind="stable"):
        shape = (*block.shape[:axis], lengths[axis], *block.shape[axis + 1 :])
        lines = block.reshape(math.prod(shape[:axis]), block.shape[axis], -1)
        result = np.empty((len(lines), lengths[axis], lines.shape[2]), block.dtype)
        for rows, columns, values in matrices[axis]:
            values = values.astype(block.dtype, copy=False)
            if lines.shape[2] == 1:
                np.matmul(lines[:, columns, 0], values.T, out=result[:, rows, 0])
            else:
                np.matmul(values, lines[:, columns], out=result[:, rows])
        block = result.reshape(shape)
    return block


@lru_cache(maxsize=64)
def _bands(
    start: int, stop: int, fine: int, coarse: int, weights: Filter, to_coarse: bool
) -> list[_Band]:
    """The filter's matrix for the fine points `start` to `stop`. Each one's weights sum to one."""
    from scipy.sparse import csr_array

    below, remainder = np.divmod(np.arange(start, stop) * coarse, fine)
    offsets = np.arange(2 * _REACH)
    shares = weights(offsets - _REACH + 1 - remainder[:, None] / fine)
    shares /= shares.sum(axis=1, keepdims=True)
    shares[np.abs(shares) < _LEAST_SHARE] = 0
    columns = (below[:, None] - below[0] + offsets) % coarse
    rows = np.repeat(np.arange(len(below)), len(offsets))
    matrix = csr_array((shares.ravel(), (rows, columns.ravel())))
    matrix.eliminate_zeros()
    matrix = (matrix.T * (coarse / fine)).tocsr() if to_coarse else matrix
    edges = [*range(0, matrix.shape[0], _BAND_ROWS), matrix.shape[0]]
    return [_band(matrix, slice(*ends)) for ends in pairwise(edges)]


def _band(matrix: Any, rows: slice) -> _Band:
    used = np.unique(matrix[rows].indices)
    values = matrix[rows][:, used].toarray()
    if len(used) and used[-1] - used[0] < len(used):  # a slice takes no copy
        return _Band(rows, slice(used[0], used[-1] + 1), values)
    return _Band(rows, used, values)
