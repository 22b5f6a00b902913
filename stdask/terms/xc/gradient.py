"""Derivatives along the axes of a chunked grid, by a stencil that is nearly as exact as an FFT.

It is antisymmetric, so the divergence is exactly minus the transpose of the gradient. It wraps
round an open box too, at whose faces the density has died away.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from stdask.arrays import Array
from stdask.compiled import compiled
from stdask.parallel.field import Field
from stdask.parallel.tiles import Windows

REACH = 12  # the stencil's range to each side, in grid points
# The stencil is fitted for a spectrum that falls by exp(−_DECAY) from q = 0 to the grid's limit.
_DECAY = 12.0
# The stencil takes batches of so many points, which stay in the fastest cache.
_BATCH = 512


def gradient(field: Field) -> Field:
    """The derivatives per grid step along the three axes, on a new first axis of each block."""
    return _by_chunk(_gradient, [field] * 3)


def minus_divergence(vectors: Field, plus: Field) -> Field:
    """`plus` − Σ_i ∂_i v_i, for blocks like those of `gradient`."""
    return _by_chunk(_minus_divergence, [vectors[axis] for axis in range(3)], plus)


@cache
def stencil() -> Array:
    """The c_k of f′(0) = Σ_k c_k (f(k) − f(−k)), for k from 1 to REACH.

    They minimise the error 2 Σ c_k sin(kq)/q − 1 of a wave's slope, weighted as `_DECAY` says.
    """
    q = np.linspace(0, np.pi, 400)[1:]
    weight, sines = np.exp(-_DECAY * (q / np.pi) ** 2), np.sin(np.outer(q, range(1, REACH + 1)))
    return np.linalg.lstsq(2 * sines * (weight / q)[:, None], weight)[0]


@cache
def stencil_matrix(length: int, dtype: np.dtype) -> Array:
    """The matrix that takes `length` points, with REACH more on each side, to their slopes."""
    weights = np.concatenate([-stencil()[::-1], [0], stencil()])
    return np.array([np.pad(weights, (row, length - 1 - row)) for row in range(length)], dtype)


def _by_chunk(function: Callable[..., Array], fields: list[Field], *further: Field) -> Field:
    """Map `function` over field i's blocks with their halos along axis i, and `further` blocks."""
    return Field(fields[0].layout, function, list(map(_slabs, fields, range(3))), *further)


def _slabs(field: Field, axis: int) -> list[Field]:
    def halo(beside: Callable[[slice], slice]) -> Field:
        return field.windows(Windows.of(field.layout, lambda a, p: beside(p) if a == axis else p))

    before = halo(lambda part: slice(part.start - REACH, part.start))
    return [before, field, halo(lambda part: slice(part.stop, part.stop + REACH))]


def _gradient(slabs: list[list[Array]]) -> Array:
    result = np.zeros((3, *slabs[0][1].shape))
    for axis, parts in enumerate(slabs):
        _add_derivative(result[axis], parts, axis, stencil())
    return result


def _minus_divergence(slabs: list[list[Array]], plus: Array) -> Array:
    result = plus.copy()
    for axis, parts in enumerate(slabs):
        _add_derivative(result, parts, axis, -stencil())
    return result


def _add_derivative(result: Array, slabs: list[Array], axis: int, weights: Array) -> None:
    """Add the stencil's derivative along an axis to `result`. `slabs` are halo, block and halo."""
    rows, stride = math.prod(result.shape[:axis]), math.prod(result.shape[axis + 1 :])
    padded = np.concatenate(slabs, axis, dtype=float)
    _add_stencil(result.reshape(rows, -1), padded.reshape(rows, -1), stride, weights)


@compiled(fastmath=True)
def _add_stencil(result: Array, padded: Array, stride: int, weights: Array) -> None:
    for row in range(len(result)):
        source, target = padded[row], result[row]
        for start in range(0, len(target), _BATCH):
            batch = target[start : start + _BATCH]
            for k in range(REACH):
                ahead = source[start + (REACH + k + 1) * stride :]
                behind = source[start + (REACH - k - 1) * stride :]
                weight = weights[k]
                for index in range(len(batch)):
                    batch[index] += weight * (ahead[index] - behind[index])
