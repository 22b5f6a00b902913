"""From a chunked field to one on a coarser grid, and back.

The filters are short, so each chunk has its own patch of the coarse grid, and nothing is
transposed. Both grids count as periodic.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from stdask.arrays import Array, Region, Shape
from stdask.parallel.field import Field, Own
from stdask.parallel.layout import Layout, split_evenly
from stdask.parallel.tiles import Windows

Filter = Callable[[Array], Array]
"""Weights at distances in coarse steps."""

_REACH = 8
# Thinner slabs would be uneven, and each would need the patches of too many chunks.
_LEAST_PLANES = 8
# Up to this many points, a dense product is the faster one.
_DENSE_LENGTH = 512


def low_pass(distance: Array) -> Array:
    """Keeps long waves to 1e-6, and fades out around the shortest that the coarse grid holds."""
    return np.sinc(distance) * np.exp(-((distance / 1.6) ** 2) / 2)


def lower_pass(distance: Array) -> Array:
    """Leaves only 1% of the shortest waves, which a Poisson solve would spread far."""
    return np.sinc(0.6 * distance) * np.exp(-((distance / 1.8) ** 2) / 2)


def blur(distance: Array) -> Array:
    return np.exp(-((distance / 0.7) ** 2) / 2)


def slight_blur(distance: Array) -> Array:
    return np.exp(-((distance / 0.5) ** 2) / 2)


def coarse_layout(fine: Layout, shape: Shape, least_points: int) -> Layout:
    """No more chunks than `fine` has, and none much smaller than `least_points`.

    They hold whole lines along the last axis, and whole planes if they can, to save transposes.
    """
    count = max(1, min(len(fine), math.prod(shape) // least_points))
    counts = [1] * len(shape)
    if len(shape) == 3 and count * _LEAST_PLANES > shape[0]:
        counts[1] = math.isqrt(count)
    if len(shape) > 1:
        counts[0] = count // counts[1]
    return Layout(tuple(map(split_evenly, shape, counts)))


def coarsened(field: Field, coarse: Layout, weights: Filter) -> Field:
    patches = field.map(_to_patch, Own.REGION, field.layout.shape, coarse.shape, weights)
    return patches.added_into(coarse, _within_reach(field.layout, coarse.shape))


def refined(field: Field, fine: Layout, weights: Filter = low_pass) -> Field:
    """The transpose of `coarsened`. With `low_pass` it is the inverse too."""
    patches = field.windows(_within_reach(fine, field.layout.shape))
    return Field(fine, _from_patch, patches, Own.REGION, fine.shape, field.layout.shape, weights)


def _within_reach(fine: Layout, coarse: Shape) -> Windows:
    """For each fine chunk, the coarse points that it touches, each once."""

    def points(axis: int, part: slice) -> slice:
        n, m = fine.shape[axis], coarse[axis]
        start, stop = part.start * m // n - _REACH + 1, (part.stop - 1) * m // n + _REACH + 1
        return slice(start, min(stop, start + m))

    return Windows.of(fine, points)


def _to_patch(block: Array, region: Region, fine: Shape, coarse: Shape, weights: Filter) -> Array:
    for part, n, m in zip(region, fine, coarse, strict=True):
        matrix = _matrix(part.start, part.stop, n, m, weights, block.dtype) * (m / n)
        # Each product takes the first axis, and puts its result last.
        block = (block.reshape(len(block), -1).T @ matrix).reshape(*block.shape[1:], -1)
    return block


def _from_patch(patch: Array, region: Region, fine: Shape, coarse: Shape, weights: Filter) -> Array:
    for part, n, m in reversed(list(zip(region, fine, coarse, strict=True))):
        matrix = _matrix(part.start, part.stop, n, m, weights, patch.dtype)
        patch = (matrix @ patch.reshape(-1, patch.shape[-1]).T).reshape(-1, *patch.shape[:-1])
    return patch


@lru_cache(maxsize=64)
def _matrix(start: int, stop: int, fine: int, coarse: int, weights: Filter, dtype: Any) -> Any:
    """For each of these fine points, its shares in the coarse ones nearby, which sum to one."""
    from scipy.sparse import csr_array

    below, remainder = np.divmod(np.arange(start, stop) * coarse, fine)
    offsets = np.arange(2 * _REACH)
    shares = weights(offsets - _REACH + 1 - remainder[:, None] / fine)
    shares /= shares.sum(axis=1, keepdims=True)
    columns = (below[:, None] - below[0] + offsets) % coarse
    rows = np.repeat(np.arange(len(below)), len(offsets))
    matrix = csr_array((shares.ravel(), (rows, columns.ravel())), dtype=dtype)
    return matrix.toarray() if len(below) <= _DENSE_LENGTH else matrix
