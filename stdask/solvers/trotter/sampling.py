"""Smooth functions along one axis, held by far fewer samples than the grid has points."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.parallel.halo import Span
from stdask.parallel.spectral import interpolated
from stdask.parallel.threads import in_blocks

# Extra samples for an axis with ends. With 4 a density errs by 3e-4, and with 8 by 2e-6.
_EXTRA_SAMPLES = 11
_ROWS_PER_PRODUCT = 1 << 14
# A thread gets at least this many multiplications; fewer take less time than starting it.
_WORK_PER_THREAD = 5_000_000


class Passband(NamedTuple):
    """The functions on an axis of `points` points that have no wave number beyond `limit`."""

    points: int
    limit: float
    """The highest wave number, in radians per point."""
    periodic: bool

    @classmethod
    def of(cls, span: Span, limit: float) -> "Passband":
        points = span.stop - span.start
        return cls(points, min(limit, math.pi), span.wraps and points == span.length)

    @property
    def samples(self) -> int:
        needed = math.ceil(self.points * self.limit / math.pi)
        # An odd number has no Nyquist wave, whose sine would be lost.
        return min((needed + 2) | 1 if self.periodic else needed + _EXTRA_SAMPLES, self.points)


class Sampling(NamedTuple):
    """Two real matrices: `restrict` takes grid values to samples, and `prolong` back."""

    restrict: Array
    prolong: Array


@lru_cache(maxsize=128)
def sampling(band: Passband) -> Sampling:
    """The matrices that sample a band. Along a periodic axis they are Fourier interpolation.

    An axis with ends takes Slepian's sequences, the best band-limited basis on an interval, and
    combines them into eigenvectors of the position, each of which peaks at one sample.
    """
    points, count = band.points, band.samples
    if count == points:
        return Sampling(np.eye(points), np.eye(points))
    if band.periodic:
        prolong = interpolated(np.eye(count), 0, points)
        return Sampling(prolong.T * (count / points), prolong)
    # This tridiagonal matrix has the sequences as its eigenvectors, and keeps them well apart.
    index = np.arange(points)
    position = index - (points - 1) / 2
    matrix = np.diag(position**2 * math.cos(band.limit))
    matrix += np.diag((index * (points - index))[1:] / 2, -1)
    basis = np.linalg.eigh(matrix)[1][:, -count:]
    peaks = basis @ np.linalg.eigh(basis.T * position @ basis)[1]
    areas = peaks.sum(axis=0)
    return Sampling((peaks / areas).T, peaks * areas)


def along_axes(matrices: Sequence[Array], array: Array, threads: int) -> Array:
    """Apply one matrix along each axis, in the array's precision."""
    for matrix in matrices:
        # Each product takes the first axis, and puts its result last.
        lines = _product(array.reshape(len(array), -1).T, matrix.T.astype(array.dtype), threads)
        array = lines.reshape(*array.shape[1:], -1)
    return array


def _product(tall: Array, small: Array, threads: int) -> Array:
    out = np.empty((len(tall), small.shape[1]), tall.dtype)

    def multiply(rows: slice) -> None:
        np.matmul(tall[rows], small, out=out[rows])

    threads = min(threads, len(tall) * small.size // _WORK_PER_THREAD)
    in_blocks(multiply, len(tall), _ROWS_PER_PRODUCT, threads)
    return out
