"""From a chunked field to a coarse array in one task, and back.

The filters are short, so each chunk has its own patch of the coarse grid, and nothing is
transposed. Both grids count as periodic.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stdask.arrays import Array, Region, Shape
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy

Filter = Callable[[Array], Array]
"""Weights at distances in coarse steps."""

_REACH = 8
# Up to this many points, a dense product is the faster one.
_DENSE_LENGTH = 512


def low_pass(distance: Array) -> Array:
    """Keeps long waves to 1e-6, and fades out around the shortest that the coarse grid holds."""
    return np.sinc(distance) * np.exp(-((distance / 1.6) ** 2) / 2)


def blur(distance: Array) -> Array:
    return np.exp(-((distance / 0.7) ** 2) / 2)


def coarsened(field: Field, shape: Shape, weights: Filter) -> Lazy:
    layout = field.layout
    chunks = zip(field.blocks, layout.regions, strict=True)
    patches = Field(layout, [Lazy(_to_patch, *c, layout.shape, shape, weights) for c in chunks])
    return Lazy(_sum_patches, patches.blocks, layout, shape)


def refined(array: Lazy, shape: Shape, layout: Layout) -> Field:
    """The inverse of `coarsened` with `low_pass`, for an array of `shape`."""
    blocks = []
    for region in layout.regions:
        patch = Lazy(_cut_patch, array, region, layout.shape)
        blocks.append(Lazy(_from_patch, patch, region, layout.shape, shape))
    return Field(layout, blocks)


def _to_patch(block: Array, region: Region, fine: Shape, coarse: Shape, weights: Filter) -> Array:
    for part, n, m in zip(region, fine, coarse, strict=True):
        matrix = _matrix(part, n, m, weights, block.dtype) * (m / n)
        # Each product takes the first axis, and puts its result last.
        block = (block.reshape(len(block), -1).T @ matrix).reshape(*block.shape[1:], -1)
    return block


def _from_patch(patch: Array, region: Region, fine: Shape, coarse: Shape) -> Array:
    for part, n, m in reversed(list(zip(region, fine, coarse, strict=True))):
        matrix = _matrix(part, n, m, low_pass, patch.dtype)
        patch = (matrix @ patch.reshape(-1, patch.shape[-1]).T).reshape(-1, *patch.shape[:-1])
    return patch


def _sum_patches(patches: Sequence[Array], layout: Layout, shape: Shape) -> Array:
    array = np.zeros(shape)
    for patch, region in zip(patches, layout.regions, strict=True):
        array[np.ix_(*map(_points, region, layout.shape, shape))] += patch
    return array


def _cut_patch(array: Array, region: Region, fine: Shape) -> Array:
    return array[np.ix_(*map(_points, region, fine, array.shape))]


def _points(part: slice, fine: int, coarse: int) -> Array:
    """The coarse points within reach of a part of a fine axis, each once."""
    first, last = part.start * coarse // fine, (part.stop - 1) * coarse // fine
    return np.arange(first - _REACH + 1, last + _REACH + 1)[:coarse] % coarse


def _matrix(part: slice, fine: int, coarse: int, weights: Filter, dtype: Any) -> Any:
    """For each fine point of `part`, its shares in the `_points`, which sum to one."""
    from scipy.sparse import csr_array

    below, remainder = np.divmod(np.arange(part.start, part.stop) * coarse, fine)
    offsets = np.arange(2 * _REACH)
    shares = weights(offsets - _REACH + 1 - remainder[:, None] / fine)
    shares /= shares.sum(axis=1, keepdims=True)
    columns = (below[:, None] - below[0] + offsets) % coarse
    rows = np.repeat(np.arange(len(below)), len(offsets))
    matrix = csr_array((shares.ravel(), (rows, columns.ravel())), dtype=dtype)
    return matrix.toarray() if len(below) <= _DENSE_LENGTH else matrix
